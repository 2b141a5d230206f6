//! NetBIOS names, RFC 1001 14 and RFC 1002 4.1.

use std::fmt;

use semba_nt::codec::{DecodeError, Reader};
use semba_nt::{CodePage, WideString};

use crate::dns;

const TEXT_LENGTH: usize = 15;

/// The last byte of a name, which says what service has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Suffix(pub u8);

impl Suffix {
    pub const WORKSTATION: Self = Self(0x00);
    pub const MASTER_BROWSER: Self = Self(0x1D);
    /// The group of those who take part in a workgroup's elections.
    pub const BROWSERS: Self = Self(0x1E);
    pub const FILE_SERVER: Self = Self(0x20);
}

/// Fifteen bytes of text, padded, and a suffix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NetbiosName {
    text: [u8; TEXT_LENGTH],
    pub suffix: Suffix,
}

impl NetbiosName {
    /// Stands for any name in a node status query. It alone is padded with zeros.
    pub const WILDCARD: Self = Self { text: *b"*\0\0\0\0\0\0\0\0\0\0\0\0\0\0", suffix: Suffix(0) };
    /// What most file servers answer to, whatever their own name.
    pub const ANY_FILE_SERVER: Self = Self { text: *b"*SMBSERVER     ", suffix: Suffix::FILE_SERVER };

    /// The group of the master browsers of all workgroups, [MS-BRWS] 2.1.1.
    pub(crate) const ALL_MASTERS: Self = Self { text: *b"\x01\x02__MSBROWSE__\x02", suffix: Suffix(1) };

    /// `None` if the text is empty, too long, or outside the code page.
    pub fn new(text: &str, suffix: Suffix, code_page: CodePage) -> Option<Self> {
        Self::from_bytes(&code_page.encode(&WideString::from(text).to_upcase())?, suffix)
    }

    /// `None` if there are none, or too many.
    pub(crate) fn from_bytes(bytes: &[u8], suffix: Suffix) -> Option<Self> {
        let mut text = [b' '; TEXT_LENGTH];
        text.get_mut(..bytes.len())?.copy_from_slice(bytes);
        (!bytes.is_empty()).then_some(Self { text, suffix })
    }

    /// Reads the sixteen bytes as they are, which is how a node status reply has them.
    pub(crate) fn read_plain(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self { text: reader.get()?, suffix: Suffix(reader.get()?) })
    }

    pub(crate) fn plain(self) -> impl Iterator<Item = u8> {
        self.text.into_iter().chain([self.suffix.0])
    }

    /// The text, without its padding.
    pub(crate) fn bytes(&self) -> &[u8] {
        let length = self.text.iter().rposition(|byte| !b" \0".contains(byte)).map_or(0, |last| last + 1);
        &self.text[..length]
    }

    pub fn text(&self, code_page: CodePage) -> String {
        code_page.decode(self.bytes()).to_string_lossy()
    }

    #[must_use]
    pub(crate) fn with(self, suffix: Suffix) -> Self {
        Self { suffix, ..self }
    }

    /// Names are binary, but Open PS2 Loader asks for one as its user has typed it.
    pub(crate) fn matches(self, other: Self) -> bool {
        self.suffix == other.suffix && self.text.eq_ignore_ascii_case(&other.text)
    }

    /// The name as DNS labels, with the zero that ends them.
    pub fn encode(&self, scope: &Scope) -> Vec<u8> {
        self.to_dns(scope).to_bytes()
    }

    /// A letter for each half of a byte, and then the scope.
    pub(crate) fn to_dns(self, scope: &Scope) -> dns::Name {
        let letters: Vec<_> =
            self.plain().flat_map(|byte| [b'A' + (byte >> 4), b'A' + (byte & 0xF)]).collect();
        // A scope that leaves no room for the first label cannot be made.
        dns::Name::new([&letters[..]].into_iter().chain(scope.0.iter().map(Vec::as_slice)))
            .unwrap_or_default()
    }

    pub(crate) fn from_dns(name: &dns::Name) -> Result<(Self, Scope), DecodeError> {
        let mut labels = name.labels();
        let half = |letter: u8| letter.checked_sub(b'A').filter(|half| *half <= 0xF);
        let pairs =
            labels.next().filter(|letters| letters.len() == 2 * (TEXT_LENGTH + 1)).unwrap_or_default();
        let bytes: Option<Vec<_>> =
            pairs.as_chunks().0.iter().map(|&[high, low]| Some(half(high)? << 4 | half(low)?)).collect();
        let plain = Self::read_plain(&mut Reader::new(&bytes.unwrap_or_default()));
        let name = plain.map_err(|_| DecodeError::Invalid("NetBIOS name"))?;
        Ok((name, Scope(labels.map(<[u8]>::to_ascii_uppercase).collect())))
    }
}

/// As `NAS<20>`, and safe for a log.
impl fmt::Display for NetbiosName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}<{:02X}>", CodePage::default().decode(self.bytes()), self.suffix.0)
    }
}

/// A scope id, which parts one network into several that do not see each other's names.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Scope(Vec<Vec<u8>>);

impl Scope {
    /// `None` if a part between two dots is empty or too long, or the whole is.
    pub fn new(text: &str) -> Option<Self> {
        let scope = Self(text.split_terminator('.').map(|label| label.to_ascii_uppercase().into()).collect());
        (NetbiosName::WILDCARD.to_dns(&scope) != dns::Name::default()).then_some(scope)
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
        let read = dns::Name::read(&mut Reader::new(&encoded)).unwrap();
        assert_eq!(NetbiosName::from_dns(&read), Ok((name, Scope::new("NetBIOS.com").unwrap())));
    }

    #[test]
    fn a_name_cannot_forge_a_line_of_the_log() {
        assert_eq!(NetbiosName::from_bytes(b"A\nB", Suffix::BROWSERS).unwrap().to_string(), r"A\nB<1E>");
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
