//! The OEM character sets of peers that do not speak Unicode.

use std::fmt;

use encoding_rs::Encoding;
use oem_cp::code_table::{DECODING_TABLE_CP_MAP, ENCODING_TABLE_CP_MAP};

use crate::WideString;

/// A DOS or Windows code page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CodePage(u16);

impl Default for CodePage {
    /// Western European DOS, which has the letters of the American code page 437 in the same places.
    fn default() -> Self {
        Self(850)
    }
}

impl CodePage {
    /// `None` if there is no table for this number.
    pub fn new(number: u16) -> Option<Self> {
        (DECODING_TABLE_CP_MAP.contains_key(&number) || Self(number).windows_encoding().is_some())
            .then_some(Self(number))
    }

    /// Bytes that the code page does not define become U+FFFD.
    pub fn decode(self, bytes: &[u8]) -> WideString {
        match (self.windows_encoding(), DECODING_TABLE_CP_MAP.get(&self.0)) {
            (Some(encoding), _) => encoding.decode_without_bom_handling(bytes).0.as_ref().into(),
            (None, Some(table)) => table.decode_string_lossy(bytes).as_str().into(),
            (None, None) => String::from_utf8_lossy(bytes).as_ref().into(),
        }
    }

    /// `None` if the code page lacks one of the characters.
    pub fn encode(self, text: &[u16]) -> Option<Vec<u8>> {
        let text = String::from_utf16(text).ok()?;
        match (self.windows_encoding(), ENCODING_TABLE_CP_MAP.get(&self.0)) {
            (Some(encoding), _) => {
                let (bytes, _, lacking) = encoding.encode(&text);
                (!lacking).then(|| bytes.into_owned())
            }
            (None, table) => oem_cp::encode_string_checked(&text, table?),
        }
    }

    /// Characters that the code page lacks become `_`: the usual `?` is a wildcard in a file name.
    pub fn encode_lossy(self, text: &[u16]) -> Vec<u8> {
        self.encode(text).unwrap_or_else(|| {
            let one = |character: char| self.encode(character.encode_utf16(&mut [0; 2]));
            char::decode_utf16(text.iter().copied())
                .flat_map(|character| character.ok().and_then(one).unwrap_or_else(|| b"_".to_vec()))
                .collect()
        })
    }

    fn windows_encoding(self) -> Option<&'static Encoding> {
        match self.0 {
            932 => Some(encoding_rs::SHIFT_JIS),
            936 => Some(encoding_rs::GBK),
            949 => Some(encoding_rs::EUC_KR),
            950 => Some(encoding_rs::BIG5),
            1250..=1258 => Encoding::for_label(format!("windows-{}", self.0).as_bytes()),
            65001 => Some(encoding_rs::UTF_8),
            _ => None,
        }
    }
}

impl fmt::Display for CodePage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn converts_single_and_double_byte_text() {
        for (number, text, bytes) in [(850, "größe", &b"gr\x94\xE1e"[..]), (932, "表", b"\x95\x5C")] {
            let page = CodePage::new(number).unwrap();
            assert_eq!(page.encode(&WideString::from(text)).as_deref(), Some(bytes));
            assert_eq!(page.decode(bytes), text.into());
        }
        assert_eq!(CodePage::new(1), None);
    }

    #[test]
    fn a_missing_character_never_becomes_a_wildcard() {
        let name = WideString::from("ö🎵日");
        assert_eq!(CodePage::default().encode(&name), None);
        assert_eq!(CodePage::default().encode_lossy(&name), b"\x94__");
    }
}
