//! The position in a file, with the reads that run ahead of it and the writes that trail behind.

use std::collections::VecDeque;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use futures_util::FutureExt;

use crate::backend::{Handle, Submitted};
use crate::{Error, ErrorKind, Result};

/// The most that one file has in flight. [`File`](super::File) documents both.
const WINDOW_BYTES: usize = 8 << 20;
const WINDOW_REQUESTS: usize = 64;
/// Read-ahead starts here and grows while reading stays in order, so a jump wastes little.
const FIRST_READ: usize = 64 * 1024;

pub(super) struct Cursor {
    position: u64,
    /// Reading ahead stops here. Reading does not, since the file may have grown.
    expected_end: u64,
    /// What stands at `position`.
    buffered: Bytes,
    /// Each with the length that it asked for.
    reads: VecDeque<(usize, Submitted<Bytes>)>,
    read_window: usize,
    writes: VecDeque<Submitted<()>>,
    /// After a failed write the file has a hole, and nothing may report success again.
    failure: Option<Error>,
}

impl Cursor {
    pub(super) fn new(position: u64, expected_end: u64) -> Self {
        let (reads, writes) = Default::default();
        Self {
            position,
            expected_end,
            buffered: Bytes::new(),
            reads,
            read_window: FIRST_READ,
            writes,
            failure: None,
        }
    }

    pub(super) fn position(&self) -> u64 {
        self.position
    }

    pub(super) fn move_to(&mut self, position: u64) {
        if position != self.position {
            self.position = position;
            self.forget_reads();
        }
    }

    pub(super) fn forget_reads(&mut self) {
        self.buffered.clear();
        self.reads.clear();
        self.read_window = FIRST_READ;
    }

    /// No bytes mean the end of the file.
    pub(super) fn poll_fill(
        &mut self,
        handle: &dyn Handle,
        context: &mut Context<'_>,
    ) -> Poll<Result<&[u8]>> {
        if self.buffered.is_empty() {
            ready!(self.poll_flush(context))?;
            self.read_ahead(handle);
            if let Some((asked, read)) = self.reads.front_mut() {
                let (asked, outcome) = (*asked, ready!(read.poll_unpin(context)));
                self.reads.pop_front();
                // The reads behind a short one would leave a gap.
                if !outcome.as_ref().is_ok_and(|data| data.len() == asked) {
                    self.reads.clear();
                }
                self.buffered = at_most(outcome?, asked)?;
                self.read_window = (self.read_window * 4).min(WINDOW_BYTES);
            }
        }
        Poll::Ready(Ok(&self.buffered))
    }

    fn read_ahead(&mut self, handle: &dyn Handle) {
        let mut in_flight: usize = self.reads.iter().map(|(asked, _)| asked).sum();
        while self.reads.len() < WINDOW_REQUESTS {
            let offset = self.position.saturating_add(in_flight as u64);
            let length = handle.largest_read().min(self.read_window);
            let length = match usize::try_from(self.expected_end.saturating_sub(offset)).unwrap_or(usize::MAX)
            {
                0 if self.reads.is_empty() => length.min(FIRST_READ),
                left => length.min(left),
            };
            if length == 0 || in_flight + length > self.read_window {
                break;
            }
            self.reads.push_back((length, handle.read(offset, length)));
            in_flight += length;
        }
    }

    pub(super) fn consume(&mut self, amount: usize) {
        let amount = amount.min(self.buffered.len());
        self.buffered.advance(amount);
        self.position = self.position.saturating_add(amount as u64);
    }

    pub(super) fn poll_write(
        &mut self,
        handle: &dyn Handle,
        context: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<Result<usize>> {
        let window = write_window(handle);
        ready!(self.poll_writes_down_to(window - 1, context))?;
        let data = &data[..data.len().min(handle.largest_write())];
        // In the Core protocol an empty write would cut the file.
        if !data.is_empty() {
            self.writes.push_back(write_whole(handle, self.position, data));
            self.move_to(self.position.saturating_add(data.len() as u64));
            self.expected_end = self.expected_end.max(self.position);
        }
        Poll::Ready(Ok(data.len()))
    }

    pub(super) fn poll_flush(&mut self, context: &mut Context<'_>) -> Poll<Result<()>> {
        self.poll_writes_down_to(0, context)
    }

    fn poll_writes_down_to(&mut self, count: usize, context: &mut Context<'_>) -> Poll<Result<()>> {
        while self.failure.is_none()
            && self.writes.len() > count
            && let Some(write) = self.writes.front_mut()
        {
            self.failure = ready!(write.poll_unpin(context)).err();
            self.writes.pop_front();
        }
        Poll::Ready(self.failure.clone().map_or(Ok(()), Err))
    }
}

/// How many writes may be in flight.
pub(super) fn write_window(handle: &dyn Handle) -> usize {
    (WINDOW_BYTES / handle.largest_write()).clamp(1, WINDOW_REQUESTS)
}

pub(super) fn at_most(data: Bytes, asked: usize) -> Result<Bytes> {
    if data.len() > asked { Err(Error::protocol("it sent more than was asked for")) } else { Ok(data) }
}

/// A short write is how old servers say that the disk is full.
pub(crate) fn write_whole(handle: &dyn Handle, offset: u64, data: &[u8]) -> Submitted<()> {
    let length = data.len();
    let check = move |written: Result<usize>| match written? {
        written if written == length => Ok(()),
        _ => Err(Error::new(
            ErrorKind::StorageFull,
            "the server stored only part of a write, so its disk may be full",
        )),
    };
    handle.write(offset, data).map(check).boxed()
}
