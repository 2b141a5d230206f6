//! The information classes of [MS-FSCC] 2.4 and 2.5, in both directions.
//!
//! A class that is one number has no type here. Its code in [`FileInfoClass`] names the number's.

mod chain;
mod change;
mod class;
mod directory;
mod ea;
mod file;
mod posix;
#[cfg(test)]
mod tests;
mod volume;

pub use chain::ListWriter;
pub use change::{Change, ChangeAction, ChangeFilter, ChangeList};
pub use class::{FileInfoClass, FsInfoClass};
pub use directory::{DirectoryClass, DirectoryEntry};
pub use ea::{EaList, EaNames, ExtendedAttribute};
pub use file::{
    AllInfo, AttributeTagInfo, BasicInfo, CompressionInfo, FileTimes, IdInfo, NameInfo, NetworkOpenInfo,
    RenameInfo, StandardInfo, StreamEntry, StreamList,
};
pub use posix::{PosixInfo, PosixOwnership, SymbolicLink};
pub use volume::{
    FsAttributeInfo, FsCapabilities, FsDeviceInfo, FsFullSizeInfo, FsSectorSizeInfo, FsSizeInfo, FsVolumeInfo,
};

use crate::codec::{DecodeError, Field, Reader, TooLong, Writer};

/// The whole content of an information buffer. Bytes after it are ignored.
pub trait Info: Sized {
    fn decode(bytes: &[u8]) -> Result<Self, DecodeError>;
    fn encode(&self, writer: &mut Writer<'_>);

    fn to_bytes(&self) -> Result<Vec<u8>, TooLong> {
        Writer::collect(|writer| self.encode(writer))
    }
}

impl<T: Field> Info for T {
    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        Reader::new(bytes).get()
    }

    fn encode(&self, writer: &mut Writer<'_>) {
        self.write(writer);
    }
}
