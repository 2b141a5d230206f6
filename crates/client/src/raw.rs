//! Single messages, for what the rest of the crate has no method for.
//!
//! The client supplies the header, the ids, the credits and the signature or encryption. The caller
//! supplies the body, and answers for what it does: a file that it opens is for it to close.

use bytes::Bytes;
use semba_nt::NtStatus;

use crate::dfs::Repeat;
use crate::{RemotePath, Result, Share, Status};

/// Sends messages on a share; see [`Share::raw`].
#[derive(Clone, Copy, Debug)]
pub struct Raw<'a>(pub(crate) &'a Share);

#[derive(Clone, Copy)]
pub(crate) enum Message<'a> {
    Smb1 { command: u8, words: &'a [u16], bytes: &'a [u8] },
    Smb2 { command: u16, body: &'a [u8], reply_size: usize },
}

impl Raw<'_> {
    /// Sends an SMB2 request. `body` starts with its structure size, and offsets in it count the 64 bytes
    /// of the header. `reply_size` is the payload that it asks for, which sets its price in credits.
    pub async fn smb2(self, command: u16, body: &[u8], reply_size: usize) -> Result<Reply> {
        self.send(Message::Smb2 { command, body, reply_size }).await
    }

    /// Sends an SMB1 request that gets one message as its reply. Its strings must be in Unicode if the
    /// server has that capability.
    pub async fn smb1(self, command: u8, words: &[u16], bytes: &[u8]) -> Result<Reply> {
        self.send(Message::Smb1 { command, words, bytes }).await
    }

    /// Runs an SMB1 transaction, in as many messages each way as it takes.
    pub async fn transaction(self, transaction: &Transaction<'_>) -> Result<TransactionReply> {
        self.0
            .run(RemotePath::default(), Repeat::Unsafe, |tree, _| async move {
                tree.transaction(transaction).await
            })
            .await
    }

    async fn send(self, message: Message<'_>) -> Result<Reply> {
        self.0
            .run(RemotePath::default(), Repeat::Unsafe, |tree, _| async move { tree.send(message).await })
            .await
    }
}

/// The final reply to a message, after its signature was checked. It may tell of a failure.
#[derive(Clone, Debug)]
pub struct Reply {
    status: Status,
    message: Bytes,
    header_size: usize,
}

impl Reply {
    pub(crate) fn new(status: NtStatus, message: Bytes, header_size: usize) -> Self {
        Self { status: Status(status), message, header_size }
    }

    /// The status in its header.
    pub fn status(&self) -> Status {
        self.status
    }

    /// All of it, from where its offsets count.
    pub fn message(&self) -> &[u8] {
        &self.message
    }

    /// What follows the header.
    pub fn body(&self) -> &[u8] {
        self.message.get(self.header_size..).unwrap_or_default()
    }
}

/// An `SMB_COM_TRANSACTION`, \[MS-CIFS\] 2.2.4.33. Its reply may have 1 KiB of parameters and 64 KiB of data.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Transaction<'a> {
    pub(crate) name: &'a str,
    pub(crate) setup: &'a [u16],
    pub(crate) parameters: &'a [u8],
    pub(crate) data: &'a [u8],
}

impl<'a> Transaction<'a> {
    /// An empty one for a pipe, such as `\PIPE\LANMAN`.
    pub fn new(name: &'a str) -> Self {
        Self { name, setup: &[], parameters: &[], data: &[] }
    }

    /// Sets the setup words.
    pub fn setup(self, setup: &'a [u16]) -> Self {
        Self { setup, ..self }
    }

    /// Sets the parameters.
    pub fn parameters(self, parameters: &'a [u8]) -> Self {
        Self { parameters, ..self }
    }

    /// Sets the data.
    pub fn data(self, data: &'a [u8]) -> Self {
        Self { data, ..self }
    }
}

/// The reply to a [`Transaction`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TransactionReply {
    /// The parameters.
    pub parameters: Vec<u8>,
    /// The data.
    pub data: Vec<u8>,
}
