//! Logins and logoffs, [MS-CIFS] 3.3.5.43 and 3.3.5.44, [MS-SMB] 3.3.5.3.
//!
//! Virtual circuit 0 asks a server to end the client's other connections. That is never done, since many
//! clients may be behind one address.

use std::time::{Instant, SystemTime};

use semba_nt::{NtStatus, WideString};
use semba_wire::smb1::{
    Capabilities, Credentials, Empty, Flags2, LogoffRequest, ProcessExitRequest, SessionFlags,
    SessionSetupRequest, SessionSetupResponse, Signer, Uid, status,
};

use super::context::{Context, Outcome};
use crate::access::{Authenticated, Login, PasswordFields, Peer, Principal, PrincipalKind, Progress};

/// With less than this, not even the fixed replies fit.
const SMALLEST_BUFFER: u16 = 256;
const MOST_LOGINS_UNDER_WAY: usize = 32;

#[derive(Debug, Default)]
pub(super) struct Session {
    /// `None` until the first login holds.
    pub(super) principal: Option<Principal>,
    login: Option<Login>,
    /// As they were sent. A share's password in NTLMv2 covers them.
    pub(super) user: WideString,
    pub(super) domain: WideString,
}

pub(super) fn setup(cx: &mut Context<'_>, request: SessionSetupRequest<'_>) -> Outcome {
    let (flags, agreement) = (cx.header.flags2, cx.state.agreement);
    let asks_to_sign = flags.intersects(Flags2::SIGNED | Flags2::SIGNING_REQUIRED);
    let peer = Peer {
        can_sign: cx.state.signer.is_some() || (asks_to_sign && agreement.mode.signing.is_some()),
        requires_signing: flags.contains(Flags2::SIGNING_REQUIRED) && agreement.mode.signing.is_some(),
        ..cx.state.peer()
    };
    cx.state.client_buffer_size = request.max_buffer_size.max(SMALLEST_BUFFER).into();
    if cx.state.client_capabilities == Capabilities::empty() {
        cx.state.client_capabilities = request.capabilities;
    }
    let (oem, unicode, user, domain) = match request.credentials {
        Credentials::Token(token) if agreement.mode.extended => return step(cx, &peer, token),
        Credentials::Token(_) => return Err(NtStatus::INVALID_PARAMETER.into()),
        Credentials::Lanman { password, user, domain } => (password, &[][..], user, domain),
        Credentials::Nt { oem_password, unicode_password, user, domain } => {
            (oem_password, unicode_password, user, domain)
        }
    };
    let uid = cx.state.sessions.vacancy().ok_or(NtStatus::TOO_MANY_SESSIONS)?;
    let fields =
        PasswordFields { user: &user, domain: &domain, challenge: agreement.challenge, oem, unicode };
    let login = cx.state.gate.log_in(&peer, &fields, Instant::now()).map_err(|refused| cx.refuse(refused))?;
    cx.state.sessions.insert(uid, Session { user, domain, ..Session::default() });
    cx.header.uid = Uid(uid);
    admit(cx, &peer, login, false)
}

/// One leg of a login with extended security. With the id of a session, it renews that one.
fn step(cx: &mut Context<'_>, peer: &Peer, token: &[u8]) -> Outcome {
    if cx.header.uid == Uid::NONE {
        let under_way = cx.state.sessions.iter().filter(|(_, session)| session.principal.is_none()).count();
        cx.header.uid = Uid(cx
            .state
            .sessions
            .vacancy()
            .filter(|_| under_way < MOST_LOGINS_UNDER_WAY)
            .ok_or(NtStatus::TOO_MANY_SESSIONS)?);
        cx.state.sessions.insert(cx.header.uid.0, Session::default());
    }
    let (gate, uid) = (&cx.state.gate, cx.header.uid.0);
    let session = cx.state.sessions.get_mut(uid).ok_or(status::BAD_UID)?;
    let mut login =
        session.login.take().map_or_else(|| gate.start_login(peer.address, SystemTime::now().into()), Ok)?;
    match login.step(gate, peer, token, Instant::now()) {
        Ok(Progress::Continue(token)) => {
            session.login = Some(login);
            cx.status = NtStatus::MORE_PROCESSING_REQUIRED;
            reply(cx, SessionFlags::empty(), Some(&token))
        }
        // The session's opens were made with the rights of the first user.
        Ok(Progress::Done(login))
            if session.principal.as_ref().is_some_and(|old| *old != login.principal) =>
        {
            cx.state.keep_quiet(login.delay);
            Err(NtStatus::ACCESS_DENIED.into())
        }
        Ok(Progress::Done(login)) => admit(cx, peer, *login, true),
        Err(refused) => {
            cx.state.end_session(cx.header.uid);
            Err(cx.refuse(refused))
        }
    }
}

fn admit(cx: &mut Context<'_>, peer: &Peer, login: Authenticated, has_token: bool) -> Outcome {
    // The first login with a key fixes the MAC key for all that follow on the connection.
    if let Some(key) = login.session_key.as_ref().filter(|_| peer.can_sign && cx.state.signer.is_none()) {
        cx.start_signing(Signer::new(key.as_bytes(), &login.mac_response));
    }
    let mut flags = SessionFlags::empty();
    flags.set(SessionFlags::GUEST, login.principal.kind() == PrincipalKind::Guest);
    cx.state.keep_quiet(login.delay);
    cx.state.sessions.get_mut(cx.header.uid.0).ok_or(status::BAD_UID)?.principal = Some(login.principal);
    cx.state.link.note_login();
    reply(cx, flags, has_token.then_some(&login.token))
}

fn reply(cx: &mut Context<'_>, flags: SessionFlags, token: Option<&[u8]>) -> Outcome {
    let domain = cx.state.gate.names().workgroup.as_str().into();
    cx.reply(&SessionSetupResponse {
        flags,
        token,
        native_os: "Unix".into(),
        native_lan_manager: "semba".into(),
        domain,
    })
}

pub(super) fn logoff(cx: &mut Context<'_>, _: LogoffRequest) -> Outcome {
    cx.state.sessions.get(cx.header.uid.0).ok_or(status::BAD_UID)?;
    cx.state.end_session(cx.header.uid);
    cx.reply(&Empty)
}

/// [MS-CIFS] 3.3.5.19.
pub(super) fn process_exit(cx: &mut Context<'_>, _: ProcessExitRequest) -> Outcome {
    let header = cx.header;
    cx.state.release(|owner| owner.pid == header.pid && owner.uid.is_none_or(|uid| uid == header.uid));
    cx.reply(&Empty)
}
