//! Pass-through: a device answers the challenge of another SMB server, which then says whether the answer
//! is right. That server keeps the key, so the session cannot be signed.

use std::sync::Arc;
use std::time::Duration;

use semba_auth::{Challenge, Claim};
use semba_discovery::{NetbiosName, Scope, Suffix};
use semba_domain::{Error, ErrorKind, Result, Stream};
use semba_nt::{CodePage, NtStatus, WideString};
use semba_wire::frame::{self, HEADER_SIZE, Kind};
use semba_wire::smb1::{
    self, Block, Capabilities, Command, Credentials, DialectName, Flags2, Header, Layout, NegotiateRequest,
    NegotiateResponse, SecurityMode, SessionFlags, SessionSetupRequest, SessionSetupResponse, Tid,
};
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

/// For a challenge, and for a ruling.
const PATIENCE: Duration = Duration::from_secs(15);
const MOST_RELAYS: usize = 256;
const NETBIOS_PORT: u16 = 139;

/// Counts the connections to password servers.
#[derive(Debug)]
pub(crate) struct Relays(Arc<Semaphore>);

impl Default for Relays {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MOST_RELAYS)))
    }
}

/// The connection to a password server that goes with one connection of a device.
#[derive(Debug)]
pub(crate) struct Relay {
    pub(crate) challenge: Challenge,
    pub(crate) server: (String, u16),
    /// Taken out for each login, so that one that is dropped half way takes it along.
    upstream: Mutex<Option<Upstream>>,
    _place: OwnedSemaphorePermit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ruling {
    Right,
    Refused(NtStatus),
    /// The server let the user in as a guest, or lets in a user that cannot exist.
    Indiscriminate,
}

impl Relays {
    pub(crate) async fn open(&self, server: (String, u16)) -> Result<Relay> {
        let place = Arc::clone(&self.0).try_acquire_owned();
        let place =
            place.map_err(|_| unusable(&server, &fault("too many devices are connected through it")))?;
        let upstream = bounded(&server, Upstream::connect(&server)).await?;
        Ok(Relay {
            challenge: upstream.challenge,
            server,
            upstream: Mutex::new(Some(upstream)),
            _place: place,
        })
    }
}

impl Relay {
    pub(crate) async fn ask(&self, claim: &Claim) -> Result<Ruling> {
        let question = async {
            let mut slot = self.upstream.lock().await;
            let mut upstream = slot.take().ok_or_else(|| fault("the connection to it was lost"))?;
            let proof = claim.forwarded();
            let ruling =
                upstream.log_in(claim.user(), claim.domain(), proof.lm_response, proof.nt_response).await?;
            *slot = Some(upstream);
            if ruling != Ruling::Right {
                return Ok(ruling);
            }
            // Some servers let anyone in, and do not say so. A made-up name locks no account.
            let nobody = format!("semba{:015x}", u64::from_le_bytes(semba_domain::random()?) >> 4);
            let (mut second, noise) = (Upstream::connect(&self.server).await?, semba_domain::random::<24>()?);
            Ok(match second.log_in(&nobody.as_str().into(), claim.domain(), &[], &noise).await? {
                Ruling::Right => Ruling::Indiscriminate,
                // One that says who is a guest has not said it of the user.
                Ruling::Refused(_) | Ruling::Indiscriminate => Ruling::Right,
            })
        };
        bounded(&self.server, question).await
    }
}

#[derive(Debug)]
struct Upstream {
    stream: Stream,
    challenge: Challenge,
    session_key: u32,
}

impl Upstream {
    async fn connect((host, port): &(String, u16)) -> Result<Self> {
        let mut stream = Stream::connect(host, *port, PATIENCE).await?;
        if *port == NETBIOS_PORT {
            call(&mut stream).await?;
        }
        let request = NegotiateRequest { dialects: vec![DialectName::NT_LM.text.as_bytes()] };
        let old_only = || fault("it does not speak NT LM 0.12 with a challenge, and with users");
        let (header, reply) = exchange(&mut stream, Command::NEGOTIATE, &request).await?;
        let response: NegotiateResponse<'_> = decode(&header, &reply).map_err(|_| old_only())?;
        let is_usable = response.dialect_index == 0
            && response.security_mode.contains(SecurityMode::USER_LEVEL | SecurityMode::CHALLENGE);
        let challenge =
            Challenge::try_from(response.challenge).ok().filter(|_| is_usable).ok_or_else(old_only)?;
        Ok(Self { stream, challenge, session_key: response.session_key })
    }

