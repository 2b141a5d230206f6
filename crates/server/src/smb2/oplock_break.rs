//! Oplocks and leases: what a CREATE asks for, and the acknowledgement of a break, [MS-SMB2] 3.3.5.9.8,
//! 3.3.5.9.11 and 3.3.5.22.

use std::sync::Arc;

use semba_fs::{CacheGrant, CacheRequest, LeaseId, LeaseRequest};
use semba_nt::info::Info;
use semba_nt::{Caching, Dialect, NtStatus, ensure};
use semba_wire::smb2::{
    CreateContext, CreateRequest, FileId, LeaseAcknowledgement, LeaseContext, LeaseFlags, LeaseV2,
    OplockBreak, OplockLevel,
};

use super::delivery::Recipient;
use super::{Context, Stop};

#[derive(Clone, Copy, Debug)]
pub(super) enum Wish {
    Oplock(Caching),
    Lease(LeaseContext),
}

impl Wish {
    pub(super) fn of(cx: &Context<'_>, request: &CreateRequest<'_>) -> Result<Self, Stop> {
        let wants_lease = request.oplock == OplockLevel::LEASE && cx.dialect() > Dialect::Smb202;
        let Some(context) = request.context(CreateContext::LEASE).filter(|_| wants_lease) else {
            return Ok(Self::Oplock(request.oplock.caching()));
        };
        let lease = LeaseContext::decode(context)?;
        Ok(Self::Lease(LeaseContext { v2: lease.v2.filter(|_| cx.dialect() >= Dialect::Smb300), ..lease }))
    }

    pub(super) fn lease(self) -> Option<LeaseContext> {
        match self {
            Self::Oplock(_) => None,
            Self::Lease(lease) => Some(lease),
        }
    }

    /// A connection that is crowded with opens may cache no more handles.
    pub(super) fn request(
        self,
        cx: &Context<'_>,
        file_id: FileId,
        is_crowded: bool,
    ) -> Result<Option<(CacheRequest, Arc<Recipient>)>, Stop> {
        let level = match self {
            Self::Oplock(level) if level.is_empty() => return Ok(None),
            Self::Oplock(level) | Self::Lease(LeaseContext { state: level, .. }) => level,
        };
        let recipient = Recipient::new(&cx.connection.link.shared, self, file_id, cx.home()?);
        let lease = self.lease().zip(recipient.lease).map(|(LeaseContext { flags, v2, .. }, id)| {
            let parent = v2.map(|v2| v2.parent_key).filter(|_| flags.contains(LeaseFlags::PARENT_KEY_SET));
            LeaseRequest { id, epoch: v2.map(|v2| v2.epoch), parent }
        });
        let addressee = recipient.clone();
        let sink = Arc::new(move |notice| addressee.notify(notice));
        let level = if is_crowded { level - Caching::HANDLE } else { level };
        Ok(Some((CacheRequest { level, lease, accepts_read_only: true, sink }, recipient)))
    }

    pub(super) fn answer(
        self,
        grant: Option<CacheGrant>,
        is_folder: bool,
    ) -> (OplockLevel, Option<LeaseContext>) {
        match (self, grant) {
            (Self::Oplock(_), Some(grant)) => (grant.level.into(), None),
            // The first version of leases is for files only.
            (Self::Lease(wish), Some(grant)) if !is_folder || wish.v2.is_some() => {
                let parent_key = wish
                    .v2
                    .filter(|_| wish.flags.contains(LeaseFlags::PARENT_KEY_SET))
                    .map(|v2| v2.parent_key);
                let v2 =
                    grant.epoch.map(|epoch| LeaseV2 { parent_key: parent_key.unwrap_or_default(), epoch });
                let mut flags = LeaseFlags::empty();
                flags.set(LeaseFlags::PARENT_KEY_SET, parent_key.is_some() && v2.is_some());
                flags.set(LeaseFlags::BREAK_IN_PROGRESS, grant.breaking);
                (OplockLevel::LEASE, Some(LeaseContext { key: wish.key, state: grant.level, flags, v2 }))
            }
            _ => (OplockLevel::NONE, None),
        }
    }
}

/// The size of the structure tells a lease from an oplock.
pub(super) fn acknowledge(cx: &mut Context<'_>) -> Result<(), Stop> {
    if let Ok(request) = cx.request::<LeaseAcknowledgement>() {
        let lease = LeaseId { client: cx.home()?.channels.client, key: request.key };
        cx.connection.link.gate().file_system().acknowledge_lease(lease, request.state)?;
        return cx.reply(&request);
    }
    let request: OplockBreak = cx.request()?;
    let handle = cx.find_handle(request.file_id)?;
    let level = handle.open.acknowledge_oplock(request.level.caching())?;
    ensure(request.level != OplockLevel::LEASE, NtStatus::INVALID_PARAMETER)?;
    ensure(request.level != OplockLevel::BATCH, NtStatus::INVALID_OPLOCK_PROTOCOL)?;
    cx.reply(&OplockBreak { level: level.into(), file_id: handle.id })
}
