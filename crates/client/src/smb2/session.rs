//! A session, and connecting to its shares.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use semba_nt::NtStatus;
use semba_nt::codec::Writer;
use semba_nt::info::Info;
use semba_wire::smb2::credits::BYTES_PER_CREDIT;
use semba_wire::smb2::{
    Capabilities, Cipher, ControlCode, FileId, IoctlResponse, Request, Revision, ShareCapabilities,
    ShareFlags, ShareType, TreeConnectRequest, TreeConnectResponse, ValidateNegotiateResponse,
};
use tokio::sync::{mpsc, oneshot};

use super::channel::Channel;
use super::driver::{Driver, Renewal};
use super::handle::control_request;
use super::ledger::TreeKey;
use super::login::Origin;
use super::negotiate::Terms;
use super::recovery::TIMEOUTS_TO_RECOVER;
use super::request::{Address, Guard, Outgoing, Smb2, Subject};
use super::tree::Tree;
use crate::backend::{self, Session};
use crate::error::OrError;
use crate::net::{Call, LARGEST_PAYLOAD, Link, Patience};
use crate::{Credentials, Dialect, Error, ErrorKind, Result, login};

#[derive(Clone)]
pub(super) struct Connection(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub(super) link: Link<Smb2>,
    renewals: mpsc::UnboundedSender<Renewal>,
    pub(super) terms: Terms,
    pub(super) guest: bool,
    /// How long the server is asked to keep a durable open: until a loss is noticed, and then made good.
    pub(super) durability: Duration,
    guard: Guard,
    tree_connect_guard: Guard,
    server: String,
    last_key: AtomicU64,
}

impl Connection {
    pub(super) fn start(origin: Origin, channel: Channel) -> Self {
        let (mut terms, identity) = (origin.terms.clone(), &channel.identity);
        // A quarter of the credits, so that several requests are in flight even if no more are granted.
        let credits = if identity.multi_credit { (channel.credits() / 4).max(1) } else { 1 };
        let affordable = (credits as usize).saturating_mul(BYTES_PER_CREDIT).min(LARGEST_PAYLOAD);
        for size in [&mut terms.max_read, &mut terms.max_write, &mut terms.max_transact] {
            *size = affordable.min(*size);
        }
        let ((link, orders), (renewals, requests)) = (Link::new(), mpsc::unbounded_channel());
        let shared = Shared {
            link,
            renewals,
            guest: identity.keys.is_none(),
            durability: origin.options.timeout * (TIMEOUTS_TO_RECOVER + 2),
            guard: identity.guard,
            tree_connect_guard: terms.guard_for_tree_connect(identity),
            terms,
            server: origin.host.name.clone(),
            last_key: AtomicU64::new(0),
        };
        tokio::spawn(Driver::new(origin, channel, orders, requests).run());
        Self(Arc::new(shared))
    }

    /// For a tree or an open.
    pub(super) fn new_key(&self) -> u64 {
        self.0.last_key.fetch_add(1, Ordering::Relaxed)
    }

    pub(super) fn submit<'a>(
        &self,
        address: Address,
        request: &impl Request<'a>,
        patience: Patience,
    ) -> Call<Smb2> {
        self.0.link.submit(Outgoing::new(address, request), patience)
    }

    /// Before 3.1.1 nothing protects the negotiation, so it is repeated under a signature.
    /// [MS-SMB2] 3.2.5.5 and 3.2.5.14.12.
    async fn validate_negotiation(&self, address: Address) -> Result<()> {
        let Terms { suite, offered, answered, .. } = &self.0.terms;
        let offered_smb3 = offered.dialects.iter().any(|revision| *revision >= Revision::SMB_300);
        let before_smb3 = suite.dialect < Dialect::Smb300;
        // An old server that need not sign may be unable to.
        if self.0.guest
            || suite.dialect >= Dialect::Smb311
            || !offered_smb3
            || (before_smb3 && address.guard == Guard::Plain)
        {
            return Ok(());
        }
        let input = Writer::collect(|writer| offered.write(writer)).or_error()?;
        let request = control_request(ControlCode::VALIDATE_NEGOTIATE_INFO, FileId::NONE, &input, 24);
        let address = Address { guard: address.guard.max(Guard::Signed), ..address };
        let tampered = |cause| {
            Error::new(
                ErrorKind::Tampered,
                format_args!("the negotiation may have been changed on its way: {cause}"),
            )
        };
        let reply =
            self.submit(address, &request, Patience::Prompt).await.map_err(|error| match error.kind() {
                // A server that sees a difference hangs up.
                ErrorKind::Disconnected => tampered("the server hung up when asked to confirm it"),
                _ => error,
            })?;
        match reply.header.status {
            NtStatus::SUCCESS => {
                let output = reply.body::<IoctlResponse<'_>>()?.output;
                let same = ValidateNegotiateResponse::decode(output).or_error()? == *answered;
                if same { Ok(()) } else { Err(tampered("the server remembers it differently")) }
            }
            // Signed, so it is the server itself that does not know the question.
            NtStatus::NOT_SUPPORTED | NtStatus::INVALID_DEVICE_REQUEST | NtStatus::FILE_CLOSED => Ok(()),
            _ => Err(tampered("the server would not confirm it")),
        }
    }
}

#[async_trait]
impl Session for Connection {
    fn is_alive(&self) -> bool {
        self.0.link.is_alive()
    }

    fn knows_dfs(&self) -> bool {
        self.0.terms.answered.capabilities.contains(Capabilities::DFS)
    }

    async fn renew(&self, credentials: Option<Credentials>) -> Result<()> {
        let (done, outcome) = oneshot::channel();
        _ = self.0.renewals.send((credentials, done));
        outcome.await.map_err(|_| Error::lost("the session has ended"))?
    }

    async fn connect_tree(&self, share: &str) -> Result<Arc<dyn backend::Tree>> {
        let Shared { terms, guest, guard, server, .. } = &*self.0;
        let suite = terms.suite;
        let can_encrypt = suite.cipher != Cipher::NONE && !guest;
        let (key, path) = (TreeKey(self.new_key()), format!(r"\\{server}\{share}"));
        let address = Address { tree: None, guard: self.0.tree_connect_guard };
        let request = Outgoing::new(address, &TreeConnectRequest { path: path.as_str().into() });
        let request = request.map(|request| request.about(Subject::Tree(key, path)));
        let reply = self.0.link.submit(request, Patience::Prompt).await?;
        let response: TreeConnectResponse = reply
            .body()
            .map_err(|error| login::explain_denial(error, ErrorKind::PermissionDenied, can_encrypt))?;
        let encrypted = response.flags.contains(ShareFlags::ENCRYPT_DATA) && can_encrypt;
        let address = Address { tree: Some(key), guard: if encrypted { Guard::Encrypted } else { *guard } };
        self.validate_negotiation(address).await?;
        let is_dfs = response.capabilities.contains(ShareCapabilities::DFS);
        Ok(Arc::new(Tree {
            connection: self.clone(),
            address,
            dfs_prefix: if is_dfs { backend::share_path(server, share).0.into() } else { Arc::default() },
            holds_pipes: response.share_type == ShareType::PIPE,
        }))
    }
}
