//! What is done by path. SMB2 does nearly all of it by opening, acting and closing.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use semba_nt::codec::TooLong;
use semba_nt::info::{
    DirectoryClass, DirectoryEntry, FileInfoClass, FsInfoClass, FsSizeInfo, Info, RenameInfo,
};
use semba_nt::{AccessMask, CreateDisposition, CreateOptions, FileAttributes, NtStatus};
use semba_wire::smb2::{
    Capabilities, Command, ControlCode, CreateContext, CreateRequest, CreateResponse, DurableFlags,
    DurableRequest, EchoRequest, FileId, Guid, Header, HeaderFlags, ImpersonationLevel, InfoType,
    LeaseContext, LeaseFlags, OplockLevel, OutputResponse, QueryDirectoryFlags, QueryDirectoryRequest,
    Request,
};
use tokio::sync::watch;

use super::handle::Handle;
use super::ledger::{Durable, FileKey, Opening};
use super::request::{Address, Guard, Outgoing, Smb2, Subject};
use super::session::Connection;
use crate::backend::{self, Handle as _, OpenRequest, Opened, detach};
use crate::error::OrError;
use crate::grants::Grant;
use crate::net::{Call, Patience};
use crate::raw::{Message, Reply, Transaction, TransactionReply};
use crate::{Caching, Dialect, Error, Metadata, Protection, RemotePath, Result, Space, entropy};

/// The most that is asked for in one reply that is not file data.
pub(super) const PAGE: usize = 64 * 1024;

/// The name and the data of a create context.
type OwnedContext = (&'static [u8], Vec<u8>);

#[derive(Clone)]
pub(super) struct Tree {
    pub(super) connection: Connection,
    pub(super) address: Address,
    /// Empty unless the share is in DFS.
    pub(super) dfs_prefix: Arc<[u16]>,
    pub(super) holds_pipes: bool,
}

impl Tree {
    pub(super) fn submit<'a>(&self, request: &impl Request<'a>, patience: Patience) -> Call<Smb2> {
        self.connection.submit(self.address, request, patience)
    }

    pub(super) fn page_size(&self) -> u32 {
        u32::try_from(PAGE.min(self.connection.0.terms.max_transact)).unwrap_or(u32::MAX)
    }

    async fn create(
        &self,
        path: &RemotePath,
        open: OpenRequest,
    ) -> Result<(Handle, Metadata, Option<watch::Receiver<Caching>>)> {
        let terms = &self.connection.0.terms;
        let is_durable = open.durable && !self.holds_pipes && terms.has(Capabilities::LEASING);
        let leasing = is_durable || open.caching && terms.has(Capabilities::LEASING);
        // A server keeps only an open whose handle the client may cache, and Windows and Samba keep its locks
        // only if it may cache writes too. One that only reads asks for less, so that other readers leave it be.
        let is_exclusive = open.caching || open.access.contains(AccessMask::WRITE_DATA);
        let mut state = if is_exclusive { semba_nt::Caching::EXCLUSIVE } else { semba_nt::Caching::READ };
        state.set(semba_nt::Caching::HANDLE, is_durable);
        let lease = leasing.then(entropy::random).transpose()?;
        let lease = lease.map(|key| LeaseContext { key, state, flags: LeaseFlags::empty(), v2: None });
        let request = CreateRequest {
            oplock: match (leasing, open.caching) {
                (true, _) => OplockLevel::LEASE,
                (false, true) => OplockLevel::EXCLUSIVE,
                (false, false) => OplockLevel::NONE,
            },
            impersonation: ImpersonationLevel::IMPERSONATION,
            access: open.access,
            attributes: FileAttributes::empty(),
            share_access: open.sharing,
            disposition: open.disposition,
            options: open.options,
            path: backend::prefixed(&self.dfs_prefix, path),
            contexts: Vec::new(),
        };
        let flags = if self.dfs_prefix.is_empty() { HeaderFlags::empty() } else { HeaderFlags::DFS };
        let create_guid =
            (is_durable && terms.suite.dialect >= Dialect::Smb300).then(entropy::random).transpose()?;
        let durable = is_durable.then(|| Durable {
            create_guid,
            // Should a server not take it for a reclaim, it must still not empty the file.
            request: CreateRequest { disposition: CreateDisposition::Open, ..request.clone() },
            flags,
        });
        let (key, (grant, caching)) =
            (FileKey(self.connection.new_key()), open.caching.then(Grant::new).unzip());
        let opening = Opening { key, grant, lease, durable };
        let contexts = self.contexts(&opening).or_error()?;
        let contexts = contexts.iter().map(|(name, data)| CreateContext { name, data }).collect();
        let outgoing = Outgoing::new(self.address, &CreateRequest { contexts, ..request })?;
        let outgoing = outgoing.flagged(flags).about(Subject::Opening(opening.into()));
        let (call, tree) = (self.connection.0.link.submit(Ok(outgoing), Patience::Prompt), self.clone());
        detach(async move {
            let reply = call.await?;
            let CreateResponse { summary, .. } = reply.body()?;
            let times = [summary.creation_time, summary.last_access_time, summary.last_write_time];
            Ok((
                Handle::new(tree, Some(key)),
                Metadata::new(summary.end_of_file, summary.attributes, times),
                caching,
            ))
        })
        .await
    }

    fn contexts(&self, opening: &Opening) -> Result<Vec<OwnedContext>, TooLong> {
        let mut contexts = Vec::new();
        if let Some(lease) = opening.lease {
            contexts.push((CreateContext::LEASE, lease.to_bytes()?));
        }
        match opening.durable.as_ref().map(|durable| durable.create_guid) {
            Some(Some(create_guid)) => {
                let timeout = self.connection.0.durability.into();
                let wish = DurableRequest { timeout, flags: DurableFlags::empty(), create_guid };
                contexts.push((CreateContext::DURABLE_V2, wish.to_bytes()?));
            }
            Some(None) => contexts.push((CreateContext::DURABLE, Guid::default().to_vec())),
            None => {}
        }
        Ok(contexts)
    }

    async fn existing(
        &self,
        path: &RemotePath,
        access: AccessMask,
        options: CreateOptions,
    ) -> Result<Handle> {
        Ok(self.create(path, OpenRequest::existing(access, options)).await?.0)
    }

    /// Deleting on close alone would hide the failure to delete a folder that is not empty.
    async fn remove(&self, path: &RemotePath, kind: CreateOptions) -> Result<()> {
        let handle =
            self.existing(path, AccessMask::DELETE, kind | CreateOptions::OPEN_REPARSE_POINT).await?;
        handle.set(FileInfoClass::DISPOSITION, &true).await?;
        handle.close().await
    }
}

