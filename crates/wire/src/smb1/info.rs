//! The information levels of `TRANSACTION2`, [MS-CIFS] 2.2.8.2 to 2.2.8.4.
//!
//! A level that has the layout of a class of [MS-FSCC] has no type here. Its code names the class.

use semba_nt::codec::{DecodeError, Reader};
use semba_nt::info::{BasicInfo, ExtendedAttribute, FileInfoClass, FileTimes, FsInfoClass, StandardInfo};
use semba_nt::{FileAttributes, WideString, code, record};

use super::layout::{form, layout};
use super::{Decoder, DosInfo, DosTime, DosTimes, Encoder, Layout, Zone, capped_size};

/// What a pass-through level adds to the class, [MS-SMB] 2.2.2.3.5.
const PASS_THROUGH: u16 = 1000;

code! {
    /// A level of information about a file.
    pub struct InfoLevel(u16) {
        /// A [`DosInfo`]; to set it, [`DosTimes`] and ten zero bytes.
        STANDARD = 0x001,
        /// A [`DosInfo`] and a `u32`; to set it, an [`FeaList`].
        EAS = 0x002,
        /// An [`FeaList`], for the [`GeaList`] in the request's data.
        EAS_FROM_LIST = 0x003,
        ALL_EAS = 0x004,
        IS_NAME_VALID = 0x006,
        /// A [`BasicInfo`], to query and to set.
        BASIC = 0x101,
        /// A [`StandardInfo`].
        QUERY_STANDARD = 0x102,
        QUERY_EA_SIZE = 0x103,
        QUERY_NAME = 0x104,
        /// An [`AllInfo`].
        QUERY_ALL = 0x107,
        QUERY_ALTERNATE_NAME = 0x108,
        QUERY_STREAMS = 0x109,
        QUERY_COMPRESSION = 0x10B,
        SET_DISPOSITION = 0x102,
        SET_ALLOCATION = 0x103,
        SET_END_OF_FILE = 0x104,
        /// A [`unix::FileInfo`](super::unix::FileInfo).
        UNIX_BASIC = 0x200,
        /// A [`unix::Link`](super::unix::Link): the target of a symbolic link.
        UNIX_LINK = 0x201,
        /// A [`unix::Link`](super::unix::Link): the file that gets another name.
        UNIX_HARD_LINK = 0x203,
        POSIX_OPEN = 0x209,
        POSIX_UNLINK = 0x20A,
    }
}

impl InfoLevel {
    /// The class that a pass-through level stands for.
    pub fn class(self) -> Option<FileInfoClass> {
        pass_through_class(self.0).map(FileInfoClass)
    }
}

impl From<FileInfoClass> for InfoLevel {
    fn from(class: FileInfoClass) -> Self {
        Self(PASS_THROUGH + u16::from(class.0))
    }
}

code! {
    /// A level of information about a volume. It is all the parameters of a query.
    pub struct FsLevel(u16) {
        /// An [`AllocationInfo`].
        ALLOCATION = 0x001,
        /// A [`LabelInfo`].
        LABEL = 0x002,
        VOLUME = 0x102,
        SIZE = 0x103,
        DEVICE = 0x104,
        ATTRIBUTE = 0x105,
        /// A [`unix::Version`](super::unix::Version), to query and to set.
        UNIX_VERSION = 0x200,
        /// A [`unix::FsInfo`](super::unix::FsInfo).
        POSIX = 0x201,
    }
}

impl FsLevel {
    /// The class that has this level's layout.
    pub fn class(self) -> Option<FsInfoClass> {
        match self {
            Self::VOLUME => Some(FsInfoClass::VOLUME),
            Self::SIZE => Some(FsInfoClass::SIZE),
            Self::DEVICE => Some(FsInfoClass::DEVICE),
            Self::ATTRIBUTE => Some(FsInfoClass::ATTRIBUTE),
            _ => pass_through_class(self.0).map(FsInfoClass),
        }
    }
}

fn pass_through_class(level: u16) -> Option<u8> {
    level.checked_sub(PASS_THROUGH)?.try_into().ok()
}

impl DosTimes {
    pub fn new(times: FileTimes, zone: Zone) -> Self {
        let [creation, last_access, last_write] =
            [times.creation, times.last_access, times.last_write].map(|time| DosTime::new(time, zone));
        Self { creation, last_access, last_write }
    }

    /// DOS has no change time, so that is left unset.
    pub fn to_file_times(self, zone: Zone) -> FileTimes {
        let [creation, last_access, last_write] =
            [self.creation, self.last_access, self.last_write].map(|time| time.to_file_time(zone));
        FileTimes { creation, last_access, last_write, ..FileTimes::default() }
    }
}

