//! The task that owns a connection, and the handle by which others use it.
//!
//! Submitting a request only puts it in a queue. The task numbers it, protects it, sends it and matches
//! the reply, whether or not anyone still polls the [`Call`]. So requests leave in the order of
//! submission, dropping a future cannot cut a frame or lose a credit, and `Drop` can submit too.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Interval, MissedTickBehavior};

use super::Buffer;
use super::transport::{self, Event, Transport};
use crate::{Error, Result};

const TICKS_PER_TIMEOUT: u32 = 4;
/// Only an answer to a request can be longer.
pub(crate) const LARGEST_NOTICE: usize = 32 * 1024;

/// How long a request may go unanswered. Less patient compares as less.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Patience {
    Prompt,
    /// It may have to wait for a disk or for another client.
    Deferred,
    /// It waits for an event. Dropping its [`Call`] cancels it.
    Unlimited,
}

/// Names a request before it has a message id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ticket(u64);

/// The one who waits for a reply.
pub(crate) struct Waiter<R> {
    pub(crate) ticket: Ticket,
    pub(crate) patience: Patience,
    reply: Option<oneshot::Sender<Result<R>>>,
}

impl<R> Waiter<R> {
    /// For a request that the machine makes of its own accord.
    pub(crate) fn nobody() -> Self {
        Self { ticket: Ticket(0), patience: Patience::Prompt, reply: None }
    }

    /// For one of those whose reply it needs.
    pub(crate) fn own() -> (Self, oneshot::Receiver<Result<R>>) {
        let (sender, reply) = oneshot::channel();
        (Self { reply: Some(sender), ..Self::nobody() }, reply)
    }

    pub(crate) fn answer(self, reply: Result<R>) {
        // The caller is free to have lost interest.
        _ = self.reply.map(|sender| sender.send(reply));
    }
}

/// Takes a request out of the queue, if it has not been sent yet.
pub(crate) fn withdraw<Q, R>(queue: &mut VecDeque<(Q, Waiter<R>)>, ticket: Ticket) -> Option<Waiter<R>> {
    let index = queue.iter().position(|(_, waiter)| waiter.ticket == ticket)?;
    queue.remove(index).map(|(_, waiter)| waiter)
}

/// What travels over a link.
pub(crate) trait Messages: Sized + Send + 'static {
    type Request: Send;
    type Reply: Send;
}

pub(crate) enum Order<M: Messages> {
    Send(M::Request, Waiter<M::Reply>),
    Cancel(Ticket),
}

/// One protocol family's state for a connection, without I/O. An error ends the connection.
pub(crate) trait Machine: Messages {
    fn handle_order(&mut self, order: Order<Self>) -> Result<()>;

    /// Takes in a message, and says whether it answered a request.
    fn handle_message(&mut self, message: Buffer) -> Result<bool>;

    /// The next frame that may be sent now.
    fn poll_transmit(&mut self) -> Result<Option<Buffer>>;

    /// Drives what the machine awaits beside messages, such as the tokens for a new login. It is ready when
    /// that has given it something to do.
    fn poll_background(&mut self, _: &mut Context<'_>) -> Poll<()> {
        Poll::Pending
    }

    /// That of the least patient request, or `None` if there is none.
    fn patience(&self) -> Option<Patience>;

    /// Queues an echo, to learn whether the server is still there.
    fn probe(&mut self) -> Result<()>;
}

pub(crate) struct Link<M: Messages> {
    orders: mpsc::UnboundedSender<Order<M>>,
    failure: Arc<OnceLock<Error>>,
    tickets: AtomicU64,
}

/// The task's end of a link.
pub(crate) struct Orders<M: Messages> {
    queue: mpsc::UnboundedReceiver<Order<M>>,
    failure: Arc<OnceLock<Error>>,
}

impl<M: Messages> Orders<M> {
    /// All that have come. `None` once the link is dropped. Cancel safe.
    pub(crate) async fn next(&mut self) -> Option<impl Iterator<Item = Order<M>>> {
        let first = self.queue.recv().await?;
        Some(std::iter::once(first).chain(std::iter::from_fn(|| self.queue.try_recv().ok())))
    }

    /// To be called before the requests are dropped, which wakes those who wait.
    pub(crate) fn fail(&self, cause: Error) {
        _ = self.failure.set(cause);
    }
}

impl<M: Machine> Link<M> {
    /// The task ends when the link is dropped and what was submitted has been answered.
    pub(crate) fn spawn(mut transport: Transport, mut machine: M) -> Self {
        let (link, mut orders) = Self::new();
        tokio::spawn(async move {
            if let Err(error) = drive(&mut transport, &mut machine, &mut orders).await {
                orders.fail(error);
            }
        });
        link
    }
}

impl<M: Messages> Link<M> {
    pub(crate) fn new() -> (Self, Orders<M>) {
        let (orders, queue) = mpsc::unbounded_channel();
        let failure = Arc::new(OnceLock::new());
        (
            Self { orders, failure: Arc::clone(&failure), tickets: AtomicU64::new(1) },
            Orders { queue, failure },
        )
    }

    pub(crate) fn is_alive(&self) -> bool {
        self.failure.get().is_none() && !self.orders.is_closed()
    }

    /// A request that could not be built fails when its call is awaited.
    pub(crate) fn submit(&self, request: Result<M::Request>, patience: Patience) -> Call<M> {
        let (sender, reply) = oneshot::channel();
        let ticket = Ticket(self.tickets.fetch_add(1, Ordering::Relaxed));
        let waiter = Waiter { ticket, patience, reply: Some(sender) };
        match request {
            Ok(request) => _ = self.orders.send(Order::Send(request, waiter)),
            Err(error) => waiter.answer(Err(error)),
        }
        let canceller = (patience == Patience::Unlimited).then(|| (ticket, self.orders.clone()));
        Call { reply, failure: Arc::clone(&self.failure), canceller }
    }
}

