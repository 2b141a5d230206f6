//! Logging in, which goes one message at a time before the connection's task starts.

use std::ops::Range;
use std::sync::Arc;

use semba_auth::{Challenge, Wrapping};
use semba_nt::WideString;
use semba_wire::smb1::{Command, Credentials, Flags2, SecurityMode, Sequence, Signer};
use zeroize::Zeroizing;

use super::negotiate::{Method, Terms};
use super::renewal::Renewer;
use super::request::{Incoming, Outgoing};
use super::session::{Connection, Standing};
use super::setup::Leg;
use crate::backend::Session;
use crate::error::OrError;
use crate::login::{self, Login, Proof, Tokens};
use crate::net::Transport;
use crate::{Dialect, Error, LoginKind, Offering, Options, PasswordForm, Refusal, Result, entropy};

pub(super) const FORMS_IN_TOKENS: &[PasswordForm] = &[PasswordForm::NtlmV2, PasswordForm::NtlmV1];

/// Where a header has its signature, and what stands there while signing is off, [MS-CIFS] 3.1.4.1.
const SIGNATURE: Range<usize> = 14..22;
const NO_SIGNATURES: [&[u8]; 2] = [&[0; 8], b"BSRSPYL "];

impl Terms {
    /// The forms that a password can take, strongest first.
    fn forms(&self) -> &'static [PasswordForm] {
        match self.method {
            Method::Tokens(_) => FORMS_IN_TOKENS,
            Method::Challenge(_) if self.dialect == Dialect::Nt1 => {
                &[PasswordForm::NtlmV2, PasswordForm::NtlmV1, PasswordForm::Lm]
            }
            Method::Challenge(_) => &[PasswordForm::Lm],
            Method::Plaintext => &[PasswordForm::Plaintext],
        }
    }

    /// The proof for a message that has only one field for it.
    fn single_field(&self, login: &Login<'_>) -> Result<Zeroizing<Vec<u8>>> {
        let (Proof::Password(form), Some(identity)) = (login.proof, login.identity()) else {
            return Ok(vec![0].into());
        };
        if let Method::Challenge(challenge) = self.method {
            if form == PasswordForm::Lm && identity.secrets.lm.is_none() && self.dialect < Dialect::Nt1 {
                return Err(Error::invalid(
                    "this dialect takes only passwords of up to 14 characters from the code page",
                ));
            }
            return Ok(identity.password_fields(challenge, &entropy::for_login()?).oem.into());
        }
        let password = Zeroizing::new(WideString::from(login.credentials.password().unwrap_or_default()).0);
        let bytes = self.code_page.encode(&password).map(Zeroizing::new);
        let bytes = bytes.ok_or_else(|| {
            Error::invalid(format_args!("the password has characters outside code page {}", self.code_page))
        })?;
        Ok([&bytes[..], &[0]].concat().into())
    }
}

/// A connection that waits for a login.
pub(crate) struct Negotiated {
    pub(super) transport: Transport,
    pub(super) terms: Terms,
    pub(super) mode: SecurityMode,
    /// With the extensions the login began in the first message, to which this is the reply.
    pub(super) begun: Option<(Tokens, Incoming)>,
}

impl Negotiated {
    pub(crate) fn offering(&self) -> Offering {
        Offering {
            dialect: self.terms.dialect,
            signing: self.can_sign().then_some("MD5"),
            requires_signing: self.mode.contains(SecurityMode::SIGNING_REQUIRED),
            cipher: None,
            login: match self.terms.method {
                Method::Tokens(_) => LoginKind::Tokens,
                Method::Challenge(_) => LoginKind::Challenge,
                Method::Plaintext => LoginKind::Plaintext,
            },
            share_level: self.is_share_level(),
        }
    }

