//! What the public types need from a protocol family. `smb1` and `smb2` each provide it.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use semba_nt::info::{ChangeList, DirectoryEntry, StreamList};
use semba_nt::security::SecurityInformation;
use semba_nt::{
    AccessMask, ControlCode, CreateDisposition, CreateOptions, FileTime, ShareAccess, WideString,
};
use tokio::sync::{oneshot, watch};

use crate::raw::{Message, Reply, Transaction, TransactionReply};
use crate::{Caching, Credentials, Error, LockKind, Metadata, Protection, RemotePath, Result, Space};

/// A request that is already on its way, whether or not this is polled.
pub(crate) type Submitted<T> = BoxFuture<'static, Result<T>>;

/// A connection with its one login.
#[async_trait]
pub(crate) trait Session: Send + Sync {
    fn is_alive(&self) -> bool;
    fn knows_dfs(&self) -> bool;
    async fn connect_tree(&self, share: &str) -> Result<Arc<dyn Tree>>;

    /// Logs in again in place, with these credentials from now on, or else with the last ones.
    async fn renew(&self, credentials: Option<Credentials>) -> Result<()>;
}

/// A share on a [`Session`].
#[async_trait]
pub(crate) trait Tree: Send + Sync {
    fn is_alive(&self) -> bool;
    fn is_dfs(&self) -> bool;
    fn protection(&self) -> Protection;
    async fn echo(&self) -> Result<()>;

    async fn open(&self, path: &RemotePath, request: OpenRequest) -> Result<Opened>;
    async fn open_print_job(&self, name: &RemotePath) -> Result<Opened>;
    async fn metadata(&self, path: &RemotePath) -> Result<Metadata>;
    async fn list(&self, path: &RemotePath) -> Result<Box<dyn Listing>>;
    async fn create_dir(&self, path: &RemotePath) -> Result<()>;
    async fn remove_file(&self, path: &RemotePath) -> Result<()>;
    async fn remove_dir(&self, path: &RemotePath) -> Result<()>;
    /// Replaces a file that has the name `to`.
    async fn rename(&self, from: &RemotePath, to: &RemotePath) -> Result<()>;
    async fn space(&self, path: &RemotePath) -> Result<Space>;

    /// Carries a DFS referral request on `IPC$`.
    async fn referral(&self, request: &[u8]) -> Result<Bytes>;
    async fn transaction(&self, transaction: &Transaction<'_>) -> Result<TransactionReply>;
    async fn send(&self, message: Message<'_>) -> Result<Reply>;
}

/// An open file, folder or pipe. Dropping it closes it.
#[async_trait]
pub(crate) trait Handle: Send + Sync {
    /// Equal for handles of one connection, and for no others that exist at the same time.
    fn connection(&self) -> usize;
    fn largest_read(&self) -> usize;
    fn largest_write(&self) -> usize;

    /// No bytes mean the end of the file.
    fn read(&self, offset: u64, length: usize) -> Submitted<Bytes>;
    /// Gives the number of bytes written.
    fn write(&self, offset: u64, data: &[u8]) -> Submitted<usize>;
    /// Only the first call sends anything.
    fn close(&self) -> Submitted<()>;
    /// A wait ends when `abandoned` does, but may still succeed.
    fn lock(
        &self,
        range: ByteRange,
        kind: LockKind,
        abandoned: Option<oneshot::Receiver<()>>,
    ) -> Submitted<()>;
    fn unlock(&self, range: ByteRange) -> Submitted<()>;
    /// The next changes in a folder. None mean that there were too many.
    fn changes(&self, recursive: bool) -> Submitted<ChangeList>;

    async fn sync(&self) -> Result<()>;
    async fn metadata(&self) -> Result<Metadata>;
    async fn set_len(&self, length: u64) -> Result<()>;
    async fn set_modified(&self, time: FileTime) -> Result<()>;
    async fn streams(&self) -> Result<StreamList>;
    async fn security(&self, parts: SecurityInformation) -> Result<Bytes>;
    async fn set_security(&self, parts: SecurityInformation, descriptor: &[u8]) -> Result<()>;
    async fn control(&self, code: ControlCode, input: &[u8], max_output: usize) -> Result<Bytes>;
    /// Writes a message to a pipe and reads the answer.
    async fn transact(&self, message: &[u8]) -> Result<Bytes>;
}

/// A folder that is being listed.
#[async_trait]
pub(crate) trait Listing: Send {
    /// `None` only when the server has said that there is no more.
    async fn next_page(&mut self) -> Result<Option<Vec<DirectoryEntry>>>;
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct ByteRange {
    pub(crate) offset: u64,
    pub(crate) length: u64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct OpenRequest {
    pub(crate) access: AccessMask,
    pub(crate) sharing: ShareAccess,
    pub(crate) disposition: CreateDisposition,
    pub(crate) options: CreateOptions,
    /// Whether to ask for a lease or an oplock.
    pub(crate) caching: bool,
    /// Whether to ask that the open outlives its connection.
    pub(crate) durable: bool,
}

impl OpenRequest {
    /// Opens what is there, and stands in nobody's way.
    pub(crate) fn existing(access: AccessMask, options: CreateOptions) -> Self {
        Self {
            access,
            sharing: ShareAccess::all(),
            disposition: CreateDisposition::Open,
            options,
            caching: false,
            durable: false,
        }
    }
}

pub(crate) struct Opened {
    pub(crate) handle: Arc<dyn Handle>,
    pub(crate) metadata: Metadata,
    /// The sender is gone once nothing may be cached.
    pub(crate) caching: Option<watch::Receiver<Caching>>,
}

/// Runs `work` to its end even if the caller is dropped. Its result is then dropped too, so what it
/// acquires on the server must be released by that.
pub(crate) async fn detach<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    tokio::spawn(work).await.map_err(Error::lost)?
}

/// `server\share`, which a path in a DFS share starts with.
pub(crate) fn share_path(server: &str, share: &str) -> WideString {
    format!(r"{server}\{share}").as_str().into()
}

/// The path as a tree wants it: after the tree's `prefix`, if it has one.
pub(crate) fn prefixed(prefix: &[u16], path: &RemotePath) -> WideString {
    let separator: &[u16] = if prefix.is_empty() || path.is_root() { &[] } else { &[b'\\'.into()] };
    WideString([prefix, separator, path.wide()].concat())
}
