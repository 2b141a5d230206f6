//! What is done with an open file.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::FutureExt;
use semba_nt::info::{BasicInfo, ChangeList, FileInfoClass, FileTimes, Info, NetworkOpenInfo, StreamList};
use semba_nt::security::SecurityInformation;
use semba_nt::{FileTime, NtStatus};
use semba_wire::smb2::{
    ChangeNotifyRequest, Channel, CloseFlags, CloseRequest, ControlCode, FileId, FlushRequest, InfoType,
    IoctlFlags, IoctlRequest, IoctlResponse, LockElement, LockFlags, LockRequest, LockSequence,
    OutputResponse, QueryInfoFlags, QueryInfoRequest, ReadRequest, ReadResponse, Request, SetInfoRequest,
    WriteFlags, WriteRequest, WriteResponse,
};
use tokio::sync::oneshot;

use super::ledger::FileKey;
use super::request::{Outgoing, Smb2, Subject};
use super::tree::{PAGE, Tree};
use crate::backend::{self, ByteRange, Handle as _, Submitted};
use crate::error::OrError;
use crate::net::{Call, Patience};
use crate::{Error, LockKind, Metadata, Result};

/// Its requests get the id of the open when they are sent.
pub(super) struct Handle {
    pub(super) tree: Tree,
    /// `None` for a control that is about no open.
    key: Option<FileKey>,
    open: AtomicBool,
}

impl Handle {
    pub(super) fn new(tree: Tree, key: Option<FileKey>) -> Self {
        Self { tree, key, open: AtomicBool::new(key.is_some()) }
    }

    pub(super) fn submit<'a>(&self, request: &impl Request<'a>, patience: Patience) -> Call<Smb2> {
        self.submit_for(None, request, patience)
    }

    /// `offset` is where it reads or writes.
    fn submit_for<'a>(
        &self,
        offset: Option<u64>,
        request: &impl Request<'a>,
        patience: Patience,
    ) -> Call<Smb2> {
        let bytes = offset.filter(|_| !self.tree.holds_pipes);
        let bytes = bytes.map(|start| start..start.saturating_add(request.payload_size() as u64));
        let subject = self.key.map_or(Subject::None, |key| Subject::File(key, bytes));
        let request = Outgoing::new(self.tree.address, request).map(|request| request.about(subject));
        self.tree.connection.0.link.submit(request, patience)
    }

    pub(super) async fn query(&self, info_type: InfoType, class: u8, additional: u32) -> Result<Bytes> {
        let request = QueryInfoRequest {
            info_type,
            class,
            max_output: self.tree.page_size(),
            input: &[],
            additional,
            flags: QueryInfoFlags::empty(),
            file_id: FileId::NONE,
        };
        let reply = self.submit(&request, Patience::Prompt).await?;
        Ok(reply.message.slice_ref(reply.body::<OutputResponse<'_>>()?.output))
    }

    pub(super) async fn set(&self, class: FileInfoClass, value: &(impl Info + Sync)) -> Result<()> {
        self.set_bytes(InfoType::File, class.0, 0, &value.to_bytes().or_error()?).await
    }

    async fn set_bytes(&self, info_type: InfoType, class: u8, additional: u32, input: &[u8]) -> Result<()> {
        let request = SetInfoRequest { info_type, class, input, additional, file_id: FileId::NONE };
        self.submit(&request, Patience::Prompt).await?.succeeded()
    }

    fn submit_lock(
        &self,
        ByteRange { offset, length }: ByteRange,
        flags: LockFlags,
        patience: Patience,
    ) -> Call<Smb2> {
        let request = LockRequest {
            sequence: LockSequence::NONE,
            file_id: FileId::NONE,
            locks: vec![LockElement { offset, length, flags }],
        };
        self.submit(&request, patience)
    }

    async fn ioctl(
        &self,
        code: ControlCode,
        input: &[u8],
        max_output: usize,
        patience: Patience,
    ) -> Result<Bytes> {
        let largest = self.tree.connection.0.terms.max_transact;
        if input.len() > largest {
            return Err(Error::invalid("the input is larger than the connection allows"));
        }
        let reply = self
            .submit(&control_request(code, FileId::NONE, input, max_output.min(largest)), patience)
            .await?;
        let response: IoctlResponse<'_> =
            if code == ControlCode::PIPE_TRANSCEIVE { reply.partial_body() } else { reply.body() }?;
        Ok(reply.message.slice_ref(response.output))
    }
}

pub(super) fn control_request(
    code: ControlCode,
    file_id: FileId,
    input: &[u8],
    max_output: usize,
) -> IoctlRequest<'_> {
    let max_output = u32::try_from(max_output).unwrap_or(u32::MAX);
    IoctlRequest { code, file_id, input, max_input: 0, max_output, flags: IoctlFlags::IS_FSCTL }
}

impl Drop for Handle {
    fn drop(&mut self) {
        drop(self.close());
    }
}

#[async_trait]
impl backend::Handle for Handle {
    fn connection(&self) -> usize {
        Arc::as_ptr(&self.tree.connection.0).addr()
    }

