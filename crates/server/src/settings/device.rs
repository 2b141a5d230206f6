//! An exception for an old device.

use semba_auth::PasswordForm;
use semba_nt::Dialect;

use super::{Name, Network, Protection};

/// The terms for peers at some addresses: the only way to get anything weaker than the defaults. Where
/// several devices match an address, the narrowest range wins.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Device {
    pub(crate) name: Name,
    pub(crate) from: Vec<Network>,
    pub(crate) shares: Vec<Name>,
    pub(crate) oldest_dialect: Dialect,
    pub(crate) passwords: PasswordForm,
    pub(crate) security: Security,
    pub(crate) signing: Protection,
    pub(crate) encryption: Option<Protection>,
    pub(crate) code_page: Option<u16>,
}

impl Device {
    /// A device on the default terms, but for signing, which is only offered. It needs at least one
    /// [`network`](Self::network) and one [`share`](Self::share).
    pub fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            from: Vec::new(),
            shares: Vec::new(),
            oldest_dialect: Dialect::Smb202,
            passwords: PasswordForm::NtlmV2,
            security: Security::User,
            signing: Protection::Offered,
            encryption: None,
            code_page: None,
        }
    }

    /// Adds addresses that the device comes from.
    pub fn network(mut self, network: Network) -> Self {
        self.from.push(network);
        self
    }

    /// Adds a share that the device sees and may reach, or with `*` all of them.
    pub fn share(mut self, share: &str) -> Self {
        self.shares.push(share.into());
        self
    }

    /// The default is 2.0.2.
    pub fn oldest_dialect(self, oldest_dialect: Dialect) -> Self {
        Self { oldest_dialect, ..self }
    }

    /// The weakest form that is accepted. The default is NTLMv2.
    pub fn passwords(self, passwords: PasswordForm) -> Self {
        Self { passwords, ..self }
    }

    /// The default is [`Security::User`].
    pub fn security(self, security: Security) -> Self {
        Self { security, ..self }
    }

    /// The default is offered, whatever the server requires of others.
    pub fn signing(self, signing: Protection) -> Self {
        Self { signing, ..self }
    }

    /// The default is what the server requires of others.
    pub fn encryption(self, encryption: Protection) -> Self {
        Self { encryption: Some(encryption), ..self }
    }

    /// The character set of a device that does not speak Unicode. The default is 850.
    pub fn code_page(self, number: u16) -> Self {
        Self { code_page: Some(number), ..self }
    }

    pub(crate) fn reaches(&self, share: &Name) -> bool {
        self.shares.iter().any(|name| name == share || name.as_str() == "*")
    }
}

/// What a device has to prove.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Security {
    /// A user's password.
    User,
    /// A share's password. Only SMB1 has this: on later dialects the device logs in as a user.
    Share,
    /// Nothing: whoever has the address is this user.
    NoLogin(String),
    /// A user's password, which the SMB server at this host and port checks. The session cannot be signed.
    /// Only SMB1 has this: on later dialects the device logs in as any other client.
    PassThrough(String, u16),
}
