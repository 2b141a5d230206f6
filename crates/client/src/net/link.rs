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

use tokio::sync::{mpsc, oneshot};
use tokio::time::MissedTickBehavior;

use super::Buffer;
use super::transport::{self, Transport};
use crate::{Error, Result};

const TICKS_PER_TIMEOUT: u32 = 4;
/// Enough to keep the socket busy. The rest waits unnumbered, where an urgent message can overtake it.
const BACKLOG: usize = 256 * 1024;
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

pub(crate) enum Order<M: Machine> {
    Send(M::Request, Waiter<M::Reply>),
    Cancel(Ticket),
}

/// One protocol family's state for a connection, without I/O. An error ends the connection.
pub(crate) trait Machine: Sized + Send + 'static {
    type Request: Send;
    type Reply: Send;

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

pub(crate) struct Link<M: Machine> {
    orders: mpsc::UnboundedSender<Order<M>>,
    failure: Arc<OnceLock<Error>>,
    tickets: AtomicU64,
}

impl<M: Machine> Link<M> {
    /// The task ends when the link is dropped and what was submitted has been answered.
    pub(crate) fn spawn(mut transport: Transport, mut machine: M) -> Self {
        let (orders, mut queue) = mpsc::unbounded_channel();
        let failure = Arc::new(OnceLock::new());
        let link = Self { orders, failure: Arc::clone(&failure), tickets: AtomicU64::new(1) };
        tokio::spawn(async move {
            // The cause is in place before the machine is dropped and wakes those who wait.
            if let Err(error) = drive(&mut transport, &mut machine, &mut queue).await {
                _ = failure.set(error);
            }
        });
        link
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
pub(crate) struct Call<M: Machine> {
    reply: oneshot::Receiver<Result<M::Reply>>,
    failure: Arc<OnceLock<Error>>,
    canceller: Option<(Ticket, mpsc::UnboundedSender<Order<M>>)>,
}

impl<M: Machine> Call<M> {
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

impl<M: Machine> Future for Call<M> {
    type Output = Result<M::Reply>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let reply = ready!(Pin::new(&mut self.reply).poll(context));
        self.canceller = None;
        Poll::Ready(reply.unwrap_or_else(|_| {
            Err(self.failure.get().cloned().unwrap_or_else(|| Error::lost("its runtime has shut down")))
        }))
    }
}

impl<M: Machine> Drop for Call<M> {
    fn drop(&mut self) {
        self.cancel();
    }
}

async fn drive<M: Machine>(
    transport: &mut Transport,
    machine: &mut M,
    orders: &mut mpsc::UnboundedReceiver<Order<M>>,
) -> Result<()> {
    let Transport { inbox, outbox, timeout } = transport;
    let mut ticks = tokio::time::interval(*timeout / TICKS_PER_TIMEOUT);
    // A process that was suspended must not blame the server for the time.
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut watchdog = Watchdog::default();
    let mut wanted = true;
    while wanted || machine.patience().is_some_and(|patience| patience < Patience::Unlimited) {
        while outbox.backlog() < BACKLOG
            && let Some(frame) = machine.poll_transmit()?
        {
            outbox.push(frame);
        }
        let progress = tokio::select! {
            order = orders.recv(), if wanted => {
                wanted = order.is_some();
                for order in order.into_iter().chain(std::iter::from_fn(|| orders.try_recv().ok())) {
                    machine.handle_order(order)?;
                }
                false
            }
            progress = outbox.advance(), if outbox.backlog() > 0 => progress?,
            frame = inbox.advance() => match frame? {
                Some((kind, body)) => deliver(machine, transport::message(kind, body)?)?,
                None => true,
            },
            () = poll_fn(|context| machine.poll_background(context)) => false,
            _ = ticks.tick() => {
                match watchdog.tick(machine.patience()) {
                    Some(Patience::Unlimited) => machine.probe()?,
                    Some(patience) => return Err(transport::stalled(*timeout * patience.timeouts())),
                    None => {}
                }
                false
            }
        };
        if progress {
            watchdog = Watchdog::default();
        }
    }
    Ok(())
}

/// A long frame counted as progress while it came in, so it had better be an answer.
fn deliver(machine: &mut impl Machine, message: Buffer) -> Result<bool> {
    let length = message.len();
    let answered = machine.handle_message(message)?;
    if !answered && length > LARGEST_NOTICE {
        return Err(Error::protocol("a long message that answers nothing"));
    }
    Ok(answered)
}

impl Patience {
    fn timeouts(self) -> u32 {
        if self == Self::Deferred { 4 } else { 1 }
    }
}

/// Counts the ticks for which requests have waited without progress.
#[derive(Default)]
struct Watchdog {
    waiting: Option<Patience>,
    ticks: u32,
}

impl Watchdog {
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
