//! Negotiation and login, which go one message at a time before the connection's task starts.

use std::sync::Arc;

use bytes::Bytes;
use semba_auth::Wrapping;
use semba_nt::NtStatus;
use semba_wire::frame;
use semba_wire::smb2::credits::Balance;
use semba_wire::smb2::{
    Body, Capabilities, Cipher, HashAlgorithm, Header, HeaderFlags, MessageId, NegotiateContexts,
    NegotiateRequest, NegotiateResponse, PreauthHash, PreauthIntegrity, Revision, Role, SecurityMode,
    SessionFlags, SessionId, SessionKeys, SessionSetupFlags, SessionSetupRequest, SessionSetupResponse,
    SigningAlgorithm, Suite, Tampered, TreeId, ValidateNegotiateRequest, ValidateNegotiateResponse,
};

use super::machine::{CREDIT_GOAL, Established};
use super::request::{Address, Guard, Incoming, Outgoing};
use super::session::Connection;
use crate::backend::Session;
use crate::error::{Cause, OrError};
use crate::login::{self, Login};
use crate::net::Transport;
use crate::url::Host;
use crate::{Dialect, Error, ErrorKind, Offering, Options, Result, entropy};

const PLAIN: Address = Address { tree: TreeId::NONE, guard: Guard::Plain };

/// A NEGOTIATE that waits for its answer.
pub(crate) struct Offer<'a> {
    options: &'a Options,
    request: NegotiateRequest,
    outgoing: Outgoing,
}

impl<'a> Offer<'a> {
    pub(crate) fn new(host: &Host, options: &'a Options) -> Result<Self> {
        let allowed = options.dialects();
        let dialects =
            Dialect::ALL.iter().filter(|dialect| allowed.contains(dialect)).copied().filter_map(Revision::of);
        let mut request = NegotiateRequest {
            security_mode: security_mode(options),
            capabilities: Capabilities::empty(),
            client_guid: entropy::random()?,
            dialects: dialects.collect(),
            contexts: NegotiateContexts::default(),
        };
        if *allowed.end() >= Dialect::Smb300 {
            request.capabilities = Capabilities::DFS
                | Capabilities::LEASING
                | Capabilities::LARGE_MTU
                | Capabilities::ENCRYPTION;
        }
        if *allowed.end() >= Dialect::Smb311 {
            let salt = entropy::random::<32>()?.to_vec();
            request.contexts = NegotiateContexts {
                preauth: Some(PreauthIntegrity { algorithms: vec![HashAlgorithm::SHA_512], salt }),
                ciphers: Some(Cipher::PREFERRED.to_vec()),
                signing: Some(SigningAlgorithm::PREFERRED.to_vec()),
                net_name: Some(host.name.as_str().into()),
                posix: false,
            };
        }
        Ok(Self { options, outgoing: Outgoing::new(PLAIN, &request)?, request })
    }

    pub(crate) fn frame(&self) -> &[u8] {
        &self.outgoing.frame
    }

    /// Goes on from the SMB2 answer to an SMB1 NEGOTIATE, [MS-SMB2] 3.2.5.2.
    pub(crate) async fn after_smb1(mut self, mut transport: Transport, reply: &[u8]) -> Result<Negotiated> {
        if NegotiateResponse::decode(reply).is_ok_and(|response| response.dialect == Revision::WILDCARD) {
            self.outgoing.header.message_id = MessageId(1);
            self.outgoing.stamp();
            let reply = transport.exchange(self.frame()).await?;
            return self.accept(transport, &reply);
        }
        self.request.dialects = vec![Revision::SMB_202];
        self.accept(transport, reply)
    }

    pub(crate) fn accept(self, transport: Transport, reply: &[u8]) -> Result<Negotiated> {
        let header = Header::decode(reply).or_error()?;
        if header.status != NtStatus::SUCCESS {
            let refusal = login::no_common_dialect(self.options, "turned down");
            return Err(header.status.into_error().meaning(refusal.kind(), refusal));
        }
        let response = NegotiateResponse::decode(reply).or_error()?;
        let dialect =
            response.dialect.dialect().filter(|_| self.request.dialects.contains(&response.dialect));
        let dialect =
            dialect.ok_or_else(|| login::no_common_dialect(self.options, "chose something other than"))?;
        let mut preauth = PreauthHash::default();
        preauth.update(&self.frame()[frame::HEADER_SIZE..]);
        preauth.update(reply);
        // Every id up to this request's is used.
        let mut balance = Balance::default();
        balance.receive(self.outgoing.header.message_id.0.try_into().unwrap_or_default());
        while balance.spend(1).is_some() {}
        balance.receive(header.credits);

        let NegotiateRequest { capabilities, client_guid, security_mode, dialects, .. } = self.request;
        let terms = Terms {
            suite: suite(dialect, &response)?,
            max_read: response.max_read_size as usize,
            max_write: response.max_write_size as usize,
            max_transact: response.max_transact_size as usize,
            offered: ValidateNegotiateRequest { capabilities, guid: client_guid, security_mode, dialects },
            answered: ValidateNegotiateResponse {
                capabilities: response.capabilities,
                guid: response.server_guid,
                security_mode: response.security_mode,
                dialect: response.dialect,
            },
        };
        if terms.max_read.min(terms.max_write).min(terms.max_transact) == 0 {
            return Err(Error::protocol("it allows no bytes in a read or a write"));
        }
        Ok(Negotiated { transport, terms, preauth, balance, wrapping: login::wrapping_for(response.token) })
    }
}

fn security_mode(options: &Options) -> SecurityMode {
    let mut mode = SecurityMode::SIGNING_ENABLED;
    mode.set(SecurityMode::SIGNING_REQUIRED, options.requires_signing());
    mode
}

