//! Names as Windows keeps them, and safe ways to show them.

use std::fmt::{self, Write};
use std::ops::Deref;

use crate::codec::DecodeError;

/// UTF-16 text exactly as a peer sent it. It may hold lone surrogates, which a `String` cannot, and
/// such a name must go back unchanged to open the same file.
///
/// `Display` is safe for logs and terminals; see [`Printable`].
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct WideString(pub Vec<u16>);

impl WideString {
    pub fn from_le_bytes(bytes: &[u8]) -> Result<Self, DecodeError> {
        match bytes.as_chunks() {
            (units, []) => Ok(Self(units.iter().copied().map(u16::from_le_bytes).collect())),
            _ => Err(DecodeError::Invalid("length of UTF-16 text")),
        }
    }

    pub fn to_le_bytes(&self) -> Vec<u8> {
        self.iter().flat_map(|unit| unit.to_le_bytes()).collect()
    }

    pub fn byte_len(&self) -> usize {
        self.len() * size_of::<u16>()
    }

    /// Lone surrogates become U+FFFD.
    pub fn to_string_lossy(&self) -> String {
        String::from_utf16_lossy(self)
    }

    /// The form in which names that differ only by letter case are equal; see [`upcase`].
    #[must_use]
    pub fn to_upcase(&self) -> Self {
        Self(self.iter().copied().map(upcase).collect())
    }

    pub fn eq_ignore_case(&self, other: &[u16]) -> bool {
        self.iter().copied().map(upcase).eq(other.iter().copied().map(upcase))
    }
}

impl Deref for WideString {
    type Target = [u16];

    #[inline]
    fn deref(&self) -> &[u16] {
        &self.0
    }
}

impl From<&str> for WideString {
    fn from(text: &str) -> Self {
        Self(text.encode_utf16().collect())
    }
}

impl From<&[u16]> for WideString {
    fn from(units: &[u16]) -> Self {
        Self(units.to_vec())
    }
}

impl fmt::Display for WideString {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Printable(self.to_string_lossy()).fmt(f)
    }
}

impl fmt::Debug for WideString {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_string_lossy().fmt(f)
    }
}

/// Upper-cases one UTF-16 unit, whatever the locale.
///
/// As in Windows, only letters that form a pair are folded: `ß`, the dotless `ı` and the long `ſ`
/// stay, so that names with them do not merge with others.
#[inline]
pub fn upcase(unit: u16) -> u16 {
    fn only(mut letters: impl ExactSizeIterator<Item = char>) -> Option<char> {
        if letters.len() == 1 { letters.next() } else { None }
    }
    fn partner(lower: char) -> Option<u16> {
        let upper = only(lower.to_uppercase()).filter(|upper| only(upper.to_lowercase()) == Some(lower))?;
        u16::try_from(upper).ok()
    }
    match u8::try_from(unit) {
        Ok(byte) if byte.is_ascii() => byte.to_ascii_uppercase().into(),
        _ => char::from_u32(unit.into()).and_then(partner).unwrap_or(unit),
    }
}

/// Shows text with its control characters escaped, so that it cannot forge a log line, drive a
/// terminal or reorder the text around it.
#[derive(Clone, Copy, Debug)]
pub struct Printable<T>(pub T);

impl<T: fmt::Display> fmt::Display for Printable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.to_string().chars().try_for_each(|character| {
            if character.is_control()
                || matches!(character, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
            {
                write!(f, "{}", character.escape_default())
            } else {
                f.write_char(character)
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_paired_letters_fold() {
        assert_eq!(WideString::from("größe ÿσ ıſµ 日").to_upcase(), "GRÖßE ŸΣ ıſµ 日".into());
        assert_eq!(upcase(0xD800), 0xD800);
    }

    #[test]
    fn lone_surrogates_survive() {
        let bytes = [b'a', 0, 0x00, 0xD8];
        assert_eq!(WideString::from_le_bytes(&bytes).unwrap().to_le_bytes(), bytes);
        assert!(WideString::from_le_bytes(&bytes[..3]).is_err());
    }

    #[test]
    fn control_characters_are_shown_as_text() {
        assert_eq!(WideString::from("é\n\x1b[2J\u{202E}").to_string(), r"é\n\u{1b}[2J\u{202e}");
    }
}
