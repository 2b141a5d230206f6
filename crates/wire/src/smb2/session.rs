//! Logging in and connecting to a share, [MS-SMB2] 2.2.5, 2.2.6, 2.2.9 and 2.2.10.

use semba_nt::codec::{DecodeError, Reader, Writer};
use semba_nt::{AccessMask, WideString, code, flags, record};

use super::body::{fixed_body, read_short_buffer};
use super::{Body, Capabilities, Command, Request, SecurityMode, SessionId};

flags! {
    pub struct SessionSetupFlags: u8 {
        const BINDING = 1;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct SessionSetupRequest<'a> {
    pub flags: SessionSetupFlags,
    pub security_mode: SecurityMode,
    pub capabilities: Capabilities,
    pub token: &'a [u8],
    pub previous_session: SessionId,
}

impl<'a> Body<'a> for SessionSetupRequest<'a> {
    const STRUCTURE_SIZE: u16 = 25;

    fn read_fields(reader: &mut Reader<'a>) -> Result<Self, DecodeError> {
        Ok(Self {
            flags: reader.get()?,
            security_mode: SecurityMode::from_bits_retain(reader.get::<u8>()?.into()),
            capabilities: reader.get()?,
            token: reader.skip(4).and_then(|()| read_short_buffer(reader))?,
            previous_session: reader.get()?,
        })
    }

    fn write_fields(&self, writer: &mut Writer<'_>) {
        writer.put(self.flags).count::<u8>(self.security_mode.bits().into()).put(self.capabilities).zeros(4);
        let offset = writer.slot::<u16>();
        writer.count::<u16>(self.token.len()).put(self.previous_session).point_here(offset).bytes(self.token);
    }
}

impl<'a> Request<'a> for SessionSetupRequest<'a> {
    const COMMAND: Command = Command::SessionSetup;
    type Response<'r> = SessionSetupResponse<'r>;
}

flags! {
    pub struct SessionFlags: u16 {
        const GUEST = 1;
        const ANONYMOUS = 2;
        const ENCRYPT_DATA = 4;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct SessionSetupResponse<'a> {
    pub flags: SessionFlags,
    pub token: &'a [u8],
}

impl<'a> Body<'a> for SessionSetupResponse<'a> {
    const STRUCTURE_SIZE: u16 = 9;

    fn read_fields(reader: &mut Reader<'a>) -> Result<Self, DecodeError> {
        Ok(Self { flags: reader.get()?, token: read_short_buffer(reader)? })
    }

    fn write_fields(&self, writer: &mut Writer<'_>) {
        let offset = writer.put(self.flags).slot::<u16>();
        writer.count::<u16>(self.token.len()).point_here(offset).bytes(self.token);
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct TreeConnectRequest {
    /// `\\server\share`
    pub path: WideString,
}

impl Body<'_> for TreeConnectRequest {
    const STRUCTURE_SIZE: u16 = 9;

    fn read_fields(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        // The flags concern clusters, and extensions that leave the path's offset as it is.
        reader.skip(2)?;
        Ok(Self { path: WideString::from_le_bytes(read_short_buffer(reader)?)? })
    }

    fn write_fields(&self, writer: &mut Writer<'_>) {
        let offset = writer.zeros(2).slot::<u16>();
        writer.count::<u16>(self.path.byte_len()).point_here(offset).wide(&self.path);
    }
}

impl Request<'_> for TreeConnectRequest {
    const COMMAND: Command = Command::TreeConnect;
    type Response<'r> = TreeConnectResponse;
}

code! {
    pub struct ShareType(u8) {
        DISK = 1,
        PIPE = 2,
        PRINT = 3,
    }
}

flags! {
    pub struct ShareFlags: u32 {
        const DFS = 0x0001;
        const DFS_ROOT = 0x0002;
        const NO_CACHING = 0x0030;
        const ENCRYPT_DATA = 0x8000;
    }
}

flags! {
    pub struct ShareCapabilities: u32 {
        const DFS = 0x08;
    }
}

record! {
    pub struct TreeConnectResponse {
        share_type: ShareType => pad 1,
        flags: ShareFlags,
        capabilities: ShareCapabilities,
        maximal_access: AccessMask,
    }
}
fixed_body!(TreeConnectResponse, size 16, reserved 0);
