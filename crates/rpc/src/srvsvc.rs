//! The server service, [MS-SRVS], as a client uses it: listing shares.

use semba_nt::WideString;
use semba_nt::codec::{DecodeError, Reader, Writer};
use semba_nt::info::Info;

use crate::dce::Syntax;
use crate::ndr::{Counted, ReadNdr, WriteNdr};
use crate::rap::{Share, ShareKind};

pub const PIPE: &str = "srvsvc";
pub const INTERFACE: Syntax = Syntax::new(0x4B32_4FC8_1670_01D3_1278_5A47_BF6E_E188, 3, 0);

/// The level with the name, the kind and the comment.
const LEVEL: u32 = 1;

/// `NetrShareEnum`, [MS-SRVS] 3.1.4.8.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ShareEnumRequest {
    pub server: WideString,
    pub preferred_size: u32,
    pub resume: Option<u32>,
}

impl ShareEnumRequest {
    pub const OPERATION: u16 = 15;
}

impl Info for ShareEnumRequest {
    fn decode(stub: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(stub);
        let server = reader.ndr::<Option<_>>()?.unwrap_or_default();
        read_shares(&mut reader)?;
        Ok(Self { server, preferred_size: reader.ndr()?, resume: reader.ndr()? })
    }

    fn encode(&self, writer: &mut Writer<'_>) {
        write_shares(writer.pointer(true).ndr(&self.server), &[]);
        writer.ndr(&self.preferred_size).ndr(&self.resume);
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ShareEnumResponse {
    pub shares: Vec<Share>,
    pub total: u32,
    pub resume: Option<u32>,
    /// A Win32 error, as in [`rap::Status`](crate::rap::Status).
    pub status: u32,
}

impl Info for ShareEnumResponse {
    fn decode(stub: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(stub);
        Ok(Self {
            shares: read_shares(&mut reader)?,
            total: reader.ndr()?,
            resume: reader.ndr()?,
            status: reader.ndr()?,
        })
    }

    fn encode(&self, writer: &mut Writer<'_>) {
        write_shares(writer, &self.shares);
        writer.ndr(&self.total).ndr(&self.resume).ndr(&self.status);
    }
}

/// A `SHARE_INFO_1`, [MS-SRVS] 2.2.4.23: the name, the type and the comment.
type Entry = (Option<WideString>, u32, Option<WideString>);

/// A `SHARE_ENUM_STRUCT`, [MS-SRVS] 2.2.4.38.
fn read_shares(reader: &mut Reader<'_>) -> Result<Vec<Share>, DecodeError> {
    if reader.ndr::<(u32, u32)>()? != (LEVEL, LEVEL) {
        return Err(DecodeError::Invalid("level of a share list"));
    }
    let share = |(name, kind, comment): Entry| Share {
        name: name.unwrap_or_default(),
        kind: ShareKind(kind.to_le_bytes()[0].into()),
        comment: comment.unwrap_or_default(),
    };
    let Counted(entries) = reader.ndr::<Option<_>>()?.unwrap_or_default();
    Ok(entries.into_iter().map(share).collect())
}

fn write_shares(writer: &mut Writer<'_>, shares: &[Share]) {
    let entry =
        |share: &Share| (Some(share.name.clone()), share_type(share.kind), Some(share.comment.clone()));
    writer.ndr(&(LEVEL, LEVEL, Some(Counted::<Entry>(shares.iter().map(entry).collect()))));
}

/// [MS-SRVS] 2.2.2.4.
pub(crate) fn share_type(kind: ShareKind) -> u32 {
    const SPECIAL: u32 = 0x8000_0000;
    u32::from(kind.0) | if kind == ShareKind::PIPES { SPECIAL } else { 0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_survives() {
        let request = ShareEnumRequest { server: r"\\nas".into(), preferred_size: u32::MAX, resume: Some(0) };
        assert_eq!(ShareEnumRequest::decode(&request.to_bytes().unwrap()), Ok(request));
    }

    #[test]
    fn a_response_survives_and_a_cut_one_fails() {
        let share =
            |name: &str, kind, comment: &str| Share { name: name.into(), kind, comment: comment.into() };
        let shares = vec![share("photos", ShareKind::DISK, ""), share("IPC$", ShareKind::PIPES, "größe")];
        let response = ShareEnumResponse { shares, total: 2, resume: None, status: 0 };
        let stub = response.to_bytes().unwrap();
        assert_eq!(ShareEnumResponse::decode(&stub), Ok(response));
        assert!((0..stub.len()).all(|length| ShareEnumResponse::decode(&stub[..length]).is_err()));
    }
}
