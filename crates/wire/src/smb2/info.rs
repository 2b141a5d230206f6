//! Listing, watching, querying and setting, [MS-SMB2] 2.2.33 to 2.2.40.

use semba_nt::codec::{DecodeError, Reader, TooLong, Writer};
use semba_nt::info::ChangeFilter;
use semba_nt::{WideString, choice, flags, record};

use super::body::{fixed_body, read_short_buffer};
use super::{Body, Command, FileId, Header, PayloadResponse, Request};

flags! {
    pub struct QueryDirectoryFlags: u8 {
        const RESTART = 0x01;
        const SINGLE_ENTRY = 0x02;
        const INDEX_SPECIFIED = 0x04;
        const REOPEN = 0x10;
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct QueryDirectoryRequest {
    /// A file information class of [MS-FSCC] 2.4.
    pub class: u8,
    pub flags: QueryDirectoryFlags,
    pub file_index: u32,
    pub file_id: FileId,
    pub pattern: WideString,
    pub max_output: u32,
}

impl Body<'_> for QueryDirectoryRequest {
    const STRUCTURE_SIZE: u16 = 33;

    fn read_fields(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self {
            class: reader.get()?,
            flags: reader.get()?,
            file_index: reader.get()?,
            file_id: reader.get()?,
            pattern: WideString::from_le_bytes(read_short_buffer(reader)?)?,
            max_output: reader.get()?,
        })
    }

    fn write_fields(&self, writer: &mut Writer<'_>) {
        let offset =
            writer.put(self.class).put(self.flags).put(self.file_index).put(self.file_id).slot::<u16>();
        writer
            .count::<u16>(self.pattern.byte_len())
            .put(self.max_output)
            .point_here(offset)
            .wide(&self.pattern);
    }
}

impl Request<'_> for QueryDirectoryRequest {
    const COMMAND: Command = Command::QueryDirectory;
    type Response<'r> = OutputResponse<'r>;

    fn payload_size(&self) -> usize {
        self.max_output as usize
    }
}

record! {
    pub struct ChangeNotifyRequest {
        recursive: bool => pad 1,
        max_output: u32,
        file_id: FileId,
        filter: ChangeFilter => pad 4,
    }
}
fixed_body!(ChangeNotifyRequest, size 32, reserved 0);

impl Request<'_> for ChangeNotifyRequest {
    const COMMAND: Command = Command::ChangeNotify;
    type Response<'r> = OutputResponse<'r>;

    fn payload_size(&self) -> usize {
        self.max_output as usize
    }
}

/// Answers `QUERY_DIRECTORY`, `CHANGE_NOTIFY` and `QUERY_INFO`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct OutputResponse<'a> {
    pub output: &'a [u8],
}

impl<'a> Body<'a> for OutputResponse<'a> {
    const STRUCTURE_SIZE: u16 = 9;

    fn read_fields(reader: &mut Reader<'a>) -> Result<Self, DecodeError> {
        let (offset, length): (u16, u32) = (reader.get()?, reader.get()?);
        Ok(Self { output: reader.slice(offset, length)? })
    }

    fn write_fields(&self, writer: &mut Writer<'_>) {
        writer.count::<u16>(Self::PAYLOAD_OFFSET).count::<u32>(self.output.len()).bytes(self.output);
    }
}

impl PayloadResponse for OutputResponse<'_> {
    const PAYLOAD_OFFSET: usize = Header::SIZE + 8;

    fn begin(header: &Header, out: &mut Vec<u8>) -> Result<(), TooLong> {
        let end = out.len() + Self::PAYLOAD_OFFSET;
        Self { output: &[] }.encode(header, out).map(|()| out.truncate(end))
    }
}

choice! {
    /// Which table the information class is from.
    pub enum InfoType: u8 {
        File = 1,
        FileSystem = 2,
        Security = 3,
        Quota = 4,
    }
}

flags! {
    /// For extended attributes.
    pub struct QueryInfoFlags: u32 {
        const RESTART = 1;
        const SINGLE_ENTRY = 2;
        const INDEX_SPECIFIED = 4;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct QueryInfoRequest<'a> {
    pub info_type: InfoType,
    pub class: u8,
    pub max_output: u32,
    pub input: &'a [u8],
    /// The parts of a security descriptor, or the index of an extended attribute.
    pub additional: u32,
    pub flags: QueryInfoFlags,
    pub file_id: FileId,
}

impl<'a> Body<'a> for QueryInfoRequest<'a> {
    const STRUCTURE_SIZE: u16 = 41;

    fn read_fields(reader: &mut Reader<'a>) -> Result<Self, DecodeError> {
        let (info_type, class, max_output) = (reader.get()?, reader.get()?, reader.get()?);
        let offset: u16 = reader.get()?;
        reader.skip(2)?;
        let input = reader.get().and_then(|length: u32| reader.slice(offset, length))?;
        let (additional, flags, file_id) = (reader.get()?, reader.get()?, reader.get()?);
        Ok(Self { info_type, class, max_output, input, additional, flags, file_id })
    }

    fn write_fields(&self, writer: &mut Writer<'_>) {
        let offset = writer.put(self.info_type).put(self.class).put(self.max_output).slot::<u16>();
        writer.zeros(2).count::<u32>(self.input.len()).put(self.additional).put(self.flags).put(self.file_id);
        if !self.input.is_empty() {
            writer.point_here(offset).bytes(self.input);
        }
    }
}

impl<'a> Request<'a> for QueryInfoRequest<'a> {
    const COMMAND: Command = Command::QueryInfo;
    type Response<'r> = OutputResponse<'r>;

    fn payload_size(&self) -> usize {
        self.input.len().max(self.max_output as usize)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct SetInfoRequest<'a> {
    pub info_type: InfoType,
    pub class: u8,
    pub input: &'a [u8],
    /// The parts of a security descriptor.
    pub additional: u32,
    pub file_id: FileId,
}

impl<'a> Body<'a> for SetInfoRequest<'a> {
    const STRUCTURE_SIZE: u16 = 33;

    fn read_fields(reader: &mut Reader<'a>) -> Result<Self, DecodeError> {
        let (info_type, class) = (reader.get()?, reader.get()?);
        let (length, offset): (u32, u16) = (reader.get()?, reader.get()?);
        reader.skip(2)?;
        let input = reader.slice(offset, length)?;
        Ok(Self { info_type, class, input, additional: reader.get()?, file_id: reader.get()? })
    }

    fn write_fields(&self, writer: &mut Writer<'_>) {
        let offset = writer.put(self.info_type).put(self.class).count::<u32>(self.input.len()).slot::<u16>();
        writer.zeros(2).put(self.additional).put(self.file_id).point_here(offset).bytes(self.input);
    }
}

impl<'a> Request<'a> for SetInfoRequest<'a> {
    const COMMAND: Command = Command::SetInfo;
    type Response<'r> = SetInfoResponse;

    fn payload_size(&self) -> usize {
        self.input.len()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct SetInfoResponse;

impl Body<'_> for SetInfoResponse {
    const STRUCTURE_SIZE: u16 = 2;

    fn read_fields(_: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self)
    }

    fn write_fields(&self, _: &mut Writer<'_>) {}
}
