//! The start of a connection by the CIFS Extensions draft: the session request, referral, and falling back
//! to the standard way. `docs/cifs-extensions.md` has our readings of the draft.

use std::sync::Arc;

use semba_auth::Wrapping;
use semba_nt::NtStatus;
use semba_wire::frame::Protocol;
use semba_wire::smb1::extensions::{
    DIALECT, NegotiateXRequest, NegotiateXResponse, SecuritySetupRequest, SessionRequest, SessionResponse,
    UrlName,
};
use semba_wire::smb1::{Block, Chain, Flags2, Header, NegotiateRequest, Request, SecurityMode, status};

use super::login::{FORMS_IN_TOKENS, Negotiated};
use super::negotiate::{Method, Offer, WANTED, template};
use super::request::{Incoming, Outgoing};
use crate::backend::Session;
use crate::error::{Cause, OrError};
use crate::login::{self, Login, Tokens};
use crate::net::{self, Transport};
use crate::url::Host;
use crate::{Credentials, Dialect, Error, ErrorKind, Options, Result};

const VERSION: &str = concat!("semba ", env!("CARGO_PKG_VERSION"));
/// In characters.
const LONGEST_EXPLANATION: usize = 200;

/// The draft cannot encrypt, so a client that must goes straight to SMB 3.
pub(crate) fn are_wanted(options: &Options) -> bool {
    options.cifs_extensions && options.dialects().contains(&Dialect::Nt1) && !options.encrypt
}

/// What comes of a session request.
enum Answer {
    Accepted(Box<Negotiated>),
    /// The server does not know the draft. The connection is there unless it has hung up.
    Unknown(Option<Box<Transport>>),
    Referred {
        referrer: UrlName,
        target: UrlName,
    },
}

/// Logs in. Each attempt gets a connection of its own, as in [`login::establish`].
pub(crate) async fn establish(
    host: &Host,
    options: &Options,
    credentials: &Credentials,
) -> Result<Arc<dyn Session>> {
    // With nothing to put in a token, only a server with no users will do.
    let Ok(attempts) = login::attempts(options, credentials, FORMS_IN_TOKENS) else {
        return login::establish(host, options, credentials).await;
    };
    let mut outcome = Err(login::no_password());
    for proof in attempts {
        let login = Login { host, options, credentials, proof };
        let (host, answer) = find_server(&login).await?;
        outcome = match answer {
            Answer::Accepted(server) => server.login(&Login { host: &host, ..login }).await,
            Answer::Unknown(transport) => return fall_back(transport, &host, options, credentials).await,
            Answer::Referred { target, .. } => {
                return Err(Error::protocol(format_args!("a second referral, from {host} to {target}")));
            }
        };
        if !outcome.as_ref().is_err_and(login::is_turned_down) {
            break;
        }
    }
    outcome
}

/// Follows one referral. The connection to the referrer is dropped first.
async fn find_server(login: &Login<'_>) -> Result<(Host, Answer)> {
    let (referrer, target) = match request_session(login, None).await? {
        Answer::Referred { referrer, target } => (referrer, target),
        answer => return Ok((login.host.clone(), answer)),
    };
    if !target.is_cifs() {
        let cause = format_args!("the server refers to {target}, a protocol that this client does not speak");
        return Err(Error::new(ErrorKind::Unsupported, cause));
    }
    let host = Host::new(&target.host, target.port);
    match request_session(&Login { host: &host, ..*login }, Some(referrer)).await {
        Ok(answer) => Ok((host, answer)),
        Err(error) => Err(Error::new(error.kind(), format_args!("the server refers to {target}: {error}"))),
    }
}

async fn fall_back(
    transport: Option<Box<Transport>>,
    host: &Host,
    options: &Options,
    credentials: &Credentials,
) -> Result<Arc<dyn Session>> {
    let offer = Offer::new(options)?;
    // A server may hang up just after its error.
    if let Some(mut transport) = transport
        && let Ok(reply) = transport.exchange(offer.frame()).await
    {
        let server = login::accept_either(offer, *transport, reply, host, options).await?;
        return login::establish_with(server, host, options, credentials).await;
    }
    login::establish(host, options, credentials).await
}

