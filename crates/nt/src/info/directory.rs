//! The classes in which a folder is listed.

use super::{FileInfoClass, FileTimes, chain};
use crate::codec::{DecodeError, Reader, Writer};
use crate::{FileAttributes, NtStatus, WideString};

const SHORT_NAME_UNITS: usize = 12;

/// One name in a listing. A field that the class lacks is not sent, and is read as zero.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct DirectoryEntry {
    pub name: WideString,
    /// The 8.3 name, if there is one apart from `name`.
    pub short_name: WideString,
    pub file_index: u32,
    pub times: FileTimes,
    pub end_of_file: u64,
    pub allocation_size: u64,
    pub attributes: FileAttributes,
    pub ea_size: u32,
    pub reparse_tag: u32,
    pub file_id: u64,
}

/// The layout of a [`DirectoryEntry`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub enum DirectoryClass {
    /// [MS-FSCC] 2.4.33.
    Names,
    /// [MS-FSCC] 2.4.10.
    Directory,
    /// [MS-FSCC] 2.4.15.
    Full,
    /// [MS-FSCC] 2.4.8.
    Both,
    /// [MS-FSCC] 2.4.24.
    IdFull,
    /// [MS-FSCC] 2.4.22.
    IdBoth,
    /// [MS-FSCC] 2.4.23.
    IdExtd,
    /// [MS-FSCC] 2.4.19.
    Id64Extd,
    /// [MS-FSCC] 2.4.18.
    Id64ExtdBoth,
    /// [MS-FSCC] 2.4.21.
    IdAllExtd,
    /// [MS-FSCC] 2.4.20.
    IdAllExtdBoth,
}

/// What the classes have, in varying order, between the length of the name and the name.
#[derive(Clone, Copy)]
enum Part {
    EaSize,
    ReparseTag,
    Id,
    WideId,
    ShortName,
    Reserved(usize),
}

impl TryFrom<FileInfoClass> for DirectoryClass {
    type Error = NtStatus;

    fn try_from(class: FileInfoClass) -> Result<Self, NtStatus> {
        Ok(match class {
            FileInfoClass::NAMES => Self::Names,
            FileInfoClass::DIRECTORY => Self::Directory,
            FileInfoClass::FULL_DIRECTORY => Self::Full,
            FileInfoClass::BOTH_DIRECTORY => Self::Both,
            FileInfoClass::ID_FULL_DIRECTORY => Self::IdFull,
            FileInfoClass::ID_BOTH_DIRECTORY => Self::IdBoth,
            FileInfoClass::ID_EXTD_DIRECTORY => Self::IdExtd,
            FileInfoClass::ID_64_EXTD_DIRECTORY => Self::Id64Extd,
            FileInfoClass::ID_64_EXTD_BOTH_DIRECTORY => Self::Id64ExtdBoth,
            FileInfoClass::ID_ALL_EXTD_DIRECTORY => Self::IdAllExtd,
            FileInfoClass::ID_ALL_EXTD_BOTH_DIRECTORY => Self::IdAllExtdBoth,
            _ => return Err(NtStatus::INVALID_INFO_CLASS),
        })
    }
}

impl DirectoryClass {
    /// Entries start at multiples of this.
    pub const ALIGNMENT: usize = 8;

    fn parts(self) -> &'static [Part] {
        use Part::{EaSize, Id, ReparseTag, Reserved, ShortName, WideId};
        match self {
            Self::Names | Self::Directory => &[],
            Self::Full => &[EaSize],
            Self::Both => &[EaSize, ShortName],
            Self::IdFull => &[EaSize, Reserved(4), Id],
            Self::IdBoth => &[EaSize, ShortName, Reserved(2), Id],
            Self::IdExtd => &[EaSize, ReparseTag, WideId],
            Self::Id64Extd => &[EaSize, ReparseTag, Id],
            Self::Id64ExtdBoth => &[EaSize, ReparseTag, Id, ShortName],
            Self::IdAllExtd => &[EaSize, ReparseTag, Id, WideId],
            Self::IdAllExtdBoth => &[EaSize, ReparseTag, Id, WideId, ShortName],
        }
    }

    /// The size of an entry without its name.
    pub fn fixed_size(self) -> usize {
        let size = |part: &Part| match *part {
            Part::EaSize | Part::ReparseTag => 4,
            Part::Id => 8,
            Part::WideId => 16,
            Part::ShortName => 2 + 2 * SHORT_NAME_UNITS,
            Part::Reserved(size) => size,
        };
        if self == Self::Names { 12 } else { 64 + self.parts().iter().map(size).sum::<usize>() }
    }

    /// Writes all of an entry but the link, for a [`ListWriter`](super::ListWriter).
    pub fn encode(self, entry: &DirectoryEntry, writer: &mut Writer<'_>) {
        writer.put(entry.file_index);
        if self != Self::Names {
            writer.put(entry.times).put(entry.end_of_file).put(entry.allocation_size).put(entry.attributes);
        }
        writer.count::<u32>(entry.name.byte_len());
        for part in self.parts() {
            match *part {
                Part::EaSize => writer.put(entry.ea_size),
                Part::ReparseTag => writer.put(entry.reparse_tag),
                Part::Id => writer.put(entry.file_id),
                Part::WideId => writer.put(entry.file_id).zeros(8),
                Part::ShortName => {
                    let name = &entry.short_name[..entry.short_name.len().min(SHORT_NAME_UNITS)];
                    writer.count::<u8>(2 * name.len()).zeros(1);
                    writer.wide(name).zeros(2 * (SHORT_NAME_UNITS - name.len()))
                }
                Part::Reserved(size) => writer.zeros(size),
            };
        }
        writer.wide(&entry.name);
    }

    /// Reads the entries of one reply.
    pub fn decode_list(self, bytes: &[u8]) -> Result<Vec<DirectoryEntry>, DecodeError> {
        chain::read(bytes, |reader| self.decode(reader))
    }

    fn decode(self, reader: &mut Reader<'_>) -> Result<DirectoryEntry, DecodeError> {
        let mut entry = DirectoryEntry { file_index: reader.get()?, ..DirectoryEntry::default() };
        if self != Self::Names {
            entry.times = reader.get()?;
            entry.end_of_file = reader.get()?;
            entry.allocation_size = reader.get()?;
            entry.attributes = reader.get()?;
        }
        let name_length: u32 = reader.get()?;
        for part in self.parts() {
            match *part {
                Part::EaSize => entry.ea_size = reader.get()?,
                Part::ReparseTag => entry.reparse_tag = reader.get()?,
                Part::Id => entry.file_id = reader.get()?,
                Part::WideId => {
                    let low_half = reader.get()?;
                    reader.skip(8)?;
                    // Where a class has both ids, the narrow one came first and stands.
                    if self == Self::IdExtd {
                        entry.file_id = low_half;
                    }
                }
                Part::ShortName => {
                    let [length, _] = reader.get::<[u8; 2]>()?;
                    entry.short_name = Reader::new(reader.bytes(2 * SHORT_NAME_UNITS)?).wide(length)?;
                }
                Part::Reserved(size) => reader.skip(size)?,
            }
        }
        entry.name = reader.wide(name_length)?;
        Ok(entry)
    }
}
