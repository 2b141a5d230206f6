//! How a file is opened.

use semba_nt::{AccessMask, CreateDisposition, CreateOptions, ShareAccess};

use crate::backend::OpenRequest;
use crate::dfs::Repeat;
use crate::{Error, Result};

/// How [`Share::open_with`](crate::Share::open_with) opens a file. As with `std::fs::OpenOptions`,
/// everything starts out off, and others may do anything to the file meanwhile.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct OpenOptions {
    read: bool,
    write: bool,
    append: bool,
    truncate: bool,
    create: bool,
    create_new: bool,
    denied: ShareAccess,
    caching: bool,
    ends_with_connection: bool,
}

impl OpenOptions {
    /// With everything off.
    pub fn new() -> Self {
        Self::default()
    }

    /// For reading.
    pub fn read(self, read: bool) -> Self {
        Self { read, ..self }
    }

    /// For writing.
    pub fn write(self, write: bool) -> Self {
        Self { write, ..self }
    }

    /// For writing, from where the file ends when it is opened. This does not keep two writers apart;
    /// [`share_write`](Self::share_write) does.
    pub fn append(self, append: bool) -> Self {
        Self { append, ..self }
    }

    /// Empties the file.
    pub fn truncate(self, truncate: bool) -> Self {
        Self { truncate, ..self }
    }

    /// Creates the file if it does not exist.
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// Creates the file, and fails if it exists.
    pub fn create_new(self, create_new: bool) -> Self {
        Self { create_new, ..self }
    }

    /// Whether others may have the file open for reading.
    pub fn share_read(self, allowed: bool) -> Self {
        self.sharing(ShareAccess::READ, allowed)
    }

    /// Whether others may have the file open for writing.
    pub fn share_write(self, allowed: bool) -> Self {
        self.sharing(ShareAccess::WRITE, allowed)
    }

    /// Whether others may delete or rename the file. Before NT LM 0.12 they never may.
    pub fn share_delete(self, allowed: bool) -> Self {
        self.sharing(ShareAccess::DELETE, allowed)
    }

    /// Asks for a lease or an oplock; see [`File::caching`](crate::File::caching).
    pub fn caching(self, caching: bool) -> Self {
        Self { caching, ..self }
    }

    /// Whether to ask for a durable handle, with which the file and its locks stay open across a lost
    /// connection. It is on at first. For a file that is open only for a moment it is not worth its cost to
    /// the server.
    pub fn durable(self, durable: bool) -> Self {
        Self { ends_with_connection: !durable, ..self }
    }

    fn sharing(mut self, access: ShareAccess, allowed: bool) -> Self {
        self.denied.set(access, !allowed);
        self
    }

    pub(crate) fn appends(self) -> bool {
        self.append
    }

    pub(crate) fn request(self) -> Result<(OpenRequest, Repeat)> {
        let disposition = match (self.create_new, self.create, self.truncate) {
            (true, ..) => CreateDisposition::Create,
            (false, true, true) => CreateDisposition::OverwriteIf,
            (false, true, false) => CreateDisposition::OpenIf,
            (false, false, true) => CreateDisposition::Overwrite,
            (false, false, false) => CreateDisposition::Open,
        };
        let (writes, changes) = (self.write || self.append, disposition != CreateDisposition::Open);
        if !writes && (changes || !self.read) {
            return Err(Error::invalid(
                "a file is opened for reading or writing, and created or emptied only for writing",
            ));
        }
        let granted = |wanted, rights| if wanted { rights } else { AccessMask::READ_ATTRIBUTES };
        let request = OpenRequest {
            access: granted(self.read, AccessMask::FILE_READ) | granted(writes, AccessMask::FILE_WRITE),
            sharing: ShareAccess::all() - self.denied,
            disposition,
            options: CreateOptions::NON_DIRECTORY_FILE,
            caching: self.caching,
            durable: !self.ends_with_connection,
        };
        Ok((request, if changes { Repeat::Unsafe } else { Repeat::Safe }))
    }
}