async fn request_session(login: &Login<'_>, referrer: Option<UrlName>) -> Result<Answer> {
    let Login { host, options, .. } = *login;
    let (was_referred, tokens) = (referrer.is_some(), login.tokens(Wrapping::Spnego).await?);
    let greeting = greeting(login, referrer, tokens.first())?;
    // The draft always follows a referral without NetBIOS.
    let dialled = if was_referred {
        net::dial_direct(host, options, &greeting.frame).await
    } else {
        net::dial(host, options, &greeting.frame).await
    };
    match dialled {
        Ok((transport, reply)) if Protocol::of(&reply) == Some(Protocol::Smb1) => {
            interpret(transport, Incoming::new(reply, options.code_page)?, tokens, options)
        }
        // Samba hangs up on a command that it does not know.
        Err(error) if error.kind() != ErrorKind::Disconnected => Err(error),
        _ => Ok(Answer::Unknown(None)),
    }
}

/// The first message of the draft's Appendix A.
fn greeting(login: &Login<'_>, referrer: Option<UrlName>, token: &[u8]) -> Result<Outgoing> {
    let request = SessionRequest {
        // The client has no name but the one that it calls with in NetBIOS.
        client: UrlName { scheme: "nbt".to_owned(), host: "SEMBA".to_owned(), suffix: Some(0), port: None },
        version: VERSION,
        server: UrlName::cifs(&login.host.name, login.host.port),
        referrer,
    };
    let offer = NegotiateXRequest(NegotiateRequest { dialects: vec![DIALECT.as_bytes()] });
    let mut header = Header { command: SessionRequest::COMMAND, ..template(Dialect::Nt1, WANTED) };
    header.flags2.set(Flags2::SIGNED | Flags2::SIGNING_REQUIRED, login.options.requires_signing());
    let charset = header.charset(login.options.code_page);
    Outgoing::build(header, |frame| {
        let mut chain = Chain::begin(&header, frame);
        chain.push(SessionRequest::COMMAND, charset, &request, frame)?;
        chain.push(NegotiateXRequest::COMMAND, charset, &offer, frame)?;
        chain.push(SecuritySetupRequest::COMMAND, charset, &SecuritySetupRequest { token }, frame)
    })
}

/// The ways in which servers say "unknown" and "unsupported". Some look at the ids first.
fn means_unknown(reply: &Incoming) -> bool {
    matches!(reply.header.status, status::INVALID_SMB | status::BAD_TID | status::BAD_UID)
        || matches!(
            reply.status(),
            NtStatus::NOT_IMPLEMENTED | NtStatus::NOT_SUPPORTED | NtStatus::INVALID_DEVICE_REQUEST
        )
}

fn interpret(transport: Transport, reply: Incoming, tokens: Tokens, options: &Options) -> Result<Answer> {
    let first = Block::first(&reply.message).or_error()?;
    if first.has_no_words() && means_unknown(&reply) {
        return Ok(Answer::Unknown(Some(transport.into())));
    } else if first.has_no_words() && reply.status() != NtStatus::SUCCESS {
        return Err(rejection(&reply, ""));
    }
    let response: SessionResponse<'_> = reply.decode_chained(SessionRequest::COMMAND)?;
    // The draft speaks of a referral both as an error and as a positive response.
    if let Some(target) = response.referral {
        return Ok(Answer::Referred { referrer: response.server, target });
    } else if reply.status() == status::SESSION_REFERRAL {
        return Err(Error::protocol("a referral that names no server"));
    }
    let agreed = match first.next().or_error()? {
        None if reply.status() != NtStatus::SUCCESS => return Err(rejection(&reply, response.error)),
        Some(next) if !next.has_no_words() => {
            reply.decode_chained::<NegotiateXResponse>(NegotiateXRequest::COMMAND)?.0
        }
        _ => return Ok(Answer::Unknown(None)),
    };
    if agreed.dialect_index != 0 {
        return Ok(Answer::Unknown(None));
    }
    let mut server = Negotiated::new(transport, options, Dialect::Nt1, &agreed)?;
    if !matches!(server.terms.method, Method::Tokens(_)) || !server.mode.contains(SecurityMode::USER_LEVEL) {
        return Err(Error::protocol("it has the CIFS Extensions without extended security"));
    }
    (server.terms.method, server.terms.has_extensions) = (Method::Tokens(Wrapping::Spnego), true);
    server.terms.header.uid = reply.header.uid;
    server.begun = Some((tokens, reply));
    Ok(Answer::Accepted(server.into()))
}

fn rejection(reply: &Incoming, explanation: &str) -> Error {
    let explanation: String = explanation.chars().take(LONGEST_EXPLANATION).collect();
    let colon = if explanation.is_empty() { "" } else { ": " };
    let cause = format_args!("the server rejected the session{colon}{explanation}");
    reply.status().into_error().meaning(ErrorKind::Other, cause)
}
