//! The commands of the CIFS Extensions draft. `docs/cifs-extensions.md` has our readings of it.
//!
//! Its first message is a chain that negotiates and starts the login, so it runs like any other, on a
//! [`State`] that is thrown away unless the chain agrees on a dialect.

use std::fmt::Write;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use semba_nt::{Dialect, NtStatus, ensure};
use semba_wire::smb1::extensions::{
    self, NegotiateXRequest, NegotiateXResponse, SecuritySetupRequest, SessionRequest, SessionResponse,
    SessionSetup2Request, SessionSetup2Response,
};
use semba_wire::smb1::{Block, Command, DialectName, Flags, Flags2, NegotiateResponse, status};

use super::context::{Context, Outcome};
use super::negotiate::Agreement;
use super::state::State;
use super::{Connection, session};
use crate::core::Hangup;
use crate::referral::{self, Introduction, Placement};

/// In the draft's own words.
const REFERRED: &str = "SMB session is being referred to another server / protocol / port number";
const REJECTED: &str =
    "this server refers its clients to others, and a referred client cannot be referred again";
/// In characters.
const LONGEST_LOGGED_VERSION: usize = 200;

/// What the draft is to a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Extensions {
    /// The settings, or the peer's terms, do not have it.
    Unknown,
    /// The peer may negotiate it now.
    Offered,
    InUse,
    /// The peer has negotiated in the standard way.
    Unused,
}

/// The state in which one of the draft's commands runs on a connection with no dialect.
pub(super) fn provisional_state(connection: &Arc<Connection>) -> Result<State, Hangup> {
    let (gate, address) = (connection.link.gate(), connection.link.address.ip());
    let terms = gate.terms(address);
    let agreement = Agreement::new(DialectName::NT_LM, &terms, true)?;
    // The draft has no place for a challenge, and so none for a share's password.
    let is_offered = terms.cifs_extensions
        && agreement.mode.extended
        && gate.choose_dialect(address, &[Dialect::Nt1], Instant::now()).is_some();
    let extensions = if is_offered { Extensions::Offered } else { Extensions::Unknown };
    Ok(State::new(connection, Agreement { extensions, ..agreement }))
}

/// Whether a message may start with this command now.
pub(super) fn check_turn(extensions: Extensions, first: Command) -> Result<(), NtStatus> {
    let needs = match first {
        Command::SESSION_REQUEST_ANDX | Command::NEGOTIATE_PROTOCOL_X => Extensions::Offered,
        Command::SESSION_SETUP2_ANDX | Command::SECURITY_SETUP_ANDX => Extensions::InUse,
        _ => return Ok(()),
    };
    ensure(extensions != Extensions::Unknown, NtStatus::NOT_IMPLEMENTED)?;
    ensure(extensions == needs, status::INVALID_SMB)
}

/// Whether the draft lets a block stand in its chain, and it can be read.
pub(super) fn check_block(block: &Block<'_>) -> Result<(), NtStatus> {
    ensure(
        block.link().is_none_or(|(next, _)| extensions::may_chain(block.command, next)),
        status::INVALID_SMB,
    )?;
    Ok(extensions::check_request(block)?)
}

pub(super) fn session_request(cx: &mut Context<'_>, request: SessionRequest<'_>) -> Outcome {
    let (shared, now) = (Arc::clone(&cx.state.link.shared), Instant::now());
    let placement = shared.referrals.place(&referral::listed(&shared), request.referrer.is_some(), now);
    let line = log_line(cx.state.peer().address, &request, &placement);
    if shared.referrals.is_news(&line, now) {
        tracing::info!("{line}");
    }
    let (error, referral);
    (cx.status, error, referral) = match placement {
        Placement::Here => (NtStatus::SUCCESS, "", None),
        Placement::Elsewhere(target) => (status::SESSION_REFERRAL, REFERRED, Some(target)),
        Placement::Rejected => (NtStatus::REQUEST_NOT_ACCEPTED, REJECTED, None),
    };
    if cx.status != NtStatus::SUCCESS {
        cx.turn.hang_up(Hangup("the client was sent away"));
    }
    let own = Introduction::of(&shared);
    cx.reply(&SessionResponse { server: own.name, version: &own.version, error, referral })
}

/// The address comes before all that the peer chose, and that is quoted and escaped.
fn log_line(address: IpAddr, request: &SessionRequest<'_>, placement: &Placement) -> String {
    let from = address.to_canonical();
    let mut line = match placement {
        Placement::Here => format!("session accepted from={from}"),
        Placement::Elsewhere(target) => format!("session referred from={from} to={target}"),
        Placement::Rejected => format!("session rejected from={from} reason=second-referral"),
    };
    let version: String = request.version.chars().take(LONGEST_LOGGED_VERSION).collect();
    _ = write!(line, " client=\"{}\" server=\"{}\"", request.client, request.server);
    if let Some(referrer) = &request.referrer {
        _ = write!(line, " referrer=\"{referrer}\"");
    }
    format!("{line} version={version:?}")
}

pub(super) fn negotiate(cx: &mut Context<'_>, NegotiateXRequest(offer): NegotiateXRequest<'_>) -> Outcome {
    let Some((index, name)) = offer.best().filter(|(_, name)| name.dialect == Dialect::Nt1) else {
        // No later command of the chain can run.
        if !cx.is_last {
            cx.status = NtStatus::NOT_SUPPORTED;
        }
        let none = NegotiateResponse { dialect_index: NegotiateResponse::NO_DIALECT, ..Default::default() };
        return cx.reply(&NegotiateXResponse(none));
    };
    cx.state.agreement = Agreement { name, extensions: Extensions::InUse, ..cx.state.agreement };
    cx.header.flags2 |= Flags2::EXTENDED_SECURITY;
    cx.carry.reply_flags |= Flags::LOCK_AND_READ;
    cx.reply(&NegotiateXResponse(cx.state.agreement.words(&cx.state.link, index)))
}

pub(super) fn session_setup(cx: &mut Context<'_>, request: SessionSetup2Request) -> Outcome {
    session::note_client(cx, request.max_buffer_size, request.capabilities);
    cx.reply(&SessionSetup2Response {
        native_os: session::NATIVE_OS.into(),
        native_lan_manager: session::NATIVE_LAN_MANAGER.into(),
        domain: cx.state.gate.names().workgroup.as_str().into(),
    })
}

pub(super) fn security_setup(cx: &mut Context<'_>, request: SecuritySetupRequest<'_>) -> Outcome {
    let peer = session::peer(cx);
    session::step(cx, &peer, request.token, true)
}
