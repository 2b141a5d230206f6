//! From a server's name to a session: which family to speak, and which proofs of the password to try.

mod kerberos;
mod tokens;

use std::sync::Arc;

pub use kerberos::Kerberos;
use semba_auth::{Identity, Initiator, Secrets, Wrapping};
use semba_wire::frame::Protocol;
pub(crate) use tokens::Tokens;

use crate::backend::Session;
use crate::net::{self, Buffer, Transport};
use crate::url::Host;
use crate::{
    Credentials, Dialect, Error, ErrorKind, Options, PasswordForm, Refusal, Result, entropy, smb1, smb2,
};

const GUEST: &str = "Guest";

/// A connection whose dialect is settled.
pub(crate) enum Negotiated {
    Smb1(Box<smb1::Negotiated>),
    Smb2(Box<smb2::Negotiated>),
}

pub(crate) async fn negotiate(host: &Host, options: &Options) -> Result<Negotiated> {
    let dialects = options.dialects();
    if !dialects.start().is_smb1() {
        let offer = smb2::Offer::new(host, options)?;
        let (transport, reply) = greet(host, options, offer.frame()).await?;
        if Protocol::of(&reply) == Some(Protocol::Smb1) {
            return Err(Error::refused(Refusal::Dialect, "the server speaks only SMB1"));
        }
        return offer.accept(transport, &reply).map(|server| Negotiated::Smb2(server.into()));
    }
    let offer = smb1::Offer::new(options)?;
    let (transport, reply) = greet(host, options, offer.frame()).await?;
    accept_either(offer, transport, reply, host, options).await
}

/// Takes the reply to an offer in SMB1, which may move on to SMB2.
pub(crate) async fn accept_either(
    offer: smb1::Offer<'_>,
    transport: Transport,
    reply: Buffer,
    host: &Host,
    options: &Options,
) -> Result<Negotiated> {
    if Protocol::of(&reply) == Some(Protocol::Smb2) && !options.dialects().end().is_smb1() {
        let server = smb2::Offer::new(host, options)?.after_smb1(transport, &reply).await?;
        return Ok(Negotiated::Smb2(server.into()));
    }
    offer.accept(transport, reply).map(|server| Negotiated::Smb1(server.into()))
}

async fn greet(host: &Host, options: &Options, frame: &[u8]) -> Result<(Transport, Buffer)> {
    net::dial(host, options, frame).await.map_err(|error| match error.kind() {
        // Many servers have no other way to say that they have none of the dialects.
        ErrorKind::Disconnected => no_common_dialect(options, "hung up when offered"),
        _ => error,
    })
}

pub(crate) fn no_common_dialect(options: &Options, reaction: &str) -> Error {
    let (oldest, newest) = options.dialects().into_inner();
    let offer = if oldest == newest {
        format!("the dialect {oldest}")
    } else {
        format!("the dialects {oldest} to {newest}")
    };
    Error::refused(Refusal::Dialect, format_args!("the server {reaction} {offer}"))
}

/// Logs in. Each attempt gets a connection of its own, since a server may hang up after a refusal.
pub(crate) async fn establish(
    host: &Host,
    options: &Options,
    credentials: &Credentials,
) -> Result<Arc<dyn Session>> {
    establish_with(negotiate(host, options).await?, host, options, credentials).await
}

/// Like [`establish`], with a connection for the first attempt.
pub(crate) async fn establish_with(
    mut server: Negotiated,
    host: &Host,
    options: &Options,
    credentials: &Credentials,
) -> Result<Arc<dyn Session>> {
    let forms = match &server {
        Negotiated::Smb1(server) => server.password_forms(),
        Negotiated::Smb2(_) => &[PasswordForm::NtlmV2, PasswordForm::NtlmV1],
    };
    if let Negotiated::Smb1(server) = &server
        && options.kerberos.is_some()
        && server.offering().login != crate::LoginKind::Tokens
    {
        return Err(Error::new(ErrorKind::Kerberos, "the server's dialect has no Kerberos; use a password"));
    }
    let mut attempts = attempts(options, credentials, forms)?.into_iter().peekable();
    loop {
        let login = Login { host, options, credentials, proof: attempts.next().unwrap_or(Proof::Anonymous) };
        let outcome = match server {
            Negotiated::Smb1(server) => server.login(&login).await,
            Negotiated::Smb2(server) => server.login(&login).await,
        };
        match outcome {
            Err(error) if attempts.peek().is_some() && is_turned_down(&error) => {
                server = negotiate(host, options).await?;
            }
            Err(error) if login.proof == Proof::Kerberos => return Err(explain_ticket_refusal(error)),
            outcome => return outcome,
        }
    }
}

fn explain_ticket_refusal(error: Error) -> Error {
    use semba_nt::NtStatus as Status;
    let cause = if error.is(Status::TIME_DIFFERENCE_AT_DC) {
        "the clocks of this machine and of the server are too far apart; set both by NTP"
    } else if error.is(Status::LOGON_FAILURE) || error.is(Status::INVALID_PARAMETER) {
        "the server did not accept the ticket; check that it has the key of this name, and run kinit again"
    } else {
        return error;
    };
    error.meaning(ErrorKind::Kerberos, cause)
}

