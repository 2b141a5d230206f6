//! The trees and opens of a session. Requests name them by keys of our own, since the server's ids change
//! when the session is made anew.

use std::collections::HashMap;

use semba_nt::NtStatus;
use semba_nt::info::Info;
use semba_wire::smb2::{
    Body, Command, CreateContext, CreateRequest, CreateResponse, DurableFlags, DurableReconnect, FileId,
    Guid, HeaderFlags, LeaseAcknowledgement, LeaseBreak, LeaseContext, LeaseKey, LockSequence, OplockBreak,
    OplockLevel, Route, TreeId,
};

use super::request::{Address, Incoming, Outgoing, Subject};
use crate::error::{Cause, OrError};
use crate::grants::Grant;
use crate::{Caching, Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct TreeKey(pub(super) u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct FileKey(pub(super) u64);

/// What a CREATE asks for.
#[derive(Clone)]
pub(super) struct Opening {
    pub(super) key: FileKey,
    pub(super) grant: Option<Grant>,
    pub(super) lease: Option<LeaseContext>,
    pub(super) durable: Option<Durable>,
}

/// What it takes to reclaim an open.
#[derive(Clone)]
pub(super) struct Durable {
    /// SMB 2.1 has none.
    pub(super) create_guid: Option<Guid>,
    /// Without its contexts.
    pub(super) request: CreateRequest<'static>,
    pub(super) flags: HeaderFlags,
}

#[derive(Default)]
pub(super) struct Ledger {
    trees: HashMap<TreeKey, (TreeId, String)>,
    files: HashMap<FileKey, File>,
    leases: HashMap<LeaseKey, FileKey>,
}

struct File {
    /// `None` until the reply to its CREATE, which a break may overtake.
    id: Option<FileId>,
    address: Address,
    /// With as much of each wish as is left.
    opening: Opening,
    /// Made with the first LOCK.
    lock_slots: Vec<LockSlot>,
}

#[derive(Clone, Copy, Default)]
struct LockSlot {
    number: u8,
    is_in_use: bool,
}

impl File {
    fn is_durable(&self) -> bool {
        let Opening { lease, durable, .. } = &self.opening;
        self.id.is_some()
            && durable.is_some()
            && lease.is_some_and(|lease| lease.state.contains(semba_nt::Caching::HANDLE))
    }

    /// Says whether that took something away.
    fn lower_lease(&mut self, limit: semba_nt::Caching) -> bool {
        self.lower_grant(Caching::of(limit));
        let state = self.opening.lease.as_mut().map(|lease| &mut lease.state);
        state.is_some_and(|state| !limit.contains(std::mem::replace(state, *state & limit)))
    }

    fn lower_grant(&self, limit: Caching) {
        self.opening.grant.iter().for_each(|grant| _ = grant.lower(limit));
    }

    /// [MS-SMB2] 3.2.4.19. With every slot in use there is no sequence, and no sending it again.
    fn take_lock_slot(&mut self) -> LockSequence {
        self.lock_slots.resize(LockSequence::SLOTS, LockSlot::default());
        (0..).zip(&mut self.lock_slots).find(|(_, slot)| !slot.is_in_use).map_or(
            LockSequence::NONE,
            |(index, slot)| {
                *slot = LockSlot { number: slot.number.wrapping_add(1), is_in_use: true };
                LockSequence::new(index, slot.number)
            },
        )
    }
}

impl Ledger {
    /// Gives a request the server's ids, and a LOCK its sequence if it is to have one and has none yet.
    pub(super) fn address(&mut self, request: &mut Outgoing, lock: Option<&mut LockSequence>) -> Result<()> {
        if let Some(key) = request.address.tree {
            let (tree, _) =
                self.trees.get(&key).ok_or_else(|| NtStatus::NETWORK_NAME_DELETED.into_error())?;
            request.header.route = Route::Sync { process: 0, tree: *tree };
        }
        match &request.subject {
            Subject::Opening(opening) => {
                self.leases.extend(opening.lease.map(|lease| (lease.key, opening.key)));
                let (address, opening) = (request.address, Opening::clone(opening));
                self.files.entry(opening.key).or_insert(File {
                    id: None,
                    address,
                    opening,
                    lock_slots: Vec::new(),
                });
            }
            Subject::File(key, _) => {
                let file = self.files.get_mut(key).and_then(|file| Some((file.id?, file)));
                let (id, file) = file.ok_or_else(|| Error::lost("the file was closed with it"))?;
                request.set_file_id(id)?;
                if let Some(sequence) = lock.filter(|sequence| **sequence == LockSequence::NONE) {
                    *sequence = file.take_lock_slot();
                    request.set_lock_sequence(*sequence)?;
                }
            }
            Subject::None | Subject::Tree(..) => {}
        }
        Ok(())
    }

    /// Takes in the outcome of a request, which may have no reply.
    pub(super) fn record(&mut self, request: &Outgoing, lock: LockSequence, reply: Option<&Incoming>) {
        match &request.subject {
            Subject::Tree(key, path) => match reply.filter(|reply| reply.succeeded().is_ok()) {
                Some(reply) => _ = self.trees.insert(*key, (reply.header.tree(), path.clone())),
                None => _ = self.trees.remove(key),
            },
            Subject::Opening(opening) => match reply.and_then(|reply| reply.body().ok()) {
                Some(response) => self.opened(opening.key, &response),
                None => self.forget(opening.key),
            },
            Subject::File(key, _) if request.header.command == Command::Close => self.forget(*key),
            Subject::File(key, _) => {
                let slot = lock.slot().and_then(|slot| self.files.get_mut(key)?.lock_slots.get_mut(slot));
                if let Some(slot) = slot {
                    slot.is_in_use = false;
                }
            }
            Subject::None => {}
        }
    }

    fn opened(&mut self, key: FileKey, response: &CreateResponse<'_>) {
        let Some(file) = self.files.get_mut(&key) else { return };
        let context = |name| response.contexts.iter().find(|context| context.name == name);
        // The reply to a reclaim does not say again that the open is durable.
        let is_new = file.id.replace(response.file_id).is_none();
        if is_new && context(CreateContext::DURABLE).or(context(CreateContext::DURABLE_V2)).is_none() {
            file.opening.durable = None;
        }
        if response.oplock == OplockLevel::LEASE {
            let lease =
                context(CreateContext::LEASE).and_then(|context| LeaseContext::decode(context.data).ok());
            file.lower_lease(lease.map(|lease| lease.state).unwrap_or_default());
        } else {
            file.opening.durable = None;
            file.lower_grant(Caching::of(response.oplock.caching()));
        }
    }

    fn forget(&mut self, key: FileKey) {
        if let Some(lease) = self.files.remove(&key).and_then(|file| file.opening.lease) {
            self.leases.remove(&lease.key);
        }
    }

    pub(super) fn is_durable(&self, key: FileKey) -> bool {
        self.files.get(&key).is_some_and(File::is_durable)
    }

    pub(super) fn knows(&self, key: FileKey) -> bool {
        self.files.contains_key(&key)
    }

    /// Nothing is held back from the server, so a break is acknowledged at once. Only one that takes
    /// something away is, which bounds what forged ones can cost. [MS-SMB2] 3.2.5.19.
    pub(super) fn handle_break(&mut self, message: &[u8]) -> Result<Option<Outgoing>> {
        if let Ok(notice) = <OplockBreak as Body>::decode(message) {
            let file = self.files.values().find(|file| file.id == Some(notice.file_id));
            let Some((file, grant)) = file.and_then(|file| Some((file, file.opening.grant.as_ref()?))) else {
                return Ok(None);
            };
            let (before, after) = (grant.current(), grant.lower(Caching::of(notice.level.caching())));
            let is_due = before == Caching::Exclusive && after < before;
            return is_due.then(|| Outgoing::new(file.address, &notice)).transpose();
        }
        let notice = <LeaseBreak as Body>::decode(message).or_error()?;
        let Some(file) = self.leases.get(&notice.key).and_then(|key| self.files.get_mut(key)) else {
            return Ok(None);
        };
        let acknowledgement = LeaseAcknowledgement { key: notice.key, state: notice.to };
        let is_due = file.lower_lease(notice.to) && notice.needs_acknowledgement;
        is_due.then(|| Outgoing::new(file.address, &acknowledgement)).transpose()
    }

    /// For a session that has lost its last connection. Says whether any open is left to be reclaimed.
    pub(super) fn keep_only_durable(&mut self) -> bool {
        // No break could reach us now.
        self.files.values().for_each(|file| file.lower_grant(Caching::None));
        self.files.retain(|_, file| file.is_durable());
        self.leases.retain(|_, key| self.files.contains_key(key));
        !self.files.is_empty()
    }

    pub(super) fn any_tree(&self) -> Option<TreeKey> {
        self.trees.keys().next().copied()
    }

    pub(super) fn trees(&self) -> Vec<(TreeKey, String)> {
        self.trees.iter().map(|(key, (_, path))| (*key, path.clone())).collect()
    }

    /// A CREATE for each durable open, [MS-SMB2] 3.2.4.4.
    pub(super) fn reclaims(&self) -> Result<Vec<Outgoing>> {
        let reclaim = |file: &File, file_id: FileId, durable: &Durable, lease: LeaseContext| {
            let (name, claim) = match durable.create_guid {
                Some(create_guid) => {
                    let claim = DurableReconnect { file_id, create_guid, flags: DurableFlags::empty() };
                    (CreateContext::DURABLE_RECONNECT_V2, claim.to_bytes())
                }
                None => (CreateContext::DURABLE_RECONNECT, file_id.to_bytes()),
            };
            let (claim, lease) = (claim.or_error()?, lease.to_bytes().or_error()?);
            let contexts = vec![
                CreateContext { name: CreateContext::LEASE, data: &lease },
                CreateContext { name, data: &claim },
            ];
            let request =
                Outgoing::new(file.address, &CreateRequest { contexts, ..durable.request.clone() })?;
            Ok(request.flagged(durable.flags).about(Subject::Opening(file.opening.clone().into())))
        };
        let files = self.files.values();
        files
            .filter_map(|it| Some(reclaim(it, it.id?, it.opening.durable.as_ref()?, it.opening.lease?)))
            .collect()
    }
}
