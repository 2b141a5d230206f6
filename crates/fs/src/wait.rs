//! Waiting for other clients.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Instant;

use semba_nt::NtStatus;
use tokio::sync::oneshot;

/// Breaks that must be acknowledged, or time out, before an operation can go on.
#[derive(Debug)]
pub struct Wait {
    settled: oneshot::Receiver<()>,
    deadline: Instant,
}

impl Wait {
    /// Ends when the operation is worth another try. It needs the timer of a Tokio runtime.
    pub async fn over(self) {
        _ = tokio::time::timeout_at(self.deadline.into(), self.settled).await;
    }

    /// Whether the breaks are settled. This does not look at the time.
    pub fn is_settled(&mut self) -> bool {
        self.settled.try_recv() != Err(oneshot::error::TryRecvError::Empty)
    }
}

/// The operations that wait for the breaks of one stream.
#[derive(Debug, Default)]
pub(crate) struct Waiters(Vec<oneshot::Sender<()>>);

impl Waiters {
    pub(crate) fn add(&mut self, deadline: Instant) -> Wait {
        let (sender, settled) = oneshot::channel();
        self.0.retain(|sender| !sender.is_closed());
        self.0.push(sender);
        Wait { settled, deadline }
    }

    pub(crate) fn wake(&mut self) {
        self.0.clear();
    }
}

pub(crate) type Completion<T> = oneshot::Sender<Result<T, NtStatus>>;

/// An operation that ends when some client does something. It needs no runtime.
#[derive(Debug)]
#[must_use = "dropping it withdraws the operation"]
pub struct Pending<T>(oneshot::Receiver<Result<T, NtStatus>>);

impl<T> Pending<T> {
    pub(crate) fn new() -> (Completion<T>, Self) {
        let (sender, receiver) = oneshot::channel();
        (sender, Self(receiver))
    }

    /// The outcome, if there is one by now.
    pub fn outcome(&mut self) -> Option<Result<T, NtStatus>> {
        self.0.try_recv().ok()
    }

    /// Withdraws the operation, and fails with `status` unless it has ended already. A lock that was granted
    /// just before a plain drop would stay held with nobody knowing.
    pub fn cancel(mut self, status: NtStatus) -> Result<T, NtStatus> {
        self.0.close();
        self.outcome().unwrap_or(Err(status))
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T, NtStatus>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        Pin::new(&mut self.0).poll(context).map(|outcome| outcome.unwrap_or(Err(NtStatus::FILE_CLOSED)))
    }
}
