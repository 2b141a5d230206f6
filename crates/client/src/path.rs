//! Paths inside a share.

use std::fmt;

use semba_nt::{Printable, WideString};

use crate::{Error, Result};

const BACKSLASH: u16 = b'\\' as u16;
const SLASH: u16 = b'/' as u16;
const DOT: u16 = b'.' as u16;

/// A path from the root of a share. The default is the root.
///
/// It is made from text with either kind of slash; `.` and `..` are resolved, and cannot lead above the
/// root. A path from a listing keeps the server's UTF-16 exactly, so it opens the same file even if the
/// name is not valid Unicode. `Display` uses `/` and escapes control characters.
///
/// ```
/// let path = semba_client::RemotePath::from(r"photos\2024/../2025").join("a.jpg");
/// assert_eq!(path.to_string(), "photos/2025/a.jpg");
/// ```
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RemotePath(WideString);

impl RemotePath {
    /// Whether this is the root of the share.
    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    /// This path, continued by a relative one.
    #[must_use]
    pub fn join(&self, relative: &str) -> Self {
        self.join_units(&WideString::from(relative))
    }

    /// This path, continued by exactly one name. It fails for a name that would mean anything else: one
    /// that is empty, `.` or `..`, or has a slash or a NUL in it.
    pub fn join_utf16(&self, name: &[u16]) -> Result<Self> {
        if matches!(name, [] | [DOT] | [DOT, DOT])
            || name.iter().any(|unit| matches!(*unit, 0 | SLASH | BACKSLASH))
        {
            return Err(Error::invalid(format_args!(
                "\"{}\" is not a valid name",
                String::from_utf16_lossy(name)
            )));
        }
        Ok(self.join_units(name))
    }

    /// The folder that holds this path, or `None` for the root.
    pub fn parent(&self) -> Option<Self> {
        (!self.is_root()).then(|| self.join(".."))
    }

    /// The last name, or `None` for the root. What is not valid Unicode becomes U+FFFD.
    pub fn file_name(&self) -> Option<String> {
        self.file_name_utf16().map(String::from_utf16_lossy)
    }

    /// The last name exactly as the server has it, or `None` for the root.
    pub fn file_name_utf16(&self) -> Option<&[u16]> {
        self.names().next_back()
    }

    /// The path as text with `/`, and nothing escaped. What is not valid Unicode becomes U+FFFD.
    pub fn to_string_lossy(&self) -> String {
        self.0.to_string_lossy().replace('\\', "/")
    }

    /// With backslashes, and none in front.
    pub(crate) fn wide(&self) -> &WideString {
        &self.0
    }

    pub(crate) fn names(&self) -> impl DoubleEndedIterator<Item = &[u16]> {
        self.0.split(|unit| *unit == BACKSLASH).filter(|name| !name.is_empty())
    }

    pub(crate) fn join_units(&self, relative: &[u16]) -> Self {
        let mut units = Vec::with_capacity(self.0.len() + 1 + relative.len());
        units.extend_from_slice(&self.0);
        for name in relative.split(|unit| matches!(*unit, SLASH | BACKSLASH)) {
            match name {
                [] | [DOT] => {}
                [DOT, DOT] => units.truncate(units.iter().rposition(|unit| *unit == BACKSLASH).unwrap_or(0)),
                _ if units.is_empty() => units.extend_from_slice(name),
                _ => units.extend([BACKSLASH].iter().chain(name)),
            }
        }
        Self(WideString(units))
    }
}

impl<T: AsRef<str> + ?Sized> From<&T> for RemotePath {
    fn from(text: &T) -> Self {
        Self::default().join(text.as_ref())
    }
}

impl From<String> for RemotePath {
    fn from(text: String) -> Self {
        Self::from(&text)
    }
}

impl From<&Self> for RemotePath {
    fn from(path: &Self) -> Self {
        path.clone()
    }
}

impl fmt::Display for RemotePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Printable(self.to_string_lossy()).fmt(f)
    }
}

impl fmt::Debug for RemotePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_string_lossy().fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_resolved_inside_the_share() {
        for (text, expected) in [("/a//b/", r"a\b"), (r"a\.\b\..\c", r"a\c"), ("../../a", "a"), ("a/..", "")]
        {
            assert_eq!(*RemotePath::from(text).wide(), expected.into());
        }
        assert_eq!(RemotePath::from("a/b").parent(), Some("a".into()));
        assert_eq!(RemotePath::default().parent(), None);
    }

    #[test]
    fn one_name_stays_one_name() {
        let folder = RemotePath::from("a");
        for name in ["", ".", "..", "../x", r"x\y", "/etc", "x\0"] {
            assert!(folder.join_utf16(&WideString::from(name)).is_err(), "{name:?}");
        }
        let broken = [0x61, 0xD800];
        assert_eq!(folder.join_utf16(&broken).unwrap().file_name_utf16(), Some(&broken[..]));
    }
}
