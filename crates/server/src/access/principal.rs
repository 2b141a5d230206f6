//! Whom a session acts for.

use std::collections::BTreeSet;
use std::time::Instant;

use semba_auth::{Key, PasswordForm};

use crate::settings::Name;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PrincipalKind {
    User,
    Guest,
    Anonymous,
}

/// Two are equal if they are the same user, however each logged in.
#[derive(Clone, Debug)]
pub(crate) struct Principal {
    pub(super) kind: PrincipalKind,
    pub(super) name: Name,
    pub(super) groups: BTreeSet<Name>,
    pub(super) basis: Basis,
    /// When it has to log in again.
    pub(super) expires: Option<Instant>,
}

/// Why a principal was let in. Its session ends when this no longer holds.
#[derive(Clone, Debug)]
pub(super) enum Basis {
    Password {
        nt_hash: Key,
        form: PasswordForm,
        signed: bool,
        encrypted: bool,
        /// Its session can log in again in place.
        renewable: bool,
    },
    /// Its device needs no login.
    Address,
    /// A share is open to guests.
    Hospitality,
    /// It has no rights but those that a share's password gives.
    ShareLevel,
}

impl Principal {
    pub(super) fn nobody(kind: PrincipalKind, basis: Basis) -> Self {
        let name = if kind == PrincipalKind::Anonymous { "anonymous" } else { "guest" };
        Self { kind, name: name.into(), groups: BTreeSet::new(), basis, expires: None }
    }

    pub(crate) fn kind(&self) -> PrincipalKind {
        self.kind
    }

    pub(crate) fn name(&self) -> &str {
        self.name.as_str()
    }

    /// As they were at login.
    pub(crate) fn groups(&self) -> impl Iterator<Item = &str> {
        self.groups.iter().map(Name::as_str)
    }

    /// Whether its login gave a key to sign and encrypt with.
    pub(super) fn has_key(&self) -> bool {
        matches!(self.basis, Basis::Password { form, .. } if form > PasswordForm::Plaintext)
    }
}

impl PartialEq for Principal {
    fn eq(&self, other: &Self) -> bool {
        (self.kind, &self.name) == (other.kind, &other.name)
    }
}

impl Eq for Principal {}
