//! Sessions, their trees and their opens, [MS-SMB2] 3.3.1.8 to 3.3.1.10.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use foldhash::HashMap;
use parking_lot::Mutex;
use semba_fs::{Caller, Listing, Open};
use semba_nt::NtStatus;
use semba_wire::smb2::{AppleCapabilities, FileId, PreauthHash, SessionId, SessionKeys, TreeId};

use super::device::Device;
use crate::access::{Grant, Login, Principal};
use crate::core::Shared;

const MOST_TREES: usize = 4096;

/// The sessions of all connections.
#[derive(Debug, Default)]
pub(crate) struct Sessions(Mutex<HashMap<SessionId, Weak<Session>>>);

impl Sessions {
    pub(super) fn find(&self, id: SessionId) -> Option<Arc<Session>> {
        let session = self.0.lock().get(&id)?.upgrade();
        session.filter(|session| !session.has_ended())
    }
}

#[derive(Debug)]
pub(super) struct Session {
    pub(super) id: SessionId,
    shared: Arc<Shared>,
    /// Set by the first login, and the same ever after.
    pub(super) protection: OnceLock<Protection>,
    /// While tokens are exchanged.
    pub(super) exchange: Mutex<Option<Box<Exchange>>>,
    pub(super) devices: Mutex<Vec<Device>>,
    /// What a Mac has said that it knows.
    pub(super) apple: Mutex<Option<AppleCapabilities>>,
    has_ended: AtomicBool,
    state: Mutex<State>,
}

#[derive(Debug)]
pub(super) struct Protection {
    /// A guest has none.
    pub(super) keys: Option<Arc<SessionKeys>>,
    pub(super) must_sign: bool,
    pub(super) must_encrypt: bool,
}

#[derive(Debug)]
pub(super) struct Exchange {
    pub(super) login: Login,
    pub(super) preauth: PreauthHash,
}

#[derive(Debug, Default)]
struct State {
    principal: Option<Principal>,
    last_tree: u32,
    trees: HashMap<TreeId, Arc<Tree>>,
    opens: HashMap<u64, Arc<Handle>>,
}

#[derive(Debug)]
pub(super) struct Tree {
    pub(super) id: TreeId,
    pub(super) grant: Grant,
    pub(super) caller: Arc<Caller>,
}

/// An open, with what SMB2 keeps beside it.
#[derive(Debug)]
pub(super) struct Handle {
    pub(super) id: FileId,
    pub(super) tree: TreeId,
    pub(super) open: Open,
    pub(super) listing: Mutex<Option<Box<Listing>>>,
    /// The extended attribute that a query goes on from.
    pub(super) next_ea: AtomicUsize,
    /// The connection's count of opens, which has this one in it.
    pub(super) count: Arc<AtomicUsize>,
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.count.fetch_sub(1, Relaxed);
    }
}

impl Session {
    pub(super) fn new(shared: &Arc<Shared>) -> Arc<Self> {
        let session = Arc::new(Self {
            id: SessionId(shared.new_id()),
            shared: shared.clone(),
            protection: OnceLock::new(),
            exchange: Mutex::default(),
            devices: Mutex::default(),
            apple: Mutex::default(),
            has_ended: false.into(),
            state: Mutex::default(),
        });
        shared.sessions.0.lock().insert(session.id, Arc::downgrade(&session));
        session
    }

    pub(super) fn keys(&self) -> Option<&Arc<SessionKeys>> {
        self.protection.get()?.keys.as_ref()
    }

    pub(super) fn principal(&self) -> Option<Principal> {
        self.state.lock().principal.clone()
    }

    pub(super) fn acts_for(&self, principal: &Principal) -> bool {
        self.state.lock().principal.as_ref() == Some(principal)
    }

    pub(super) fn set_principal(&self, principal: Principal) {
        self.state.lock().principal = Some(principal);
    }

    pub(super) fn has_ended(&self) -> bool {
        self.has_ended.load(Relaxed)
    }

    /// Whether ending it could wait for a disk.
    pub(super) fn has_opens(&self) -> bool {
        !self.state.lock().opens.is_empty()
    }

    pub(super) fn end(&self) {
        self.has_ended.store(true, Relaxed);
        self.trees().iter().for_each(|tree| self.disconnect(tree.id));
    }

    pub(super) fn tree(&self, id: TreeId) -> Option<Arc<Tree>> {
        self.state.lock().trees.get(&id).cloned()
    }

    pub(super) fn trees(&self) -> Vec<Arc<Tree>> {
        self.state.lock().trees.values().cloned().collect()
    }

    pub(super) fn connect(&self, grant: Grant, caller: Arc<Caller>) -> Result<TreeId, NtStatus> {
        let mut state = self.state.lock();
        let id = state.last_tree.checked_add(1).filter(|id| *id < u32::MAX && state.trees.len() < MOST_TREES);
        state.last_tree = id.ok_or(NtStatus::INSUFFICIENT_RESOURCES)?;
        let id = TreeId(state.last_tree);
        state.trees.insert(id, Arc::new(Tree { id, grant, caller }));
        Ok(id)
    }

    pub(super) fn disconnect(&self, tree: TreeId) {
        self.devices.lock().retain(|device| device.tree != tree);
        let mut state = self.state.lock();
        state.trees.remove(&tree);
        let handles: Vec<_> = state.opens.extract_if(|_, handle| handle.tree == tree).collect();
        drop(state);
        for (_, handle) in handles {
            _ = handle.open.close();
        }
    }

    pub(super) fn handle(&self, id: FileId) -> Option<Arc<Handle>> {
        self.state.lock().opens.get(&id.volatile).filter(|handle| handle.id == id).cloned()
    }

    pub(super) fn handles(&self) -> Vec<Arc<Handle>> {
        self.state.lock().opens.values().cloned().collect()
    }

    /// Fails if the tree has gone meanwhile.
    pub(super) fn add(&self, handle: Handle) -> Result<(), NtStatus> {
        let mut state = self.state.lock();
        if !state.trees.contains_key(&handle.tree) {
            return Err(NtStatus::NETWORK_NAME_DELETED);
        }
        state.opens.insert(handle.id.volatile, Arc::new(handle));
        Ok(())
    }

    pub(super) fn forget(&self, handle: &Handle) {
        self.state.lock().opens.remove(&handle.id.volatile);
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.shared.sessions.0.lock().remove(&self.id);
    }
}
