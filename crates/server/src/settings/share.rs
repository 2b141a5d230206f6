//! A shared folder or printer, and who may use it.

use std::fmt;
use std::path::{Path, PathBuf};

use super::{Name, Password, Protection};

/// A share. Nobody can use it until it has a reader, a writer or a password.
#[derive(Clone, Debug)]
#[must_use]
pub struct Share {
    pub(crate) name: Name,
    pub(crate) content: Content,
    pub(crate) comment: String,
    pub(crate) hidden: bool,
    pub(crate) encryption: Protection,
    pub(crate) readers: Vec<Trustee>,
    pub(crate) writers: Vec<Trustee>,
    pub(crate) read_password: Option<Password>,
    pub(crate) write_password: Option<Password>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Content {
    Folder(PathBuf),
    Printer(Spool),
}

impl Content {
    /// The folder that the server writes to, and the key of a configuration that names it.
    pub(crate) fn folder(&self) -> Option<(&Path, &'static str)> {
        match self {
            Self::Folder(path) => Some((path, "path")),
            Self::Printer(Spool::Folder(path)) => Some((path, "print_folder")),
            Self::Printer(Spool::Command(_)) => None,
        }
    }
}

/// Where a printer share's jobs go.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Spool {
    /// Each job becomes a file in this folder.
    Folder(PathBuf),
    /// A program and its arguments, which no shell sees. It is run once for each job.
    Command(Vec<String>),
}

impl Share {
    /// Shares a folder.
    pub fn folder(name: &str, path: impl Into<PathBuf>) -> Self {
        Self::new(name, Content::Folder(path.into()))
    }

    /// Shares a printer. Its writers may print.
    pub fn printer(name: &str, spool: Spool) -> Self {
        Self::new(name, Content::Printer(spool))
    }

    fn new(name: &str, content: Content) -> Self {
        Self {
            name: name.into(),
            content,
            comment: String::new(),
            hidden: name.ends_with('$'),
            encryption: Protection::Offered,
            readers: Vec::new(),
            writers: Vec::new(),
            read_password: None,
            write_password: None,
        }
    }

    /// The text beside the name in a list of shares.
    pub fn comment(self, comment: impl Into<String>) -> Self {
        Self { comment: comment.into(), ..self }
    }

    /// A hidden share is in no list, but can be reached by its name. By default a share is hidden if its
    /// name ends in `$`.
    pub fn hidden(self, hidden: bool) -> Self {
        Self { hidden, ..self }
    }

    /// No device is exempt from what is required here.
    pub fn encryption(self, encryption: Protection) -> Self {
        Self { encryption, ..self }
    }

    /// Adds a reader: a user's name, `@group`, or `guest` for everyone.
    pub fn read(mut self, who: &str) -> Self {
        self.readers.push(who.into());
        self
    }

    /// Adds a writer, named as in [`read`](Self::read). A writer may also read.
    pub fn write(mut self, who: &str) -> Self {
        self.writers.push(who.into());
        self
    }

    /// Lets a device with [`Security::Share`](super::Security::Share) read.
    pub fn read_password(self, password: &str) -> Self {
        Self { read_password: Some(password.into()), ..self }
    }

    /// Lets a device with [`Security::Share`](super::Security::Share) read and write.
    pub fn write_password(self, password: &str) -> Self {
        Self { write_password: Some(password.into()), ..self }
    }

    pub(crate) fn admits_guests(&self) -> bool {
        self.readers.contains(&Trustee::Guest) || self.writers.contains(&Trustee::Guest)
    }
}

/// An entry in a share's lists.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Trustee {
    Guest,
    User(Name),
    Group(Name),
}

impl From<&str> for Trustee {
    fn from(who: &str) -> Self {
        match who.strip_prefix('@') {
            Some(group) => Self::Group(group.into()),
            None if who.eq_ignore_ascii_case("guest") => Self::Guest,
            None => Self::User(who.into()),
        }
    }
}

impl fmt::Display for Trustee {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Guest => f.write_str("guest"),
            Self::User(name) => name.fmt(f),
            Self::Group(name) => write!(f, "@{name}"),
        }
    }
}