fn suite(dialect: Dialect, response: &NegotiateResponse<'_>) -> Result<Suite> {
    fn chosen<T: Copy + PartialEq>(list: Option<&[T]>, offered: &[T], default: T) -> Result<T> {
        match list {
            None => Ok(default),
            Some(&[choice]) if choice == default || offered.contains(&choice) => Ok(choice),
            Some(_) => Err(Error::protocol("it chose an algorithm that was not offered")),
        }
    }
    let signing = SigningAlgorithm::default_for(dialect);
    if dialect < Dialect::Smb311 {
        let encrypts = dialect >= Dialect::Smb300 && response.capabilities.contains(Capabilities::ENCRYPTION);
        return Ok(Suite {
            dialect,
            signing,
            cipher: if encrypts { Cipher::AES_128_CCM } else { Cipher::NONE },
        });
    }
    let contexts = &response.contexts;
    if contexts.preauth.as_ref().is_none_or(|preauth| preauth.algorithms != [HashAlgorithm::SHA_512]) {
        return Err(Error::protocol("it chose no hash for pre-authentication integrity"));
    }
    Ok(Suite {
        dialect,
        signing: chosen(contexts.signing.as_deref(), &SigningAlgorithm::PREFERRED, signing)?,
        cipher: chosen(contexts.ciphers.as_deref(), &Cipher::PREFERRED, Cipher::NONE)?,
    })
}

/// What the two sides agreed on.
pub(super) struct Terms {
    pub(super) suite: Suite,
    pub(super) max_read: usize,
    pub(super) max_write: usize,
    pub(super) max_transact: usize,
    pub(super) offered: ValidateNegotiateRequest,
    pub(super) answered: ValidateNegotiateResponse,
}

impl Terms {
    /// Whether the server has a capability that came with SMB 2.1.
    pub(super) fn has(&self, capability: Capabilities) -> bool {
        self.suite.dialect >= Dialect::Smb210 && self.answered.capabilities.contains(capability)
    }

    fn requires_signing(&self) -> bool {
        self.answered.security_mode.contains(SecurityMode::SIGNING_REQUIRED)
    }
}

/// A connection that waits for a login.
pub(crate) struct Negotiated {
    transport: Transport,
    terms: Terms,
    preauth: PreauthHash,
    balance: Balance,
    wrapping: Wrapping,
}

impl Negotiated {
    pub(crate) fn offering(&self) -> Offering {
        let Suite { dialect, signing, cipher } = self.terms.suite;
        Offering {
            dialect,
            signing: signing.name(),
            requires_signing: self.terms.requires_signing(),
            cipher: cipher.name().filter(|_| cipher != Cipher::NONE),
            login: crate::LoginKind::Tokens,
            share_level: false,
        }
    }

    /// [MS-SMB2] 3.2.4.2.3 and 3.2.5.3.1.
    pub(crate) async fn login(mut self, login: &Login<'_>) -> Result<Arc<dyn Session>> {
        let (options, suite) = (login.options, self.terms.suite);
        if options.encrypt && suite.cipher == Cipher::NONE {
            return Err(login::cannot_encrypt(suite.dialect));
        }
        let explain =
            |error| login::explain_denial(error, ErrorKind::LoginFailed, suite.cipher != Cipher::NONE);
        let mut tokens = login.tokens(self.wrapping).await?;
        let mut verdict = self.setup(options, SessionId::NONE, tokens.first()).await?;
        let session = verdict.header.session;
        while verdict.header.status == NtStatus::MORE_PROCESSING_REQUIRED {
            self.preauth.update(&verdict.message);
            let token = tokens.next(SessionSetupResponse::decode(&verdict.message).or_error()?.token)?;
            verdict = self.setup(options, session, &token).await?;
        }
        let response: SessionSetupResponse<'_> = verdict.body().map_err(explain)?;

        let made_guest = response.flags.intersects(SessionFlags::GUEST | SessionFlags::ANONYMOUS);
        let key = if made_guest { None } else { tokens.finish(response.token)? };
        let keys = key
            .map(|key| SessionKeys::derive(Role::Client, suite, key.as_bytes(), &self.preauth))
            .transpose()
            .or_error()?;
        let guard = match &keys {
            None => login.accept_guest().map(|()| Guard::Plain)?,
            Some(keys) => {
                if verdict.header.flags.contains(HeaderFlags::SIGNED) {
                    keys.signer.verify(&mut verdict.message.to_vec()).or_error()?;
                } else if suite.dialect >= Dialect::Smb311 {
                    return Err(Tampered.into_error());
                }
                self.guard(options, response.flags)?
            }
        };
        let Self { transport, terms, balance, .. } = self;
        let state =
            Established { session, keys, guard, multi_credit: terms.has(Capabilities::LARGE_MTU), balance };
        Ok(Arc::new(Connection::start(transport, terms, state, &login.host.name)))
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

    async fn setup(&mut self, options: &Options, session: SessionId, token: &[u8]) -> Result<Incoming> {
        let body = SessionSetupRequest {
            flags: SessionSetupFlags::empty(),
            security_mode: security_mode(options),
            capabilities: Capabilities::DFS,
            token,
            previous_session: SessionId::NONE,
        };
        let mut request = Outgoing::new(PLAIN, &body)?;
        let message_id =
            self.balance.spend(1).ok_or_else(|| Error::protocol("it granted no credit for the login"))?;
        // Servers grant freely only with the last reply, which in Kerberos is the first.
        let credits = CREDIT_GOAL;
        let credit_charge = self.terms.has(Capabilities::LARGE_MTU).into();
        request.header = Header { credit_charge, credits, message_id, session, ..request.header };
        self.preauth.update(request.stamp());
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