#[async_trait]
impl backend::Tree for Tree {
    fn is_alive(&self) -> bool {
        self.connection.0.link.is_alive()
    }

    fn is_dfs(&self) -> bool {
        !self.dfs_prefix.is_empty()
    }

    fn protection(&self) -> Protection {
        Protection {
            dialect: self.connection.0.terms.suite.dialect,
            signed: self.address.guard >= Guard::Signed,
            encrypted: self.address.guard == Guard::Encrypted,
            guest: self.connection.0.guest,
        }
    }

    async fn echo(&self) -> Result<()> {
        self.submit(&EchoRequest, Patience::Prompt).await?.succeeded()
    }

    async fn open(&self, path: &RemotePath, request: OpenRequest) -> Result<Opened> {
        let (handle, metadata, caching) = self.create(path, request).await?;
        Ok(Opened { handle: Arc::new(handle), metadata, caching })
    }

    async fn open_print_job(&self, name: &RemotePath) -> Result<Opened> {
        let request = OpenRequest::existing(AccessMask::FILE_WRITE, CreateOptions::NON_DIRECTORY_FILE);
        self.open(name, OpenRequest { disposition: CreateDisposition::OverwriteIf, ..request }).await
    }

    async fn metadata(&self, path: &RemotePath) -> Result<Metadata> {
        Ok(self
            .create(path, OpenRequest::existing(AccessMask::READ_ATTRIBUTES, CreateOptions::empty()))
            .await?
            .1)
    }

    async fn list(&self, path: &RemotePath) -> Result<Box<dyn backend::Listing>> {
        let access = AccessMask::READ_DATA | AccessMask::READ_ATTRIBUTES;
        let folder = self.existing(path, access, CreateOptions::DIRECTORY_FILE).await?;
        Ok(Box::new(Listing { next: Listing::ask(&folder), folder, first: true }))
    }

