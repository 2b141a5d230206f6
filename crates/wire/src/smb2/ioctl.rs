//! IOCTL and the controls that belong to SMB rather than to a file system, [MS-SMB2] 2.2.31 and 2.2.32.

pub use semba_nt::ControlCode;
use semba_nt::codec::{DecodeError, Reader, Writer};
use semba_nt::{flags, record};

use super::body::read_long_buffer;
use super::{Body, Capabilities, Command, FileId, Request, Revision, SecurityMode};

flags! {
    pub struct IoctlFlags: u32 {
        const IS_FSCTL = 1;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct IoctlRequest<'a> {
    pub code: ControlCode,
    pub file_id: FileId,
    pub input: &'a [u8],
    pub max_input: u32,
    pub max_output: u32,
    pub flags: IoctlFlags,
}

impl<'a> Body<'a> for IoctlRequest<'a> {
    const STRUCTURE_SIZE: u16 = 57;

    fn read_fields(reader: &mut Reader<'a>) -> Result<Self, DecodeError> {
        reader.skip(2)?;
        let (code, file_id, input, max_input) =
            (reader.get()?, reader.get()?, read_long_buffer(reader)?, reader.get()?);
        reader.skip(8)?;
        Ok(Self { code, file_id, input, max_input, max_output: reader.get()?, flags: reader.get()? })
    }

    fn write_fields(&self, writer: &mut Writer<'_>) {
        let offset = writer.zeros(2).put(self.code).put(self.file_id).slot::<u32>();
        writer
            .count::<u32>(self.input.len())
            .put(self.max_input)
            .zeros(8)
            .put(self.max_output)
            .put(self.flags);
        writer.zeros(4).point_here(offset).bytes(self.input);
    }
}

impl<'a> Request<'a> for IoctlRequest<'a> {
    const COMMAND: Command = Command::Ioctl;
    type Response<'r> = IoctlResponse<'r>;

    fn payload_size(&self) -> usize {
        self.input.len().max(self.max_input.saturating_add(self.max_output) as usize)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct IoctlResponse<'a> {
    pub code: ControlCode,
    pub file_id: FileId,
    pub output: &'a [u8],
}

impl<'a> Body<'a> for IoctlResponse<'a> {
    const STRUCTURE_SIZE: u16 = 49;

    fn read_fields(reader: &mut Reader<'a>) -> Result<Self, DecodeError> {
        reader.skip(2)?;
        let (code, file_id) = (reader.get()?, reader.get()?);
        reader.skip(8)?;
        Ok(Self { code, file_id, output: read_long_buffer(reader)? })
    }

    fn write_fields(&self, writer: &mut Writer<'_>) {
        let input = writer.zeros(2).put(self.code).put(self.file_id).slot::<u32>();
        let output = writer.zeros(4).slot::<u32>();
        writer
            .count::<u32>(self.output.len())
            .zeros(8)
            .point_here(input)
            .point_here(output)
            .bytes(self.output);
    }
}

/// What the client believes it offered, [MS-SMB2] 2.2.31.4.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct ValidateNegotiateRequest {
    pub capabilities: Capabilities,
    pub guid: [u8; 16],
    pub security_mode: SecurityMode,
    pub dialects: Vec<Revision>,
}

impl ValidateNegotiateRequest {
    pub fn decode(input: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(input);
        Ok(Self {
            capabilities: reader.get()?,
            guid: reader.get()?,
            security_mode: reader.get()?,
            dialects: reader.get().and_then(|count: u16| reader.list(count))?,
        })
    }

    pub fn write(&self, writer: &mut Writer<'_>) {
        writer.put(self.capabilities).put(self.guid).put(self.security_mode);
        writer.count::<u16>(self.dialects.len()).list(&self.dialects);
    }
}

record! {
    /// What the server believes it answered, [MS-SMB2] 2.2.32.6.
    pub struct ValidateNegotiateResponse {
        capabilities: Capabilities,
        guid: [u8; 16],
        security_mode: SecurityMode,
        dialect: Revision,
    }
}

/// Names the source of a server-side copy. Only the server knows what is in it.
pub type ResumeKey = [u8; 24];

record! {
    /// [MS-SMB2] 2.2.32.3.
    pub struct ResumeKeyResponse {
        key: ResumeKey => pad 8,
    }
}

record! {
    pub struct CopyChunk {
        source_offset: u64,
        target_offset: u64,
        length: u32 => pad 4,
    }
}

/// [MS-SMB2] 2.2.31.1. SMB1 has the same layout.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct CopyChunkRequest {
    pub source: ResumeKey,
    pub chunks: Vec<CopyChunk>,
}

impl CopyChunkRequest {
    pub fn decode(input: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(input);
        let (source, count): (_, u32) = (reader.get()?, reader.get()?);
        reader.skip(4)?;
        Ok(Self { source, chunks: reader.list(count)? })
    }

    pub fn write(&self, writer: &mut Writer<'_>) {
        writer.put(self.source).count::<u32>(self.chunks.len()).zeros(4).list(&self.chunks);
    }
}

record! {
    /// How far a copy got, or with `INVALID_PARAMETER` the server's limits, [MS-SMB2] 2.2.32.1.
    #[derive(Default)]
    pub struct CopyChunkResponse {
        chunks: u32,
        chunk_bytes: u32,
        total_bytes: u32,
    }
}
