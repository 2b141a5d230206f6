//! The interface between a connection and the protocol that is spoken on it.

use std::fmt::Debug;
use std::pin::Pin;

use semba_fs::{LockKey, Open, Pending, Volume};
use semba_nt::NtStatus;
use semba_wire::frame;
use tokio::sync::oneshot;

use super::outbox::Reply;
use super::{Berth, Buffer, Spliced};

/// The connection is to close once the replies so far are sent. The reason goes to the debug log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Hangup(pub(crate) &'static str);

/// One family of dialects on one connection. It is dropped on the lane, and so may hold open files.
pub(crate) trait Dialogue: Send {
    /// Takes the next message, without its frame header. This runs on the connection's task, and must not wait.
    fn receive(&mut self, message: Buffer) -> Result<Box<dyn Job>, Hangup>;

    /// Whether no dialect is agreed yet, so that the next message may be of either family. It is asked only
    /// while no job runs.
    fn is_undecided(&self) -> bool {
        false
    }

    /// The job that ends what the changed settings no longer allow. It runs on the lane.
    fn recheck(&self) -> Box<dyn Job>;
}

pub(crate) trait Job: Send + 'static {
    fn run(self: Box<Self>, turn: &mut Turn);

    /// The bytes that it holds.
    fn weight(&self) -> usize {
        0
    }

    /// An urgent job overtakes the others. It must never need the lane.
    fn is_urgent(&self) -> bool {
        false
    }
}

impl<F: FnOnce(&mut Turn) + Send + 'static> Job for F {
    fn run(self: Box<Self>, turn: &mut Turn) {
        self(turn);
    }
}

pub(super) type Parked = Pin<Box<dyn Future<Output = Box<dyn Job>> + Send>>;

/// The job has to hand itself to [`Turn::move_to_lane`], and do this step again there.
#[derive(Clone, Copy, Debug)]
pub(crate) struct NeedsLane;

/// Where a job runs, and what it leaves behind.
#[derive(Default)]
pub(crate) struct Turn {
    pub(super) is_on_lane: bool,
    pub(super) replies: Vec<Reply>,
    pub(super) parked: Vec<Parked>,
    pub(super) moved: Option<Box<dyn Job>>,
    pub(super) hangup: Option<Hangup>,
}

impl Turn {
    /// To be asked before anything that may wait for a disk.
    pub(crate) fn may_block(&self) -> Result<(), NeedsLane> {
        if self.is_on_lane { Ok(()) } else { Err(NeedsLane) }
    }

    /// To be asked before any call to a volume or to one of its opens.
    pub(crate) fn may_use(&self, volume: &Volume) -> Result<(), NeedsLane> {
        if volume.never_waits() { Ok(()) } else { self.may_block() }
    }

    /// Appends part of a file to a reply, or gives it apart if `may_splice` and that is cheaper. The count is
    /// short only at the end of the file.
    pub(crate) fn read<E: From<NtStatus> + From<NeedsLane>>(
        &self,
        open: &Open,
        (offset, length): (u64, usize),
        key: LockKey,
        may_splice: bool,
        reply: &mut Buffer,
    ) -> Result<(usize, Option<Spliced>), E> {
        // Below these sizes a copy costs less than the calls, and than the move to the lane.
        let worth_splicing = if open.volume().never_waits() { 32 << 10 } else { 128 << 10 };
        if may_splice && length >= worth_splicing {
            self.may_use(open.volume())?;
            let file = open.descriptor_for_read(offset, length, key)?;
            if let Some(spliced) = file.and_then(|file| Spliced::read(file, offset, length)) {
                return Ok((spliced.len(), Some(spliced)));
            }
        }
        reply.make_room(length);
        if !self.is_on_lane {
            return Ok((open.read_cached(reply, offset, length, key)?.ok_or(NeedsLane)?, None));
        }
        Ok((open.read(reply, offset, length, key)?, None))
    }

    /// Sends a frame that started as [`Buffer::for_frame`], with `tail` as its last part.
    pub(crate) fn send(&mut self, mut frame: Buffer, tail: Option<Spliced>) {
        match frame::finish(&mut frame, tail.as_ref().map_or(0, Spliced::len)) {
            Ok(()) => self.replies.push(Reply::new(frame, tail)),
            Err(_) => self.hang_up(Hangup("a reply is too long for a frame")),
        }
    }

    /// The job runs next, on the lane.
    pub(crate) fn move_to_lane(&mut self, job: Box<dyn Job>) {
        self.moved = Some(job);
    }

    /// Other jobs go on until `wait` gives the job that is to follow. It is dropped if the connection ends.
    pub(crate) fn park(&mut self, berth: Berth, wait: impl Future<Output = Box<dyn Job>> + Send + 'static) {
        self.parked.push(Box::pin(async move {
            let _berth = berth;
            wait.await
        }));
    }

    pub(crate) fn hang_up(&mut self, reason: Hangup) {
        self.hangup = Some(reason);
    }
}

/// Ends a wait early, with the status that is sent to it.
#[derive(Debug)]
pub(crate) struct Interrupt(oneshot::Receiver<NtStatus>);

impl Interrupt {
    pub(crate) fn new() -> (oneshot::Sender<NtStatus>, Self) {
        let (sender, receiver) = oneshot::channel();
        (sender, Self(receiver))
    }

    /// Awaits `wait`, unless the interrupt comes first.
    pub(crate) async fn or<T>(self, wait: impl Future<Output = T>) -> Result<T, NtStatus> {
        tokio::select! {
            biased;
            outcome = wait => Ok(outcome),
            Ok(status) = self.0 => Err(status),
        }
    }

    /// Like [`Self::or`], and loses no outcome that came at the same moment.
    pub(crate) async fn or_pending<T>(self, mut pending: Pending<T>) -> Result<T, NtStatus> {
        match self.or(&mut pending).await {
            Ok(outcome) => outcome,
            Err(status) => pending.cancel(status),
        }
    }
}
