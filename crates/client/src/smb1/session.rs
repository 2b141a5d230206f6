//! A logged-in connection, and connecting to its shares.

use std::sync::Arc;

use async_trait::async_trait;
use semba_nt::WideString;
use semba_wire::smb1::{
    Capabilities, Command, CoreTreeConnectRequest, CoreTreeConnectResponse, Flags2, Header, Request,
    ShareSupport, Signer, TreeConnectFlags, TreeConnectRequest, TreeConnectResponse, service,
};
use zeroize::Zeroizing;

use super::machine::{Machine, Task};
use super::negotiate::{MAX_BUFFER, SMALLEST_BUFFER, Terms};
use super::renewal::Renewer;
use super::request::{Incoming, Outgoing};
use super::tree::Tree;
use crate::backend::{self, Session};
use crate::net::{Link, Patience, Transport};
use crate::{Credentials, Dialect, Error, ErrorKind, Result, login};

#[derive(Clone)]
pub(super) struct Connection(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub(super) link: Link<Machine>,
    pub(super) terms: Terms,
    pub(super) signed: bool,
    pub(super) guest: bool,
    server: String,
    /// The proofs of a share's password, in the order in which to try them.
    share_passwords: Vec<Zeroizing<Vec<u8>>>,
}

/// What a login has brought about.
pub(super) struct Standing {
    pub(super) signer: Option<Signer>,
    pub(super) renewer: Option<Renewer>,
    pub(super) guest: bool,
    pub(super) share_passwords: Vec<Zeroizing<Vec<u8>>>,
}

impl Connection {
    pub(super) fn start(transport: Transport, terms: Terms, standing: Standing, server: &str) -> Self {
        let Standing { signer, renewer, guest, share_passwords } = standing;
        let is_signed = signer.is_some();
        let link = Link::spawn(transport, Machine::new(terms.clone(), signer, renewer));
        Self(Arc::new(Shared {
            link,
            terms,
            signed: is_signed,
            guest,
            server: server.to_owned(),
            share_passwords,
        }))
    }

    pub(super) async fn ask<'a, R: Request<'a> + Sync>(&self, request: &R) -> Result<Incoming> {
        let terms = &self.0.terms;
        let outgoing =
            Outgoing::new(Header { command: R::COMMAND, ..terms.header }, terms.code_page, request);
        self.0.link.submit(outgoing.map(Task::Send), Patience::Prompt).await
    }

    async fn connect_with(&self, share: &str, password: &[u8]) -> Result<Tree> {
        let Shared { terms, server, .. } = &*self.0;
        let path = WideString::from(format!(r"\\{server}\{share}").as_str()).to_upcase();
        let mut tree = Tree {
            connection: self.clone(),
            header: Header { command: Command::NONE, ..terms.header },
            max_buffer: terms.max_buffer,
            dfs_prefix: Arc::default(),
            holds_pipes: share.eq_ignore_ascii_case(crate::IPC),
        };
        if terms.dialect < Dialect::Lanman1 {
            let (path, password) =
                (terms.code_page.encode_lossy(&path), password.strip_suffix(&[0]).unwrap_or(password));
            let request = CoreTreeConnectRequest { path: &path, password, service: service::ANY.as_bytes() };
            let CoreTreeConnectResponse { max_buffer_size, tid } = self.ask(&request).await?.body()?;
            (tree.header.tid, tree.max_buffer) = (tid, max_buffer_size.min(MAX_BUFFER).into());
            if tree.max_buffer < SMALLEST_BUFFER {
                return Err(Error::protocol("it allows no messages of a useful size"));
            }
            return Ok(tree);
        }
        let request = TreeConnectRequest {
            flags: TreeConnectFlags::empty(),
            password,
            path,
            service: service::ANY.into(),
        };
        let reply = self.ask(&request).await?;
        let support = reply.body::<TreeConnectResponse>()?.support.unwrap_or_default();
        // Any value is a tree id, zero too.
        tree.header.tid = reply.header.tid;
        if self.knows_dfs() && support.contains(ShareSupport::DFS) {
            tree.header.flags2 |= Flags2::DFS;
            tree.dfs_prefix = backend::share_path(server, share).0.into();
        }
        Ok(tree)
    }
}

#[async_trait]
impl Session for Connection {
    fn is_alive(&self) -> bool {
        self.0.link.is_alive()
    }

    fn knows_dfs(&self) -> bool {
        self.0.terms.has(Capabilities::DFS)
    }

    async fn renew(&self, credentials: Option<Credentials>) -> Result<()> {
        self.0.link.submit(Ok(Task::Renew(credentials)), Patience::Deferred).await.map(drop)
    }

    async fn connect_tree(&self, share: &str) -> Result<Arc<dyn backend::Tree>> {
        let mut passwords = self.0.share_passwords.iter().map(|password| &password[..]);
        let mut outcome = self.connect_with(share, passwords.next().unwrap_or(&[0])).await;
        while let (Err(error), Some(password)) = (&outcome, passwords.next())
            && login::is_turned_down(error)
        {
            outcome = self.connect_with(share, password).await;
        }
        match outcome {
            Ok(tree) => Ok(Arc::new(tree)),
            Err(error) if error.kind() != ErrorKind::LoginFailed => Err(error),
            Err(_) if self.0.share_passwords.is_empty() => Err(login::no_password()),
            Err(error) => Err(error.meaning(ErrorKind::LoginFailed, "the share's password is wrong")),
        }
    }
}
