//! Names of users, groups, shares and devices.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};

use semba_nt::{Printable, WideString};

/// What Windows forbids in the name of a user or a share, [MS-FSCC] 2.1.6.
const FORBIDDEN: &str = r#""/\[]:|<>+=;,*?"#;
const LONGEST: usize = 80;

/// A name that keeps its spelling, and is equal to those that differ only by letter case.
#[derive(Clone)]
pub(crate) struct Name {
    spelling: String,
    folded: WideString,
}

impl Name {
    pub(crate) fn as_str(&self) -> &str {
        &self.spelling
    }

    pub(crate) fn is(&self, other: &str) -> bool {
        self.folded.eq_ignore_case(&WideString::from(other))
    }

    /// A name that a peer sent. It is cut to just beyond any valid name, since it is logged and kept.
    pub(crate) fn from_peer(name: &[u16]) -> Self {
        String::from_utf16_lossy(name.get(..=LONGEST).unwrap_or(name)).as_str().into()
    }

    /// A name in a ticket, likewise.
    pub(crate) fn of_principal(principal: &semba_auth::kerberos::Principal) -> Self {
        Self::from_peer(&WideString::from(principal.to_string().as_str()))
    }

    /// Why no client could use this name.
    pub(crate) fn fault(&self) -> Option<String> {
        let name = &self.spelling;
        if name.is_empty() {
            Some("is empty".to_owned())
        } else if self.folded.len() > LONGEST {
            Some(format!("is longer than {LONGEST} characters"))
        } else if name.trim() != name {
            Some("starts or ends with a space".to_owned())
        } else {
            let bad = name.chars().find(|&letter| letter.is_control() || FORBIDDEN.contains(letter))?;
            Some(format!("has the character {bad:?}, which SMB forbids"))
        }
    }

    /// As [`fault`](Self::fault), and also the names that mean something else in a share's lists.
    pub(crate) fn fault_as_user(&self) -> Option<String> {
        if self.is("guest") {
            Some("stands for everyone in a share's lists".to_owned())
        } else if self.spelling.starts_with('@') {
            Some("starts with @, which marks a group".to_owned())
        } else {
            self.fault()
        }
    }
}

impl From<&str> for Name {
    fn from(name: &str) -> Self {
        Self { spelling: name.to_owned(), folded: WideString::from(name).to_upcase() }
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.folded == other.folded
    }
}

impl Eq for Name {}

impl PartialOrd for Name {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Name {
    fn cmp(&self, other: &Self) -> Ordering {
        self.folded.cmp(&other.folded)
    }
}

impl Hash for Name {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.folded.hash(state);
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Printable(&self.spelling).fmt(f)
    }
}

/// In quotes, with every character escaped that could end them.
impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.spelling.fmt(f)
    }
}
