//! What is done by path.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use semba_nt::codec::{Reader, TooLong, Writer};
use semba_nt::info::{BasicInfo, FsSizeInfo, Info, StandardInfo};
use semba_nt::{FileAttributes, FileTime, WideString};
use semba_wire::smb1::{
    self, Call as TransactionCall, Capabilities, Charset, Command, CoreInfo, CreateDirectoryRequest,
    DeleteDirectoryRequest, DeleteRequest, DiskInfo, DosAttributes, Echo, Flags2, FsLevel, Header, InfoLevel,
    Layout, PathInfoRequest, Payload, QueryDiskRequest, QueryInformationRequest, RenameRequest, Request,
    Trans2Function, TransactionKind,
};

use super::machine::{Machine, Task};
use super::negotiate::{MAX_BUFFER, Terms};
use super::request::Outgoing;
use super::session::Connection;
use super::{listing, open};
use crate::backend::{self, OpenRequest, Opened, Tree as _, detach};
use crate::error::OrError;
use crate::net::{Call, Patience};
use crate::raw::{Message, Reply, Transaction, TransactionReply};
use crate::{Dialect, Error, ErrorKind, Metadata, Protection, RemotePath, Result, Space, entropy};

const HIDDEN_TOO: DosAttributes = DosAttributes::HIDDEN.union(DosAttributes::SYSTEM);
/// In a delete or a rename they would reach other files than the one named.
const WILDCARDS: &[u8] = b"*?<>\"\0";

#[derive(Clone)]
pub(super) struct Tree {
    pub(super) connection: Connection,
    pub(super) header: Header,
    pub(super) max_buffer: usize,
    /// Empty unless the share is in DFS.
    pub(super) dfs_prefix: Arc<[u16]>,
    pub(super) holds_pipes: bool,
}

impl Tree {
    pub(super) fn terms(&self) -> &Terms {
        &self.connection.0.terms
    }

    /// Whether the server has the commands that came with Windows NT. Not all of NT LM 0.12 do.
    pub(super) fn is_nt(&self) -> bool {
        self.terms().has(Capabilities::NT_SMBS)
    }

    pub(super) fn charset(&self) -> Charset {
        self.header.charset(self.terms().code_page)
    }

    pub(super) fn encode<'a>(&self, command: Command, body: &impl Layout<'a>) -> Result<Outgoing> {
        Outgoing::new(Header { command, ..self.header }, self.terms().code_page, body)
    }

    pub(super) fn submit_encoded(&self, request: Result<Outgoing>, patience: Patience) -> Call<Machine> {
        self.connection.0.link.submit(request.map(Task::Send), patience)
    }

    pub(super) fn submit<'a, R: Request<'a>>(&self, request: &R, patience: Patience) -> Call<Machine> {
        self.submit_encoded(self.encode(R::COMMAND, request), patience)
    }

    pub(super) fn transact(
        &self,
        transaction: Result<smb1::Transaction, TooLong>,
        patience: Patience,
    ) -> Call<Machine> {
        let encode = |transaction| {
            Outgoing::transaction(self.header, self.terms().code_page, &transaction, self.max_buffer)
        };
        self.submit_encoded(transaction.or_error().and_then(encode), patience)
    }

    pub(super) fn trans2<'a>(
        &self,
        function: Trans2Function,
        parameters: &impl Layout<'a>,
        data: Vec<u8>,
    ) -> Call<Machine> {
        self.transact(
            smb1::Transaction::trans2(function, parameters, data, MAX_BUFFER, self.charset()),
            Patience::Prompt,
        )
    }

    /// The path as the wire wants it, if the wire can carry it unchanged.
    pub(super) fn path(&self, path: &RemotePath) -> Result<WideString> {
        let Charset { unicode, code_page } = self.charset();
        if path.wide().iter().any(|unit| u8::try_from(*unit).is_ok_and(|byte| WILDCARDS.contains(&byte))) {
            return Err(Error::invalid("a name cannot have any of * ? < > \" in it"));
        }
        if !unicode && code_page.encode(path.wide()).is_none() {
            return Err(Error::invalid(format_args!(
                "the name has characters outside code page {code_page}"
            )));
        }
        Ok(WideString([&[b'\\'.into()], &backend::prefixed(&self.dfs_prefix, path)[..]].concat()))
    }

    /// What may have to wait for an oplock break gets no interim reply in SMB1.
    async fn act<'a>(&self, request: &(impl Request<'a> + Sync)) -> Result<()> {
        self.submit(request, Patience::Deferred).await?.succeeded()
    }

    async fn rename_to_free_name(&self, from: &RemotePath, to: &RemotePath) -> Result<()> {
        self.act(&RenameRequest {
            search: DosAttributes::EVERYTHING,
            from: self.path(from)?,
            to: self.path(to)?,
        })
        .await
    }

    /// SMB1 cannot replace in one step, so the old file steps aside until the new one is in place.
    async fn replace(&self, from: &RemotePath, to: &RemotePath) -> Result<()> {
        let aside = to.join(&format!("../{:08X}.OLD", u32::from_le_bytes(entropy::random()?)));
        self.rename_to_free_name(to, &aside).await?;
        let Err(error) = self.rename_to_free_name(from, to).await else {
            return self.remove_file(&aside).await;
        };
        match self.rename_to_free_name(&aside, to).await {
            Ok(()) => Err(error),
            Err(_) => Err(Error::new(error.kind(), format_args!("{error}; the old file is now {aside}"))),
        }
    }
}

