//! What a server says about files and disks.

use std::time::SystemTime;

use semba_nt::info::{FileTimes, FsSizeInfo, StreamEntry};
use semba_nt::{FileAttributes, FileTime};

/// The size, times and attributes of a file or a folder.
///
/// Dialects before NT LM 0.12 have times in steps of up to two seconds, and sizes below 4 GiB.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Metadata {
    len: u64,
    attributes: FileAttributes,
    created: FileTime,
    accessed: FileTime,
    modified: FileTime,
}

#[expect(clippy::len_without_is_empty, reason = "named as in `std::fs::Metadata`")]
impl Metadata {
    pub(crate) fn new(
        len: u64,
        attributes: FileAttributes,
        [created, accessed, modified]: [FileTime; 3],
    ) -> Self {
        Self { len, attributes, created, accessed, modified }
    }

    pub(crate) fn from_times(len: u64, attributes: FileAttributes, times: FileTimes) -> Self {
        Self::new(len, attributes, [times.creation, times.last_access, times.last_write])
    }

    pub(crate) fn of_dos(len: u32, attributes: FileAttributes, modified: FileTime) -> Self {
        Self::new(len.into(), attributes, [FileTime::UNSET, FileTime::UNSET, modified])
    }

    /// The size in bytes.
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether this is a folder.
    pub fn is_dir(&self) -> bool {
        self.attributes.contains(FileAttributes::DIRECTORY)
    }

    /// Whether this is no folder.
    pub fn is_file(&self) -> bool {
        !self.is_dir()
    }

    /// Whether the server marks this as special: a symbolic link, a junction, a DFS link or the like.
    pub fn is_reparse_point(&self) -> bool {
        self.attributes.contains(FileAttributes::REPARSE_POINT)
    }

    /// Whether it has the read-only attribute.
    pub fn is_readonly(&self) -> bool {
        self.attributes.contains(FileAttributes::READONLY)
    }

    /// Whether it has the hidden attribute.
    pub fn is_hidden(&self) -> bool {
        self.attributes.contains(FileAttributes::HIDDEN)
    }

    /// All the attributes, as in \[MS-FSCC\] 2.6.
    pub fn attributes(&self) -> u32 {
        self.attributes.bits()
    }

    /// When it was created, if the server says.
    pub fn created(&self) -> Option<SystemTime> {
        self.created.to_system_time()
    }

    /// When it was last read, if the server says.
    pub fn accessed(&self) -> Option<SystemTime> {
        self.accessed.to_system_time()
    }

    /// When it was last written, if the server says.
    pub fn modified(&self) -> Option<SystemTime> {
        self.modified.to_system_time()
    }
}

/// A data stream beside the content of a file. Its path is `file:name`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NamedStream {
    /// The name, without colons.
    pub name: String,
    /// The size in bytes.
    pub len: u64,
}

impl NamedStream {
    /// `None` for the file's own content.
    pub(crate) fn of(entry: &StreamEntry) -> Option<Self> {
        let name = entry.name.to_string_lossy();
        let name = name.split(':').nth(1).filter(|name| !name.is_empty())?;
        Some(Self { name: name.to_owned(), len: entry.size })
    }
}

/// The size of a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Space {
    /// In bytes.
    pub total: u64,
    /// The bytes that this user may still write.
    pub available: u64,
}

impl Space {
    pub(crate) fn of(size: FsSizeInfo) -> Self {
        let unit = u64::from(size.sectors_per_unit) * u64::from(size.bytes_per_sector);
        Self {
            total: size.total_units.saturating_mul(unit),
            available: size.available_units.saturating_mul(unit),
        }
    }
}
