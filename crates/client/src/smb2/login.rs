//! The login of a connection, which goes one message at a time before it joins the session's task.

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use semba_auth::{SessionKey, Wrapping};
use semba_nt::NtStatus;
use semba_wire::smb2::{
    Body, Capabilities, Cipher, Header, HeaderFlags, Role, SessionFlags, SessionId, SessionKeys,
    SessionSetupFlags, SessionSetupRequest, SessionSetupResponse, Tampered,
};

use super::channel::{CREDIT_GOAL, Channel, Identity, Keys};
use super::negotiate::{Negotiated, Offer, PLAIN, Terms, security_mode};
use super::request::{Guard, Incoming, Outgoing};
use super::session::Connection;
use crate::backend::Session;
use crate::error::{Cause, OrError};
use crate::login::{self, Login, Proof};
use crate::url::Host;
use crate::{Credentials, Dialect, Error, ErrorKind, Options, Result, net};

/// How a session came about, so that it can be done again.
#[derive(Clone)]
pub(super) struct Origin {
    pub(super) host: Host,
    pub(super) options: Options,
    pub(super) credentials: Credentials,
    pub(super) proof: Proof,
    pub(super) wrapping: Wrapping,
    pub(super) terms: Terms,
}

pub(super) enum Purpose {
    First,
    /// A new session in the place of one that has lost its connections.
    Resume(Arc<Identity>),
    /// A further channel for a session.
    Bind(Arc<Identity>),
}

impl Origin {
    pub(super) fn login<'a>(&'a self, options: &'a Options) -> Login<'a> {
        Login { host: &self.host, options, credentials: &self.credentials, proof: self.proof }
    }

    /// Another connection to the server, at this address or by its name. Requests that were built for the
    /// first one must fit it, and be no worse protected.
    pub(super) async fn connect(
        self: Arc<Self>,
        address: Option<IpAddr>,
        purpose: Purpose,
    ) -> Result<Channel> {
        let options =
            address.into_iter().fold(self.options.clone(), |it, to| it.resolve(&self.host.name, to));
        let offer = Offer::by(self.terms.offered.guid, &self.host, &options)?;
        let (transport, reply) = net::dial(&self.host, &options, offer.frame()).await?;
        let server = offer.accept(transport, &reply)?;
        if server.terms != self.terms {
            return Err(Error::new(ErrorKind::Unreachable, "the server is no longer the one that it was"));
        }
        server.authenticate(&self.login(&options), purpose).await
    }
}

pub(super) fn setup_request<'a>(
    options: &Options,
    token: &'a [u8],
    previous: SessionId,
) -> SessionSetupRequest<'a> {
    SessionSetupRequest {
        flags: SessionSetupFlags::empty(),
        security_mode: security_mode(options),
        capabilities: Capabilities::DFS,
        token,
        previous_session: previous,
    }
}

impl Negotiated {
    pub(crate) async fn login(self, login: &Login<'_>) -> Result<Arc<dyn Session>> {
        let origin = Origin {
            host: login.host.clone(),
            options: login.options.clone(),
            credentials: login.credentials.clone(),
            proof: login.proof,
            wrapping: self.wrapping,
            terms: self.terms.clone(),
        };
        Ok(Arc::new(Connection::start(origin, self.authenticate(login, Purpose::First).await?)))
    }

