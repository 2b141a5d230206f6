//! Writes SOAP messages.

use std::fmt::{self, Display, Write};

use super::{Uuid, ns};

pub(super) const EVERYONE: &str = "urn:schemas-xmlsoap-org:ws:2005:04:discovery";
pub(super) const SENDER: &str = "http://schemas.xmlsoap.org/ws/2004/08/addressing/role/anonymous";

/// The prefixes are those of Windows, since some devices compare types as text.
const PREFIXES: [(&str, &str); 7] = [
    ("soap", ns::SOAP),
    ("wsa", ns::ADDRESSING),
    ("wsd", ns::DISCOVERY),
    ("wsx", ns::EXCHANGE),
    ("wsdp", ns::DEVICES),
    ("pnpx", ns::PLUG_AND_PLAY),
    ("pub", ns::PUBLICATION),
];

/// Markup. Text gets into it only through [`text`], which escapes it.
#[derive(Clone, Debug, Default)]
pub(super) struct Xml(String);

/// What XML cannot carry at all becomes U+FFFD.
pub(super) fn text(name: &'static str, content: impl Display) -> Xml {
    let mut escaped = String::new();
    for character in content.to_string().chars() {
        match character {
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '\0'..' ' | '\u{FFFE}' | '\u{FFFF}' => escaped.push(char::REPLACEMENT_CHARACTER),
            _ => escaped.push(character),
        }
    }
    element(name, [Xml(escaped)])
}

pub(super) fn element(name: &'static str, children: impl IntoIterator<Item = Xml>) -> Xml {
    tagged(name, format_args!(""), children)
}

/// `attributes` must be the program's own words.
pub(super) fn tagged(
    name: &str,
    attributes: fmt::Arguments<'_>,
    children: impl IntoIterator<Item = Xml>,
) -> Xml {
    let inside: String = children.into_iter().map(|child| child.0).collect();
    Xml(format!("<{name}{attributes}>{inside}</{name}>"))
}

pub(super) fn endpoint(address: impl Display) -> Xml {
    element("wsa:EndpointReference", [text("wsa:Address", address)])
}

pub(super) fn envelope(
    to: &str,
    (namespace, action): (&str, &str),
    id: Uuid,
    more_headers: impl IntoIterator<Item = Xml>,
    body: Xml,
) -> Vec<u8> {
    let headers = [
        text("wsa:To", to),
        text("wsa:Action", format_args!("{namespace}/{action}")),
        text("wsa:MessageID", format_args!("urn:uuid:{id}")),
    ];
    let parts =
        [element("soap:Header", headers.into_iter().chain(more_headers)), element("soap:Body", [body])];
    let mut declarations = String::new();
    for (prefix, namespace) in PREFIXES {
        if parts.iter().any(|part| part.0.contains(&format!("{prefix}:"))) {
            _ = write!(declarations, r#" xmlns:{prefix}="{namespace}""#);
        }
    }
    let Xml(whole) = tagged("soap:Envelope", format_args!("{declarations}"), parts);
    format!(r#"<?xml version="1.0" encoding="utf-8"?>{whole}"#).into()
}

pub(crate) fn probe(id: Uuid) -> Vec<u8> {
    envelope(
        EVERYONE,
        (ns::DISCOVERY, "Probe"),
        id,
        [],
        element("wsd:Probe", [text("wsd:Types", "wsdp:Device")]),
    )
}

pub(crate) fn resolve(id: Uuid, device: &str) -> Vec<u8> {
    envelope(EVERYONE, (ns::DISCOVERY, "Resolve"), id, [], element("wsd:Resolve", [endpoint(device)]))
}

pub(crate) fn get(id: Uuid, device: &str) -> Vec<u8> {
    let reply_to = element("wsa:ReplyTo", [text("wsa:Address", SENDER)]);
    envelope(device, (ns::TRANSFER, "Get"), id, [reply_to], Xml::default())
}