    async fn create_dir(&self, path: &RemotePath) -> Result<()> {
        let request = OpenRequest::existing(AccessMask::READ_ATTRIBUTES, CreateOptions::DIRECTORY_FILE);
        self.create(path, OpenRequest { disposition: CreateDisposition::Create, ..request }).await.map(drop)
    }

    async fn remove_file(&self, path: &RemotePath) -> Result<()> {
        self.remove(path, CreateOptions::NON_DIRECTORY_FILE).await
    }

    async fn remove_dir(&self, path: &RemotePath) -> Result<()> {
        self.remove(path, CreateOptions::DIRECTORY_FILE).await
    }

    async fn rename(&self, from: &RemotePath, to: &RemotePath) -> Result<()> {
        let access = AccessMask::DELETE | AccessMask::READ_ATTRIBUTES;
        let handle = self.existing(from, access, CreateOptions::OPEN_REPARSE_POINT).await?;
        handle
            .set(
                FileInfoClass::RENAME,
                &RenameInfo { replace: true, root_directory: 0, path: to.wide().clone() },
            )
            .await?;
        handle.close().await
    }

    async fn space(&self, path: &RemotePath) -> Result<Space> {
        let handle = self.existing(path, AccessMask::READ_ATTRIBUTES, CreateOptions::empty()).await?;
        FsSizeInfo::decode(&handle.query(InfoType::FileSystem, FsInfoClass::SIZE.0, 0).await?)
            .or_error()
            .map(Space::of)
    }

    async fn referral(&self, request: &[u8]) -> Result<Bytes> {
        Handle::new(self.clone(), None).control(ControlCode::DFS_GET_REFERRALS, request, PAGE).await
    }

    async fn transaction(&self, _: &Transaction<'_>) -> Result<TransactionReply> {
        Err(Error::unsupported("transactions"))
    }

    async fn send(&self, message: Message<'_>) -> Result<Reply> {
        let Message::Smb2 { command, body, reply_size } = message else {
            return Err(Error::unsupported("SMB1 messages"));
        };
        let command = Command::try_from(command).ok().filter(|command| *command != Command::Cancel);
        let command = command.ok_or_else(|| Error::invalid("this is no SMB2 command that gets a reply"))?;
        // The fixed part of a body costs nothing.
        let size = body.len().saturating_sub(Header::SIZE).max(reply_size);
        if size > self.connection.0.terms.max_transact {
            return Err(Error::invalid("the message or its reply is larger than the connection allows"));
        }
        let request = Outgoing::build(self.address, command, body.len(), |header, frame| {
            frame.extend_from_slice(&header.to_bytes());
            frame.extend_from_slice(body);
            Ok(())
        });
        let reply = self
            .connection
            .0
            .link
            .submit(request.map(|request| request.priced(size)), Patience::Prompt)
            .await?;
        Ok(Reply::new(reply.header.status, reply.message, Header::SIZE))
    }
}

/// Asks for each page as soon as the one before has come.
struct Listing {
    folder: Handle,
    next: Call<Smb2>,
    first: bool,
}

impl Listing {
    /// The server keeps the position. Not every one can resume from an index.
    fn ask(folder: &Handle) -> Call<Smb2> {
        let request = QueryDirectoryRequest {
            class: FileInfoClass::FULL_DIRECTORY.0,
            flags: QueryDirectoryFlags::empty(),
            file_index: 0,
            file_id: FileId::NONE,
            pattern: "*".into(),
            max_output: folder.tree.page_size(),
        };
        folder.submit(&request, Patience::Prompt)
    }
}

#[async_trait]
impl backend::Listing for Listing {
    async fn next_page(&mut self) -> Result<Option<Vec<DirectoryEntry>>> {
        let reply = (&mut self.next).await?;
        match (reply.header.status, std::mem::take(&mut self.first)) {
            // The second is how a root without `.` and `..` says that it is empty.
            (NtStatus::NO_MORE_FILES, _) | (NtStatus::NO_SUCH_FILE, true) => return Ok(None),
            _ => {}
        }
        let output = reply.body::<OutputResponse<'_>>()?.output;
        self.next = Self::ask(&self.folder);
        DirectoryClass::Full.decode_list(output).or_error().map(Some)
    }
}
