//! Requests that wait for another client, and `NT_CANCEL`, [MS-CIFS] 3.3.5.52.

use std::future::{pending, poll_fn};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll};
use std::time::Instant;

use parking_lot::Mutex;
use semba_fs::{Pending, Wait};
use semba_nt::NtStatus;
use semba_nt::info::ChangeList;
use semba_wire::smb1::{CancelRequest, Header, LockingRequest};
use tokio::sync::oneshot;
use tokio::time::sleep_until;

use super::context::{Context, Outcome, Stop};
use super::state::State;
use crate::access::{Answer, Inquiry};

#[derive(Debug)]
pub(super) enum Awaited {
    Breaks(Wait),
    Time(Instant),
    Inquiry(Inquiry),
    /// This kind can be cancelled, and may have a deadline.
    Operation(Operation, Option<Instant>),
}

#[derive(Debug)]
pub(super) enum Operation {
    Lock(Pending<()>),
    Changes(Pending<ChangeList>),
}

/// What came of an [`Operation`] or an [`Inquiry`].
#[derive(Debug)]
pub(super) enum Wake {
    Lock(Result<(), NtStatus>),
    Changes(Result<ChangeList, NtStatus>),
    Answer(Answer),
}

impl Operation {
    fn poll(&mut self, context: &mut task::Context<'_>) -> Poll<Wake> {
        match self {
            Self::Lock(lock) => Pin::new(lock).poll(context).map(Wake::Lock),
            Self::Changes(changes) => Pin::new(changes).poll(context).map(Wake::Changes),
        }
    }

    fn withdraw(self) -> Wake {
        match self {
            Self::Lock(lock) => Wake::Lock(lock.cancel(NtStatus::FILE_LOCK_CONFLICT)),
            Self::Changes(changes) => Wake::Changes(changes.cancel(NtStatus::CANCELLED)),
        }
    }
}

/// A request that can be cancelled. Whoever takes the operation out decides its outcome, so that a
/// cancelled lock is withdrawn before the next request runs.
#[derive(Debug)]
pub(super) struct Waiter {
    header: Header,
    pub(super) locking: Option<LockingRequest>,
    operation: Arc<Mutex<Option<Operation>>>,
    cancelled: oneshot::Sender<Wake>,
}

impl State {
    /// Ends when the request is to run again.
    pub(super) fn wait(
        &mut self,
        awaited: Awaited,
        header: Header,
        locking: Option<LockingRequest>,
    ) -> Pin<Box<dyn Future<Output = Option<Wake>> + Send>> {
        match awaited {
            Awaited::Breaks(breaks) => Box::pin(async { (breaks.over().await, None).1 }),
            Awaited::Time(time) => Box::pin(async move { (sleep_until(time.into()).await, None).1 }),
            Awaited::Inquiry(inquiry) => Box::pin(async { Some(Wake::Answer(inquiry.answer().await)) }),
            Awaited::Operation(operation, deadline) => {
                let (operation, (cancelled, cancellation)) =
                    (Arc::new(Mutex::new(Some(operation))), oneshot::channel());
                self.waiters.retain(|waiter| !waiter.cancelled.is_closed());
                self.waiters.push(Waiter { header, locking, operation: operation.clone(), cancelled });
                Box::pin(outcome(operation, deadline, cancellation))
            }
        }
    }

    /// Cancels the oldest request that is meant. Returns whether there was one.
    pub(super) fn cancel(&mut self, is_meant: impl Fn(&Waiter) -> bool) -> bool {
        let found = self.waiters.extract_if(.., |waiter| is_meant(waiter)).find_map(|waiter| {
            let wake = waiter.operation.lock().take()?.withdraw();
            waiter.cancelled.send(wake).ok()
        });
        found.is_some()
    }
}

async fn outcome(
    operation: Arc<Mutex<Option<Operation>>>,
    deadline: Option<Instant>,
    mut cancellation: oneshot::Receiver<Wake>,
) -> Option<Wake> {
    let done = poll_fn(|context| {
        let mut operation = operation.lock();
        let wake = task::ready!(operation.as_mut().map_or(Poll::Pending, |it| it.poll(context)));
        *operation = None;
        Poll::Ready(wake)
    });
    let expiry = async {
        match deadline {
            Some(deadline) => sleep_until(deadline.into()).await,
            None => pending().await,
        }
        operation.lock().take().map(Operation::withdraw)
    };
    tokio::select! {
        biased;
        wake = done => Some(wake),
        Some(wake) = expiry => Some(wake),
        wake = &mut cancellation => wake.ok(),
    }
}

pub(super) fn cancel(cx: &mut Context<'_>, _: CancelRequest) -> Outcome {
    let ids = |header: &Header| (header.uid, header.tid, header.pid, header.mid);
    let meant = ids(&cx.header);
    cx.state.cancel(|waiter| ids(&waiter.header) == meant);
    Err(Stop::Silent)
}
