//! What is done with an open file.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{FutureExt, future};
use semba_nt::info::{BasicInfo, ChangeList, FileTimes, Info, StreamList};
use semba_nt::security::SecurityInformation;
use semba_nt::{ControlCode, FileAttributes, FileTime, NtStatus};
use semba_wire::smb1::{
    Call as TransactionCall, Capabilities, ClosePrintFileRequest, CloseRequest, Command, DosInfo, DosTimes,
    Empty, Fid, FlushRequest, Header, InfoLevel, IoctlSetup, Layout, NotifySetup, NtFunction, Payload,
    PipeFunction, QueryFileRequest, QueryInformation2Request, ReadAndXRequest, ReadAndXResponse, ReadRequest,
    ReadResponse, SecurityRequest, SeekOrigin, SeekRequest, SetFileRequest, SetInformation2Request,
    Trans2Function, Transaction, TransactionKind, UnixTime, WriteAndXRequest, WriteAndXResponse, WriteMode,
    WritePrintFileRequest, WriteRequest,
};
use tokio::sync::oneshot;

use super::lock::Locker;
use super::machine::Machine;
use super::negotiate::MAX_BUFFER;
use super::request::Outgoing;
use super::tree::{Tree, decode_metadata};
use crate::backend::{self, ByteRange, Handle as _, Submitted};
use crate::error::OrError;
use crate::net::{Call, Patience};
use crate::{Dialect, Error, LockKind, Metadata, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    File,
    PrintJob,
}

pub(super) struct Handle {
    tree: Tree,
    fid: Fid,
    purpose: Purpose,
    open: AtomicBool,
    /// A [`UnixTime`]. Before NT a close sets the time: to this one, or else to now.
    modified: AtomicU32,
}

impl Handle {
    pub(super) fn new(tree: Tree, fid: Fid, purpose: Purpose) -> Self {
        Self { tree, fid, purpose, open: AtomicBool::new(true), modified: AtomicU32::new(UnixTime::UNSET.0) }
    }

    fn has_andx(&self) -> bool {
        self.tree.terms().dialect >= Dialect::Lanman1
    }

    /// Windows does not do large transfers under a signature.
    fn largest(&self, capability: Capabilities) -> usize {
        let large = self.tree.terms().has(capability) && !self.tree.connection.0.signed;
        if large {
            MAX_BUFFER.into()
        } else {
            self.tree.max_buffer - Header::SIZE - WriteAndXRequest::OVERHEAD
        }
    }

    /// Fails for bytes that the dialect cannot address, which would otherwise wrap round to others.
    fn reach(&self, offset: u64, length: u64) -> Result<()> {
        if self.tree.terms().has(Capabilities::LARGE_FILES) {
            Ok(())
        } else {
            narrow::<u32>(offset.saturating_add(length)).map(drop)
        }
    }

    fn encode_read(&self, offset: u64, length: usize) -> Result<Outgoing> {
        self.reach(offset, 0)?;
        if self.has_andx() {
            return self.tree.encode(
                Command::READ_ANDX,
                &ReadAndXRequest { fid: self.fid, offset, length: narrow(length)? },
            );
        }
        self.tree.encode(
            Command::READ,
            &ReadRequest { fid: self.fid, length: narrow(length)?, offset: narrow(offset)? },
        )
    }

    fn encode_write(&self, offset: u64, data: &[u8]) -> Result<Outgoing> {
        self.reach(offset, data.len() as u64)?;
        match self.purpose {
            _ if self.has_andx() => {
                let mode = if self.tree.holds_pipes { WriteMode::MESSAGE_START } else { WriteMode::empty() };
                self.tree.encode(Command::WRITE_ANDX, &WriteAndXRequest { fid: self.fid, offset, mode, data })
            }
            Purpose::File => self.encode_core_write(offset, data),
            Purpose::PrintJob => {
                self.tree.encode(Command::WRITE_PRINT_FILE, &WritePrintFileRequest { fid: self.fid, data })
            }
        }
    }

    fn encode_core_write(&self, offset: u64, data: &[u8]) -> Result<Outgoing> {
        self.tree.encode(
            Command::WRITE,
            &WriteRequest { fid: self.fid, length: narrow(data.len())?, offset: narrow(offset)?, data },
        )
    }

    fn locker(&self, range: ByteRange) -> Result<Locker> {
        self.reach(range.offset, range.length)?;
        Ok(Locker { tree: self.tree.clone(), fid: self.fid, range })
    }

