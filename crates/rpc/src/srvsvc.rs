//! The server service, [MS-SRVS]: listing shares.

use semba_nt::WideString;
use semba_nt::codec::{DecodeError, Reader, Writer};
use semba_nt::info::Info;

use crate::dce::Syntax;
use crate::ndr::{ReadNdr, WriteNdr};
use crate::rap::{Share, ShareKind};

pub const PIPE: &str = "srvsvc";
pub const INTERFACE: Syntax = Syntax::new(0x4B32_4FC8_1670_01D3_1278_5A47_BF6E_E188, 3, 0);

/// The level with the name, the kind and the comment. No other is implemented.
const LEVEL: u32 = 1;
/// Marks a share that users are not shown, [MS-SRVS] 2.2.2.4.
const SPECIAL: u32 = 0x8000_0000;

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
        let server = reader.pointer().and_then(|present| reader.string_if(present))?;
        read_shares(&mut reader)?;
        Ok(Self { server, preferred_size: reader.get()?, resume: reader.optional_number()? })
    }

    fn encode(&self, writer: &mut Writer<'_>) {
        write_shares(writer.pointer(true).string(&self.server), &[]);
        writer.put(self.preferred_size).optional_number(self.resume);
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
            total: reader.get()?,
            resume: reader.optional_number()?,
            status: reader.get()?,
        })
    }

    fn encode(&self, writer: &mut Writer<'_>) {
        write_shares(writer, &self.shares);
        writer.put(self.total).optional_number(self.resume).put(self.status);
    }
}

/// A `SHARE_ENUM_STRUCT`, [MS-SRVS] 2.2.4.38.
fn read_shares(reader: &mut Reader<'_>) -> Result<Vec<Share>, DecodeError> {
    if (reader.get()?, reader.get()?) != (LEVEL, LEVEL) {
        return Err(DecodeError::Invalid("level of a share list"));
    }
    if !reader.pointer()? || !reader.skip(4).and_then(|()| reader.pointer())? {
        return Ok(Vec::new());
    }
    let count: u32 = reader.get()?;
    let entries = (0..count).map(|_| Ok((reader.pointer()?, reader.get()?, reader.pointer()?)));
    let entries: Vec<(bool, [u8; 4], bool)> = entries.collect::<Result<_, _>>()?;
    let share = |(has_name, [kind, ..], has_comment): (_, [u8; 4], _)| {
        Ok(Share {
            name: reader.string_if(has_name)?,
            kind: ShareKind(kind.into()),
            comment: reader.string_if(has_comment)?,
        })
    };
    entries.into_iter().map(share).collect()
}

fn write_shares(writer: &mut Writer<'_>, shares: &[Share]) {
    writer.put(LEVEL).put(LEVEL).pointer(true).count::<u32>(shares.len()).pointer(!shares.is_empty());
    if !shares.is_empty() {
        writer.count::<u32>(shares.len());
    }
    for share in shares {
        let special = if share.kind == ShareKind::PIPES { SPECIAL } else { 0 };
        writer.pointer(true).put(u32::from(share.kind.0) | special).pointer(true);
    }
    for share in shares {
        writer.string(&share.name).string(&share.comment);
    }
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
