//! What all message bodies have in common, and the two that several commands share.

use semba_nt::codec::{DecodeError, Reader, TooLong, Writer};

use super::{Command, Header};

/// What follows the header. Offsets in it count from the start of the header.
pub trait Body<'a>: Sized {
    /// The first field of every body. It is odd if a part of variable length follows the fixed one.
    const STRUCTURE_SIZE: u16;

    /// Reads the fields after the structure size.
    fn read_fields(reader: &mut Reader<'a>) -> Result<Self, DecodeError>;

    /// Writes the fields after the structure size.
    fn write_fields(&self, writer: &mut Writer<'_>);

    /// Reads the body of a whole message.
    fn decode(message: &'a [u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(message).at(Header::SIZE)?;
        if reader.get::<u16>()? != Self::STRUCTURE_SIZE {
            return Err(DecodeError::Invalid("structure size"));
        }
        Self::read_fields(&mut reader)
    }

    /// Appends a whole message.
    fn encode(&self, header: &Header, out: &mut Vec<u8>) -> Result<(), TooLong> {
        Writer::append(out, |writer| {
            writer.bytes(&header.to_bytes()).put(Self::STRUCTURE_SIZE);
            self.write_fields(writer);
            // The structure size counts one byte of the variable part, and Windows wants it there.
            let missing =
                (Header::SIZE + usize::from(Self::STRUCTURE_SIZE)).saturating_sub(writer.position());
            writer.zeros(missing);
        })
    }
}

/// The body that a client sends for a command.
pub trait Request<'a>: Body<'a> {
    const COMMAND: Command;
    type Response<'r>: Body<'r>;

    /// The larger of the payloads that the request carries and asks for, which sets its price in
    /// credits, [MS-SMB2] 3.1.5.2.
    fn payload_size(&self) -> usize {
        0
    }
}

/// A response that is a head and then a payload, which a server produces straight into the frame.
pub trait PayloadResponse {
    /// Where the payload starts in the message.
    const PAYLOAD_OFFSET: usize;

    /// Appends the header and the head of a response whose payload is still empty.
    fn begin(header: &Header, out: &mut Vec<u8>) -> Result<(), TooLong>;

    /// Writes the payload's length into the `message` that [`begin`](Self::begin) started.
    fn set_length(message: &mut [u8], length: usize) -> Result<(), TooLong> {
        // The READ, QUERY_DIRECTORY and QUERY_INFO responses all have it in the same place.
        let field = message.get_mut(Header::SIZE + 4..).and_then(<[u8]>::first_chunk_mut).ok_or(TooLong)?;
        *field = u32::try_from(length).map_err(|_| TooLong)?.to_le_bytes();
        Ok(())
    }
}

/// Makes a body of a [`record!`](semba_nt::record), after `reserved` bytes.
macro_rules! fixed_body {
    ($name:ident, size $size:literal, reserved $reserved:literal) => {
        impl $crate::smb2::Body<'_> for $name {
            const STRUCTURE_SIZE: u16 = $size;

            fn read_fields(
                reader: &mut ::semba_nt::codec::Reader<'_>,
            ) -> Result<Self, ::semba_nt::codec::DecodeError> {
                reader.skip($reserved)?;
                reader.get()
            }

            fn write_fields(&self, writer: &mut ::semba_nt::codec::Writer<'_>) {
                writer.zeros($reserved).put(*self);
            }
        }
    };
}
pub(super) use fixed_body;

/// Declares a body with no fields.
macro_rules! empty_body {
    ($(#[$meta:meta])* $name:ident $(, $command:ident)?) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
        pub struct $name;

        impl Body<'_> for $name {
            const STRUCTURE_SIZE: u16 = 4;

            fn read_fields(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
                reader.skip(2).map(|()| Self)
            }

            fn write_fields(&self, _: &mut Writer<'_>) {}
        }

        $(impl Request<'_> for $name {
            const COMMAND: Command = Command::$command;
            type Response<'r> = EmptyResponse;
        })?
    };
}

empty_body! {
    /// Answers LOGOFF, `TREE_DISCONNECT`, FLUSH, LOCK and ECHO.
    EmptyResponse
}
empty_body! {
    /// [MS-SMB2] 2.2.7.
    LogoffRequest, Logoff
}
empty_body! {
    /// [MS-SMB2] 2.2.11.
    TreeDisconnectRequest, TreeDisconnect
}
empty_body! {
    /// [MS-SMB2] 2.2.28.
    EchoRequest, Echo
}
empty_body! {
    /// [MS-SMB2] 2.2.30. It gets no response of its own.
    CancelRequest
}

/// The body of a failure and of an interim response, [MS-SMB2] 2.2.2.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct ErrorResponse<'a> {
    pub context_count: u8,
    pub data: &'a [u8],
}

impl<'a> Body<'a> for ErrorResponse<'a> {
    const STRUCTURE_SIZE: u16 = 9;

    fn read_fields(reader: &mut Reader<'a>) -> Result<Self, DecodeError> {
        let context_count = reader.get()?;
        reader.skip(1)?;
        let length: u32 = reader.get()?;
        Ok(Self { context_count, data: reader.bytes(length)? })
    }

    fn write_fields(&self, writer: &mut Writer<'_>) {
        writer.put(self.context_count).zeros(1).count::<u32>(self.data.len()).bytes(self.data);
    }
}

/// Reads a 16-bit offset and a 16-bit length, and gives what they point to.
pub(super) fn read_short_buffer<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8], DecodeError> {
    let (offset, length): (u16, u16) = (reader.get()?, reader.get()?);
    reader.slice(offset, length)
}

/// Reads a 32-bit offset and a 32-bit length, and gives what they point to.
pub(super) fn read_long_buffer<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8], DecodeError> {
    let (offset, length): (u32, u32) = (reader.get()?, reader.get()?);
    reader.slice(offset, length)
}