    /// The forms that a user's password can take. A server with passwords for shares has none.
    pub(crate) fn password_forms(&self) -> &'static [PasswordForm] {
        if self.is_share_level() { &[] } else { self.terms.forms() }
    }

    fn is_share_level(&self) -> bool {
        !self.mode.contains(SecurityMode::USER_LEVEL)
    }

    fn can_sign(&self) -> bool {
        self.mode.intersects(SecurityMode::SIGNING_ENABLED | SecurityMode::SIGNING_REQUIRED)
            && !self.is_share_level()
            && !matches!(self.terms.method, Method::Plaintext)
    }

    /// The refusals that come before any password is sent.
    fn check(&self, options: &Options) -> Result<()> {
        if options.encrypt {
            Err(login::cannot_encrypt(self.terms.dialect))
        } else if !options.requires_signing() || self.can_sign() {
            Ok(())
        } else if self.is_share_level() {
            Err(Error::refused(
                Refusal::ShareLevel,
                "the server has passwords for shares instead of users, so it cannot sign",
            ))
        } else {
            Err(Error::refused(Refusal::Unsigned, "the server cannot sign"))
        }
    }

    pub(crate) async fn login(mut self, login: &Login<'_>) -> Result<Arc<dyn Session>> {
        self.check(login.options)?;
        let server = &login.host.name;
        if self.is_share_level() {
            let passwords = self.share_passwords(login)?;
            if self.terms.dialect >= Dialect::Lanman1 {
                // It only names the user, and a server of this kind may not know the command.
                self.send_fields(login, &[], &[]).await?;
            }
            let guest = passwords.is_empty();
            let standing = Standing { signer: None, renewer: None, guest, share_passwords: passwords };
            return Ok(Arc::new(Connection::start(self.transport, self.terms, standing, server)));
        }
        let signs = self.can_sign()
            && (login.options.requires_signing() || self.mode.contains(SecurityMode::SIGNING_REQUIRED));
        self.terms.header.flags2.set(Flags2::SIGNED | Flags2::SIGNING_REQUIRED, signs);
        let (reply, signer) = match self.terms.method {
            Method::Tokens(wrapping) => self.exchange_tokens(login, wrapping).await?,
            Method::Challenge(challenge) if self.terms.dialect == Dialect::Nt1 => {
                self.answer_challenge(login, challenge).await?
            }
            _ => (self.send_fields(login, &self.terms.single_field(login)?, &[]).await?, None),
        };
        let guest = is_guest(&reply)? || login.proof == Proof::Anonymous;
        if guest || matches!(login.proof, Proof::Guest) {
            login.accept_guest()?;
        }
        let signer = signer.filter(|_| signs && !guest);
        if let Some(signer) = &signer {
            if NO_SIGNATURES.iter().any(|blank| reply.message.get(SIGNATURE) == Some(*blank)) {
                return Err(Error::refused(
                    Refusal::Unsigned,
                    "the server offered to sign, and then did not sign the login",
                ));
            }
            signer.verify(&reply.message, Sequence(1)).or_error()?;
        }
        self.terms.header.flags2 -= Flags2::SIGNED | Flags2::SIGNING_REQUIRED;
        let renewer = Renewer::new(login, &self.terms, guest);
        let standing = Standing { signer, renewer, guest, share_passwords: Vec::new() };
        let connection = Connection::start(self.transport, self.terms, standing, server);
        // A login of one leg has had no message to chain this to.
        if reply.header.command == Command::SESSION_REQUEST_ANDX {
            connection.ask(&connection.0.terms.introduction()).await?.succeeded()?;
        }
        Ok(Arc::new(connection))
    }

    /// What each tree connect is to try. An empty password has no weak form to refuse.
    fn share_passwords(&self, login: &Login<'_>) -> Result<Vec<Zeroizing<Vec<u8>>>> {
        if login.credentials.password().is_none_or(str::is_empty) {
            return Ok(Vec::new());
        }
        if matches!(self.terms.method, Method::Tokens(_)) {
            return Err(Error::protocol("it has passwords for shares, and gave no challenge for them"));
        }
        let forms = login::allowed_forms(login.options, self.terms.forms())?;
        forms
            .into_iter()
            .map(|form| self.terms.single_field(&Login { proof: Proof::Password(form), ..*login }))
            .collect()
    }

    async fn exchange_tokens(
        &mut self,
        login: &Login<'_>,
        wrapping: Wrapping,
    ) -> Result<(Incoming, Option<Signer>)> {
        let (mut tokens, mut reply) = if let Some(begun) = self.begun.take() {
            begun
        } else {
            let tokens = login.tokens(wrapping).await?;
            let request = self.terms.carry_token(tokens.first())?;
            (tokens, self.exchange(&request).await?)
        };
        loop {
            let request = match reply.leg()? {
                Leg::Continue(token) if reply.header.command == Command::SESSION_REQUEST_ANDX => {
                    self.terms.introduce_with_token(&tokens.next(token)?)?
                }
                Leg::Continue(token) => self.terms.carry_token(&tokens.next(token)?)?,
                Leg::Done { token, is_guest } => {
                    let key = if is_guest { None } else { tokens.finish(token)? };
                    return Ok((reply, key.map(|key| Signer::new(key.as_bytes(), &[]))));
                }
            };
            reply = self.exchange(&request).await?;
        }
    }

    async fn answer_challenge(
        &mut self,
        login: &Login<'_>,
        challenge: Challenge,
    ) -> Result<(Incoming, Option<Signer>)> {
        let Some(identity) = login.identity().filter(|_| login.proof != Proof::Guest) else {
            return Ok((self.send_fields(login, &[], &[]).await?, None));
        };
        let fields = identity.password_fields(challenge, &entropy::for_login()?);
        let reply = self.send_fields(login, &fields.oem, &fields.unicode).await?;
        Ok((reply, Some(Signer::new(fields.session_key.as_bytes(), &fields.unicode))))
    }

    /// The login without extended security, [MS-CIFS] 2.2.4.53.1.
    async fn send_fields(
        &mut self,
        login: &Login<'_>,
        oem_password: &[u8],
        unicode_password: &[u8],
    ) -> Result<Incoming> {
        let user = login.identity().map_or_else(|| login.credentials.user().into(), |identity| identity.user);
        let domain = login.credentials.domain().into();
        let request = self.terms.session_setup(if self.terms.dialect == Dialect::Nt1 {
            Credentials::Nt { oem_password, unicode_password, user, domain }
        } else {
            Credentials::Lanman { password: oem_password, user, domain }
        })?;
        self.exchange(&request).await
    }

    async fn exchange(&mut self, request: &Outgoing) -> Result<Incoming> {
        let reply = Incoming::new(self.transport.exchange(&request.frame).await?, self.terms.code_page)?;
        self.terms.header.uid = reply.header.uid;
        Ok(reply)
    }
}

/// Fails if the login did.
fn is_guest(verdict: &Incoming) -> Result<bool> {
    verdict.succeeded()?;
    Ok(matches!(verdict.leg()?, Leg::Done { is_guest: true, .. }))
}
