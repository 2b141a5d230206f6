//! Oplocks and leases: what a CREATE asks for, the break, and its acknowledgement, [MS-SMB2] 3.3.4.6,
//! 3.3.4.7, 3.3.5.9.8, 3.3.5.9.11 and 3.3.5.22.

use std::sync::Arc;

use semba_fs::{Break, CacheGrant, CacheRequest, LeaseId, LeaseRequest};
use semba_nt::info::Info;
use semba_nt::{Caching, Dialect, NtStatus, ensure};
use semba_wire::smb2::{
    Command, CreateContext, CreateRequest, FileId, Header, HeaderFlags, LeaseAcknowledgement, LeaseBreak,
    LeaseContext, LeaseFlags, LeaseV2, MessageId, OplockBreak, OplockLevel, SessionId, TreeId,
};

use super::reply::{Reply, Seal};
use super::{Context, Stop};
use crate::core::Turn;

#[derive(Clone, Copy)]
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

    /// A connection that is crowded with opens may cache no more handles.
    pub(super) fn request(
        self,
        cx: &Context<'_>,
        file_id: FileId,
        is_crowded: bool,
    ) -> Result<Option<CacheRequest>, Stop> {
        let (level, lease) = match self {
            Self::Oplock(level) if level.is_empty() => return Ok(None),
            Self::Oplock(level) => (level, None),
            Self::Lease(LeaseContext { key, state, flags, v2 }) => {
                let id = LeaseId { client: cx.negotiated()?.offer.guid, key };
                let parent =
                    v2.map(|v2| v2.parent_key).filter(|_| flags.contains(LeaseFlags::PARENT_KEY_SET));
                (state, Some(LeaseRequest { id, epoch: v2.map(|v2| v2.epoch), parent }))
            }
        };
        let (link, session) = (cx.connection.link.clone(), cx.session()?);
        let seal = session
            .keys()
            .filter(|_| cx.is_encrypted)
            .map(|keys| Seal { session: session.id, keys: keys.clone() });
        let named = if lease.is_some() { SessionId::NONE } else { session.id };
        let header = Header::new(Command::OplockBreak, named, TreeId::NONE);
        let header =
            Header { flags: HeaderFlags::RESPONSE, credits: 0, message_id: MessageId::UNSOLICITED, ..header };
        let sink = Arc::new(move |notice @ Break { from, to, epoch }| {
            let seal = seal.clone();
            link.post(move |turn: &mut Turn| match lease {
                Some(lease) => {
                    let (epoch, needs_acknowledgement) = (epoch.unwrap_or(0), notice.needs_acknowledgement());
                    Reply::send_alone(
                        seal,
                        &header,
                        &LeaseBreak { epoch, needs_acknowledgement, key: lease.id.key, from, to },
                        turn,
                    );
                }
                None => Reply::send_alone(seal, &header, &OplockBreak { level: to.into(), file_id }, turn),
            });
        });
        let level = if is_crowded { level - Caching::HANDLE } else { level };
        Ok(Some(CacheRequest { level, lease, accepts_read_only: true, sink }))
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
        cx.session()?;
        let lease = LeaseId { client: cx.negotiated()?.offer.guid, key: request.key };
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
