//! NetBIOS names, RFC 1001 14 and RFC 1002 4.1.

use semba_nt::codec::{DecodeError, Reader};
use semba_nt::{CodePage, WideString};

const TEXT_LENGTH: usize = 15;
const ENCODED_LENGTH: u8 = 32;
const LONGEST_LABEL: u8 = 63;
const LONGEST_NAME: usize = 255;

/// The last byte of a name, which says what service has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Suffix(pub u8);

impl Suffix {
    pub const WORKSTATION: Self = Self(0x00);
    pub const FILE_SERVER: Self = Self(0x20);
}

/// Fifteen bytes of text, padded, and a suffix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NetbiosName {
    text: [u8; TEXT_LENGTH],
    pub suffix: Suffix,
}

impl NetbiosName {
    /// Stands for any name in a node status query. It alone is padded with zeros.
    pub const WILDCARD: Self = Self { text: *b"*\0\0\0\0\0\0\0\0\0\0\0\0\0\0", suffix: Suffix(0) };
    /// What most file servers answer to, whatever their own name.
    pub const ANY_FILE_SERVER: Self = Self { text: *b"*SMBSERVER     ", suffix: Suffix::FILE_SERVER };

    /// `None` if the text is empty, too long, or outside the code page.
    pub fn new(text: &str, suffix: Suffix, code_page: CodePage) -> Option<Self> {
        let bytes =
            code_page.encode(&WideString::from(text).to_upcase()).filter(|bytes| !bytes.is_empty())?;
        let mut text = [b' '; TEXT_LENGTH];
        text.get_mut(..bytes.len())?.copy_from_slice(&bytes);
        Some(Self { text, suffix })
    }

    /// Reads the sixteen bytes as they are, which is how a node status reply has them.
    pub(crate) fn read_plain(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self { text: reader.get()?, suffix: Suffix(reader.get()?) })
    }

    /// The name as DNS labels: a letter for each half of a byte, and then the scope.
    pub fn encode(&self, scope: &Scope) -> Vec<u8> {
        let halves = self.text.iter().chain([&self.suffix.0]).flat_map(|byte| [byte >> 4, byte & 0xF]);
        let letters = halves.map(|half| b'A' + half);
        [ENCODED_LENGTH].into_iter().chain(letters).chain(scope.0.iter().copied()).chain([0]).collect()
    }
}

/// A scope id, which parts one network into several that do not see each other's names.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Scope(Vec<u8>);

impl Scope {
    /// `None` if a part between two dots is empty or too long, or the whole is.
    pub fn new(text: &str) -> Option<Self> {
        let mut labels = Vec::new();
        for label in text.split_terminator('.') {
            labels
                .push(u8::try_from(label.len()).ok().filter(|length| (1..=LONGEST_LABEL).contains(length))?);
            labels.extend(label.bytes().map(|byte| byte.to_ascii_uppercase()));
        }
        (labels.len() + usize::from(ENCODED_LENGTH) + 2 <= LONGEST_NAME).then_some(Self(labels))
    }
}

/// Passes over an encoded name. A pointer ends it and is not followed, so it cannot loop.
pub(crate) fn skip_encoded(reader: &mut Reader<'_>) -> Result<(), DecodeError> {
    loop {
        match reader.get()? {
            0u8 => return Ok(()),
            length @ 1..=LONGEST_LABEL => reader.skip(length)?,
            _ => return reader.skip(1),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn encodes_as_rfc_1002_shows() {
        let name = NetbiosName::new("Fred", Suffix::FILE_SERVER, CodePage::default()).unwrap();
        let encoded = name.encode(&Scope::new("netbios.com").unwrap());
        assert_eq!(encoded, b"\x20EGFCEFEECACACACACACACACACACACACA\x07NETBIOS\x03COM\0");
    }

    #[test]
    fn what_does_not_fit_is_no_name() {
        for text in ["", "sixteen-letters!", "日本"] {
            assert_eq!(NetbiosName::new(text, Suffix::WORKSTATION, CodePage::default()), None, "{text}");
        }
        assert_eq!(Scope::new(""), Some(Scope::default()));
        for text in ["a..b".to_owned(), "a".repeat(64), "abc.".repeat(56)] {
            assert_eq!(Scope::new(&text), None, "{text}");
        }
    }
}