impl DosInfo {
    pub fn new(
        times: FileTimes,
        size: u64,
        allocation_size: u64,
        attributes: FileAttributes,
        zone: Zone,
    ) -> Self {
        Self {
            times: DosTimes::new(times, zone),
            size: capped_size(size),
            allocation_size: capped_size(allocation_size),
            attributes: attributes.into(),
        }
    }
}

form! {
    /// UTF-16 after its length in 32 bits, whatever the message's character set.
    CountedWide for WideString,
    |from| from.get::<u32>().and_then(|length| from.wide(length)),
    |text, to| to.count::<u32>(text.byte_len()).wide(text)
}
form! {
    /// Text after its length in 32 bits. Clients disagree on whether that counts a terminator.
    CountedName for WideString,
    |from| from.get::<u32>().and_then(|length| from.counted_text(length)),
    |text, to| { let name = to.charset.encode(text); to.count::<u32>(name.len()).bytes(&name).zeros(2) }
}
form! {
    Label for WideString,
    |from| from.get::<u8>().and_then(|length| from.counted_text(length)),
    |text, to| { let label = to.charset.encode(text); to.count::<u8>(label.len()).bytes(&label).zeros(2) }
}

layout! {
    /// [MS-CIFS] 2.2.8.3.10.
    pub struct AllInfo {
        basic: BasicInfo,
        standard: StandardInfo,
        ea_size: u32,
        name: WideString as CountedWide,
    }

    /// The pass-through form of a rename or a hard link, [MS-FSCC] 2.4.42.1.
    pub struct RenameInfo {
        replace: bool => pad 3,
        /// The [`Fid`](super::Fid) of the folder that gets the name, or zero for the one that has it.
        root: u32,
        name: WideString as CountedName,
    }

    /// [MS-CIFS] 2.2.8.2.2.
    pub struct LabelInfo {
        serial_number: u32,
        label: WideString as Label,
    }
}

record! {
    /// [MS-CIFS] 2.2.8.2.1.
    pub struct AllocationInfo {
        file_system_id: u32,
        sectors_per_unit: u32,
        total_units: u32,
        available_units: u32,
        bytes_per_sector: u16,
    }
}

/// Reads the entries of a list that starts with its own size.
fn read_sized<T>(
    from: &mut Decoder<'_>,
    entry: impl Fn(&mut Reader<'_>) -> Result<T, DecodeError>,
) -> Result<Vec<T>, DecodeError> {
    let size: u32 = from.get()?;
    let mut list = Reader::new(from.bytes(size.saturating_sub(4))?);
    std::iter::from_fn(|| (!list.rest().is_empty()).then(|| entry(&mut list))).collect()
}

/// Extended attributes as OS/2 lists them, [MS-CIFS] 2.2.1.2.2.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct FeaList(pub Vec<ExtendedAttribute>);

impl FeaList {
    /// The size on the wire.
    pub fn size(&self) -> usize {
        4 + self.0.iter().map(|attribute| 5 + attribute.name.len() + attribute.value.len()).sum::<usize>()
    }
}

impl Layout<'_> for FeaList {
    fn read(from: &mut Decoder<'_>) -> Result<Self, DecodeError> {
        let list = read_sized(from, |list| {
            let (flags, name_length, value_length): (u8, u8, u16) = (list.get()?, list.get()?, list.get()?);
            let (name, (), value) = (list.bytes(name_length)?, list.skip(1)?, list.bytes(value_length)?);
            Ok(ExtendedAttribute { flags, name: name.to_vec(), value: value.to_vec() })
        });
        list.map(Self)
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        to.count::<u32>(self.size());
        for attribute in &self.0 {
            attribute.encode(to);
        }
    }
}

/// The names of extended attributes, [MS-CIFS] 2.2.1.2.1.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct GeaList(pub Vec<Vec<u8>>);

impl Layout<'_> for GeaList {
    fn read(from: &mut Decoder<'_>) -> Result<Self, DecodeError> {
        let list = read_sized(from, |list| {
            let name = list.get::<u8>().and_then(|length| list.bytes(length))?;
            list.skip(1).map(|()| name.to_vec())
        });
        list.map(Self)
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        to.count::<u32>(4 + self.0.iter().map(|name| 2 + name.len()).sum::<usize>());
        for name in &self.0 {
            to.count::<u8>(name.len()).bytes(name).zeros(1);
        }
    }
}
