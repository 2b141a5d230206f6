//! Byte-range locks, [MS-FSA] 2.1.4.10, 2.1.5.8 and 2.1.5.9.

use std::collections::BTreeMap;

use semba_nt::{NtStatus, ensure};

use super::{Handle, Id, Table};
use crate::Pending;
use crate::wait::Completion;

const MOST_HELD: usize = 250_000;
const MOST_WAITING: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ByteRange {
    pub offset: u64,
    pub length: u64,
}

impl ByteRange {
    /// For an empty range this is the byte before it, so it meets just the ranges that have it inside.
    /// `None` for the empty range at the start, which meets nothing.
    fn last(self) -> Option<u64> {
        (self.offset, self.length).ne(&(0, 0)).then(|| self.offset.wrapping_add(self.length).wrapping_sub(1))
    }

    fn check(self) -> Result<(), NtStatus> {
        ensure(self.offset.checked_add(self.length.saturating_sub(1)).is_some(), NtStatus::INVALID_LOCK_RANGE)
    }
}

/// Tells apart the owners of locks within one open. SMB1 has a process id here, and SMB2 nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LockKey(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lock {
    pub range: ByteRange,
    pub exclusive: bool,
    pub key: LockKey,
}

#[derive(Default)]
pub(super) struct Locks {
    /// By offset, and then by age.
    held: BTreeMap<(u64, u64), (Id, Lock)>,
    granted: u64,
    /// No lock is longer, which bounds the search for those that reach a byte.
    longest: u64,
    waiting: Vec<(Id, Lock, Completion<()>)>,
}

impl Locks {
    pub(super) fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub(super) fn count_by_open(&self) -> BTreeMap<Id, usize> {
        let mut counts = BTreeMap::new();
        self.held.values().for_each(|(open, _)| *counts.entry(*open).or_default() += 1);
        counts
    }

    /// `wanted` is a lock if `locking`, and else a read, or a write if it is exclusive.
    fn conflicts(&self, open: Id, wanted: Lock, locking: bool) -> bool {
        let Some(last) = wanted.range.last() else { return false };
        let first = wanted.range.offset.saturating_sub(self.longest).min(last);
        self.held.range((first, 0)..=(last, u64::MAX)).any(|(_, (owner, held))| {
            let is_own = (*owner, held.key) == (open, wanted.key);
            let excludes =
                if held.exclusive { !is_own || (wanted.exclusive && locking) } else { wanted.exclusive };
            excludes && held.range.last().is_some_and(|last| wanted.range.offset <= last)
        })
    }

    fn insert(&mut self, open: Id, lock: Lock) {
        self.longest = if self.is_empty() { lock.range.length } else { self.longest.max(lock.range.length) };
        self.granted += 1;
        self.held.insert((lock.range.offset, self.granted), (open, lock));
    }

    /// First come, first served, among those that can have their lock.
    fn serve_waiting(&mut self) {
        for (open, lock, completion) in std::mem::take(&mut self.waiting) {
            if self.conflicts(open, lock, true) {
                self.waiting.push((open, lock, completion));
            } else if completion.send(Ok(())).is_ok() {
                self.insert(open, lock);
            }
        }
    }

    fn release(&mut self, owned: impl Fn(Id, LockKey) -> bool) {
        for (.., completion) in self.waiting.extract_if(.., |(open, lock, _)| owned(*open, lock.key)) {
            _ = completion.send(Err(NtStatus::RANGE_NOT_LOCKED));
        }
        self.held.retain(|_, (open, lock)| !owned(*open, lock.key));
        self.serve_waiting();
    }

    pub(super) fn release_open(&mut self, open: Id) {
        self.release(|owner, _| owner == open);
    }
}

impl Table {
    pub(crate) fn check_unlocked(&mut self, handle: Handle, access: Lock) -> Result<(), NtStatus> {
        let locks = &self.stream(handle)?.locks;
        ensure(
            access.range.length == 0 || !locks.conflicts(handle.open, access, false),
            NtStatus::FILE_LOCK_CONFLICT,
        )
    }

    pub(crate) fn lock(&mut self, handle: Handle, lock: Lock) -> Result<(), NtStatus> {
        lock.range.check()?;
        self.break_readers(handle)?;
        let locks = &mut self.stream(handle)?.locks;
        ensure(locks.held.len() < MOST_HELD, NtStatus::INSUFFICIENT_RESOURCES)?;
        ensure(!locks.conflicts(handle.open, lock, true), NtStatus::LOCK_NOT_GRANTED)?;
        locks.insert(handle.open, lock);
        Ok(())
    }

    pub(crate) fn lock_or_wait(
        &mut self,
        handle: Handle,
        lock: Lock,
    ) -> Result<Option<Pending<()>>, NtStatus> {
        match self.lock(handle, lock) {
            Err(NtStatus::LOCK_NOT_GRANTED) => {}
            outcome => return outcome.map(|()| None),
        }
        let waiting = &mut self.stream(handle)?.locks.waiting;
        waiting.retain(|(.., completion)| !completion.is_closed());
        ensure(waiting.len() < MOST_WAITING, NtStatus::INSUFFICIENT_RESOURCES)?;
        let (completion, pending) = Pending::new();
        waiting.push((handle.open, lock, completion));
        Ok(Some(pending))
    }

    /// Of several locks on just this range, an exclusive one goes first.
    pub(crate) fn unlock(&mut self, handle: Handle, range: ByteRange, key: LockKey) -> Result<(), NtStatus> {
        range.check()?;
        let locks = &mut self.stream(handle)?.locks;
        let candidates = locks.held.range((range.offset, 0)..=(range.offset, u64::MAX));
        let own =
            candidates.filter(|(_, (open, lock))| (*open, lock.key, lock.range) == (handle.open, key, range));
        let (&place, _) =
            own.max_by_key(|(_, (_, lock))| lock.exclusive).ok_or(NtStatus::RANGE_NOT_LOCKED)?;
        locks.held.remove(&place);
        locks.serve_waiting();
        Ok(())
    }

    pub(crate) fn unlock_all(&mut self, handle: Handle, key: LockKey) -> Result<(), NtStatus> {
        self.stream(handle).map(|stream| stream.locks.release(|open, own| (open, own) == (handle.open, key)))
    }
}