    fn nt_transact<'a>(
        &self,
        what: &str,
        function: NtFunction,
        setup: &impl Layout<'a>,
        payload: Payload,
        patience: Patience,
    ) -> Call<Machine> {
        if !self.tree.is_nt() {
            return self.tree.submit_encoded(Err(Error::unsupported(what)), patience);
        }
        self.tree.transact(Transaction::nt(function, setup, payload, MAX_BUFFER.into()), patience)
    }

    async fn exchange_security(
        &self,
        function: NtFunction,
        parts: SecurityInformation,
        data: Vec<u8>,
    ) -> Result<Payload> {
        let parameters = SecurityRequest { fid: self.fid, parts: parts.bits() }
            .to_buffer(self.tree.charset())
            .or_error()?;
        self.nt_transact(
            "security descriptors",
            function,
            &Empty,
            Payload { parameters, data },
            Patience::Prompt,
        )
        .await?
        .into_payload()
    }

    async fn query(&self, level: InfoLevel) -> Result<Vec<u8>> {
        let call = self.tree.trans2(
            Trans2Function::QUERY_FILE_INFORMATION,
            &QueryFileRequest { fid: self.fid, level },
            Vec::new(),
        );
        Ok(call.await?.into_payload()?.data)
    }

    async fn set(&self, level: InfoLevel, value: &(impl Info + Sync)) -> Result<()> {
        let request = SetFileRequest { target: QueryFileRequest { fid: self.fid, level } };
        self.tree
            .trans2(Trans2Function::SET_FILE_INFORMATION, &request, value.to_bytes().or_error()?)
            .await?
            .succeeded()
    }
}

