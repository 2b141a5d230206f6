//! Paths as SMB1 clients write them, and names as old ones can take them.

use semba_fs::name::{Pattern, SEPARATOR, to_disk, to_wire};
use semba_nt::info::DirectoryEntry;
use semba_nt::{CodePage, NtStatus, WideString};
use semba_wire::smb1::Flags2;

use super::context::Context;
use crate::dfs;

pub(super) const DOT: u16 = b'.' as u16;
const SLASH: u16 = b'/' as u16;

impl Context<'_> {
    /// Whether only a slash is special in a path.
    pub(super) fn has_posix_paths(&self) -> bool {
        self.state.trees.get(self.header.tid.0).is_some_and(|tree| tree.has_posix_paths)
    }

    /// A request's path, as the file system takes it.
    pub(super) fn path(&self, sent: &[u16]) -> Result<WideString, NtStatus> {
        let tree =
            self.state.trees.get(self.header.tid.0).filter(|_| self.header.flags2.contains(Flags2::DFS));
        let sent =
            tree.and_then(|tree| tree.uses.first()).map_or(sent, |it| dfs::within(&it.grant.share, sent));
        if !self.has_posix_paths() {
            return windows_path(sent);
        }
        let names: Vec<_> = sent.split(|&unit| unit == SLASH).map(|name| to_wire(&to_disk(name)).0).collect();
        windows_path(&names.join(&SEPARATOR))
    }
}

/// A listed name without its stand-ins for the characters that Windows forbids.
pub(super) fn for_posix(name: &WideString) -> WideString {
    to_disk(name).to_str().map_or_else(|| name.clone(), WideString::from)
}

/// Takes a slash for a backslash and drops those at the end. Unlike SMB2, refuses `.` as a name.
fn windows_path(sent: &[u16]) -> Result<WideString, NtStatus> {
    let mut path: Vec<u16> = sent.iter().map(|&unit| if unit == SLASH { SEPARATOR } else { unit }).collect();
    while path.pop_if(|unit| *unit == SEPARATOR).is_some() {}
    let names = path.split(|&unit| unit == SEPARATOR).filter(|name| !name.is_empty());
    match names.skip_while(|name| **name != [DOT]).count() {
        0 => Ok(WideString(path)),
        1 => Err(NtStatus::OBJECT_NAME_INVALID),
        _ => Err(NtStatus::OBJECT_PATH_NOT_FOUND),
    }
}

/// The folder, with any separator after it, and the last name.
pub(super) fn split(path: &[u16]) -> (&[u16], &[u16]) {
    path.split_at(path.iter().rposition(|&unit| unit == SEPARATOR || unit == SLASH).map_or(0, |at| at + 1))
}

/// A path as any client might send it.
pub(super) fn join(folder: &[u16], name: &[u16]) -> WideString {
    WideString([folder, &[SLASH], name].concat())
}

/// A path as the file system takes it.
pub(super) fn beneath(folder: &[u16], name: &[u16]) -> WideString {
    WideString([folder, &[SEPARATOR], name].concat())
}

pub(super) fn has_stream(path: &[u16]) -> bool {
    path.contains(&b':'.into())
}

/// Whether it names a stream and no file.
pub(super) fn is_stream(name: &[u16]) -> bool {
    name.starts_with(&[b':'.into()])
}

pub(super) fn has_wildcard(name: &[u16]) -> bool {
    name.iter().any(|&unit| b"*?<>\"".map(u16::from).contains(&unit))
}

/// A client that knows NT translates a DOS pattern itself, all but `*.*`. [MS-CIFS] 2.2.1.1.3.
pub(super) fn pattern(text: &[u16], from_dos: bool) -> Result<Pattern, NtStatus> {
    if from_dos || *text == *WideString::from("*.*") { Pattern::dos(text) } else { Pattern::new(text) }
}

/// The 8.3 name, for which letters of the client's code page count as fit. A client that knows no long
/// names knows no small letters either.
pub(super) fn short(entry: &DirectoryEntry, code_page: CodePage, knows_long_names: bool) -> WideString {
    let fits = |part: &[u16], most| {
        let is_plain = |&unit: &u16| unit > 0x7F || !br#" "*+,./:;<=>?[\]|"#.map(u16::from).contains(&unit);
        part.iter().all(is_plain)
            && code_page.encode(part).is_some_and(|bytes| (1..=most).contains(&bytes.len()))
    };
    let name = if knows_long_names { entry.name.clone() } else { entry.name.to_upcase() };
    let mut parts = name.splitn(2, |&unit| unit == DOT);
    let is_fit = parts.next().is_some_and(|base| fits(base, 8)) && parts.all(|extension| fits(extension, 3));
    if is_fit || entry.short_name.is_empty() { name } else { entry.short_name.clone() }
}

/// The new name that a template with wildcards gives, as in DOS: before and after the dot, `?` keeps one
/// character of the old name and `*` the rest.
pub(super) fn apply_template(name: &[u16], template: &[u16]) -> WideString {
    fn halves(name: &[u16]) -> [&[u16]; 2] {
        name.iter().rposition(|&unit| unit == DOT).map_or([name, &[]], |dot| [&name[..dot], &name[dot + 1..]])
    }
    let apply = |old: &[u16], template: &[u16]| {
        let mut new = Vec::new();
        for (index, &unit) in template.iter().enumerate() {
            match u8::try_from(unit) {
                Ok(b'*' | b'<') => return [&new, old.get(index..).unwrap_or_default()].concat(),
                Ok(b'?' | b'>') => new.extend(old.get(index)),
                _ => new.push(unit),
            }
        }
        new
    };
    if !template.contains(&DOT) {
        return WideString(apply(name, template));
    }
    let [base, extension] = [0, 1].map(|half| apply(halves(name)[half], halves(template)[half]));
    WideString(if extension.is_empty() { base } else { [base, extension].join(&DOT) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_template_keeps_what_its_wildcards_stand_for() {
        for (name, template, new) in [
            ("a.b.txt", "*.bak", "a.b.bak"),
            ("ab.c", "x???????.???", "xb.c"),
            ("ab", "*.*", "ab"),
            ("ab.c", "x*", "xb.c"),
        ] {
            assert_eq!(apply_template(&WideString::from(name), &WideString::from(template)), new.into());
        }
    }
}