/// From the start of the level `QUERY_ALL`.
pub(super) fn decode_metadata(data: &[u8]) -> Result<Metadata> {
    let mut reader = Reader::new(data);
    let (basic, standard): (BasicInfo, StandardInfo) = (reader.get().or_error()?, reader.get().or_error()?);
    Ok(Metadata::from_times(standard.end_of_file, basic.attributes, basic.times))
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
        let shared = &self.connection.0;
        Protection {
            dialect: shared.terms.dialect,
            signed: shared.signed,
            encrypted: false,
            guest: shared.guest,
        }
    }

    async fn echo(&self) -> Result<()> {
        if self.terms().dialect < Dialect::Lanman1 {
            // There is no echo yet, and any answer shows as much.
            return self.submit(&QueryDiskRequest, Patience::Prompt).await.map(drop);
        }
        self.submit(&Echo { number: 1, data: b"?" }, Patience::Prompt).await?.succeeded()
    }

    async fn open(&self, path: &RemotePath, request: OpenRequest) -> Result<Opened> {
        let path = if self.holds_pipes && !self.is_nt() {
            self.path(&RemotePath::from("PIPE").join_units(path.wide()))
        } else {
            self.path(path)
        };
        detach(open::open(self.clone(), path?, request)).await
    }

    async fn open_print_job(&self, name: &RemotePath) -> Result<Opened> {
        detach(open::open_print_job(self.clone(), name.wide().clone())).await
    }

    async fn metadata(&self, path: &RemotePath) -> Result<Metadata> {
        if self.is_nt() {
            let request = PathInfoRequest { level: InfoLevel::QUERY_ALL, path: self.path(path)? };
            return decode_metadata(
                &self
                    .trans2(Trans2Function::QUERY_PATH_INFORMATION, &request, Vec::new())
                    .await?
                    .into_payload()?
                    .data,
            );
        }
        if path.is_root() {
            // DOS has no entry for the root of a disk.
            return Ok(Metadata::new(0, FileAttributes::DIRECTORY, [FileTime::UNSET; 3]));
        }
        let info: CoreInfo = self
            .submit(&QueryInformationRequest { path: self.path(path)? }, Patience::Prompt)
            .await?
            .body()?;
        Ok(Metadata::of_dos(
            info.size,
            info.attributes.into(),
            info.last_write.to_file_time(self.terms().zone),
        ))
    }

    async fn list(&self, path: &RemotePath) -> Result<Box<dyn backend::Listing>> {
        detach(listing::start(self.clone(), path.clone())).await
    }

    async fn create_dir(&self, path: &RemotePath) -> Result<()> {
        self.act(&CreateDirectoryRequest { path: self.path(path)? }).await
    }

    async fn remove_file(&self, path: &RemotePath) -> Result<()> {
        self.act(&DeleteRequest { search: HIDDEN_TOO, path: self.path(path)? }).await
    }

    async fn remove_dir(&self, path: &RemotePath) -> Result<()> {
        self.act(&DeleteDirectoryRequest { path: self.path(path)? }).await
    }

    async fn rename(&self, from: &RemotePath, to: &RemotePath) -> Result<()> {
        let Err(error) = self.rename_to_free_name(from, to).await else { return Ok(()) };
        // Old servers deny access where the name is taken.
        let maybe_taken = error.kind() == ErrorKind::AlreadyExists
            || (error.kind() == ErrorKind::PermissionDenied && !self.is_nt());
        if !maybe_taken
            || from.wide().eq_ignore_case(to.wide())
            || !self.metadata(to).await.is_ok_and(|old| old.is_file())
        {
            return Err(error);
        }
        let (tree, from, to) = (self.clone(), from.clone(), to.clone());
        detach(async move { tree.replace(&from, &to).await }).await
    }

    async fn space(&self, _: &RemotePath) -> Result<Space> {
        if self.is_nt() {
            let payload = self
                .trans2(Trans2Function::QUERY_FS_INFORMATION, &FsLevel::SIZE, Vec::new())
                .await?
                .into_payload()?;
            return FsSizeInfo::decode(&payload.data).or_error().map(Space::of);
        }
        let disk: DiskInfo = self.submit(&QueryDiskRequest, Patience::Prompt).await?.body()?;
        Ok(Space::of(FsSizeInfo {
            total_units: disk.total_units.into(),
            available_units: disk.free_units.into(),
            sectors_per_unit: disk.blocks_per_unit.into(),
            bytes_per_sector: disk.block_size.into(),
        }))
    }

    async fn referral(&self, request: &[u8]) -> Result<Bytes> {
        let call = TransactionCall {
            setup: vec![Trans2Function::GET_DFS_REFERRAL.0],
            ..TransactionCall::new(TransactionKind::Trans2, MAX_BUFFER.into())
        };
        let transaction =
            smb1::Transaction { call, payload: Payload { parameters: request.to_vec(), data: Vec::new() } };
        Ok(self.transact(Ok(transaction), Patience::Prompt).await?.into_payload()?.data.into())
    }

    async fn transaction(&self, transaction: &Transaction<'_>) -> Result<TransactionReply> {
        let call = TransactionCall {
            name: transaction.name.into(),
            setup: transaction.setup.to_vec(),
            max_parameters: 1024,
            ..TransactionCall::new(TransactionKind::Named, u16::MAX.into())
        };
        let payload =
            Payload { parameters: transaction.parameters.to_vec(), data: transaction.data.to_vec() };
        // What travels this way is older than Unicode.
        let tree = Self {
            header: Header { flags2: self.header.flags2 - Flags2::UNICODE, ..self.header },
            ..self.clone()
        };
        let reply = tree.transact(Ok(smb1::Transaction { call, payload }), Patience::Prompt).await?;
        reply.has_data()?;
        Ok(TransactionReply { parameters: reply.payload.parameters, data: reply.payload.data })
    }

    async fn send(&self, message: Message<'_>) -> Result<Reply> {
        let Message::Smb1 { command, words, bytes } = message else {
            return Err(Error::unsupported("SMB2 messages"));
        };
        let header = Header { command: Command(command), ..self.header };
        if [Command::NT_CANCEL, Command::READ_RAW, Command::WRITE_RAW].contains(&header.command) {
            return Err(Error::invalid("this command does not get one message as its reply"));
        }
        let request = Outgoing::build(header, |frame| {
            Writer::append(frame, |writer| {
                writer
                    .bytes(&header.to_bytes())
                    .count::<u8>(words.len())
                    .list(words)
                    .count::<u16>(bytes.len())
                    .bytes(bytes);
            })
        });
        let reply = self.submit_encoded(request, Patience::Deferred).await?;
        Ok(Reply::new(reply.status(), reply.message, Header::SIZE))
    }
}
