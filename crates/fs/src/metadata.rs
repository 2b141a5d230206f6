//! A file as Windows would describe it.

use std::ffi::OsStr;

use semba_nt::FileAttributes;
use semba_nt::info::{FileTimes, NetworkOpenInfo};

use crate::Volume;
use crate::storage::{Kind, Result, Stat};
use crate::stored::{DosRecord, Stored};

/// The unit in which sizes on disk are reported.
pub(crate) const CLUSTER: u64 = 4096;

/// The attributes that a client may set, [MS-FSA] 2.1.5.15.2.
pub(crate) const SETTABLE: FileAttributes = FileAttributes::READONLY
    .union(FileAttributes::HIDDEN)
    .union(FileAttributes::SYSTEM)
    .union(FileAttributes::ARCHIVE)
    .union(FileAttributes::TEMPORARY)
    .union(FileAttributes::OFFLINE)
    .union(FileAttributes::NOT_CONTENT_INDEXED);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Metadata {
    pub times: FileTimes,
    pub size: u64,
    pub allocation_size: u64,
    /// `NORMAL` if there is no other.
    pub attributes: FileAttributes,
    pub links: u32,
    /// The same through every name, and from one start to the next.
    pub id: u64,
    pub ea_size: u32,
}

impl Metadata {
    pub(crate) fn new(volume: &Volume, name: &OsStr, stat: &Stat, stored: &Stored<'_>) -> Result<Self> {
        let record = stored.dos_record()?.unwrap_or_else(|| implied_record(name, stat.kind));
        let mut attributes = record.attributes & (SETTABLE | FileAttributes::SPARSE_FILE);
        attributes.set(FileAttributes::DIRECTORY, stat.kind == Kind::Folder);
        attributes.set(FileAttributes::NORMAL, attributes.is_empty());
        let change = record.change.filter(|(_, write)| *write == stat.times.last_write);
        let size = if stat.kind == Kind::File { stat.size } else { 0 };
        let in_use =
            if attributes.contains(FileAttributes::SPARSE_FILE) { stat.allocated.min(size) } else { size };
        Ok(Self {
            times: FileTimes {
                creation: record.creation.unwrap_or(stat.times.creation),
                change: change.map_or(stat.times.change, |(change, _)| change),
                ..stat.times
            },
            size,
            allocation_size: in_clusters(in_use),
            attributes,
            links: if stat.kind == Kind::Folder { 1 } else { stat.links },
            id: volume.file_id(stat.key),
            ea_size: stored.ea_size()?,
        })
    }

    pub fn is_folder(&self) -> bool {
        self.attributes.contains(FileAttributes::DIRECTORY)
    }

    /// The same file, seen through one of its named streams.
    pub(crate) fn of_stream(mut self, size: u64) -> Self {
        self.attributes -= FileAttributes::DIRECTORY | FileAttributes::NORMAL;
        self.attributes.set(FileAttributes::NORMAL, self.attributes.is_empty());
        Self { size, allocation_size: in_clusters(size), ..self }
    }
}

impl From<Metadata> for NetworkOpenInfo {
    fn from(Metadata { times, size, allocation_size, attributes, .. }: Metadata) -> Self {
        Self { times, allocation_size, end_of_file: size, attributes }
    }
}

/// What a file without a record has. A name that starts with a dot is hidden, as on Unix.
pub(crate) fn implied_record(name: &OsStr, kind: Kind) -> DosRecord {
    let mut attributes = FileAttributes::empty();
    attributes.set(FileAttributes::ARCHIVE, kind != Kind::Folder);
    attributes.set(
        FileAttributes::HIDDEN,
        name.as_encoded_bytes().starts_with(b".") && name != "." && name != "..",
    );
    DosRecord { attributes, ..DosRecord::default() }
}

pub(crate) fn in_clusters(size: u64) -> u64 {
    size.checked_next_multiple_of(CLUSTER).unwrap_or(size)
}
