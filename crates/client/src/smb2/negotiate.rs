//! Agreeing on a dialect and on algorithms, [MS-SMB2] 3.2.4.2.2 and 3.2.5.2.

use semba_auth::Wrapping;
use semba_nt::NtStatus;
use semba_wire::frame;
use semba_wire::smb2::credits::Balance;
use semba_wire::smb2::{
    Body, Capabilities, Cipher, Guid, HashAlgorithm, Header, MessageId, NegotiateContexts, NegotiateRequest,
    NegotiateResponse, PreauthHash, PreauthIntegrity, Revision, SecurityMode, SigningAlgorithm, Suite,
    ValidateNegotiateRequest, ValidateNegotiateResponse,
};

use super::channel::Identity;
use super::request::{Address, Guard, Outgoing};
use crate::error::{Cause, OrError};
use crate::net::Transport;
use crate::url::Host;
use crate::{Dialect, Error, Offering, Options, Result, entropy, login};

pub(super) const PLAIN: Address = Address { tree: None, guard: Guard::Plain };

/// A NEGOTIATE that waits for its answer.
pub(crate) struct Offer<'a> {
    options: &'a Options,
    request: NegotiateRequest,
    outgoing: Outgoing,
}

impl<'a> Offer<'a> {
    pub(crate) fn new(host: &Host, options: &'a Options) -> Result<Self> {
        Self::by(entropy::random()?, host, options)
    }

    /// The server knows the leases and the channels of a client by its id.
    pub(super) fn by(client_guid: Guid, host: &Host, options: &'a Options) -> Result<Self> {
        let allowed = options.dialects();
        let dialects =
            Dialect::ALL.iter().filter(|dialect| allowed.contains(dialect)).copied().filter_map(Revision::of);
        let mut request = NegotiateRequest {
            security_mode: security_mode(options),
            capabilities: Capabilities::empty(),
            client_guid,
            dialects: dialects.collect(),
            contexts: NegotiateContexts::default(),
        };
        if *allowed.end() >= Dialect::Smb300 {
            request.capabilities = Capabilities::DFS
                | Capabilities::LEASING
                | Capabilities::LARGE_MTU
                | Capabilities::ENCRYPTION;
            request.capabilities.set(Capabilities::MULTI_CHANNEL, options.channels > 1);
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

pub(super) fn security_mode(options: &Options) -> SecurityMode {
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
#[derive(Clone, PartialEq, Eq)]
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

    /// [MS-SMB2] 3.2.4.1.1.
    pub(super) fn guard_for_tree_connect(&self, identity: &Identity) -> Guard {
        let must_sign = self.suite.dialect >= Dialect::Smb311 && identity.keys.is_some();
        identity.guard.max(if must_sign { Guard::Signed } else { Guard::Plain })
    }

    pub(super) fn requires_signing(&self) -> bool {
        self.answered.security_mode.contains(SecurityMode::SIGNING_REQUIRED)
    }
}

/// A connection that waits for a login.
pub(crate) struct Negotiated {
    pub(super) transport: Transport,
    pub(super) terms: Terms,
    pub(super) preauth: PreauthHash,
    pub(super) balance: Balance,
    pub(super) wrapping: Wrapping,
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
}
