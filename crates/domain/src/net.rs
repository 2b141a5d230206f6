//! TCP connections on which nothing waits for ever.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, lookup_host};

use crate::{Error, ErrorKind, Result};

/// A machine that is up accepts a connection at once, however busy it is.
const CONNECT_PATIENCE: Duration = Duration::from_secs(3);
const LARGEST_MESSAGE: usize = 1 << 20;

/// A connection. Its errors name the cause, and not the peer.
#[derive(Debug)]
pub struct Stream {
    socket: TcpStream,
    pub(crate) peer: SocketAddr,
    /// For each read and each write.
    patience: Duration,
}

pub(crate) async fn within<T>(patience: Duration, work: impl Future<Output = io::Result<T>>) -> Result<T> {
    let unreachable = |cause: &dyn std::fmt::Display| Error::new(ErrorKind::Unreachable, cause);
    match tokio::time::timeout(patience, work).await {
        Ok(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => Err(unreachable(&"it hung up")),
        Ok(outcome) => outcome.map_err(|error| unreachable(&error)),
        Err(_) => Err(unreachable(&format_args!("no answer in {patience:?}"))),
    }
}

impl Stream {
    pub async fn connect(host: &str, port: u16, patience: Duration) -> Result<Self> {
        let mut outcome = Err(Error::new(ErrorKind::Unreachable, "the name has no address"));
        for address in within(patience, lookup_host((host, port))).await? {
            outcome = Self::connect_to(address, patience).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    pub(crate) async fn connect_to(peer: SocketAddr, patience: Duration) -> Result<Self> {
        let socket = within(patience.min(CONNECT_PATIENCE), TcpStream::connect(peer)).await?;
        _ = socket.set_nodelay(true);
        Ok(Self { socket, peer, patience })
    }

    pub async fn send(&mut self, bytes: &[u8]) -> Result<()> {
        within(self.patience, self.socket.write_all(bytes)).await
    }

    pub async fn receive(&mut self, length: usize) -> Result<Vec<u8>> {
        if length > LARGEST_MESSAGE {
            return Err(Error::new(
                ErrorKind::Unreachable,
                "its answer is of another protocol, or far too long",
            ));
        }
        let mut bytes = vec![0; length];
        within(self.patience, self.socket.read_exact(&mut bytes)).await.map(|_| bytes)
    }

    /// Sends a message after its length, in `N` bytes with the highest first.
    pub(crate) async fn send_counted<const N: usize>(&mut self, message: &[u8]) -> Result<()> {
        let length = (message.len() as u64).to_be_bytes();
        self.send(&[&length[length.len() - N..], message].concat()).await
    }

    pub(crate) async fn receive_counted<const N: usize>(&mut self) -> Result<Vec<u8>> {
        let length = big_endian(&self.receive(N).await?);
        self.receive(length).await
    }
}

pub(crate) fn big_endian(bytes: &[u8]) -> usize {
    bytes.iter().fold(0_usize, |number, &byte| number.saturating_mul(256).saturating_add(byte.into()))
}
