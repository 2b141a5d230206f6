//! `SESSION_SETUP` and LOGOFF, [MS-SMB2] 3.3.5.5 and 3.3.5.6.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use semba_nt::{Dialect, NtStatus, ensure};
use semba_wire::smb2::{
    EmptyResponse, LogoffRequest, PreauthHash, Role, SecurityMode, SessionFlags, SessionId, SessionKeys,
    SessionSetupFlags, SessionSetupRequest, SessionSetupResponse,
};

use super::session::{Exchange, Protection, Session};
use super::{Context, Stop};
use crate::access::{Authenticated, Peer, PrincipalKind, Progress, Refused, Verdict};

const MOST_SESSIONS: usize = 1024;
/// Of those, how many may be in the middle of their first login.
const MOST_LOGINS: usize = 16;

pub(super) fn session_setup(cx: &mut Context<'_>) -> Result<(), Stop> {
    let (negotiated, link) = (cx.negotiated()?, &cx.connection.link);
    let request: SessionSetupRequest<'_> = cx.request()?;
    // There is one channel to a session.
    ensure(!request.flags.contains(SessionSetupFlags::BINDING), NtStatus::REQUEST_NOT_ACCEPTED)?;
    let previous = link
        .shared
        .sessions
        .find(request.previous_session)
        .filter(|previous| previous.id != cx.header.session);
    if previous.iter().chain(cx.session).any(|session| session.has_opens()) {
        cx.turn.may_block()?;
    }
    let session = match cx.session {
        Some(session) => session.clone(),
        None => new_session(cx)?,
    };
    cx.header.session = session.id;
    let exchange = session.exchange.lock().take();
    let start = || {
        let login = link.gate().start_login(negotiated.peer.address, SystemTime::now().into());
        login.map(|login| Box::new(Exchange { login, preauth: negotiated.preauth.clone() }))
    };
    let mut exchange = exchange.map_or_else(start, Ok)?;
    exchange.preauth.update(cx.message);

    let requires_signing =
        negotiated.peer.requires_signing || request.security_mode.contains(SecurityMode::SIGNING_REQUIRED);
    match exchange.login.step(
        link.gate(),
        &Peer { requires_signing, ..negotiated.peer },
        request.token,
        Instant::now(),
    ) {
        Ok(Progress::Continue(token)) => {
            let start = cx.out.len();
            cx.header.status = NtStatus::MORE_PROCESSING_REQUIRED;
            cx.reply(&SessionSetupResponse { flags: SessionFlags::empty(), token: &token })?;
            exchange.preauth.update(&cx.out[start..]);
            *session.exchange.lock() = Some(exchange);
            Ok(())
        }
        Ok(Progress::Verdict(Verdict::Done(login))) => conclude(cx, session, previous, exchange, Ok(*login)),
        Ok(Progress::Verdict(Verdict::Ask(inquiry))) => Err(Stop::delay(async move {
            let answer = inquiry.answer().await;
            move |cx: &mut Context<'_>| {
                let outcome = cx.connection.link.gate().conclude(answer, Instant::now());
                conclude(cx, session, previous, exchange, outcome)
            }
        })),
        Err(refused) => conclude(cx, session, previous, exchange, Err(refused)),
    }
}

fn conclude(
    cx: &mut Context<'_>,
    session: Arc<Session>,
    previous: Option<Arc<Session>>,
    exchange: Box<Exchange>,
    outcome: Result<Authenticated, Refused>,
) -> Result<(), Stop> {
    // After an inquiry the job is back on the connection's task, and to end a session is to close its files.
    if previous.iter().chain([&session]).any(|session| session.has_opens()) && cx.turn.may_block().is_err() {
        return Err(Stop::OnLane(Box::new(move |cx| conclude(cx, session, previous, exchange, outcome))));
    }
    match outcome {
        Ok(login) => {
            // A client that has lost its connection frees what its old session holds, [MS-SMB2] 3.3.5.5.3.
            if let Some(previous) =
                previous.filter(|previous| login.session_key.is_some() && previous.acts_for(&login.principal))
            {
                previous.end();
            }
            cx.after(login.delay, move |cx| {
                admit(cx, &session, login, &exchange.preauth)
                    .inspect_err(|_| cx.connection.end_session(&session))
            })
        }
        Err(refused) => {
            cx.connection.end_session(&session);
            cx.after(refused.delay, move |_| Err(refused.status.into()))
        }
    }
}

fn new_session(cx: &Context<'_>) -> Result<Arc<Session>, NtStatus> {
    ensure(cx.header.session == SessionId::NONE, NtStatus::USER_SESSION_DELETED)?;
    let session = Session::new(&cx.connection.link.shared);
    let mut sessions = cx.connection.sessions.lock();
    sessions.retain(|_, session| !session.has_ended());
    let logins = sessions.values().filter(|session| session.protection.get().is_none()).count();
    ensure(sessions.len() < MOST_SESSIONS && logins < MOST_LOGINS, NtStatus::INSUFFICIENT_RESOURCES)?;
    sessions.insert(session.id, session.clone());
    Ok(session)
}

fn admit(
    cx: &mut Context<'_>,
    session: &Session,
    login: Authenticated,
    preauth: &PreauthHash,
) -> Result<(), Stop> {
    let suite = cx.negotiated()?.suite;
    let derive = |key: &semba_auth::SessionKey| {
        SessionKeys::derive(Role::Server, suite, key.as_bytes(), preauth).map(Arc::new)
    };
    let keys = login.session_key.as_ref().map(derive).transpose().map_err(|_| NtStatus::INTERNAL_ERROR)?;
    let Authenticated { must_sign, must_encrypt, .. } = login;
    let protection = session.protection.get_or_init(|| Protection { keys, must_sign, must_encrypt });
    // A second login keeps the keys of the first, and so must not need more than they give.
    let is_enough = (protection.keys.is_some() || login.session_key.is_none())
        && (protection.must_sign || protection.must_encrypt || !must_sign)
        && (protection.must_encrypt || !must_encrypt);
    ensure(is_enough, NtStatus::ACCESS_DENIED)?;

    let mut flags = SessionFlags::empty();
    if protection.keys.is_none() {
        flags = if login.principal.kind() == PrincipalKind::Anonymous {
            SessionFlags::ANONYMOUS
        } else {
            SessionFlags::GUEST
        };
    }
    flags.set(SessionFlags::ENCRYPT_DATA, protection.must_encrypt);
    if protection.must_sign || cx.dialect() >= Dialect::Smb300 {
        cx.signer.clone_from(&protection.keys);
    }
    session.set_principal(login.principal);
    cx.connection.link.note_login();
    cx.reply(&SessionSetupResponse { flags, token: &login.token })
}

pub(super) fn logoff(cx: &mut Context<'_>) -> Result<(), Stop> {
    cx.request::<LogoffRequest>()?;
    let session = cx.session.ok_or(NtStatus::USER_SESSION_DELETED)?;
    if session.has_opens() {
        cx.turn.may_block()?;
    }
    cx.connection.end_session(session);
    cx.reply(&EmptyResponse)
}
