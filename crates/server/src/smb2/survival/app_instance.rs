//! An application that has moved to another machine takes over its files, [MS-SMB2] 3.3.5.9.13.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use semba_fs::{OpenRequest, Volume};
use semba_nt::info::Info;
use semba_nt::{AccessMask, Dialect, NtStatus, ensure};
use semba_wire::smb2::{AppInstanceId, AppInstanceVersion, CreateContext, CreateRequest, Guid};

use crate::smb2::handle::Handle;
use crate::smb2::{Context, Stop};

/// By the id of the instance, the id of the file on its volume, and the id of the open.
type Key = (Guid, u64, u64);
pub(super) type Instances = Mutex<BTreeMap<Key, Occupant>>;

#[derive(Clone, Debug)]
pub(super) struct Occupant {
    handle: Weak<Handle>,
    client: Guid,
    version: Option<(u64, u64)>,
}

/// What a CREATE says of its application.
#[derive(Clone, Copy, Debug)]
pub(super) struct Instance {
    id: Guid,
    version: Option<(u64, u64)>,
}

/// Keeps an open known as that of an instance.
#[derive(Debug)]
pub(in crate::smb2) struct InstanceClaim {
    instances: Arc<Instances>,
    key: Key,
}

impl Drop for InstanceClaim {
    fn drop(&mut self) {
        self.instances.lock().remove(&self.key);
    }
}

impl Instance {
    pub(super) fn of(request: &CreateRequest<'_>, dialect: Dialect) -> Result<Option<Self>, Stop> {
        let id = request.context(CreateContext::APP_INSTANCE_ID).filter(|_| dialect >= Dialect::Smb300);
        let Some(id) = id else { return Ok(None) };
        let version =
            request.context(CreateContext::APP_INSTANCE_VERSION).filter(|_| dialect >= Dialect::Smb311);
        let version = version.map(AppInstanceVersion::decode).transpose()?;
        Ok(Some(Self { id: AppInstanceId::decode(id)?.id, version: version.map(|it| (it.high, it.low)) }))
    }

    /// Closes what the same application has open of this file on other clients, if the user may read it.
    pub(super) fn evict_older(
        &self,
        cx: &Context<'_>,
        volume: &Arc<Volume>,
        path: &[u16],
    ) -> Result<(), Stop> {
        let (survivors, client) = (&cx.connection.link.shared.survivors, cx.home()?.channels.client);
        let look = OpenRequest::new(path, AccessMask::READ_ATTRIBUTES);
        let Ok(file) = volume.open(&cx.tree()?.caller, &look) else { return Ok(()) };
        let range = (self.id, file.metadata.id, 0)..=(self.id, file.metadata.id, u64::MAX);
        let occupants: Vec<_> = survivors.instances.lock().range(range).map(|(_, it)| it.clone()).collect();
        for older in occupants.iter().filter(|occupant| occupant.client != client) {
            let is_here = |handle: &Arc<Handle>| Arc::ptr_eq(handle.open.volume(), volume);
            let Some(handle) = older.handle.upgrade().filter(is_here) else { continue };
            ensure(older.version.is_none() || older.version < self.version, NtStatus::FILE_FORCED_CLOSED)?;
            if file.maximal_access.contains(AccessMask::READ_DATA) {
                handle.state.lock().is_evicted = true;
                handle.close();
                survivors.kept.lock().take(handle.id.persistent);
            }
        }
        Ok(())
    }

    pub(super) fn claim(self, cx: &Context<'_>, handle: &Arc<Handle>) -> Result<Box<InstanceClaim>, Stop> {
        let instances = cx.connection.link.shared.survivors.instances.clone();
        let key = (self.id, handle.open.metadata()?.id, handle.id.persistent);
        let client = cx.home()?.channels.client;
        instances
            .lock()
            .insert(key, Occupant { handle: Arc::downgrade(handle), client, version: self.version });
        Ok(Box::new(InstanceClaim { instances, key }))
    }
}
