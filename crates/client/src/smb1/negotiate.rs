//! Choosing a dialect.

use semba_auth::{Challenge, Wrapping};
use semba_nt::CodePage;
use semba_wire::smb1::{
    Capabilities, Command, DialectName, Flags, Flags2, Header, NegotiateForm, NegotiateRequest,
    NegotiateResponse, Pid, SecurityMode, Tid, Zone,
};

use super::login::Negotiated;
use super::request::{Incoming, Outgoing};
use crate::net::{Buffer, Transport};
use crate::{Dialect, Error, Options, Result, login};

/// The longest message that the client takes. Some servers cannot handle the largest number.
pub(super) const MAX_BUFFER: u16 = 0xF000;
/// The least that the Core protocol lets a server offer, near enough.
pub(super) const SMALLEST_BUFFER: usize = 512;
const MOST_PENDING: u16 = 64;
/// There is only one process, as far as the server knows.
pub(super) const PID: u16 = 0xFEFF;

const DIALECTS: [(&str, Dialect); 6] = [
    ("PC NETWORK PROGRAM 1.0", Dialect::Core),
    ("MICROSOFT NETWORKS 1.03", Dialect::CorePlus),
    ("LANMAN1.0", Dialect::Lanman1),
    ("LM1.2X002", Dialect::Lanman2),
    ("LANMAN2.1", Dialect::Lanman2),
    ("NT LM 0.12", Dialect::Nt1),
];
pub(super) const WANTED: Capabilities = Capabilities::all()
    .difference(Capabilities::RAW_MODE)
    .difference(Capabilities::LOCK_AND_READ)
    .difference(Capabilities::INFO_PASSTHROUGH)
    .difference(Capabilities::DYNAMIC_REAUTH)
    .difference(Capabilities::UNIX);

/// A NEGOTIATE that waits for its answer.
pub(crate) struct Offer<'a> {
    options: &'a Options,
    dialects: Vec<Dialect>,
    outgoing: Outgoing,
}

impl<'a> Offer<'a> {
    pub(crate) fn new(options: &'a Options) -> Result<Self> {
        let allowed = options.dialects();
        let (mut names, dialects): (Vec<_>, _) =
            DIALECTS.into_iter().filter(|(_, dialect)| allowed.contains(dialect)).unzip();
        if !allowed.end().is_smb1() {
            names.extend([DialectName::SMB_202, DialectName::SMB_2_ANY]);
        }
        let request = NegotiateRequest { dialects: names.into_iter().map(str::as_bytes).collect() };
        let header = template(*allowed.end(), WANTED);
        Ok(Self { options, dialects, outgoing: Outgoing::new(header, options.code_page, &request)? })
    }

    pub(crate) fn frame(&self) -> &[u8] {
        &self.outgoing.frame
    }

    pub(crate) fn accept(self, transport: Transport, reply: Buffer) -> Result<Negotiated> {
        let turned_down = || login::no_common_dialect(self.options, "turned down");
        let reply = Incoming::new(reply, self.options.code_page)?;
        reply.succeeded().map_err(|_| turned_down())?;
        let response: NegotiateResponse<'_> = reply.decode()?;
        let dialect = *self.dialects.get(usize::from(response.dialect_index)).ok_or_else(turned_down)?;
        Negotiated::new(transport, self.options, dialect, &response)
    }
}

impl Negotiated {
    pub(super) fn new(
        transport: Transport,
        options: &Options,
        dialect: Dialect,
        response: &NegotiateResponse<'_>,
    ) -> Result<Self> {
        let has_login = dialect >= Dialect::Lanman1;
        if has_login
            && (response.form == NegotiateForm::Core || (response.max_buffer_size as usize) < SMALLEST_BUFFER)
        {
            return Err(Error::protocol("its NEGOTIATE reply allows no messages of a useful size"));
        }
        // The Core protocol has nothing but share passwords in plain text.
        let mut mode = if has_login { response.security_mode } else { SecurityMode::empty() };
        let capabilities =
            if dialect == Dialect::Nt1 { response.capabilities & WANTED } else { Capabilities::empty() };
        if dialect < Dialect::Nt1 {
            mode &= SecurityMode::USER_LEVEL | SecurityMode::CHALLENGE;
        }
        let method = if capabilities.contains(Capabilities::EXTENDED_SECURITY) {
            Method::Tokens(login::wrapping_for(response.token))
        } else if mode.contains(SecurityMode::CHALLENGE) {
            Method::Challenge(
                response
                    .challenge
                    .try_into()
                    .map_err(|_| Error::protocol("its challenge is not 8 bytes long"))?,
            )
        } else {
            Method::Plaintext
        };
        let terms = Terms {
            dialect,
            capabilities,
            method,
            max_buffer: response.max_buffer_size.min(MAX_BUFFER.into()) as usize,
            max_pending: if has_login { response.max_pending.clamp(1, MOST_PENDING) } else { 1 },
            zone: response.zone,
            code_page: options.code_page,
            session_key: response.session_key,
            has_extensions: false,
            header: template(dialect, capabilities),
        };
        Ok(Self { transport, terms, mode, begun: None })
    }
}

pub(super) fn template(dialect: Dialect, capabilities: Capabilities) -> Header {
    let mut flags2 = Flags2::empty();
    flags2.set(Flags2::LONG_NAMES, dialect >= Dialect::Lanman2);
    for (flag, capability) in [
        (Flags2::UNICODE, Capabilities::UNICODE),
        (Flags2::NT_STATUS, Capabilities::NT_STATUS),
        (Flags2::EXTENDED_SECURITY, Capabilities::EXTENDED_SECURITY),
    ] {
        flags2.set(flag, dialect >= Dialect::Nt1 && capabilities.contains(capability));
    }
    let flags = if dialect >= Dialect::Lanman1 { Flags::CASE_INSENSITIVE } else { Flags::empty() };
    Header {
        command: Command::NEGOTIATE,
        flags,
        flags2,
        pid: Pid(PID.into()),
        tid: Tid::NONE,
        ..Header::default()
    }
}

/// How the server wants a password.
#[derive(Clone, Copy)]
pub(super) enum Method {
    Tokens(Wrapping),
    Challenge(Challenge),
    Plaintext,
}

/// What the two sides agreed on.
#[derive(Clone)]
pub(super) struct Terms {
    pub(super) dialect: Dialect,
    pub(super) capabilities: Capabilities,
    pub(super) method: Method,
    /// Not yet known in the Core protocol, where each tree connect tells it.
    pub(super) max_buffer: usize,
    pub(super) max_pending: u16,
    pub(super) zone: Zone,
    pub(super) code_page: CodePage,
    pub(super) session_key: u32,
    /// Whether the CIFS Extensions draft is in use.
    pub(super) has_extensions: bool,
    /// What every request starts from.
    pub(super) header: Header,
}

impl Terms {
    pub(super) fn has(&self, capability: Capabilities) -> bool {
        self.capabilities.contains(capability)
    }
}
