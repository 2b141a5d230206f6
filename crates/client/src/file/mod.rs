//! An open file.

mod copy;
mod cursor;
mod lock;
mod options;

use std::future::poll_fn;
use std::io::{self, SeekFrom};
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::SystemTime;
use std::{fmt, future};

pub(crate) use cursor::write_whole;
use futures_util::FutureExt;
pub use lock::{Lock, LockKind};
pub use options::OpenOptions;
use semba_nt::ControlCode;
use tokio::io::{AsyncBufRead, AsyncRead, AsyncSeek, AsyncWrite, ReadBuf};
use tokio::sync::{Mutex, watch};

use self::cursor::Cursor;
use crate::backend::{Handle, Opened, Submitted};
use crate::{Caching, Error, Metadata, Result};

/// An open file. Dropping it closes it.
///
/// Reading in order fetches ahead of the position, and [`AsyncBufRead`] lends those bytes without a copy.
/// Writing returns as soon as the request is queued, so a failure shows in a later call: end with
/// [`close`](Self::close) or a flush. Each write is one request, so give it large buffers. Either way at
/// most 8 MiB or 64 requests are in flight.
///
/// [`read_at`](Self::read_at) touches only the bytes asked for, which matters where others hold locks.
pub struct File {
    handle: Arc<dyn Handle>,
    opened: Metadata,
    caching: Option<watch::Receiver<Caching>>,
    state: Mutex<State>,
}

struct State {
    cursor: Cursor,
    seek: Option<Submitted<u64>>,
}

impl File {
    pub(crate) fn new(Opened { handle, metadata, caching }: Opened, at_end: bool) -> Self {
        let cursor = Cursor::new(if at_end { metadata.len() } else { 0 }, metadata.len());
        Self { handle, opened: metadata, caching, state: Mutex::new(State { cursor, seek: None }) }
    }

    /// What the server said of the file when it was opened. It costs nothing.
    pub fn opened_metadata(&self) -> &Metadata {
        &self.opened
    }

    /// Asks for the size, times and attributes. The Core dialects tell only the size.
    pub async fn metadata(&self) -> Result<Metadata> {
        self.settled().await?.metadata().await
    }

