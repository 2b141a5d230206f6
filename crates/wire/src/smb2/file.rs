//! CLOSE, FLUSH, READ, WRITE and LOCK, [MS-SMB2] 2.2.15 to 2.2.22 and 2.2.26.

use semba_nt::codec::{DecodeError, Reader, TooLong, Writer};
use semba_nt::{code, flags, record};

use super::body::fixed_body;
use super::{Body, Command, EmptyResponse, FileId, FileSummary, Header, PayloadResponse, Request};

flags! {
    pub struct CloseFlags: u16 {
        /// The response is to carry, or does carry, the file's summary.
        const QUERY_ATTRIBUTES = 1;
    }
}

record! {
    pub struct CloseRequest {
        flags: CloseFlags => pad 4,
        file_id: FileId,
    }
}
fixed_body!(CloseRequest, size 24, reserved 0);

impl Request<'_> for CloseRequest {
    const COMMAND: Command = Command::Close;
    type Response<'r> = CloseResponse;
}

record! {
    #[derive(Default)]
    pub struct CloseResponse {
        flags: CloseFlags => pad 4,
        summary: FileSummary,
    }
}
fixed_body!(CloseResponse, size 60, reserved 0);

record! {
    pub struct FlushRequest {
        file_id: FileId,
    }
}
fixed_body!(FlushRequest, size 24, reserved 6);

impl Request<'_> for FlushRequest {
    const COMMAND: Command = Command::Flush;
    type Response<'r> = EmptyResponse;
}

code! {
    /// How the data travels. Any value but `NONE` means RDMA.
    pub struct Channel(u32) {
        NONE = 0,
    }
}

record! {
    pub struct ReadRequest {
        length: u32,
        offset: u64,
        file_id: FileId,
        minimum_count: u32,
        channel: Channel => pad 8,
    }
}
// The two bytes passed over are hints on padding and caching.
fixed_body!(ReadRequest, size 49, reserved 2);

impl Request<'_> for ReadRequest {
    const COMMAND: Command = Command::Read;
    type Response<'r> = ReadResponse<'r>;

    fn payload_size(&self) -> usize {
        self.length as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct ReadResponse<'a> {
    pub data: &'a [u8],
}

impl<'a> Body<'a> for ReadResponse<'a> {
    const STRUCTURE_SIZE: u16 = 17;

    fn read_fields(reader: &mut Reader<'a>) -> Result<Self, DecodeError> {
        let [offset, _]: [u8; 2] = reader.get()?;
        let length: u32 = reader.get()?;
        Ok(Self { data: reader.slice(offset, length)? })
    }

    fn write_fields(&self, writer: &mut Writer<'_>) {
        writer
            .count::<u8>(Self::PAYLOAD_OFFSET)
            .zeros(1)
            .count::<u32>(self.data.len())
            .zeros(8)
            .bytes(self.data);
    }
}

impl PayloadResponse for ReadResponse<'_> {
    const PAYLOAD_OFFSET: usize = Header::SIZE + 16;

    fn begin(header: &Header, out: &mut Vec<u8>) -> Result<(), TooLong> {
        let end = out.len() + Self::PAYLOAD_OFFSET;
        Self { data: &[] }.encode(header, out).map(|()| out.truncate(end))
    }
}

flags! {
    pub struct WriteFlags: u32 {
        const WRITE_THROUGH = 1;
        const UNBUFFERED = 2;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct WriteRequest<'a> {
    pub data: &'a [u8],
    pub offset: u64,
    pub file_id: FileId,
    pub channel: Channel,
    pub flags: WriteFlags,
}

impl<'a> Body<'a> for WriteRequest<'a> {
    const STRUCTURE_SIZE: u16 = 49;

    fn read_fields(reader: &mut Reader<'a>) -> Result<Self, DecodeError> {
        let (data_offset, length): (u16, u32) = (reader.get()?, reader.get()?);
        let (offset, file_id, channel) = (reader.get()?, reader.get()?, reader.get()?);
        reader.skip(8)?;
        let flags = reader.get()?;
        // [MS-SMB2] 3.3.5.13
        if length > 0 && !(reader.position()..=0x100).contains(&data_offset.into()) {
            return Err(DecodeError::Invalid("offset of the data"));
        }
        Ok(Self { data: reader.slice(data_offset, length)?, offset, file_id, channel, flags })
    }

    fn write_fields(&self, writer: &mut Writer<'_>) {
        let data = writer.slot::<u16>();
        writer.count::<u32>(self.data.len()).put(self.offset).put(self.file_id).put(self.channel).zeros(8);
        writer.put(self.flags).point_here(data).bytes(self.data);
    }
}

impl<'a> Request<'a> for WriteRequest<'a> {
    const COMMAND: Command = Command::Write;
    type Response<'r> = WriteResponse;

    fn payload_size(&self) -> usize {
        self.data.len()
    }
}

record! {
    pub struct WriteResponse {
        count: u32 => pad 8,
    }
}
fixed_body!(WriteResponse, size 17, reserved 2);

flags! {
    pub struct LockFlags: u32 {
        const SHARED = 0x01;
        const EXCLUSIVE = 0x02;
        const UNLOCK = 0x04;
        const FAIL_IMMEDIATELY = 0x10;
    }
}

record! {
    pub struct LockElement {
        offset: u64,
        length: u64,
        flags: LockFlags => pad 4,
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct LockRequest {
    pub sequence: super::LockSequence,
    pub file_id: FileId,
    pub locks: Vec<LockElement>,
}

impl Body<'_> for LockRequest {
    const STRUCTURE_SIZE: u16 = 48;

    fn read_fields(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let count: u16 = reader.get()?;
        Ok(Self { sequence: reader.get()?, file_id: reader.get()?, locks: reader.list(count)? })
    }

    fn write_fields(&self, writer: &mut Writer<'_>) {
        writer.count::<u16>(self.locks.len()).put(self.sequence).put(self.file_id).list(&self.locks);
    }
}

impl Request<'_> for LockRequest {
    const COMMAND: Command = Command::Lock;
    type Response<'r> = EmptyResponse;
}
