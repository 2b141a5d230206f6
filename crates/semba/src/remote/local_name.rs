//! Between the names of local files, which are bytes, and those of SMB, which are UTF-16. Both ways are
//! exact, so a name survives a download and an upload.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

/// What Windows forbids in a name, and the private-use characters by which macOS and Linux send it.
const STAND_INS: [(u8, u16); 8] = [
    (b'"', 0xF020),
    (b'*', 0xF021),
    (b':', 0xF022),
    (b'<', 0xF023),
    (b'>', 0xF024),
    (b'?', 0xF025),
    (b'\\', 0xF026),
    (b'|', 0xF027),
];

/// A lone surrogate becomes the three bytes that UTF-8 would have for it.
pub(super) fn to_local(name: &[u16]) -> OsString {
    let real = |unit: &u16| STAND_INS.iter().find(|pair| pair.1 == *unit).map_or(*unit, |pair| pair.0.into());
    let mut bytes = Vec::with_capacity(name.len());
    for character in char::decode_utf16(name.iter().map(real)) {
        match character.map_err(|lone| lone.unpaired_surrogate().to_be_bytes()) {
            Ok(character) => bytes.extend(character.encode_utf8(&mut [0; 4]).bytes()),
            Err([high, low]) => bytes.extend([0xED, 0x80 | (high & 0x0F) << 2 | low >> 6, 0x80 | low & 0x3F]),
        }
    }
    OsString::from_vec(bytes)
}

/// `None` if the name is not UTF-8.
pub(super) fn to_remote(name: &OsStr) -> Option<Vec<u16>> {
    let stand_in =
        |unit: u16| STAND_INS.iter().find(|pair| u16::from(pair.0) == unit).map_or(unit, |pair| pair.1);
    let (mut rest, mut units) = (name.as_bytes(), Vec::new());
    loop {
        let text = rest.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        units.extend(text.encode_utf16().map(stand_in));
        rest = match &rest[text.len()..] {
            [] => return Some(units),
            [0xED, middle @ 0xA0..=0xBF, low @ 0x80..=0xBF, rest @ ..] => {
                units.push(0xD000 | u16::from(middle & 0x3F) << 6 | u16::from(low & 0x3F));
                rest
            }
            _ => return None,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_survive_both_ways() {
        let wide = |text: &str| text.encode_utf16().collect::<Vec<_>>();
        for (local, remote) in [
            ("größe 🎵".as_bytes(), wide("größe 🎵")),
            (br"11:05\a?", wide("11\u{F022}05\u{F026}a\u{F025}")),
            (b"a\xED\xA0\x80b\xED\xBF\xBF", vec![0x61, 0xD800, 0x62, 0xDFFF]),
        ] {
            assert_eq!(to_local(&remote).as_bytes(), local);
            assert_eq!(to_remote(OsStr::from_bytes(local)), Some(remote));
        }
        assert_eq!(to_remote(OsStr::from_bytes(b"V\xEDdeo")), None);
    }
}
