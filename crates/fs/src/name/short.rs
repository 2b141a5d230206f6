//! 8.3 names, [MS-FSCC] 2.1.5.2.1.
//!
//! One is made from its long name alone, so it is the same on every start and needs no storage. Users keep
//! these names in their scripts and machines: the way that they are made must never change.

use std::ffi::OsStr;
use std::iter::repeat;
use std::os::unix::ffi::OsStrExt;

use semba_nt::WideString;

const DIGITS: &[u8; 36] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ";
const PREFIX_LENGTH: usize = 2;
const HASH_LENGTH: u32 = 5;

fn is_allowed(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"!#$%&'()-@^_`{}~".contains(&byte)
}

/// The base and, if there is a dot after the first character, the extension.
fn split(name: &[u8]) -> (&[u8], Option<&[u8]>) {
    match name.iter().rposition(|&byte| byte == b'.') {
        Some(dot @ 1..) => (&name[..dot], Some(&name[dot + 1..])),
        _ => (name, None),
    }
}

/// Whether DOS can use the name as it is, letter case aside.
pub fn is_8_3(name: &OsStr) -> bool {
    let fits =
        |part: &[u8], longest| (1..=longest).contains(&part.len()) && part.iter().copied().all(is_allowed);
    let (base, extension) = split(name.as_bytes());
    name == "." || name == ".." || (fits(base, 8) && extension.is_none_or(|extension| fits(extension, 3)))
}

/// Such as `QU~VBIYI.XLS`. `None` for a name that needs none.
pub fn short_name(name: &OsStr) -> Option<WideString> {
    let mut short = Vec::new();
    push_short_name(name, &mut short);
    (!short.is_empty()).then_some(WideString(short))
}

/// Appends nothing for a name that needs none.
pub(crate) fn push_short_name(name: &OsStr, short: &mut Vec<u16>) {
    fn usable(part: &[u8]) -> impl Iterator<Item = u8> {
        part.iter().copied().filter(|&byte| is_allowed(byte) && byte != b'~')
    }
    if is_8_3(name) {
        return;
    }
    // FNV-1a.
    let mut hash = name.as_bytes().iter().fold(0xCBF2_9CE4_8422_2325_u64, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01B3)
    });
    let mut push = |byte: u8| short.push(byte.to_ascii_uppercase().into());
    let (base, extension) = split(name.as_bytes());
    usable(base).chain(repeat(b'_')).take(PREFIX_LENGTH).chain([b'~']).for_each(&mut push);
    for _ in 0..HASH_LENGTH {
        push(DIGITS[(hash % 36) as usize]);
        hash /= 36;
    }
    let mut extension = usable(extension.unwrap_or_default()).take(3).peekable();
    if extension.peek().is_some() {
        push(b'.');
        extension.for_each(push);
    }
}

/// Whether [`short_name`] could have made this name.
pub(crate) fn looks_generated(name: &OsStr) -> bool {
    matches!(split(name.as_bytes()).0, [_, _, b'~', _, _, _, _, _]) && is_8_3(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_names_never_change() {
        let short = |name: &str| short_name(name.as_ref()).map(|short| short.to_string());
        assert_eq!(short("Part_7.nc"), None);
        let made =
            ["Quarterly report.xlsx", ".profile", "日本.txt", "a.b.c"].map(|name| short(name).unwrap());
        assert_eq!(made, ["QU~VBIYI.XLS", "PR~MROW1", "__~3DCTW.TXT", "AB~72V5R.C"]);
        assert!(made.iter().all(|name| looks_generated(name.as_ref())));
    }
}
