//! Logins, as initiator and as acceptor: LM to NTLMv2, NTLMSSP, Kerberos and SPNEGO. There is no I/O
//! here, and time and randomness are inputs.
//!
//! A server feeds tokens to an [`Acceptor`] until it yields a [`Claim`], looks up the account that
//! the claim names, and verifies the claim with that account's [`Secrets`]. A client drives an
//! [`Initiator`]. The SMB1 login without extended security has no tokens: its two sides are
//! [`Claim::from_password_fields`] and [`Identity::password_fields`].
//!
//! This crate is internal to semba. Only what `semba-client` and `semba-server` re-export is a
//! stable interface.

#![forbid(unsafe_code)]

mod acceptor;
mod claim;
mod crypto;
mod form;
mod identity;
mod initiator;
pub mod kerberos;
pub mod netlogon;
mod ntlmssp;
mod response;
mod secrets;
mod spnego;
#[cfg(test)]
mod tests;

pub use acceptor::{Acceptor, Mechanisms, ServerNames, Step};
pub use claim::{Claim, Forwarded, Refusal, Verified};
pub use form::{PasswordForm, UnknownPasswordForm};
pub use identity::{Entropy, Identity, PasswordFields};
pub use initiator::{Completion, Initiator, Wrapping};
pub use secrets::{Key, Secrets, SessionKey};
use semba_nt::codec::{DecodeError, TooLong};

/// The server's nonce. It must be unpredictable, and never be used twice.
pub type Challenge = [u8; 8];

/// Why an exchange of tokens cannot go on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    #[error("a login token is malformed: {0}")]
    Malformed(#[from] DecodeError),
    #[error("a login token came out of turn")]
    OutOfTurn,
    #[error("the two sides have no way to log in in common")]
    NoCommonMechanism,
    #[error("a login token was changed on its way")]
    Tampered,
    #[error("a name is too long for a login token")]
    TooLong(#[from] TooLong),
    #[error(transparent)]
    Ticket(#[from] kerberos::TicketFault),
}
