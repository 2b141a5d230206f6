//! Logins that run out. A session whose login is due keeps its files, and can do nothing but log in again.
//!
//! Only a login by tokens can be made again in place, so no other kind ever runs out.

use std::time::{Duration, Instant};

use semba_auth::Key;

use super::principal::Basis;
use super::{Gate, Grant, Principal};

/// How long a session may keep its files and locks after its password has changed.
const GRACE: Duration = Duration::from_mins(5);

/// When a session has to log in again. It is cheap enough to be asked for each request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Expiry {
    #[default]
    Never,
    At(Instant),
    /// Due at once.
    PasswordChanged,
}

impl Expiry {
    pub(crate) fn is_due(self, now: impl FnOnce() -> Instant) -> bool {
        match self {
            Self::Never => false,
            Self::At(moment) => moment <= now(),
            Self::PasswordChanged => true,
        }
    }
}

/// A password that has been replaced, and the end of its grace.
#[derive(Clone, Debug)]
pub(super) struct FormerPassword {
    pub(super) nt_hash: Key,
    pub(super) until: Instant,
}

impl FormerPassword {
    pub(super) fn new(nt_hash: Key, now: Instant) -> Self {
        Self { nt_hash, until: now + GRACE }
    }
}

impl Gate {
    /// To be asked after each login, and whenever [`Gate::changes`] ticks.
    pub(crate) fn expiry(&self, principal: &Principal) -> Expiry {
        match &principal.basis {
            Basis::Password { nt_hash, .. } if !self.rules().is_password(&principal.name, nt_hash) => {
                Expiry::PasswordChanged
            }
            _ => principal.expires.map_or(Expiry::Never, Expiry::At),
        }
    }
}

impl Grant {
    /// The same grant, resting on a newer login. `None` if that is another user's.
    pub(crate) fn renewed(&self, login: &Principal) -> Option<Self> {
        let mut grant = (*login == self.principal).then(|| self.clone())?;
        grant.principal = login.clone();
        Some(grant)
    }
}