    /// [MS-SMB2] 3.2.4.2.3, 3.2.5.3.1 and 3.2.5.3.3.
    async fn authenticate(mut self, login: &Login<'_>, purpose: Purpose) -> Result<Channel> {
        let (options, suite) = (login.options, self.terms.suite);
        if options.encrypt && suite.cipher == Cipher::NONE {
            return Err(login::cannot_encrypt(suite.dialect));
        }
        let explain =
            |error| login::explain_denial(error, ErrorKind::LoginFailed, suite.cipher != Cipher::NONE);
        let mut tokens = login.tokens(self.wrapping).await?;
        let mut verdict = self.setup(options, &purpose, SessionId::NONE, tokens.first()).await?;
        let id = verdict.header.session;
        while verdict.header.status == NtStatus::MORE_PROCESSING_REQUIRED {
            self.preauth.update(&verdict.message);
            let token = tokens.next(SessionSetupResponse::decode(&verdict.message).or_error()?.token)?;
            verdict = self.setup(options, &purpose, id, &token).await?;
        }
        let response: SessionSetupResponse<'_> = verdict.body().map_err(explain)?;

        let made_guest = response.flags.intersects(SessionFlags::GUEST | SessionFlags::ANONYMOUS);
        let key = if made_guest { None } else { tokens.finish(response.token)? };
        let derive = |key: &[u8], role| SessionKeys::derive(role, suite, key, &self.preauth).or_error();
        let keys = match key.as_ref().map(SessionKey::as_bytes) {
            Some(key) => Some(Keys { own: derive(key, Role::Client)?, servers: derive(key, Role::Server)? }),
            None if matches!(purpose, Purpose::Bind(_)) => return Err(Tampered.into_error()),
            None => login.accept_guest().map(|()| None)?,
        };
        if let Some(keys) = &keys {
            if verdict.header.flags.contains(HeaderFlags::SIGNED) {
                keys.own.signer.verify(&mut verdict.message.to_vec()).or_error()?;
            } else if suite.dialect >= Dialect::Smb311 || matches!(purpose, Purpose::Bind(_)) {
                return Err(Tampered.into_error());
            }
        }
        let guard = if keys.is_some() { self.guard(options, response.flags)? } else { Guard::Plain };
        let (identity, own_keys) = match purpose {
            Purpose::Bind(identity) => (identity, keys.map(|keys| keys.own)),
            Purpose::Resume(old) if (old.guard, old.keys.is_some()) != (guard, keys.is_some()) => {
                return Err(Error::new(ErrorKind::Unreachable, "the server has changed its terms"));
            }
            Purpose::First | Purpose::Resume(_) => {
                let multi_credit = self.terms.has(Capabilities::LARGE_MTU);
                (Arc::new(Identity { id, keys, guard, multi_credit }), None)
            }
        };
        Ok(Channel::new(self.transport, identity, own_keys, self.balance))
    }

    fn guard(&self, options: &Options, flags: SessionFlags) -> Result<Guard> {
        if options.encrypt || flags.contains(SessionFlags::ENCRYPT_DATA) {
            let suite = self.terms.suite;
            return if suite.cipher == Cipher::NONE {
                Err(login::cannot_encrypt(suite.dialect))
            } else {
                Ok(Guard::Encrypted)
            };
        }
        Ok(if options.requires_signing() || self.terms.requires_signing() {
            Guard::Signed
        } else {
            Guard::Plain
        })
    }

    async fn setup(
        &mut self,
        options: &Options,
        purpose: &Purpose,
        session: SessionId,
        token: &[u8],
    ) -> Result<Incoming> {
        let first = setup_request(options, token, SessionId::NONE);
        let (body, session, keys) = match purpose {
            Purpose::First => (first, session, None),
            Purpose::Resume(old) => (setup_request(options, token, old.id), session, None),
            Purpose::Bind(to) => {
                (SessionSetupRequest { flags: SessionSetupFlags::BINDING, ..first }, to.id, to.keys.as_ref())
            }
        };
        let mut request = Outgoing::new(PLAIN, &body)?;
        let message_id =
            self.balance.spend(1).ok_or_else(|| Error::protocol("it granted no credit for the login"))?;
        // Servers grant freely only with the last reply, which in Kerberos is the first.
        let credits = CREDIT_GOAL;
        let credit_charge = self.terms.has(Capabilities::LARGE_MTU).into();
        request.header = Header { credit_charge, credits, message_id, session, ..request.header };
        let message = request.stamp();
        keys.map_or(Ok(()), |keys| keys.own.signer.sign(message)).or_error()?;
        self.preauth.update(message);
        let mut message = self.transport.exchange(&request.frame).await?;
        let mut header = Header::decode(&message).or_error()?;
        if header.is_interim() {
            self.balance.receive(header.credits);
            message = self.transport.receive().await?;
            header = Header::decode(&message).or_error()?;
        }
        if (header.command, header.message_id) != (request.header.command, message_id) {
            return Err(Error::protocol("a reply that matches no request"));
        }
        self.balance.receive(header.credits);
        Ok(Incoming { header, message: Bytes::from_owner(message) })
    }
}
