//! The client's side of an exchange of tokens, whatever the mechanism.

use semba_auth::{Completion, Initiator, SessionKey, kerberos};

use crate::error::OrError;
use crate::{Error, Result};

/// Send [`first`](Self::first), then [`next`](Self::next) for as long as the server wants more, and
/// [`finish`](Self::finish) with the token of its success. No call waits, and no server can make it go on
/// for ever.
pub(crate) struct Tokens {
    first: Vec<u8>,
    stage: Stage,
}

enum Stage {
    Challenge(Box<Initiator>),
    Verdict(Completion),
    /// With whether the server may still ask for more.
    Ticket(Box<kerberos::Initiator>, bool),
    Failed,
}

impl Tokens {
    pub(super) fn ntlm(initiator: Initiator) -> Result<Self> {
        Ok(Self { first: initiator.first_token().or_error()?, stage: Stage::Challenge(initiator.into()) })
    }

    pub(super) fn kerberos((initiator, first): (kerberos::Initiator, Vec<u8>)) -> Self {
        Self { first, stage: Stage::Ticket(initiator.into(), true) }
    }

    pub(crate) fn first(&self) -> &[u8] {
        &self.first
    }

    pub(crate) fn next(&mut self, token: &[u8]) -> Result<Vec<u8>> {
        match std::mem::replace(&mut self.stage, Stage::Failed) {
            Stage::Challenge(initiator) => {
                let (answer, completion) = initiator.answer(token).or_error()?;
                self.stage = Stage::Verdict(completion);
                Ok(answer)
            }
            Stage::Ticket(mut initiator, true) => {
                let answer = initiator.answer(token).or_error()?;
                self.stage = Stage::Ticket(initiator, false);
                Ok(answer)
            }
            Stage::Verdict(_) | Stage::Ticket(_, false) | Stage::Failed => {
                Err(Error::protocol("it wants more of a login that is over"))
            }
        }
    }

    /// An anonymous login has no key. The token of a guest's login cannot be checked, and is not for here.
    pub(crate) fn finish(self, token: &[u8]) -> Result<Option<SessionKey>> {
        match self.stage {
            Stage::Verdict(completion) => Ok(completion.finish(token).or_error()?.map(SessionKey::from)),
            Stage::Ticket(initiator, _) => Ok(Some(initiator.finish(token).or_error()?.session_key())),
            Stage::Challenge(_) | Stage::Failed => {
                Err(Error::protocol("it ended the login before it had asked for the password"))
            }
        }
    }
}
