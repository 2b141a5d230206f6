//! Locks on ranges of bytes.

use std::fmt;
use std::ops::Range;
use std::sync::{Arc, Weak};

use tokio::sync::oneshot;

use crate::Result;
use crate::backend::{ByteRange, Handle, Submitted, detach};

/// What a [`Lock`] keeps others from. Unlike on Unix, the server enforces it on reads and writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum LockKind {
    /// Nobody may write the bytes. The Core dialects do not have this.
    Shared,
    /// Nobody else may read or write the bytes.
    Exclusive,
}

/// A lock on a range of bytes. It ends when it is dropped, and when its file is closed.
#[must_use = "a lock ends when it is dropped"]
pub struct Lock {
    /// Weak, because the id of a closed file may soon be that of another.
    handle: Weak<dyn Handle>,
    range: Option<ByteRange>,
}

impl Lock {
    pub(super) async fn acquire(
        handle: &Arc<dyn Handle>,
        range: Range<u64>,
        kind: LockKind,
        wait: bool,
    ) -> Result<Self> {
        let range = ByteRange { offset: range.start, length: range.end.saturating_sub(range.start) };
        let (_still_wanted, abandoned) = oneshot::channel();
        let (granted, handle) = (handle.lock(range, kind, wait.then_some(abandoned)), Arc::downgrade(handle));
        detach(async move { granted.await.map(|()| Self { handle, range: Some(range) }) }).await
    }

    /// Ends the lock, and waits until the server has.
    pub async fn unlock(mut self) -> Result<()> {
        match self.release() {
            Some(released) => released.await,
            None => Ok(()),
        }
    }

    fn release(&mut self) -> Option<Submitted<()>> {
        Some(self.handle.upgrade()?.unlock(self.range.take()?))
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        self.release();
    }
}

impl fmt::Debug for Lock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lock").field("range", &self.range).finish_non_exhaustive()
    }
}
