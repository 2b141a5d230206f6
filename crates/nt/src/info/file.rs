//! Information about one file, [MS-FSCC] 2.4.

use super::{Info, chain};
use crate::codec::{DecodeError, Reader, Writer};
use crate::{AccessMask, CreateOptions, FileAttributes, FileTime, WideString};

crate::record! {
    /// The four time stamps, in the order that every structure has them.
    #[derive(Default)]
    pub struct FileTimes {
        creation: FileTime,
        last_access: FileTime,
        last_write: FileTime,
        change: FileTime,
    }
}

crate::record! {
    /// [MS-FSCC] 2.4.7. When it is set, a field that is zero changes nothing.
    #[derive(Default)]
    pub struct BasicInfo {
        times: FileTimes,
        attributes: FileAttributes => pad 4,
    }
}

crate::record! {
    /// [MS-FSCC] 2.4.47.
    pub struct StandardInfo {
        allocation_size: u64,
        end_of_file: u64,
        links: u32,
        delete_pending: bool,
        directory: bool => pad 2,
    }
}

crate::record! {
    /// [MS-FSCC] 2.4.34.
    pub struct NetworkOpenInfo {
        times: FileTimes,
        allocation_size: u64,
        end_of_file: u64,
        attributes: FileAttributes => pad 4,
    }
}

crate::record! {
    /// [MS-FSCC] 2.4.6.
    pub struct AttributeTagInfo {
        attributes: FileAttributes,
        reparse_tag: u32,
    }
}

crate::record! {
    /// [MS-FSCC] 2.4.9.
    #[derive(Default)]
    pub struct CompressionInfo {
        compressed_size: u64,
        format: u16,
        unit_shift: u8,
        chunk_shift: u8,
        cluster_shift: u8 => pad 3,
    }
}

crate::record! {
    /// [MS-FSCC] 2.4.26.
    pub struct IdInfo {
        volume_serial_number: u64,
        file_id: [u8; 16],
    }
}

/// A name or a path, [MS-FSCC] 2.1.7.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct NameInfo(pub WideString);

impl Info for NameInfo {
    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        read_name(&mut Reader::new(bytes)).map(Self)
    }

    fn encode(&self, writer: &mut Writer<'_>) {
        write_name(writer, &self.0);
    }
}

/// UTF-16 text after its length in bytes.
pub(super) fn read_name(reader: &mut Reader<'_>) -> Result<WideString, DecodeError> {
    let length: u32 = reader.get()?;
    reader.wide(length)
}

pub(super) fn write_name(writer: &mut Writer<'_>, name: &WideString) {
    writer.count::<u32>(name.byte_len()).wide(name);
}

/// [MS-FSCC] 2.4.2.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct AllInfo {
    pub basic: BasicInfo,
    pub standard: StandardInfo,
    pub file_id: u64,
    pub ea_size: u32,
    pub access: AccessMask,
    pub position: u64,
    pub mode: CreateOptions,
    pub alignment: u32,
    pub name: WideString,
}

impl Info for AllInfo {
    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(bytes);
        Ok(Self {
            basic: reader.get()?,
            standard: reader.get()?,
            file_id: reader.get()?,
            ea_size: reader.get()?,
            access: reader.get()?,
            position: reader.get()?,
            mode: reader.get()?,
            alignment: reader.get()?,
            name: read_name(&mut reader)?,
        })
    }

    fn encode(&self, writer: &mut Writer<'_>) {
        writer.put(self.basic).put(self.standard).put(self.file_id).put(self.ea_size);
        writer.put(self.access).put(self.position).put(self.mode).put(self.alignment);
        write_name(writer, &self.name);
    }
}

/// The new name in a rename or of a hard link, in the form of SMB2, [MS-FSCC] 2.4.42.2 and 2.4.28.2.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct RenameInfo {
    pub replace: bool,
    /// Zero on a network.
    pub root_directory: u64,
    /// From the root of the share.
    pub path: WideString,
}

impl RenameInfo {
    /// Windows refuses anything shorter, though a name of one letter needs less.
    const MINIMUM_SIZE: usize = 24;
}

impl Info for RenameInfo {
    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(bytes);
        let replace = reader.get()?;
        reader.skip(7)?;
        Ok(Self { replace, root_directory: reader.get()?, path: read_name(&mut reader)? })
    }

    fn encode(&self, writer: &mut Writer<'_>) {
        writer.nested(|writer| {
            write_name(writer.put(self.replace).zeros(7).put(self.root_directory), &self.path);
            writer.zeros(Self::MINIMUM_SIZE.saturating_sub(writer.position()));
        });
    }
}

/// One data stream of a file, [MS-FSCC] 2.4.49.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct StreamEntry {
    /// `:name:$DATA`, where the file's own content has an empty name.
    pub name: WideString,
    pub size: u64,
    pub allocation_size: u64,
}

/// All the data streams of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct StreamList(pub Vec<StreamEntry>);

impl Info for StreamList {
    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let streams = chain::read(bytes, |reader| {
            let name_length: u32 = reader.get()?;
            Ok(StreamEntry {
                size: reader.get()?,
                allocation_size: reader.get()?,
                name: reader.wide(name_length)?,
            })
        });
        streams.map(Self)
    }

    fn encode(&self, writer: &mut Writer<'_>) {
        chain::write(writer, 8, &self.0, |stream, writer| {
            writer.count::<u32>(stream.name.byte_len());
            writer.put(stream.size).put(stream.allocation_size).wide(&stream.name);
        });
    }
}