/// The reply to a request that is already on its way.
pub(crate) struct Call<M: Messages> {
    reply: oneshot::Receiver<Result<M::Reply>>,
    failure: Arc<OnceLock<Error>>,
    canceller: Option<(Ticket, mpsc::UnboundedSender<Order<M>>)>,
}

impl<M: Messages> Call<M> {
    /// Asks the server to give up waiting. The reply still comes, and may be a success.
    pub(crate) fn cancel(&mut self) {
        if let Some((ticket, orders)) = self.canceller.take() {
            _ = orders.send(Order::Cancel(ticket));
        }
    }

    /// Awaits the reply, and cancels the request if `abandoned` completes first.
    pub(crate) async fn unless(mut self, abandoned: impl Future) -> Result<M::Reply> {
        tokio::select! {
            reply = &mut self => return reply,
            _ = abandoned => self.cancel(),
        }
        self.await
    }
}

impl<M: Messages> Future for Call<M> {
    type Output = Result<M::Reply>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let reply = ready!(Pin::new(&mut self.reply).poll(context));
        self.canceller = None;
        Poll::Ready(reply.unwrap_or_else(|_| {
            Err(self.failure.get().cloned().unwrap_or_else(|| Error::lost("its runtime has shut down")))
        }))
    }
}

impl<M: Messages> Drop for Call<M> {
    fn drop(&mut self) {
        self.cancel();
    }
}

async fn drive<M: Machine>(transport: &mut Transport, machine: &mut M, orders: &mut Orders<M>) -> Result<()> {
    let timeout = transport.timeout;
    let (mut ticks, mut watchdog, mut wanted) = (Watchdog::ticks(timeout), Watchdog::default(), true);
    while wanted || machine.patience().is_some_and(|patience| patience < Patience::Unlimited) {
        while transport.has_room()
            && let Some(frame) = machine.poll_transmit()?
        {
            transport.push(Bytes::from_owner(frame));
        }
        tokio::select! {
            batch = orders.next(), if wanted => {
                wanted = batch.is_some();
                batch.into_iter().flatten().try_for_each(|order| machine.handle_order(order))?;
            }
            event = transport.advance() => watchdog.watch(event?, |message| machine.handle_message(message))?,
            () = poll_fn(|context| machine.poll_background(context)) => {}
            _ = ticks.tick() => {
                if watchdog.wants_probe(machine.patience(), timeout)? {
                    machine.probe()?;
                }
            }
        }
    }
    Ok(())
}

impl Patience {
    fn timeouts(self) -> u32 {
        if self == Self::Deferred { 4 } else { 1 }
    }
}

/// Counts the ticks for which requests have waited without progress.
#[derive(Default)]
pub(crate) struct Watchdog {
    waiting: Option<Patience>,
    ticks: u32,
}

impl Watchdog {
    pub(crate) fn ticks(timeout: Duration) -> Interval {
        let mut ticks = tokio::time::interval(timeout / TICKS_PER_TIMEOUT);
        // A process that was suspended must not blame the server for the time.
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        ticks
    }

    /// Notes any progress. `deliver` takes a message, and says whether it answered a request.
    pub(crate) fn watch(&mut self, event: Event, deliver: impl FnOnce(Buffer) -> Result<bool>) -> Result<()> {
        let progress = match event {
            Event::Moved { is_progress } => is_progress,
            Event::Message(message) => {
                let (length, answered) = (message.len(), deliver(message)?);
                // A long frame counted as progress while it came in, so it had better be an answer.
                if !answered && length > LARGEST_NOTICE {
                    return Err(Error::protocol("a long message that answers nothing"));
                }
                answered
            }
        };
        if progress {
            *self = Self::default();
        }
        Ok(())
    }

    /// To be asked at each tick. It fails once the server has stalled.
    pub(crate) fn wants_probe(&mut self, waiting: Option<Patience>, timeout: Duration) -> Result<bool> {
        match self.tick(waiting) {
            Some(Patience::Unlimited) => Ok(true),
            Some(patience) => Err(transport::stalled(timeout * patience.timeouts())),
            None => Ok(false),
        }
    }

    /// The patience that has run out, if one has.
    fn tick(&mut self, waiting: Option<Patience>) -> Option<Patience> {
        self.ticks = if waiting.is_some() && waiting == self.waiting { self.ticks + 1 } else { 0 };
        self.waiting = waiting;
        let expired = waiting.filter(|patience| self.ticks >= TICKS_PER_TIMEOUT * patience.timeouts())?;
        *self = Self::default();
        Some(expired)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_patience_runs_out_after_its_own_time() {
        for (patience, ticks) in [(Patience::Prompt, 4), (Patience::Deferred, 16), (Patience::Unlimited, 4)] {
            let mut watchdog = Watchdog::default();
            assert_eq!((0..99).position(|_| watchdog.tick(Some(patience)).is_some()), Some(ticks));
        }
    }

    #[test]
    fn a_new_request_does_not_inherit_an_old_wait() {
        let mut watchdog = Watchdog::default();
        assert!((0..15).all(|_| watchdog.tick(Some(Patience::Deferred)).is_none()));
        assert!((0..4).all(|_| watchdog.tick(Some(Patience::Prompt)).is_none()));
        assert!((0..99).all(|_| watchdog.tick(None).is_none()));
    }
}
