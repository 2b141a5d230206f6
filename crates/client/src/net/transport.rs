//! Frames over one TCP connection.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::net::IpAddr;
use std::time::Duration;

use bytes::Bytes;
use semba_wire::frame::{HEADER_SIZE, Header, Kind};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};

use super::Buffer;
use crate::{Error, ErrorKind, Result};

/// The most that one request carries or asks for.
pub(crate) const LARGEST_PAYLOAD: usize = 1 << 20;
/// So nothing longer can be an answer.
pub(super) const LARGEST_FRAME: usize = LARGEST_PAYLOAD + 4096;
/// This much of a long frame counts as progress. A server that sends less in a whole time-out has stalled.
const STRIDE: usize = 64 * 1024;
/// Enough to keep the socket busy. The rest waits unnumbered, where an urgent message can overtake it.
const BACKLOG: usize = 256 * 1024;

pub(crate) enum Event {
    Message(Buffer),
    /// Some bytes went out or came in.
    Moved {
        is_progress: bool,
    },
}

#[derive(Debug)]
pub(crate) struct Transport {
    inbox: Inbox,
    outbox: Outbox,
    pub(super) timeout: Duration,
}

impl Transport {
    pub(super) fn new(stream: TcpStream, timeout: Duration) -> Self {
        // Without it the client is slower, and no less right.
        _ = stream.set_nodelay(true);
        let (reader, writer) = stream.into_split();
        let inbox =
            Inbox { reader: BufReader::with_capacity(16 * 1024, reader), header: Vec::new(), body: None };
        Self { inbox, outbox: Outbox { writer, frames: VecDeque::new(), sent: 0, backlog: 0 }, timeout }
    }

    pub(crate) fn peer(&self) -> Option<IpAddr> {
        self.outbox.writer.peer_addr().ok().map(|peer| peer.ip())
    }

    pub(crate) fn has_room(&self) -> bool {
        self.outbox.backlog < BACKLOG
    }

    pub(crate) fn push(&mut self, frame: Bytes) {
        self.outbox.backlog += frame.len();
        self.outbox.frames.push_back(frame);
    }

    /// Sends or receives. Cancel safe.
    pub(crate) async fn advance(&mut self) -> Result<Event> {
        let Self { inbox, outbox, .. } = self;
        Ok(tokio::select! {
            is_progress = outbox.advance(), if outbox.backlog > 0 => Event::Moved { is_progress: is_progress? },
            frame = inbox.advance() => match frame? {
                Some((kind, body)) => Event::Message(message(kind, body)?),
                None => Event::Moved { is_progress: true },
            },
        })
    }

    /// Sends a frame and waits for the next, which is how everything goes until the login is over.
    pub(super) async fn exchange_frame(&mut self, frame: &[u8]) -> Result<(Kind, Buffer)> {
        let timeout = self.timeout;
        let exchange = async {
            self.outbox.writer.write_all(frame).await.map_err(Error::lost)?;
            self.inbox.next_frame().await
        };
        tokio::time::timeout(timeout, exchange).await.map_err(|_| stalled(timeout))?
    }

    /// Sends a whole frame, and gives the message that answers it.
    pub(crate) async fn exchange(&mut self, frame: &[u8]) -> Result<Buffer> {
        let (kind, body) = self.exchange_frame(frame).await?;
        message(kind, body)
    }

    /// One more message, where the last only promised an answer.
    pub(crate) async fn receive(&mut self) -> Result<Buffer> {
        self.exchange(&[]).await
    }
}

pub(super) fn message(kind: Kind, body: Buffer) -> Result<Buffer> {
    if kind == Kind::MESSAGE { Ok(body) } else { Err(not_smb()) }
}

pub(super) fn not_smb() -> Error {
    Error::new(ErrorKind::Protocol, "what the server sent is not SMB")
}

pub(super) fn stalled(timeout: Duration) -> Error {
    Error::new(ErrorKind::TimedOut, format_args!("the server did not answer within {timeout:?}"))
}

#[derive(Debug)]
struct Inbox {
    reader: BufReader<OwnedReadHalf>,
    header: Vec<u8>,
    body: Option<(Header, Buffer)>,
}

impl Inbox {
    /// The next frame that is no keep-alive, or `None` after each stride of a long one. Cancel safe.
    async fn advance(&mut self) -> Result<Option<(Kind, Buffer)>> {
        loop {
            let Some((header, body)) = &mut self.body else {
                self.read_header().await?;
                continue;
            };
            let strides = body.len() / STRIDE;
            read_some(&mut self.reader, body, header.length).await?;
            if body.len() == header.length {
                let frame = self.body.take().filter(|(header, _)| header.kind != Kind::KEEP_ALIVE);
                if let Some((header, body)) = frame {
                    return Ok(Some((header.kind, body)));
                }
            } else if body.len() / STRIDE > strides {
                return Ok(None);
            }
        }
    }

    async fn next_frame(&mut self) -> Result<(Kind, Buffer)> {
        loop {
            if let Some(frame) = self.advance().await? {
                return Ok(frame);
            }
        }
    }

    async fn read_header(&mut self) -> Result<()> {
        read_some(&mut self.reader, &mut self.header, HEADER_SIZE).await?;
        if let Ok(bytes) = self.header.as_slice().try_into() {
            let header = Header::decode(bytes);
            let longest = match header.kind {
                Kind::MESSAGE => LARGEST_FRAME,
                Kind::SESSION_ACCEPTED
                | Kind::SESSION_REFUSED
                | Kind::SESSION_RETARGET
                | Kind::KEEP_ALIVE => 64,
                _ => return Err(not_smb()),
            };
            if header.length > longest {
                return Err(Error::protocol(format_args!("a frame of {} bytes", header.length)));
            }
            self.header.clear();
            self.body = Some((header, Buffer::with_capacity(header.length)));
        }
        Ok(())
    }
}

/// Brings `buffer` nearer to `length` bytes.
async fn read_some(reader: &mut BufReader<OwnedReadHalf>, buffer: &mut Vec<u8>, length: usize) -> Result<()> {
    let missing = length - buffer.len();
    if missing > 0 && reader.take(missing as u64).read_buf(buffer).await.map_err(Error::lost)? == 0 {
        return Err(Error::lost("the server closed it"));
    }
    Ok(())
}

#[derive(Debug)]
struct Outbox {
    writer: OwnedWriteHalf,
    frames: VecDeque<Bytes>,
    /// Of the first frame.
    sent: usize,
    backlog: usize,
}

impl Outbox {
    /// Sends what the socket takes in one call, and says whether that was progress. Cancel safe.
    async fn advance(&mut self) -> Result<bool> {
        let mut slices = [IoSlice::new(&[]); 64];
        let mut skipped = self.sent;
        for (slice, frame) in slices.iter_mut().zip(&self.frames) {
            *slice = IoSlice::new(&frame[std::mem::take(&mut skipped)..]);
        }
        let count = slices.len().min(self.frames.len());
        let written = self.writer.write_vectored(&slices[..count]).await.map_err(Error::lost)?;
        let strides = self.sent / STRIDE;
        self.backlog -= written;
        self.sent += written;
        let progress =
            self.sent / STRIDE > strides && self.frames.front().is_some_and(|frame| frame.len() > STRIDE);
        while let Some(frame) = self.frames.pop_front_if(|frame| frame.len() <= self.sent) {
            self.sent -= frame.len();
        }
        Ok(progress)
    }
}