/// Whether another proof might do better. A locked account is not tried again.
pub(crate) fn is_turned_down(error: &Error) -> bool {
    use semba_nt::NtStatus as Status;
    let statuses =
        [Status::LOGON_FAILURE, Status::WRONG_PASSWORD, Status::NO_SUCH_USER, Status::ACCOUNT_DISABLED];
    let refusals = [Status::ACCESS_DENIED, Status::INVALID_PARAMETER];
    error.kind() == ErrorKind::Refused(Refusal::Guest)
        || statuses.iter().chain(&refusals).any(|status| error.is(*status))
}

/// What to try, in order, on a server that can take `forms`. None mean that it has no users.
pub(crate) fn attempts(
    options: &Options,
    credentials: &Credentials,
    forms: &[PasswordForm],
) -> Result<Vec<Proof>> {
    match forms.first() {
        _ if options.kerberos.is_some() => Ok(vec![Proof::Kerberos]),
        None => Ok(vec![Proof::Anonymous]),
        Some(_) if credentials.user().is_empty() && options.guest => Ok(vec![Proof::Guest, Proof::Anonymous]),
        Some(_) if credentials.user().is_empty() => Err(Error::refused(
            Refusal::Guest,
            "no user was given, and without one the client would be a guest",
        )),
        Some(_) => {
            let forms = allowed_forms(options, forms)?;
            // Guessing an empty one would count towards a lockout.
            if credentials.password().is_none() && !options.guest {
                return Err(no_password());
            }
            Ok(forms.into_iter().map(Proof::Password).collect())
        }
    }
}

/// Those of a server's `forms`, strongest first, that the options allow.
pub(crate) fn allowed_forms(options: &Options, forms: &[PasswordForm]) -> Result<Vec<PasswordForm>> {
    match forms.first() {
        Some(&strongest) if strongest < options.passwords => {
            let weakness = match strongest {
                PasswordForm::Plaintext => "in plain text",
                PasswordForm::Lm => "as an LM response, which is quickly cracked",
                _ => "as an NTLMv1 response, which can be cracked",
            };
            Err(Error::refused(
                Refusal::PasswordForm(strongest),
                format_args!("the server wants the password {weakness}"),
            ))
        }
        _ => Ok(forms.iter().copied().filter(|form| *form >= options.passwords).collect()),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Proof {
    Password(PasswordForm),
    Kerberos,
    /// The guest account with an empty password, which is how Windows wants it.
    Guest,
    Anonymous,
}

/// One attempt.
pub(crate) struct Login<'a> {
    pub(crate) host: &'a Host,
    pub(crate) options: &'a Options,
    pub(crate) credentials: &'a Credentials,
    pub(crate) proof: Proof,
}

impl Login<'_> {
    pub(crate) fn identity(&self) -> Option<Identity> {
        let (user, password, form) = match self.proof {
            Proof::Password(form) => (self.credentials.user(), self.credentials.password(), form),
            Proof::Guest => (GUEST, None, PasswordForm::NtlmV2),
            Proof::Kerberos | Proof::Anonymous => return None,
        };
        let secrets = Secrets::from_password(password.unwrap_or_default(), self.options.code_page);
        Some(Identity { user: user.into(), domain: self.credentials.domain().into(), secrets, form })
    }

    /// All that the exchange needs from other machines is fetched here.
    pub(crate) async fn tokens(&self, wrapping: Wrapping) -> Result<Tokens> {
        if let (Proof::Kerberos, Some(kerberos)) = (self.proof, &self.options.kerberos) {
            return kerberos.start(self).await.map(Tokens::kerberos);
        }
        Tokens::ntlm(Initiator {
            identity: self.identity(),
            wrapping,
            service: format!("cifs/{}", self.host.name).as_str().into(),
            code_page: self.options.code_page,
            entropy: entropy::for_login()?,
        })
    }

    /// Decides whether to go on in a session that has no key.
    pub(crate) fn accept_guest(&self) -> Result<()> {
        if !self.options.guest {
            let cause = format_args!(
                "the server did not accept the user {}, and made it a guest",
                self.credentials.user()
            );
            Err(Error::refused(Refusal::Guest, cause))
        } else if self.options.encrypt {
            Err(Error::refused(Refusal::Unencrypted, "a guest's session cannot be encrypted"))
        } else if self.options.requires_signing() {
            Err(Error::refused(Refusal::Unsigned, "a guest's session cannot be signed"))
        } else {
            Ok(())
        }
    }
}

/// NTLMSSP goes bare to a server whose first token shows that it does not know SPNEGO.
pub(crate) fn wrapping_for(hint: &[u8]) -> Wrapping {
    if hint.is_empty() || hint.starts_with(b"NTLMSSP") { Wrapping::Bare } else { Wrapping::Spnego }
}

pub(crate) fn cannot_encrypt(dialect: Dialect) -> Error {
    Error::refused(Refusal::Unencrypted, format_args!("the server cannot encrypt in the dialect {dialect}"))
}

/// A server that insists on encryption has no status for that, and denies access.
pub(crate) fn explain_denial(error: Error, kind: ErrorKind, can_encrypt: bool) -> Error {
    if error.is(semba_nt::NtStatus::ACCESS_DENIED) && !can_encrypt {
        let cause = "access is denied; the server may require encryption, which needs SMB 3.0 or later and a user's password";
        return error.meaning(kind, cause);
    }
    error
}

pub(crate) fn no_password() -> Error {
    Error::new(ErrorKind::LoginFailed, "the server wants a password, and none was given")
}
