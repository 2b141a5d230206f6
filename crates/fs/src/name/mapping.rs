//! Gives every name on a disk a name of its own that Windows accepts.
//!
//! | On disk | To clients |
//! |---|---|
//! | a control character, or one of `"*:<>?\|` | U+F001 to U+F027, as macOS and Linux clients write it |
//! | a last space or dot | U+F028, U+F029 |
//! | a byte that is not UTF-8 | U+EF00 plus the byte |
//! | a character from the right column | each of its bytes, as in the row above |
//! | the three bytes of a lone surrogate | that surrogate |

use std::ffi::{OsStr, OsString};
use std::ops::RangeInclusive;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use semba_nt::WideString;
use unicode_normalization::UnicodeNormalization;

const STAND_INS: u16 = 0xF000;
/// In the order of their stand-ins, which follow those of the control characters.
const FORBIDDEN: &[u8; 8] = br#""*:<>?\|"#;
const LAST_SPACE: u16 = 0xF028;
const LAST_DOT: u16 = 0xF029;
const RAW_BYTES: RangeInclusive<u16> = 0xEF80..=0xEFFF;

pub fn to_wire(name: &OsStr) -> WideString {
    let mut wire = Vec::with_capacity(name.len());
    push_wire(name, &mut wire);
    WideString(wire)
}

pub(crate) fn push_wire(name: &OsStr, wire: &mut Vec<u16>) {
    let raw = |byte: &u8| 0xEF00 | u16::from(*byte);
    let mut rest = name.as_bytes();
    while !rest.is_empty() {
        rest = match rest {
            [b' '] => return wire.push(LAST_SPACE),
            [b'.'] if name != "." && name != ".." => return wire.push(LAST_DOT),
            [byte @ ..0x80, rest @ ..] => {
                wire.push(stand_in(*byte).unwrap_or((*byte).into()));
                rest
            }
            // Two halves in a row would come back as one character.
            [0xED, second @ 0xA0..=0xBF, third @ 0x80..=0xBF, rest @ ..] if !matches!(rest, [0xED, 0xB0..=0xBF, ..] if *second < 0xB0) =>
            {
                wire.push(0xD000 | u16::from(second & 0x3F) << 6 | u16::from(third & 0x3F));
                rest
            }
            _ => {
                let first = rest[..rest.len().min(4)]
                    .utf8_chunks()
                    .next()
                    .and_then(|chunk| chunk.valid().chars().next());
                let (bytes, rest) = rest.split_at(first.map_or(1, char::len_utf8));
                let is_taken = |character: &char| {
                    u16::try_from(*character).is_ok_and(|unit| meaning(unit, rest.is_empty()).is_some())
                };
                match first.filter(|character| !is_taken(character)) {
                    Some(character) => wire.extend_from_slice(character.encode_utf16(&mut [0; 2])),
                    None => wire.extend(bytes.iter().map(raw)),
                }
                rest
            }
        };
    }
}

/// The inverse of [`to_wire`]. The result may be `.` or `..`, or hold a slash: it is for the caller to check.
pub fn to_disk(name: &[u16]) -> OsString {
    let mut bytes = Vec::with_capacity(name.len());
    let mut characters = char::decode_utf16(name.iter().copied()).peekable();
    while let Some(character) = characters.next() {
        match character {
            Ok(character) => {
                match u16::try_from(character)
                    .ok()
                    .and_then(|unit| meaning(unit, characters.peek().is_none()))
                {
                    Some(byte) => bytes.push(byte),
                    None => bytes.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes()),
                }
            }
            Err(lone) => {
                let [high, low] = lone.unpaired_surrogate().to_be_bytes();
                bytes.extend([0xED, 0x80 | (high & 0x0F) << 2 | low >> 6, 0x80 | low & 0x3F]);
            }
        }
    }
    OsString::from_vec(bytes)
}

fn stand_in(byte: u8) -> Option<u16> {
    match byte {
        ..b' ' => Some(STAND_INS + u16::from(byte)),
        b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => None,
        _ => (STAND_INS + 0x20..)
            .zip(FORBIDDEN)
            .find(|(_, forbidden)| **forbidden == byte)
            .map(|(unit, _)| unit),
    }
}

/// The byte that a unit stands in for.
fn meaning(unit: u16, is_last: bool) -> Option<u8> {
    let [_, low] = unit.to_be_bytes();
    match unit {
        0xF001..0xF020 => Some(low),
        0xF020..LAST_SPACE => FORBIDDEN.get(usize::from(low) - 0x20).copied(),
        LAST_SPACE if is_last => Some(b' '),
        LAST_DOT if is_last => Some(b'.'),
        _ => RAW_BYTES.contains(&unit).then_some(low),
    }
}

/// Equal for names that differ only by letter case and Unicode normal form.
pub(crate) fn equivalence_class(name: &WideString) -> WideString {
    let composed = name.iter().any(|&unit| unit >= 0x80).then(|| String::from_utf16(name).ok()).flatten();
    match composed {
        Some(text) => WideString::from(text.nfc().collect::<String>().as_str()).to_upcase(),
        None => name.to_upcase(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forbidden_characters_get_the_stand_ins_that_other_clients_use() {
        for (disk, wire) in
            [("11:05.jpg", "11\u{F022}05.jpg"), ("a*b?", "a\u{F021}b\u{F025}"), ("a. b.", "a. b\u{F029}")]
        {
            assert_eq!(to_wire(disk.as_ref()), wire.into());
        }
        assert_eq!(to_wire(OsStr::from_bytes(b"V\xEDdeo")), "V\u{EFED}deo".into());
    }

    #[test]
    fn every_name_comes_back_so_no_two_merge() {
        let pieces: [&[u8]; 14] = [
            b"a",
            b".",
            b" ",
            b":",
            b"\x01",
            b"\xED",
            b"\x80",
            b"\xED\xA0\x80",
            b"\xED\xB0\x80",
            "ä".as_bytes(),
            "😀".as_bytes(),
            "\u{F022}".as_bytes(),
            "\u{F029}".as_bytes(),
            "\u{EF80}".as_bytes(),
        ];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let name = OsString::from_vec(
                (0..random.usize(1..6)).flat_map(|_| pieces[random.usize(..14)].to_vec()).collect(),
            );
            assert_eq!(to_disk(&to_wire(&name)), name);
        }
    }
}