    /// Reads from an offset in one request, and leaves the position alone. It gives the number of bytes
    /// read, which is zero at the end of the file.
    pub async fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let length = buffer.len().min(self.handle.largest_read());
        let data = cursor::at_most(self.settled().await?.read(offset, length).await?, length)?;
        buffer[..data.len()].copy_from_slice(&data);
        Ok(data.len())
    }

    /// Writes at an offset, leaves the position alone, and waits until the server has it all.
    pub async fn write_all_at(&self, mut data: &[u8], offset: u64) -> Result<()> {
        let (handle, mut cursor) = (self.settled().await?, Cursor::new(offset, 0));
        while !data.is_empty() {
            data = &data[poll_fn(|context| cursor.poll_write(handle, context, data)).await?..];
        }
        poll_fn(|context| cursor.poll_flush(context)).await
    }

    /// Gives a range of this file the bytes that `source` has there. If both are on one connection and the
    /// server can, the bytes never leave it.
    pub async fn copy_range(&self, source: &Self, range: Range<u64>) -> Result<()> {
        copy::copy(source.settled().await?, self.settled().await?, range).await
    }

    /// Cuts or extends the file.
    pub async fn set_len(&self, length: u64) -> Result<()> {
        self.settled().await?.set_len(length).await
    }

    /// Sets the time of the last write. In the Core dialects it takes effect when the file is closed.
    pub async fn set_modified(&self, time: SystemTime) -> Result<()> {
        self.settled().await?.set_modified(time.into()).await
    }

    /// Waits until all that was written is on the server's disk.
    pub async fn sync_all(&self) -> Result<()> {
        self.settled().await?.sync().await
    }

    /// Locks a range of bytes, and waits for as long as another lock is in the way.
    pub async fn lock(&self, range: Range<u64>, kind: LockKind) -> Result<Lock> {
        self.settled().await?;
        Lock::acquire(&self.handle, range, kind, true).await
    }

    /// Locks a range of bytes, or fails with [`Locked`](crate::ErrorKind::Locked).
    pub async fn try_lock(&self, range: Range<u64>, kind: LockKind) -> Result<Lock> {
        self.settled().await?;
        Lock::acquire(&self.handle, range, kind, false).await
    }

    /// What the server promises about the file now, if [`OpenOptions::caching`] asked it to. The client
    /// answers the server's breaks by itself, and this only ever falls.
    pub fn caching(&self) -> Caching {
        let live = self.caching.as_ref().filter(|caching| caching.has_changed().is_ok());
        live.map_or(Caching::None, |caching| *caching.borrow())
    }

    /// Waits until [`caching`](Self::caching) is less than `level`, and gives it. For [`Caching::None`] it
    /// returns at the same time as for [`Caching::Shared`].
    pub async fn caching_below(&self, level: Caching) -> Caching {
        if let Some(mut caching) = self.caching.clone() {
            // It fails when the connection is gone, and the promise with it.
            _ = caching.wait_for(|now| *now < level.max(Caching::Shared)).await;
        }
        self.caching()
    }

    /// Sends a file system control, \[MS-FSCC\] 2.3, and gives its output.
    pub async fn control(&self, code: u32, input: &[u8], max_output: usize) -> Result<Vec<u8>> {
        Ok(self.settled().await?.control(ControlCode(code), input, max_output).await?.into())
    }

    /// Waits for the writes, closes the file, and says whether all went well.
    pub async fn close(self) -> Result<()> {
        let closed = self.settled().await?.close();
        drop(self);
        closed.await
    }

    /// As [`close`](Self::close), for an owner that cannot give the file up.
    pub(crate) async fn finish(&self) -> Result<()> {
        self.settled().await?.close().await
    }

    pub(crate) async fn read_all(mut self) -> Result<Vec<u8>> {
        let (cursor, mut all) = (&mut self.state.get_mut().cursor, Vec::new());
        loop {
            let fill = |context: &mut Context<'_>| {
                cursor.poll_fill(&*self.handle, context).map_ok(|data| {
                    all.extend_from_slice(data);
                    data.len()
                })
            };
            match poll_fn(fill).await? {
                0 => return Ok(all),
                length => cursor.consume(length),
            }
        }
    }

    /// The handle, once the writes so far have arrived and nothing read ahead is left to go stale.
    async fn settled(&self) -> Result<&dyn Handle> {
        let cursor = &mut self.state.lock().await.cursor;
        cursor.forget_reads();
        poll_fn(|context| cursor.poll_flush(context)).await?;
        Ok(&*self.handle)
    }

    fn parts(self: Pin<&mut Self>) -> (&mut Cursor, &dyn Handle) {
        let file = self.get_mut();
        (&mut file.state.get_mut().cursor, &*file.handle)
    }
}

impl AsyncBufRead for File {
    fn poll_fill_buf(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        let (cursor, handle) = self.parts();
        cursor.poll_fill(handle, context).map_err(io::Error::from)
    }

    fn consume(self: Pin<&mut Self>, amount: usize) {
        self.parts().0.consume(amount);
    }
}

impl AsyncRead for File {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let data = ready!(self.as_mut().poll_fill_buf(context))?;
        let length = data.len().min(buffer.remaining());
        buffer.put_slice(&data[..length]);
        self.consume(length);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for File {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        let (cursor, handle) = self.parts();
        cursor.poll_write(handle, context, data).map_err(io::Error::from)
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.parts().0.poll_flush(context).map_err(io::Error::from)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(context)
    }
}

impl AsyncSeek for File {
    fn start_seek(mut self: Pin<&mut Self>, target: SeekFrom) -> io::Result<()> {
        let from = |base: u64, distance| {
            base.checked_add_signed(distance)
                .ok_or_else(|| Error::invalid("a seek to before the start of the file"))
        };
        let handle = Arc::clone(&self.handle);
        let state = self.state.get_mut();
        state.seek = Some(match target {
            SeekFrom::Start(position) => future::ready(Ok(position)).boxed(),
            SeekFrom::Current(distance) => future::ready(from(state.cursor.position(), distance)).boxed(),
            SeekFrom::End(distance) => async move { from(handle.metadata().await?.len(), distance) }.boxed(),
        });
        Ok(())
    }

    /// A server may run writes in any order, so those to the old place arrive before any to the new.
    fn poll_complete(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<u64>> {
        let State { cursor, seek } = self.state.get_mut();
        ready!(cursor.poll_flush(context))?;
        if let Some(pending) = seek {
            let position = ready!(pending.poll_unpin(context));
            *seek = None;
            cursor.move_to(position?);
        }
        Poll::Ready(Ok(cursor.position()))
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("File").field("opened", &self.opened).finish_non_exhaustive()
    }
}