pub(super) fn narrow<T: TryFrom<u64>>(value: impl TryInto<u64>) -> Result<T> {
    value
        .try_into()
        .ok()
        .and_then(|value| T::try_from(value).ok())
        .ok_or_else(|| Error::unsupported("files of 4 GiB or more"))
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
        self.largest(Capabilities::LARGE_READ)
    }

    fn largest_write(&self) -> usize {
        self.largest(Capabilities::LARGE_WRITE)
    }

    fn read(&self, offset: u64, length: usize) -> Submitted<Bytes> {
        let patience =
            if self.tree.holds_pipes && self.tree.is_nt() { Patience::Unlimited } else { Patience::Prompt };
        let call = self.tree.submit_encoded(self.encode_read(offset, length), patience);
        Box::pin(async move {
            let reply = call.await?;
            if reply.status() == NtStatus::END_OF_FILE {
                return Ok(Bytes::new());
            }
            reply.has_data()?;
            let data = match reply.header.command {
                Command::READ => reply.decode::<ReadResponse<'_>>()?.data,
                _ => reply.decode::<ReadAndXResponse<'_>>()?.data,
            };
            Ok(reply.message.slice_ref(data))
        })
    }

    fn write(&self, offset: u64, data: &[u8]) -> Submitted<usize> {
        let (call, length) =
            (self.tree.submit_encoded(self.encode_write(offset, data), Patience::Prompt), data.len());
        Box::pin(async move {
            let reply = call.await?;
            match reply.header.command {
                Command::WRITE => reply.body::<u16>().map(usize::from),
                // No write is long enough to need the high half, in which old servers leave anything.
                Command::WRITE_ANDX => Ok(reply.body::<WriteAndXResponse>()?.written as usize & 0xFFFF),
                _ => reply.succeeded().map(|()| length),
            }
        })
    }

    fn close(&self) -> Submitted<()> {
        if !self.open.swap(false, Ordering::Relaxed) {
            return future::ok(()).boxed();
        }
        let call = if self.purpose == Purpose::PrintJob && !self.has_andx() {
            self.tree.submit(&ClosePrintFileRequest { fid: self.fid }, Patience::Deferred)
        } else {
            let last_write = UnixTime(self.modified.load(Ordering::Relaxed));
            self.tree.submit(&CloseRequest { fid: self.fid, last_write }, Patience::Deferred)
        };
        call.map(|reply| reply?.succeeded()).boxed()
    }

    fn lock(
        &self,
        range: ByteRange,
        kind: LockKind,
        abandoned: Option<oneshot::Receiver<()>>,
    ) -> Submitted<()> {
        match (self.locker(range), abandoned) {
            (Ok(locker), Some(abandoned)) => locker.wait(kind, abandoned).boxed(),
            (Ok(locker), None) => locker.at_once(Some(kind)),
            (Err(error), _) => future::err(error).boxed(),
        }
    }

    fn unlock(&self, range: ByteRange) -> Submitted<()> {
        self.locker(range).map_or_else(|error| future::err(error).boxed(), |locker| locker.at_once(None))
    }

    fn changes(&self, recursive: bool) -> Submitted<ChangeList> {
        let setup = NotifySetup { filter: crate::watch::FILTER.bits(), fid: self.fid, recursive };
        let call = self.nt_transact(
            "watches",
            NtFunction::NOTIFY_CHANGE,
            &setup,
            Payload::default(),
            Patience::Unlimited,
        );
        Box::pin(async move {
            let reply = call.await?;
            if reply.status() == NtStatus::NOTIFY_ENUM_DIR {
                return Ok(ChangeList::default());
            }
            ChangeList::decode(&reply.into_payload()?.parameters).or_error()
        })
    }

    async fn sync(&self) -> Result<()> {
        self.tree.submit(&FlushRequest { fid: self.fid }, Patience::Deferred).await?.succeeded()
    }

    async fn metadata(&self) -> Result<Metadata> {
        if self.tree.is_nt() {
            return decode_metadata(&self.query(InfoLevel::QUERY_ALL).await?);
        }
        if self.has_andx() {
            let info: DosInfo = self
                .tree
                .submit(&QueryInformation2Request { fid: self.fid }, Patience::Prompt)
                .await?
                .body()?;
            return Ok(Metadata::from_times(
                info.size.into(),
                info.attributes.into(),
                info.times.to_file_times(self.tree.terms().zone),
            ));
        }
        let size = self
            .tree
            .submit(&SeekRequest { fid: self.fid, origin: SeekOrigin::End, distance: 0 }, Patience::Prompt)
            .await?
            .body()?;
        Ok(Metadata::of_dos(size, FileAttributes::empty(), FileTime::UNSET))
    }

    async fn set_len(&self, length: u64) -> Result<()> {
        if self.tree.is_nt() {
            return self.set(InfoLevel::SET_END_OF_FILE, &length).await;
        }
        self.tree.submit_encoded(self.encode_core_write(length, &[]), Patience::Deferred).await?.succeeded()
    }

    async fn set_modified(&self, last_write: FileTime) -> Result<()> {
        let (times, zone) = (FileTimes { last_write, ..FileTimes::default() }, self.tree.terms().zone);
        if self.tree.is_nt() {
            return self.set(InfoLevel::BASIC, &BasicInfo { times, ..BasicInfo::default() }).await;
        }
        self.modified.store(UnixTime::new(last_write, zone).0, Ordering::Relaxed);
        if !self.has_andx() {
            return Ok(());
        }
        // Samba lets an earlier write override the time in the close.
        let request = SetInformation2Request { fid: self.fid, times: DosTimes::new(times, zone) };
        self.tree.submit(&request, Patience::Prompt).await?.succeeded()
    }

    async fn streams(&self) -> Result<StreamList> {
        if !self.tree.is_nt() {
            return Err(Error::unsupported("named streams"));
        }
        StreamList::decode(&self.query(InfoLevel::QUERY_STREAMS).await?).or_error()
    }

    async fn security(&self, parts: SecurityInformation) -> Result<Bytes> {
        Ok(self.exchange_security(NtFunction::QUERY_SECURITY, parts, Vec::new()).await?.data.into())
    }

    async fn set_security(&self, parts: SecurityInformation, descriptor: &[u8]) -> Result<()> {
        self.exchange_security(NtFunction::SET_SECURITY, parts, descriptor.to_vec()).await.map(drop)
    }

    async fn control(&self, code: ControlCode, input: &[u8], _: usize) -> Result<Bytes> {
        let setup = IoctlSetup { code: code.0, fid: self.fid, is_fsctl: true };
        let payload = Payload { parameters: Vec::new(), data: input.to_vec() };
        Ok(self
            .nt_transact("file system controls", NtFunction::IOCTL, &setup, payload, Patience::Deferred)
            .await?
            .into_payload()?
            .data
            .into())
    }

    async fn transact(&self, message: &[u8]) -> Result<Bytes> {
        let call = TransactionCall {
            name: r"\PIPE\".into(),
            setup: vec![PipeFunction::TRANSACT.0, self.fid.0],
            ..TransactionCall::new(TransactionKind::Named, MAX_BUFFER.into())
        };
        let transaction =
            Transaction { call, payload: Payload { parameters: Vec::new(), data: message.to_vec() } };
        let reply = self
            .tree
            .transact(
                Ok(transaction),
                if self.tree.is_nt() { Patience::Unlimited } else { Patience::Deferred },
            )
            .await?;
        reply.has_data().map(|()| reply.payload.data.into())
    }
}
