//! Byte-range locks.

use std::time::Duration;

use futures_util::FutureExt;
use semba_nt::NtStatus;
use semba_wire::smb1::{Capabilities, Command, Fid, LockFlags, LockRange, LockRequest, LockingRequest};
use tokio::sync::oneshot;

use super::handle::narrow;
use super::negotiate::PID;
use super::request::Outgoing;
use super::tree::Tree;
use crate::backend::{ByteRange, Submitted};
use crate::error::Cause;
use crate::net::Patience;
use crate::{Dialect, Error, ErrorKind, LockKind, Result};

/// How often to ask for a lock where a wait on the server could not be cancelled.
const LOCK_POLL: Duration = Duration::from_millis(200);

/// The requests about one range.
pub(super) struct Locker {
    pub(super) tree: Tree,
    pub(super) fid: Fid,
    pub(super) range: ByteRange,
}

impl Locker {
    /// With no `kind` it unlocks.
    fn encode(&self, kind: Option<LockKind>, timeout: u32) -> Result<Outgoing> {
        let ByteRange { offset, length } = self.range;
        if self.tree.terms().dialect < Dialect::Lanman1 {
            let request = LockRequest { fid: self.fid, length: narrow(length)?, offset: narrow(offset)? };
            return match kind {
                Some(LockKind::Shared) => Err(Error::unsupported("shared locks")),
                Some(LockKind::Exclusive) => self.tree.encode(Command::LOCK_BYTE_RANGE, &request),
                None => self.tree.encode(Command::UNLOCK_BYTE_RANGE, &request),
            };
        }
        let mut flags = LockFlags::empty();
        flags.set(LockFlags::SHARED, kind == Some(LockKind::Shared));
        flags.set(LockFlags::LARGE_FILES, self.tree.terms().has(Capabilities::LARGE_FILES));
        let ranges = vec![LockRange { pid: PID, offset, length }];
        let (locks, unlocks) = if kind.is_some() { (ranges, Vec::new()) } else { (Vec::new(), ranges) };
        self.tree.encode(
            Command::LOCKING_ANDX,
            &LockingRequest { fid: self.fid, flags, keeps_level_ii: false, timeout, unlocks, locks },
        )
    }

    pub(super) fn at_once(&self, kind: Option<LockKind>) -> Submitted<()> {
        self.tree
            .submit_encoded(self.encode(kind, 0), Patience::Prompt)
            .map(|reply| reply?.succeeded())
            .boxed()
    }

    pub(super) async fn wait(self, kind: LockKind, mut abandoned: oneshot::Receiver<()>) -> Result<()> {
        // A wait on the server takes a slot, and must leave one for the unlock that ends it.
        if self.tree.is_nt() && self.tree.terms().max_pending > 1 {
            let request = self.encode(Some(kind), LockingRequest::FOR_EVER);
            return self
                .tree
                .submit_encoded(request, Patience::Unlimited)
                .unless(abandoned)
                .await?
                .succeeded();
        }
        loop {
            match self.at_once(Some(kind)).await {
                Err(error) if error.kind() == ErrorKind::Locked => {}
                outcome => return outcome,
            }
            if tokio::time::timeout(LOCK_POLL, &mut abandoned).await.is_ok() {
                return Err(NtStatus::CANCELLED.into_error());
            }
        }
    }
}
