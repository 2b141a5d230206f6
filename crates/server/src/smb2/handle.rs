//! An open, with what SMB2 keeps beside it, [MS-SMB2] 3.3.1.10.

use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use semba_fs::{Listing, Open};
use semba_nt::{NtStatus, ensure};
use semba_wire::smb2::{ChannelSequence, Command, FileId, Header, HeaderFlags, LockSequence};

use super::delivery::Recipient;
use super::survival::{Durability, InstanceClaim, ReplayClaim};

#[derive(Debug)]
pub(super) struct Handle {
    pub(super) id: FileId,
    pub(super) open: Open,
    pub(super) listing: Mutex<Option<Box<Listing>>>,
    /// The extended attribute that a query goes on from.
    pub(super) next_ea: AtomicUsize,
    /// Where its breaks go, if it has asked to cache.
    pub(super) recipient: Option<Arc<Recipient>>,
    pub(super) state: Mutex<State>,
}

#[derive(Debug, Default)]
pub(super) struct State {
    pub(super) durability: Option<Box<Durability>>,
    /// Its CREATE may be replayed until the client shows that it has the reply.
    pub(super) replay: Option<Box<ReplayClaim>>,
    pub(super) instance: Option<Box<InstanceClaim>>,
    /// A newer instance of its application has closed it.
    pub(super) is_evicted: bool,
    changes: Changes,
    /// The number of the last LOCK that succeeded in each slot.
    lock_numbers: Option<Box<[Option<u8>; LockSequence::SLOTS]>>,
}

/// Held by a request while it changes a file.
#[derive(Debug, Default)]
pub(super) struct Change;

/// Keeps a change that was sent on a lost channel from undoing those that the client has sent since.
#[derive(Debug, Default)]
struct Changes {
    sequence: ChannelSequence,
    current: Weak<Change>,
    earlier: Vec<Weak<Change>>,
}

impl Changes {
    fn begin_sequence(&mut self, sequence: ChannelSequence) {
        self.sequence = sequence;
        self.earlier.push(std::mem::take(&mut self.current));
        self.earlier.retain(|change| change.strong_count() > 0);
    }

    /// [MS-SMB2] 3.3.5.2.10. A replay waits only for changes: a watch or a lock could stay for ever.
    fn admit(&mut self, request: &Header) -> Result<Option<Arc<Change>>, NtStatus> {
        let sequence = request.channel_sequence();
        let is_stale = sequence.is_before(self.sequence);
        if !is_stale && sequence != self.sequence {
            self.begin_sequence(sequence);
        }
        if !matches!(request.command, Command::Write | Command::SetInfo | Command::Ioctl) {
            return Ok(None);
        }
        let is_early = request.flags.contains(HeaderFlags::REPLAY)
            && self.earlier.iter().any(|change| change.strong_count() > 0);
        ensure(!is_stale && !is_early, NtStatus::FILE_NOT_AVAILABLE)?;
        let change = self.current.upgrade().unwrap_or_default();
        self.current = Arc::downgrade(&change);
        Ok(Some(change))
    }
}

impl Handle {
    pub(super) fn new(id: FileId, open: Open, recipient: Option<Arc<Recipient>>) -> Arc<Self> {
        let (listing, next_ea, state) = Default::default();
        let handle = Arc::new(Self { id, open, listing, next_ea, recipient, state });
        handle.recipient.iter().for_each(|recipient| recipient.is_for(&handle));
        handle
    }

    /// For the request that makes or reclaims the open.
    pub(super) fn begin_sequence(&self, sequence: ChannelSequence) {
        self.state.lock().changes.begin_sequence(sequence);
    }

    /// Lets a request use the open. Before SMB 3 there is no `sequenced` request.
    pub(super) fn admit(&self, sequenced: Option<&Header>) -> Result<Option<Arc<Change>>, NtStatus> {
        let mut state = self.state.lock();
        ensure(!state.is_evicted, NtStatus::FILE_CLOSED)?;
        state.replay = None;
        sequenced.map_or(Ok(None), |request| state.changes.admit(request))
    }

    /// Whether this LOCK has succeeded before, [MS-SMB2] 3.3.5.14.
    pub(super) fn is_replayed_lock(&self, sequence: LockSequence) -> bool {
        let mut state = self.state.lock();
        let Some((numbers, slot)) = state.lock_numbers.as_mut().zip(sequence.slot()) else { return false };
        numbers[slot] = numbers[slot].filter(|number| *number == sequence.number());
        numbers[slot].is_some()
    }

    pub(super) fn note_lock(&self, sequence: LockSequence) {
        if let Some(slot) = sequence.slot() {
            let none = || Box::new([None; LockSequence::SLOTS]);
            self.state.lock().lock_numbers.get_or_insert_with(none)[slot] = Some(sequence.number());
        }
    }

    /// A close cannot fail: the client would think that the file is still open.
    pub(super) fn close(&self) {
        _ = self.open.close();
        let mut state = self.state.lock();
        (state.durability, state.replay, state.instance) = (None, None, None);
    }
}

#[cfg(test)]
mod tests {
    use semba_wire::smb2::{SessionId, TreeId};

    use super::*;

    fn request(command: Command, sequence: u16, flags: HeaderFlags) -> Header {
        let mut header = Header { flags, ..Header::new(command, SessionId::NONE, TreeId::NONE) };
        header.set_channel_sequence(ChannelSequence(sequence));
        header
    }

    #[test]
    fn a_replay_waits_for_the_changes_of_a_lost_channel() {
        let mut changes = Changes::default();
        let slow = changes.admit(&request(Command::Write, 0, HeaderFlags::empty())).unwrap();
        let replay = request(Command::Write, 1, HeaderFlags::REPLAY);
        assert_eq!(changes.admit(&replay).unwrap_err(), NtStatus::FILE_NOT_AVAILABLE);
        drop(slow);
        assert!(changes.admit(&replay).is_ok());

        let late = |command| request(command, 0, HeaderFlags::empty());
        assert_eq!(changes.admit(&late(Command::Write)).unwrap_err(), NtStatus::FILE_NOT_AVAILABLE);
        assert!(changes.admit(&late(Command::Read)).is_ok());
    }
}
