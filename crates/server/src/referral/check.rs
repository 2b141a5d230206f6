//! Asks one target whether it would take a client that this server has referred.

use std::io;
use std::time::Duration;

use semba_nt::NtStatus;
use semba_nt::codec::{DecodeError, TooLong};
use semba_wire::frame::{self, HEADER_SIZE, Kind};
use semba_wire::smb1::extensions::{
    DIALECT, NegotiateXRequest, NegotiateXResponse, SessionRequest, SessionResponse, UrlName,
};
use semba_wire::smb1::{Block, Chain, Charset, Flags2, Header, NegotiateRequest, Request, Tid};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::{Introduction, Standing, port_of};

const PATIENCE: Duration = Duration::from_secs(5);
const LONGEST_REPLY: usize = 16 << 10;
const UNKNOWN: &str = "it does not answer a session request; \
     it needs [cifs_extensions], and a [devices] entry with oldest_dialect = \"nt1\" for this server's address";

pub(super) async fn standing(target: &UrlName, own: &Introduction) -> Standing {
    match timeout(PATIENCE, greet(target, own)).await {
        Ok(Ok(reply)) => judge(&reply, own).unwrap_or_else(|_| Standing::NotReady(UNKNOWN.to_owned())),
        Ok(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {
            Standing::NotReady(UNKNOWN.to_owned())
        }
        Ok(Err(error)) if error.kind() == io::ErrorKind::PermissionDenied => {
            Standing::NotReady(format!("{error}; a confined server needs a restart to reach a new port"))
        }
        Ok(Err(error)) => Standing::NotReady(error.to_string()),
        Err(_) => Standing::NotReady(format!("it has not answered within {PATIENCE:?}")),
    }
}

async fn greet(target: &UrlName, own: &Introduction) -> io::Result<Vec<u8>> {
    let mut stream = TcpStream::connect((target.host.as_str(), port_of(target))).await?;
    stream.write_all(&greeting(target, own).map_err(io::Error::other)?).await?;
    let mut header = [0; HEADER_SIZE];
    stream.read_exact(&mut header).await?;
    let frame::Header { kind, length } = frame::Header::decode(header);
    if kind != Kind::MESSAGE || length > LONGEST_REPLY {
        return Err(io::Error::other("it does not speak SMB directly on TCP"));
    }
    let mut reply = vec![0; length];
    stream.read_exact(&mut reply).await.map(|_| reply)
}

/// It stops short of the login, for which this server has no account.
fn greeting(target: &UrlName, own: &Introduction) -> Result<Vec<u8>, TooLong> {
    let request = SessionRequest {
        client: own.name.clone(),
        version: "semba readiness check",
        server: target.clone(),
        referrer: Some(own.name.clone()),
    };
    let offer = NegotiateXRequest(NegotiateRequest { dialects: vec![DIALECT.as_bytes()] });
    let flags2 = Flags2::NT_STATUS | Flags2::EXTENDED_SECURITY;
    let header = Header { command: SessionRequest::COMMAND, flags2, tid: Tid::NONE, ..Header::default() };
    let mut out = vec![0; HEADER_SIZE];
    let mut chain = Chain::begin(&header, &mut out);
    chain.push(SessionRequest::COMMAND, Charset::default(), &request, &mut out)?;
    chain.push(NegotiateXRequest::COMMAND, Charset::default(), &offer, &mut out)?;
    frame::finish(&mut out, 0).map(|()| out)
}

fn judge(reply: &[u8], own: &Introduction) -> Result<Standing, DecodeError> {
    let (status, block) = (Header::decode(reply)?.nt_status(), Block::first(reply)?);
    let response: SessionResponse<'_> = block.decode(Charset::default())?;
    if response.version == own.version {
        return Ok(Standing::Itself);
    }
    if status != NtStatus::SUCCESS || response.referral.is_some() {
        let words: String = response.error.chars().take(200).collect();
        return Ok(Standing::NotReady(format!("it turns referred clients away with {status}: {words:?}")));
    }
    let agreed = block.next()?.filter(|next| next.command == NegotiateXRequest::COMMAND);
    match agreed.map(|next| next.decode::<NegotiateXResponse>(Charset::default())).transpose()? {
        Some(NegotiateXResponse(agreed)) if agreed.dialect_index == 0 => Ok(Standing::Ready),
        _ => Ok(Standing::NotReady(format!("it does not agree to {DIALECT}"))),
    }
}
