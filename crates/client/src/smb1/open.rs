//! The three generations of opening a file.

use std::sync::Arc;

use semba_nt::{
    AccessMask, CreateDisposition, CreateOptions, FileAttributes, FileTime, ShareAccess, WideString,
};
use semba_wire::smb1::{
    self, AccessMode, Command, CreateRequest, DosAttributes, Fid, NtCreateFlags, NtCreateRequest,
    NtCreateResponse, NtOpen, OpenAndXRequest, OpenAndXResponse, OpenFlags, OpenFunction, OpenOutcome,
    OpenPrintFileRequest, OpenResponse, OplockLevel, Request, UnixTime,
};

use super::handle::{Handle, Purpose};
use super::request::{Incoming, Outgoing};
use super::tree::Tree;
use crate::backend::{OpenRequest, Opened};
use crate::grants::Grant;
use crate::net::Patience;
use crate::{Caching, Dialect, Error, ErrorKind, Metadata, Result};

const SEARCH: DosAttributes = DosAttributes::HIDDEN.union(DosAttributes::SYSTEM);

pub(super) async fn open(tree: Tree, path: WideString, request: OpenRequest) -> Result<Opened> {
    if tree.is_nt() {
        return open_nt(tree, path, request).await;
    }
    if request.options.contains(CreateOptions::DIRECTORY_FILE) {
        return Err(Error::unsupported("open folders"));
    }
    if tree.terms().dialect >= Dialect::Lanman1 {
        open_lanman(tree, path, request).await
    } else {
        open_core(tree, path, request).await
    }
}

async fn open_nt(tree: Tree, path: WideString, request: OpenRequest) -> Result<Opened> {
    let open = NtOpen {
        flags: if request.caching { NtCreateFlags::OPLOCK } else { NtCreateFlags::empty() },
        root: 0,
        access: request.access,
        allocation_size: 0,
        attributes: FileAttributes::empty(),
        sharing: request.sharing,
        disposition: request.disposition,
        options: request.options,
    };
    send(tree, &NtCreateRequest { open, path }, request.caching, |_, reply| {
        let NtCreateResponse { fid, file, .. } = reply.body()?;
        Ok((fid, Metadata::from_times(file.end_of_file, file.attributes, file.times)))
    })
    .await
}

async fn open_lanman(tree: Tree, path: WideString, request: OpenRequest) -> Result<Opened> {
    let mut flags = OpenFlags::WANT_ATTRIBUTES;
    flags.set(OpenFlags::OPLOCK, request.caching);
    let open = OpenAndXRequest {
        flags,
        mode: access_mode(request),
        search: SEARCH,
        attributes: DosAttributes::empty(),
        time: UnixTime::UNSET,
        function: match request.disposition {
            CreateDisposition::Open => OpenFunction::OPEN,
            CreateDisposition::Create => OpenFunction::CREATE,
            CreateDisposition::OpenIf => OpenFunction::OPEN | OpenFunction::CREATE,
            CreateDisposition::Overwrite => OpenFunction::TRUNCATE,
            CreateDisposition::OverwriteIf | CreateDisposition::Supersede => {
                OpenFunction::TRUNCATE | OpenFunction::CREATE
            }
        },
        allocation_size: 0,
        path,
    };
    send(tree, &open, request.caching, |tree, reply| {
        Ok(describe(tree, reply.body::<OpenAndXResponse>()?.file))
    })
    .await
}

