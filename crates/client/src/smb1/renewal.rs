//! Logging in again on a connection that is in use, by [MS-SMB] 3.2.5.1 or by the CIFS Extensions draft.
//!
//! This is the exchange of tokens. The [`Machine`](super::machine::Machine) sends its legs, and holds back
//! other requests meanwhile.

use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{self, BoxFuture};
use semba_auth::Wrapping;
use semba_wire::smb1::Signer;

use super::negotiate::{Method, Terms};
use super::request::Incoming;
use super::setup::Leg;
use crate::login::{Login, Proof, Tokens};
use crate::url::Host;
use crate::{Credentials, Error, ErrorKind, Options, Refusal, Result};

/// A password that was turned down is not tried again sooner, or a busy caller would lock the account.
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_mins(2);

/// What the first login was made of.
struct Recipe {
    host: Host,
    options: Options,
    proof: Proof,
    wrapping: Wrapping,
}

pub(super) struct Renewer {
    recipe: Arc<Recipe>,
    credentials: Credentials,
    is_guest: bool,
    refusal: Option<(Instant, Error)>,
}

/// One renewal.
pub(super) struct Renewal {
    /// Those that the caller has given for it.
    credentials: Option<Credentials>,
    stage: Stage,
}

enum Stage {
    /// A ticket may have to be fetched.
    Starting(BoxFuture<'static, Result<Tokens>>),
    ToSend(Tokens, Vec<u8>),
    Sent(Tokens),
    Over,
}

pub(super) enum Progress {
    GoesOn,
    /// With the new key, if the login has one.
    Done(Option<Signer>),
}

impl Renewer {
    /// `None` unless the login was by tokens, since no other can be made again in place.
    pub(super) fn new(login: &Login<'_>, terms: &Terms, is_guest: bool) -> Option<Self> {
        let Method::Tokens(wrapping) = terms.method else { return None };
        let recipe =
            Recipe { host: login.host.clone(), options: login.options.clone(), proof: login.proof, wrapping };
        Some(Self { recipe: recipe.into(), credentials: login.credentials.clone(), is_guest, refusal: None })
    }

    pub(super) fn begin(&self, credentials: Option<Credentials>, now: Instant) -> Renewal {
        let refusal = self.refusal.as_ref().filter(|(until, _)| credentials.is_none() && now < *until);
        let tokens = if let Some((_, error)) = refusal {
            future::err(error.clone()).boxed()
        } else {
            let recipe = Arc::clone(&self.recipe);
            let credentials = credentials.as_ref().unwrap_or(&self.credentials).clone();
            Box::pin(async move {
                let Recipe { host, options, proof, wrapping } = &*recipe;
                Login { host, options, credentials: &credentials, proof: *proof }.tokens(*wrapping).await
            })
        };
        Renewal { credentials, stage: Stage::Starting(tokens) }
    }

    /// Takes the answer to the last leg, which is no refusal.
    pub(super) fn advance(&mut self, renewal: &mut Renewal, reply: &Incoming) -> Result<Progress> {
        let Stage::Sent(mut tokens) = std::mem::replace(&mut renewal.stage, Stage::Over) else {
            return Err(Error::protocol("a reply that matches no request"));
        };
        let key = match reply.leg()? {
            Leg::Continue(token) => {
                let answer = tokens.next(token)?;
                renewal.stage = Stage::ToSend(tokens, answer);
                return Ok(Progress::GoesOn);
            }
            Leg::Done { is_guest: false, token } => tokens.finish(token)?,
            Leg::Done { .. } if self.is_guest => None,
            Leg::Done { .. } => {
                return Err(Error::refused(
                    Refusal::Guest,
                    "the server made the user a guest when it logged in again",
                ));
            }
        };
        self.refusal = None;
        if let Some(newer) = renewal.credentials.take() {
            self.credentials = newer;
        }
        Ok(Progress::Done(key.map(|key| Signer::new(key.as_bytes(), &[]))))
    }

    pub(super) fn note_refusal(&mut self, renewal: &Renewal, error: &Error, now: Instant) {
        if renewal.credentials.is_none() && error.kind() == ErrorKind::LoginFailed {
            self.refusal = Some((now + PAUSE_AFTER_REFUSAL, error.clone()));
        }
    }
}

impl Renewal {
    /// Ready once, when there is a first token or there will be none.
    pub(super) fn poll_start(&mut self, context: &mut Context<'_>) -> Poll<Result<()>> {
        let Stage::Starting(tokens) = &mut self.stage else { return Poll::Pending };
        let outcome = ready!(tokens.poll_unpin(context));
        self.stage = Stage::Over;
        let tokens = outcome?;
        let first = tokens.first().to_vec();
        self.stage = Stage::ToSend(tokens, first);
        Poll::Ready(Ok(()))
    }

    /// The token that is to go now.
    pub(super) fn take_token(&mut self) -> Option<Vec<u8>> {
        let token;
        (self.stage, token) = match std::mem::replace(&mut self.stage, Stage::Over) {
            Stage::ToSend(tokens, token) => (Stage::Sent(tokens), Some(token)),
            stage => (stage, None),
        };
        token
    }

    pub(super) fn awaits_reply(&self) -> bool {
        matches!(self.stage, Stage::Sent(_))
    }
}