    /// [MS-CIFS] 2.2.4.53.
    async fn log_in(
        &mut self,
        user: &WideString,
        domain: &WideString,
        oem: &[u8],
        unicode: &[u8],
    ) -> Result<Ruling> {
        let (user, domain) = (user.clone(), domain.clone());
        let request = SessionSetupRequest {
            max_buffer_size: 4356,
            max_pending: 1,
            // With zero, the server would drop the connections of the other devices.
            circuit: 1,
            session_key: self.session_key,
            capabilities: Capabilities::UNICODE | Capabilities::NT_STATUS,
            credentials: Credentials::Nt { oem_password: oem, unicode_password: unicode, user, domain },
            native_os: "Unix".into(),
            native_lan_manager: "semba".into(),
        };
        let (header, reply) = exchange(&mut self.stream, Command::SESSION_SETUP_ANDX, &request).await?;
        if header.nt_status() != NtStatus::SUCCESS {
            return Ok(Ruling::Refused(header.nt_status()));
        }
        let response: SessionSetupResponse<'_> = decode(&header, &reply)?;
        Ok(if response.flags.contains(SessionFlags::GUEST) { Ruling::Indiscriminate } else { Ruling::Right })
    }
}

/// RFC 1002 4.3.2.
async fn call(stream: &mut Stream) -> Result<()> {
    let name = |text, suffix| {
        NetbiosName::new(text, suffix, CodePage::default()).map(|name| name.encode(&Scope::default()))
    };
    let names = [name("*SMBSERVER", Suffix::FILE_SERVER), name("SEMBA", Suffix::WORKSTATION)];
    let names: Vec<_> = names.into_iter().flatten().flatten().collect();
    let header =
        frame::Header { kind: Kind::SESSION_REQUEST, length: names.len() }.encode().map_err(fault)?;
    stream.send(&[&header[..], &names].concat()).await?;
    match receive(stream).await? {
        (Kind::SESSION_ACCEPTED, _) => Ok(()),
        _ => Err(fault("it does not answer to the name *SMBSERVER")),
    }
}

async fn exchange<'a>(
    stream: &mut Stream,
    command: Command,
    body: &impl Layout<'a>,
) -> Result<(Header, Vec<u8>)> {
    let flags2 = Flags2::LONG_NAMES | Flags2::UNICODE | Flags2::NT_STATUS;
    let (header, mut request) =
        (Header { command, flags2, tid: Tid::NONE, ..Header::default() }, vec![0; HEADER_SIZE]);
    smb1::encode(&header, header.charset(CodePage::default()), body, &mut request).map_err(fault)?;
    frame::finish(&mut request, 0).map_err(fault)?;
    stream.send(&request).await?;
    let (_, reply) = receive(stream).await?;
    let header = Header::decode(&reply).ok().filter(|header| header.command == command);
    Ok((header.ok_or_else(|| fault("it does not speak SMB1"))?, reply))
}

async fn receive(stream: &mut Stream) -> Result<(Kind, Vec<u8>)> {
    loop {
        let bytes = stream.receive(HEADER_SIZE).await?;
        let frame::Header { kind, length } = frame::Header::decode(std::array::from_fn(|index| bytes[index]));
        let body = stream.receive(length).await?;
        if kind != Kind::KEEP_ALIVE {
            return Ok((kind, body));
        }
    }
}

fn decode<'a, T: Layout<'a>>(header: &Header, message: &'a [u8]) -> Result<T> {
    Block::first(message).and_then(|block| block.decode(header.charset(CodePage::default()))).map_err(fault)
}

async fn bounded<T>(server: &(String, u16), question: impl Future<Output = Result<T>>) -> Result<T> {
    let outcome =
        timeout(PATIENCE, question).await.unwrap_or_else(|_| Err(fault("it does not answer in time")));
    outcome.map_err(|error| unusable(server, &error))
}

fn fault(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Unreachable, cause)
}

fn unusable((host, port): &(String, u16), cause: &Error) -> Error {
    fault(format_args!(
        "cannot use the password server {host} port {port}: {cause}; check `password_server`, and that it allows SMB1"
    ))
}