/// The Core protocol has a command for some of the dispositions, and the others take two steps.
async fn open_core(tree: Tree, path: WideString, request: OpenRequest) -> Result<Opened> {
    let existing = async || {
        let open = smb1::OpenRequest { mode: access_mode(request), search: SEARCH, path: path.clone() };
        send(tree.clone(), &open, false, |tree, reply| Ok(describe(tree, reply.body()?))).await
    };
    let create = async |command| {
        let create =
            CreateRequest { attributes: DosAttributes::empty(), time: UnixTime::UNSET, path: path.clone() };
        let fid = tree.submit_encoded(tree.encode(command, &create), Patience::Deferred).await?.body()?;
        Ok(fresh(Handle::new(tree.clone(), fid, Purpose::File)))
    };
    match request.disposition {
        CreateDisposition::Open => existing().await,
        CreateDisposition::Create => create(Command::CREATE_NEW).await,
        CreateDisposition::OverwriteIf | CreateDisposition::Supersede => create(Command::CREATE).await,
        CreateDisposition::OpenIf => match existing().await {
            Err(error) if error.kind() == ErrorKind::NotFound => create(Command::CREATE_NEW).await,
            outcome => outcome,
        },
        CreateDisposition::Overwrite => {
            let opened = existing().await?;
            opened.handle.set_len(0).await?;
            Ok(Opened { metadata: opened.handle.metadata().await?, ..opened })
        }
    }
}

pub(super) async fn open_print_job(tree: Tree, title: WideString) -> Result<Opened> {
    const BINARY: u16 = 1;
    let request = OpenPrintFileRequest { setup_length: 0, mode: BINARY, title };
    let fid = tree.submit(&request, Patience::Deferred).await?.body()?;
    Ok(fresh(Handle::new(tree, fid, Purpose::PrintJob)))
}

fn fresh(handle: Handle) -> Opened {
    Opened {
        handle: Arc::new(handle),
        metadata: Metadata::of_dos(0, FileAttributes::empty(), FileTime::UNSET),
        caching: None,
    }
}

async fn send<'a, R: Request<'a> + Sync>(
    tree: Tree,
    request: &R,
    caching: bool,
    read: fn(&Tree, &Incoming) -> Result<(Fid, Metadata)>,
) -> Result<Opened> {
    let (grant, caching) = caching.then(Grant::new).unzip();
    let request = tree.encode(R::COMMAND, request).map(|request| Outgoing { grant, ..request });
    let (fid, metadata) = read(&tree, &tree.submit_encoded(request, Patience::Deferred).await?)?;
    Ok(Opened { handle: Arc::new(Handle::new(tree, fid, Purpose::File)), metadata, caching })
}

fn describe(tree: &Tree, file: OpenResponse) -> (Fid, Metadata) {
    (
        file.fid,
        Metadata::of_dos(file.size, file.attributes.into(), file.last_write.to_file_time(tree.terms().zone)),
    )
}

fn access_mode(request: OpenRequest) -> AccessMode {
    let writes = request.access.intersects(AccessMask::WRITE_DATA | AccessMask::WRITE_ATTRIBUTES);
    let access = match (request.access.contains(AccessMask::READ_DATA), writes) {
        (true, true) => AccessMode::READ_WRITE,
        (false, true) => AccessMode::WRITE,
        (_, false) => AccessMode::READ,
    };
    access.with(
        match (request.sharing.contains(ShareAccess::READ), request.sharing.contains(ShareAccess::WRITE)) {
            (true, true) => AccessMode::DENY_NONE,
            (true, false) => AccessMode::DENY_WRITE,
            (false, true) => AccessMode::DENY_READ,
            (false, false) => AccessMode::DENY_ALL,
        },
    )
}

/// What the reply to an open lets the client cache.
pub(super) fn granted_oplock(reply: &Incoming) -> Option<(Fid, Caching)> {
    match reply.header.command {
        Command::NT_CREATE_ANDX => {
            let NtCreateResponse { fid, oplock, .. } = reply.body().ok()?;
            match oplock {
                OplockLevel::EXCLUSIVE | OplockLevel::BATCH => Some((fid, Caching::Exclusive)),
                OplockLevel::LEVEL_II => Some((fid, Caching::Shared)),
                _ => None,
            }
        }
        Command::OPEN_ANDX => {
            let OpenAndXResponse { file, outcome, .. } = reply.body().ok()?;
            (outcome.action & OpenOutcome::OPLOCK_GRANTED != 0).then_some((file.fid, Caching::Exclusive))
        }
        _ => None,
    }
}
