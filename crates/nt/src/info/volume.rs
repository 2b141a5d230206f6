//! Information about a volume, [MS-FSCC] 2.5.

use super::Info;
use super::file::{read_name, write_name};
use crate::codec::{DecodeError, Reader, Writer};
use crate::{FileTime, WideString};

/// [MS-FSCC] 2.5.9.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct FsVolumeInfo {
    pub creation_time: FileTime,
    pub serial_number: u32,
    pub supports_objects: bool,
    pub label: WideString,
}

impl Info for FsVolumeInfo {
    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(bytes);
        let (creation_time, serial_number) = (reader.get()?, reader.get()?);
        let (label_length, supports_objects): (u32, bool) = (reader.get()?, reader.get()?);
        reader.skip(1)?;
        Ok(Self { creation_time, serial_number, supports_objects, label: reader.wide(label_length)? })
    }

    fn encode(&self, writer: &mut Writer<'_>) {
        writer.put(self.creation_time).put(self.serial_number).count::<u32>(self.label.byte_len());
        writer.put(self.supports_objects).zeros(1).wide(&self.label);
    }
}

crate::record! {
    /// [MS-FSCC] 2.5.8.
    pub struct FsSizeInfo {
        total_units: u64,
        available_units: u64,
        sectors_per_unit: u32,
        bytes_per_sector: u32,
    }
}

crate::record! {
    /// [MS-FSCC] 2.5.4.
    pub struct FsFullSizeInfo {
        total_units: u64,
        /// What the caller may still use.
        available_units: u64,
        /// What is unused, including what is kept for others.
        free_units: u64,
        sectors_per_unit: u32,
        bytes_per_sector: u32,
    }
}

impl From<FsFullSizeInfo> for FsSizeInfo {
    fn from(full: FsFullSizeInfo) -> Self {
        let FsFullSizeInfo { total_units, available_units, sectors_per_unit, bytes_per_sector, .. } = full;
        Self { total_units, available_units, sectors_per_unit, bytes_per_sector }
    }
}

crate::record! {
    /// [MS-FSCC] 2.5.10.
    pub struct FsDeviceInfo {
        device_type: u32,
        characteristics: u32,
    }
}

impl FsDeviceInfo {
    pub const MOUNTED_DISK: Self = Self { device_type: 0x07, characteristics: 0x20 };
}

crate::record! {
    /// [MS-FSCC] 2.5.7.
    pub struct FsSectorSizeInfo {
        logical_size: u32,
        atomic_size: u32,
        performance_size: u32,
        effective_atomic_size: u32,
        flags: u32,
        sector_alignment_offset: u32,
        partition_alignment_offset: u32,
    }
}

crate::flags! {
    /// What a volume can do, [MS-FSCC] 2.5.1.
    pub struct FsCapabilities: u32 {
        const CASE_SENSITIVE_SEARCH = 0x0000_0001;
        const CASE_PRESERVED_NAMES = 0x0000_0002;
        const UNICODE_ON_DISK = 0x0000_0004;
        const PERSISTENT_ACLS = 0x0000_0008;
        const SPARSE_FILES = 0x0000_0040;
        const REPARSE_POINTS = 0x0000_0080;
        const NAMED_STREAMS = 0x0004_0000;
        const READ_ONLY_VOLUME = 0x0008_0000;
        const HARD_LINKS = 0x0040_0000;
        const EXTENDED_ATTRIBUTES = 0x0080_0000;
    }
}

/// [MS-FSCC] 2.5.1.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct FsAttributeInfo {
    pub capabilities: FsCapabilities,
    pub max_name_length: u32,
    pub file_system: WideString,
}

impl Info for FsAttributeInfo {
    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(bytes);
        let (capabilities, max_name_length) = (reader.get()?, reader.get()?);
        Ok(Self { capabilities, max_name_length, file_system: read_name(&mut reader)? })
    }

    fn encode(&self, writer: &mut Writer<'_>) {
        write_name(writer.put(self.capabilities).put(self.max_name_length), &self.file_system);
    }
}
