//! The messages of a login, in their standard form and in that of the CIFS Extensions draft.

use semba_nt::NtStatus;
use semba_wire::smb1::extensions::{SecuritySetupRequest, SecuritySetupResponse, SessionSetup2Request};
use semba_wire::smb1::{
    Capabilities, Chain, Command, Credentials, Flags2, Header, Request, SessionFlags, SessionSetupRequest,
    SessionSetupResponse,
};

use super::negotiate::{MAX_BUFFER, Method, Terms};
use super::request::{Incoming, Outgoing};
use crate::Result;

/// With zero, a server drops every other connection from the same address.
const CIRCUIT: u16 = 1;

impl Terms {
    /// What the client says of itself.
    pub(super) fn introduction(&self) -> SessionSetup2Request {
        let mut capabilities = self.capabilities;
        // Windows expects this without offering it, [MS-SMB] 2.2.4.5.2.1.
        capabilities.set(Capabilities::DYNAMIC_REAUTH, matches!(self.method, Method::Tokens(_)));
        SessionSetup2Request {
            max_buffer_size: MAX_BUFFER,
            max_pending: self.max_pending,
            circuit: CIRCUIT,
            session_key: self.session_key,
            capabilities,
            native_os: std::env::consts::OS.into(),
            native_lan_manager: "semba".into(),
        }
    }

    pub(super) fn session_setup(&self, credentials: Credentials<'_>) -> Result<Outgoing> {
        let own = self.introduction();
        let request = SessionSetupRequest {
            max_buffer_size: own.max_buffer_size,
            max_pending: own.max_pending,
            circuit: own.circuit,
            session_key: own.session_key,
            capabilities: own.capabilities,
            credentials,
            native_os: own.native_os,
            native_lan_manager: own.native_lan_manager,
        };
        let mut header = Header { command: Command::SESSION_SETUP_ANDX, ..self.header };
        if matches!(self.method, Method::Plaintext) {
            // Servers disagree on where a password in Unicode starts.
            header.flags2 -= Flags2::UNICODE;
        }
        Outgoing::new(header, self.code_page, &request)
    }

    /// The request for one leg.
    pub(super) fn carry_token(&self, token: &[u8]) -> Result<Outgoing> {
        if !self.has_extensions {
            return self.session_setup(Credentials::Token(token));
        }
        let header = Header { command: SecuritySetupRequest::COMMAND, ..self.header };
        Outgoing::new(header, self.code_page, &SecuritySetupRequest { token })
    }

    /// The second message of the draft's Appendix A.
    pub(super) fn introduce_with_token(&self, token: &[u8]) -> Result<Outgoing> {
        let header = Header { command: SessionSetup2Request::COMMAND, ..self.header };
        let charset = header.charset(self.code_page);
        Outgoing::build(header, |frame| {
            let mut chain = Chain::begin(&header, frame);
            chain.push(header.command, charset, &self.introduction(), frame)?;
            chain.push(SecuritySetupRequest::COMMAND, charset, &SecuritySetupRequest { token }, frame)
        })
    }
}

/// The server's answer to one message of a login.
pub(super) enum Leg<'a> {
    /// It wants another token, in answer to this one.
    Continue(&'a [u8]),
    Done {
        token: &'a [u8],
        is_guest: bool,
    },
}

impl Incoming {
    /// Fails if the login has.
    pub(super) fn leg(&self) -> Result<Leg<'_>> {
        // As a DOS error, the first cannot be told from the second.
        let goes_on = matches!(self.status(), NtStatus::MORE_PROCESSING_REQUIRED | NtStatus::BUFFER_OVERFLOW);
        if !goes_on {
            self.succeeded()?;
        }
        let (flags, token) = if self.header.command.is_extension() {
            let response: SecuritySetupResponse<'_> = self.decode_chained(SecuritySetupRequest::COMMAND)?;
            (response.flags, response.token)
        } else {
            let response: SessionSetupResponse<'_> = self.decode()?;
            (response.flags, response.token.unwrap_or_default())
        };
        let is_guest = flags.contains(SessionFlags::GUEST);
        Ok(if goes_on { Leg::Continue(token) } else { Leg::Done { token, is_guest } })
    }
}
