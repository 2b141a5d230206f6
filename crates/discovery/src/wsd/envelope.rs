//! Reads a SOAP message from anyone.

use roxmltree::{Document, Node, ParsingOptions};

use super::ns;

/// The metadata of a computer that shares many folders has some hundreds.
const MOST_NODES: u32 = 2048;
const DEEPEST: usize = 16;
const LONGEST_URI: usize = 256;

pub(crate) struct Envelope<'a>(Document<'a>);

impl<'a> Envelope<'a> {
    /// Entities need a document type, and that is refused. The parser does not recurse.
    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let options =
            ParsingOptions { allow_dtd: false, nodes_limit: MOST_NODES, ..ParsingOptions::default() };
        let document = Document::parse_with_options(str::from_utf8(bytes).ok()?, options).ok()?;
        let is_sound = document.root_element().has_tag_name((ns::SOAP, "Envelope"))
            && document.descendants().all(|node| node.ancestors().nth(DEEPEST).is_none());
        is_sound.then_some(Self(document))
    }

    /// The last part of its action, if the rest is this namespace.
    pub(crate) fn action(&self, namespace: &str) -> Option<&str> {
        self.header("Action")?.strip_prefix(namespace)?.strip_prefix('/')
    }

    /// One of WS-Addressing.
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.find("Header", (ns::ADDRESSING, name)).map(text).filter(|uri| uri.len() <= LONGEST_URI)
    }

    /// The text of the first such element in the body.
    pub(crate) fn field(&self, name: (&str, &str)) -> Option<&str> {
        self.find("Body", name).map(text)
    }

    /// The types that the body names, each with its namespace.
    pub(crate) fn types(&self) -> impl Iterator<Item = (&str, &str)> {
        self.find("Body", (ns::DISCOVERY, "Types")).into_iter().flat_map(|node| {
            text(node).split_whitespace().map(move |word| {
                let (prefix, name) =
                    word.split_once(':').map_or((None, word), |(prefix, name)| (Some(prefix), name));
                (node.lookup_namespace_uri(prefix).unwrap_or_default(), name)
            })
        })
    }

    fn find(&self, part: &str, name: (&str, &str)) -> Option<Node<'_, 'a>> {
        let part = self.0.root_element().children().find(|node| node.has_tag_name((ns::SOAP, part)))?;
        part.descendants().find(|node| node.has_tag_name(name))
    }
}

fn text<'a>(node: Node<'a, '_>) -> &'a str {
    node.text().unwrap_or_default().trim()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wrap(body: &str) -> String {
        format!("<s:Envelope xmlns:s='{}'><s:Body>{body}</s:Body></s:Envelope>", ns::SOAP)
    }

    #[test]
    fn a_type_counts_by_its_namespace_and_not_its_prefix() {
        let xml = wrap(&format!(
            "<Types xmlns='{}' xmlns:x='urn:x'> x:Device\nwsdp:Device </Types>",
            ns::DISCOVERY
        ));
        let envelope = Envelope::parse(xml.as_bytes()).unwrap();
        assert_eq!(envelope.types().collect::<Vec<_>>(), [("urn:x", "Device"), ("", "Device")]);
    }

    #[test]
    fn entities_depth_and_breadth_are_refused() {
        let nested = |depth| wrap(&format!("{}{}", "<a>".repeat(depth), "</a>".repeat(depth)));
        assert!(Envelope::parse(nested(8).as_bytes()).is_some());
        for xml in [
            format!("<!DOCTYPE s [<!ENTITY e 'x'>]>{}", wrap("&e;")),
            format!("<!DOCTYPE s [<!ENTITY e SYSTEM 'file:///dev/zero'>]>{}", wrap("&e;")),
            wrap("&e;"),
            nested(DEEPEST),
            nested(100_000),
            wrap(&"<a/>".repeat(3000)),
        ] {
            assert!(Envelope::parse(xml.as_bytes()).is_none(), "{xml:.80}");
        }
    }
}
