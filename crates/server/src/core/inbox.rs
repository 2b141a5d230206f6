//! From the bytes of a socket to frames. A connection that is idle holds no buffer.

use std::io::{self, ErrorKind};
use std::pin::pin;
use std::task::{Context, Poll, ready};

use bytes::BufMut;
use semba_wire::frame::{HEADER_SIZE, Header, Kind};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use super::Buffer;

/// One read takes many small requests, and little of a large one has to be copied from here.
const STAGE_SIZE: usize = 8 << 10;

#[derive(Default)]
pub(super) struct Inbox {
    /// Bytes from `start` on have been read and belong to frames that have not begun.
    stage: Vec<u8>,
    start: usize,
    /// A frame whose rest is read straight into its own buffer.
    partial: Option<(Header, Buffer)>,
}

impl Inbox {
    /// The next frame, if it has been read whole. One that is longer than `limit` is an error.
    pub(super) fn next_frame(&mut self, limit: usize) -> io::Result<Option<(Kind, Buffer)>> {
        if self.partial.is_none()
            && let Some((header, rest)) = self.stage[self.start..].split_first_chunk()
        {
            let header = Header::decode(*header);
            if header.length > limit {
                return Err(io::Error::new(ErrorKind::InvalidData, "a frame is too long"));
            }
            let mut body = Buffer::with_capacity(header.length);
            body.extend_from_slice(&rest[..rest.len().min(header.length)]);
            self.start += HEADER_SIZE + body.len();
            self.partial = Some((header, body));
        }
        Ok(self
            .partial
            .take_if(|(header, body)| body.len() == header.length)
            .map(|(header, body)| (header.kind, body)))
    }

    /// Reads once. It is for when [`Self::next_frame`] has nothing.
    pub(super) fn poll_fill(
        &mut self,
        context: &mut Context<'_>,
        socket: &mut TcpStream,
    ) -> Poll<io::Result<()>> {
        self.stage.drain(..std::mem::take(&mut self.start));
        if socket.poll_read_ready(context)?.is_pending() {
            self.stage.shrink_to_fit();
            return Poll::Pending;
        }
        let (buffer, size) = match &mut self.partial {
            Some((header, body)) => (&mut **body, header.length),
            None => (&mut self.stage, STAGE_SIZE),
        };
        let room = size - buffer.len();
        buffer.reserve_exact(room);
        let read = pin!(socket.read_buf(&mut buffer.limit(room))).poll(context);
        if read.is_pending() {
            self.stage.shrink_to_fit();
        }
        Poll::Ready(if ready!(read)? == 0 { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(()) })
    }
}
