//! Connecting to shares, [MS-CIFS] 3.3.5.40, 3.3.5.41 and 3.3.5.45.

use std::sync::Arc;
use std::time::Instant;

use semba_fs::{Caller, Volume};
use semba_nt::{AccessMask, NtStatus, WideString};
use semba_wire::smb1::{
    CoreTreeConnectRequest, CoreTreeConnectResponse, Empty, MaximalAccess, ShareSupport, Tid,
    TreeConnectFlags, TreeConnectRequest, TreeConnectResponse, TreeDisconnectRequest, Uid, service, status,
};

use super::context::{Context, Outcome, Stop};
use super::names;
use super::negotiate::BUFFER_SIZE;
use super::state::Owner;
use crate::access::{Grant, PasswordFields, Peer, Principal, Resource};
use crate::core::Link;

/// A tree belongs to the connection, and any of its sessions may use it.
#[derive(Debug)]
pub(super) struct Tree {
    /// What each user has on it. The first is for the one who connected.
    pub(super) uses: Vec<Arc<Use>>,
    /// False if a share's password or the peer's address opened it.
    needs_session: bool,
    pub(super) has_posix_paths: bool,
}

impl Tree {
    /// Lets a user's rights rest on the newest login, so that they outlive the old password.
    pub(super) fn renew(&mut self, link: &Link, peer: &Peer, login: &Principal) {
        for old in &mut self.uses {
            if let Some(grant) = old.grant.renewed(login) {
                *old = Arc::new(Use { caller: link.renew_tree(peer.dialect, &grant, &old.caller), grant });
            }
        }
    }
}

/// One user's rights on a tree.
#[derive(Debug)]
pub(super) struct Use {
    pub(super) grant: Grant,
    pub(super) caller: Arc<Caller>,
}

impl Use {
    fn new(link: &Link, peer: &Peer, grant: Grant) -> Arc<Self> {
        Arc::new(Self { caller: link.add_tree(peer.dialect, &grant), grant })
    }

    pub(super) fn volume(&self) -> Result<&Arc<Volume>, NtStatus> {
        match &self.grant.share.resource {
            Resource::Disk(volume) => Ok(volume),
            _ => Err(NtStatus::INVALID_DEVICE_REQUEST),
        }
    }

    fn service(&self) -> &'static str {
        match self.grant.share.resource {
            Resource::Disk(_) => service::DISK,
            Resource::Printer(_) => service::PRINTER,
            Resource::Pipes => service::PIPES,
        }
    }
}

impl Context<'_> {
    /// The rights of the request's user on its tree.
    pub(super) fn tree(&mut self) -> Result<Arc<Use>, NtStatus> {
        let peer = self.state.peer();
        let tree = self.state.trees.get_mut(self.header.tid.0).ok_or(status::BAD_TID)?;
        let first = tree.uses.first().cloned().ok_or(status::BAD_TID)?;
        if !tree.needs_session {
            return Ok(first);
        }
        let session = self.state.sessions.get(self.header.uid.0);
        let principal = session.and_then(|session| session.principal.as_ref()).ok_or(status::BAD_UID)?;
        if let Some(known) = tree.uses.iter().find(|known| known.grant.principal == *principal) {
            return Ok(known.clone());
        }
        let name = first.grant.share.name().into();
        let grant = self.state.gate.connect(&peer, Some(principal), &name, None, Instant::now());
        let added = Use::new(&self.state.link, &peer, grant.map_err(|refused| refused.status)?);
        tree.uses.push(added.clone());
        Ok(added)
    }

    /// The owner of what the request opens.
    pub(super) fn owner(&self) -> Owner {
        let needs_session = self.state.trees.get(self.header.tid.0).is_none_or(|tree| tree.needs_session);
        Owner { uid: needs_session.then_some(self.header.uid), tid: self.header.tid, pid: self.header.pid }
    }
}

fn attach(
    cx: &mut Context<'_>,
    path: &[u16],
    password: &[u8],
    service: &WideString,
) -> Result<Arc<Use>, Stop> {
    let tid = cx.state.trees.vacancy().ok_or(NtStatus::INSUFF_SERVER_RESOURCES)?;
    let (session, nobody) = (cx.state.sessions.get(cx.header.uid.0), WideString::default());
    let (user, domain) = session.map_or((&nobody, &nobody), |session| (&session.user, &session.domain));
    let fields =
        PasswordFields { user, domain, challenge: cx.state.agreement.challenge, oem: password, unicode: &[] };
    let principal = session.and_then(|session| session.principal.as_ref());
    let user_level = cx.state.agreement.mode.user_level;
    // A client that has never logged in may leave anything in the field.
    if user_level && principal.is_none() && cx.header.uid != Uid::NONE && cx.state.sessions.was_used() {
        return Err(status::BAD_UID.into());
    }
    let needs_session = principal.is_some() && user_level;
    let name = names::split(path).1.into();
    let grant = cx.state.gate.connect(&cx.state.peer(), principal, &name, Some(&fields), Instant::now());
    let grant = grant.map_err(|refused| cx.refuse(refused))?;
    let tree = Use::new(&cx.state.link, &cx.state.peer(), grant);
    cx.state.keep_quiet(tree.grant.delay);

    // DOS names the drive or the port that it is going to use.
    let kind = match service.to_upcase().to_string_lossy().as_bytes() {
        [] | [b'?', ..] => tree.service(),
        [_, b':'] => service::DISK,
        [b'L', b'P', b'T', ..] => service::PRINTER,
        b"IPC" => service::PIPES,
        _ => "",
    };
    if kind != tree.service() {
        return Err(NtStatus::BAD_DEVICE_TYPE.into());
    }
    cx.state.trees.insert(tid, Tree { uses: vec![tree.clone()], needs_session, has_posix_paths: false });
    cx.state.link.note_login();
    cx.header.tid = Tid(tid);
    Ok(tree)
}

pub(super) fn connect(cx: &mut Context<'_>, request: TreeConnectRequest<'_>) -> Outcome {
    if request.flags.contains(TreeConnectFlags::DISCONNECT) {
        cx.state.end_tree(cx.header.tid);
    }
    let tree = attach(cx, &request.path, request.password, &request.service)?;
    let access = MaximalAccess { user: tree.grant.maximal_access, guest: AccessMask::empty() };
    let mut support = ShareSupport::SEARCH_BITS;
    support.set(ShareSupport::DFS, tree.grant.share.is_dfs_root());
    cx.reply(&TreeConnectResponse {
        support: cx.state.agreement.has_lanman_21().then_some(support),
        access: request.flags.contains(TreeConnectFlags::EXTENDED_RESPONSE).then_some(access),
        service: tree.service().into(),
        file_system: tree.volume().map(|volume| volume.attributes().file_system).unwrap_or_default(),
    })
}

pub(super) fn connect_core(cx: &mut Context<'_>, request: CoreTreeConnectRequest<'_>) -> Outcome {
    let [path, service] = [request.path, request.service].map(|text| cx.charset.oem().decode(text));
    attach(cx, &path, request.password, &service)?;
    cx.reply(&CoreTreeConnectResponse { max_buffer_size: BUFFER_SIZE, tid: cx.header.tid })
}

pub(super) fn disconnect(cx: &mut Context<'_>, _: TreeDisconnectRequest) -> Outcome {
    cx.state.trees.get(cx.header.tid.0).ok_or(status::BAD_TID)?;
    cx.state.end_tree(cx.header.tid);
    cx.reply(&Empty)
}