    fn largest_read(&self) -> usize {
        self.tree.connection.0.terms.max_read
    }

    fn largest_write(&self) -> usize {
        self.tree.connection.0.terms.max_write
    }

    fn read(&self, offset: u64, length: usize) -> Submitted<Bytes> {
        let length = u32::try_from(length).unwrap_or(u32::MAX);
        let request =
            ReadRequest { length, offset, file_id: FileId::NONE, minimum_count: 0, channel: Channel::NONE };
        let call = self.submit_for(
            Some(offset),
            &request,
            if self.tree.holds_pipes { Patience::Unlimited } else { Patience::Prompt },
        );
        Box::pin(async move {
            let reply = call.await?;
            if reply.header.status == NtStatus::END_OF_FILE {
                return Ok(Bytes::new());
            }
            Ok(reply.message.slice_ref(reply.partial_body::<ReadResponse<'_>>()?.data))
        })
    }

    fn write(&self, offset: u64, data: &[u8]) -> Submitted<usize> {
        let request = WriteRequest {
            data,
            offset,
            file_id: FileId::NONE,
            channel: Channel::NONE,
            flags: WriteFlags::empty(),
        };
        self.submit_for(Some(offset), &request, Patience::Prompt)
            .map(|reply| Ok(reply?.body::<WriteResponse>()?.count as usize))
            .boxed()
    }

    fn close(&self) -> Submitted<()> {
        if !self.open.swap(false, Ordering::Relaxed) {
            return Box::pin(async { Ok(()) });
        }
        let request = CloseRequest { flags: CloseFlags::empty(), file_id: FileId::NONE };
        self.submit(&request, Patience::Deferred).map(|reply| reply?.succeeded()).boxed()
    }

    fn lock(
        &self,
        range: ByteRange,
        kind: LockKind,
        abandoned: Option<oneshot::Receiver<()>>,
    ) -> Submitted<()> {
        let flags = if kind == LockKind::Shared { LockFlags::SHARED } else { LockFlags::EXCLUSIVE };
        let reply = match abandoned {
            Some(abandoned) => self.submit_lock(range, flags, Patience::Unlimited).unless(abandoned).boxed(),
            None => self.submit_lock(range, flags | LockFlags::FAIL_IMMEDIATELY, Patience::Prompt).boxed(),
        };
        reply.map(|reply| reply?.succeeded()).boxed()
    }

    fn unlock(&self, range: ByteRange) -> Submitted<()> {
        self.submit_lock(range, LockFlags::UNLOCK, Patience::Prompt).map(|reply| reply?.succeeded()).boxed()
    }

    fn changes(&self, recursive: bool) -> Submitted<ChangeList> {
        let request = ChangeNotifyRequest {
            recursive,
            max_output: self.tree.page_size(),
            file_id: FileId::NONE,
            filter: crate::watch::FILTER,
        };
        let call = self.submit(&request, Patience::Unlimited);
        Box::pin(async move {
            let reply = call.await?;
            if reply.header.status == NtStatus::NOTIFY_ENUM_DIR {
                return Ok(ChangeList(Vec::new()));
            }
            ChangeList::decode(reply.body::<OutputResponse<'_>>()?.output).or_error()
        })
    }

    async fn sync(&self) -> Result<()> {
        self.submit(&FlushRequest { file_id: FileId::NONE }, Patience::Deferred).await?.succeeded()
    }

    async fn metadata(&self) -> Result<Metadata> {
        let info =
            NetworkOpenInfo::decode(&self.query(InfoType::File, FileInfoClass::NETWORK_OPEN.0, 0).await?)
                .or_error()?;
        Ok(Metadata::from_times(info.end_of_file, info.attributes, info.times))
    }

    async fn set_len(&self, length: u64) -> Result<()> {
        self.set(FileInfoClass::END_OF_FILE, &length).await
    }

    async fn set_modified(&self, last_write: FileTime) -> Result<()> {
        let times = FileTimes { last_write, ..FileTimes::default() };
        self.set(FileInfoClass::BASIC, &BasicInfo { times, ..BasicInfo::default() }).await
    }

    async fn streams(&self) -> Result<StreamList> {
        StreamList::decode(&self.query(InfoType::File, FileInfoClass::STREAM.0, 0).await?).or_error()
    }

    async fn security(&self, parts: SecurityInformation) -> Result<Bytes> {
        self.query(InfoType::Security, 0, parts.bits()).await
    }

    async fn set_security(&self, parts: SecurityInformation, descriptor: &[u8]) -> Result<()> {
        self.set_bytes(InfoType::Security, 0, parts.bits(), descriptor).await
    }

    async fn control(&self, code: ControlCode, input: &[u8], max_output: usize) -> Result<Bytes> {
        self.ioctl(code, input, max_output, Patience::Deferred).await
    }

    async fn transact(&self, message: &[u8]) -> Result<Bytes> {
        self.ioctl(ControlCode::PIPE_TRANSCEIVE, message, PAGE, Patience::Unlimited).await
    }
}
