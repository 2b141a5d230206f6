//! The opens of the Core protocol and of LAN Manager, with the sharing modes of DOS.
//! [MS-CIFS] 3.2.4.5.1, 3.3.5.5, 3.3.5.6, 3.3.5.16, 3.3.5.17, 3.3.5.35 and 3.3.5.58.2.

use semba_fs::OpenRequest;
use semba_nt::info::ExtendedAttribute;
use semba_nt::{
    AccessMask, Caching, CreateAction, CreateDisposition, CreateOptions, NtStatus, ShareAccess, WideString,
};
use semba_wire::smb1::{
    self, AccessMode, CreateRequest, CreateTemporaryRequest, CreateTemporaryResponse, DosAttributes, Flags,
    MaximalAccess, Open2Request, Open2Response, OpenAndXRequest, OpenAndXResponse, OpenFlags, OpenFunction,
    OpenOutcome, OpenResponse, OplockLevel, Transaction, UnixTime, capped_size, status,
};

use super::context::{Context, Outcome, Stop};
use super::file::set_write_time;
use super::open::{Granted, oplock_wish};
use super::transaction::Answer;
use super::{names, set};

const LONGEST_LOGGED_PATH: usize = 260;

struct DosOpen<'a> {
    path: &'a WideString,
    mode: AccessMode,
    disposition: CreateDisposition,
    oplock: Option<Caching>,
    /// This and the rest are for a file that is made or emptied.
    attributes: DosAttributes,
    time: UnixTime,
    size: u32,
    extended_attributes: &'a [ExtendedAttribute],
}

impl<'a> DosOpen<'a> {
    fn new(path: &'a WideString, mode: AccessMode, disposition: CreateDisposition) -> Self {
        let (attributes, time) = Default::default();
        Self { path, mode, disposition, oplock: None, attributes, time, size: 0, extended_attributes: &[] }
    }

    fn share_access(&self, access: AccessMode) -> Result<ShareAccess, NtStatus> {
        let name = self.path.to_upcase().to_string_lossy();
        let is_program =
            name.rsplit_once('.').is_some_and(|(_, kind)| ["EXE", "COM", "DLL", "SYM"].contains(&kind));
        Ok(match self.mode.sharing() {
            _ if self.is_fcb() => ShareAccess::empty(),
            AccessMode::DENY_NONE => ShareAccess::READ | ShareAccess::WRITE,
            AccessMode::COMPATIBILITY if is_program => ShareAccess::READ | ShareAccess::WRITE,
            AccessMode::DENY_WRITE => ShareAccess::READ,
            AccessMode::COMPATIBILITY if matches!(access, AccessMode::READ | AccessMode::EXECUTE) => {
                ShareAccess::READ
            }
            AccessMode::DENY_READ => ShareAccess::WRITE,
            AccessMode::DENY_ALL | AccessMode::COMPATIBILITY => ShareAccess::empty(),
            _ => return Err(status::INVALID_ACCESS),
        })
    }

    fn is_fcb(&self) -> bool {
        self.mode.sharing() == AccessMode::FCB.sharing()
    }

    fn open_for(&self, cx: &mut Context<'_>, access: AccessMode) -> Result<(Granted, OpenResponse), Stop> {
        let rights = match access {
            AccessMode::READ | AccessMode::EXECUTE => AccessMask::READ_ONLY,
            AccessMode::WRITE => AccessMask::FILE_WRITE | AccessMask::READ_ATTRIBUTES,
            AccessMode::READ_WRITE => AccessMask::FILE_READ | AccessMask::FILE_WRITE,
            _ => return Err(status::INVALID_ACCESS.into()),
        };
        let mut options = CreateOptions::NON_DIRECTORY_FILE;
        options.set(CreateOptions::WRITE_THROUGH, self.mode.is_write_through());
        let is_compatible = self.is_fcb() || self.mode.sharing() == AccessMode::COMPATIBILITY;
        let request = OpenRequest {
            share: self.share_access(access)?,
            disposition: self.disposition,
            options,
            attributes: self.attributes.into(),
            extended_attributes: self.extended_attributes,
            sharing_group: is_compatible.then(|| cx.state.sharing_group(cx.header.pid)),
            ..OpenRequest::new(self.path, rights)
        };
        let granted = cx.admit(&request, self.oplock);
        cx.state.failed_open = match granted {
            Err(Stop::Failed(status)) => {
                Some((self.path[..self.path.len().min(LONGEST_LOGGED_PATH)].into(), status))
            }
            _ => None,
        };
        let mut granted = granted?;
        let zone = cx.state.agreement.zone;
        if let Some(open) = cx.open(granted.fid).ok().filter(|_| granted.action != CreateAction::Opened) {
            // The open stands even if these fail, as they do where it may only read.
            if self.size > 0 {
                _ = open.set_size(self.size.into());
            }
            _ = set_write_time(&open, self.time.to_file_time(zone));
            granted.metadata = open.metadata().unwrap_or(granted.metadata);
        }
        let file = OpenResponse {
            fid: granted.fid,
            attributes: granted.metadata.attributes.into(),
            last_write: UnixTime::new(granted.metadata.times.last_write, zone),
            size: capped_size(granted.metadata.size),
            granted: access.with(self.mode.sharing()),
        };
        Ok((granted, file))
    }

    fn open(&self, cx: &mut Context<'_>) -> Result<(Granted, OpenResponse), Stop> {
        if self.mode.access() != AccessMode::FCB.access() {
            return self.open_for(cx, self.mode.access());
        }
        match self.open_for(cx, AccessMode::READ_WRITE) {
            Err(Stop::Failed(NtStatus::ACCESS_DENIED)) => self.open_for(cx, AccessMode::READ),
            outcome => outcome,
        }
    }

    /// The Core commands ask for an oplock, and get it, in the flags of the header.
    fn open_core(self, cx: &mut Context<'_>) -> Result<OpenResponse, Stop> {
        let oplock = oplock_wish(
            cx.header.flags.contains(Flags::OPLOCK),
            cx.header.flags.contains(Flags::BATCH_OPLOCK),
        );
        let (granted, file) = Self { oplock, ..self }.open(cx)?;
        cx.carry.reply_flags.set(Flags::OPLOCK, granted.is_exclusive());
        cx.carry.reply_flags.set(Flags::BATCH_OPLOCK, granted.oplock == OplockLevel::BATCH);
        Ok(file)
    }
}

impl Granted {
    /// These replies cannot tell of a level II oplock.
    fn is_exclusive(&self) -> bool {
        matches!(self.oplock, OplockLevel::EXCLUSIVE | OplockLevel::BATCH)
    }

    fn outcome(&self) -> OpenOutcome {
        let oplock = if self.is_exclusive() { OpenOutcome::OPLOCK_GRANTED } else { 0 };
        OpenOutcome {
            resource: self.resource,
            pipe_state: self.pipe_state(),
            action: self.action as u16 | oplock,
        }
    }
}

fn disposition(function: OpenFunction) -> Option<CreateDisposition> {
    let [open, truncate, create] = [OpenFunction::OPEN, OpenFunction::TRUNCATE, OpenFunction::CREATE]
        .map(|flag| function.contains(flag));
    match (open, truncate, create) {
        (true, false, false) => Some(CreateDisposition::Open),
        (true, false, true) => Some(CreateDisposition::OpenIf),
        (false, true, false) => Some(CreateDisposition::Overwrite),
        (false, true, true) => Some(CreateDisposition::OverwriteIf),
        (false, false, true) => Some(CreateDisposition::Create),
        _ => None,
    }
}

fn wish(flags: OpenFlags) -> Option<Caching> {
    oplock_wish(flags.contains(OpenFlags::OPLOCK), flags.contains(OpenFlags::BATCH_OPLOCK))
}

pub(super) fn open(cx: &mut Context<'_>, request: smb1::OpenRequest) -> Outcome {
    let file = DosOpen::new(&request.path, request.mode, CreateDisposition::Open).open_core(cx)?;
    cx.reply(&file)
}

pub(super) fn create(
    cx: &mut Context<'_>,
    request: CreateRequest,
    disposition: CreateDisposition,
) -> Outcome {
    let CreateRequest { attributes, time, path } = request;
    let file = DosOpen { attributes, time, ..DosOpen::new(&path, AccessMode::READ_WRITE, disposition) }
        .open_core(cx)?;
    cx.reply(&file.fid)
}

pub(super) fn create_temporary(cx: &mut Context<'_>, request: CreateTemporaryRequest) -> Outcome {
    let number = getrandom::u64().map_err(|_| NtStatus::INSUFFICIENT_RESOURCES)?;
    let name = WideString::from(format!("{:08X}.{:03X}", number >> 32, number & 0xFFF).as_str());
    let path = names::join(&request.folder, &name);
    let open = DosOpen::new(&path, AccessMode::READ_WRITE, CreateDisposition::Create);
    let file = DosOpen { attributes: request.attributes, ..open }.open_core(cx)?;
    cx.reply(&CreateTemporaryResponse { fid: file.fid, name })
}

pub(super) fn open_andx(cx: &mut Context<'_>, request: OpenAndXRequest) -> Outcome {
    /// What Windows says, whatever the rights are.
    const STANDARD_RIGHTS: AccessMask = AccessMask::from_bits_retain(0x001F_0000);
    let OpenAndXRequest { flags, mode, attributes, time, function, allocation_size: size, path, .. } =
        request;
    // Windows lets an open for execution with no function create the file.
    let fallback = (mode.access() == AccessMode::EXECUTE).then_some(CreateDisposition::Create);
    let open = DosOpen::new(&path, mode, disposition(function).or(fallback).ok_or(status::INVALID_ACCESS)?);
    let (granted, file) = DosOpen { oplock: wish(flags), attributes, time, size, ..open }.open(cx)?;
    let access =
        MaximalAccess { user: cx.tree()?.grant.maximal_access & STANDARD_RIGHTS, guest: AccessMask::empty() };
    let (file, access) = (
        OpenResponse { granted: file.granted.access(), ..file },
        flags.contains(OpenFlags::EXTENDED_RESPONSE).then_some(access),
    );
    cx.reply(&OpenAndXResponse { file, outcome: granted.outcome(), access })
}

pub(super) fn open2(cx: &mut Context<'_>, transaction: &Transaction) -> Outcome<Answer> {
    let Open2Request { flags, mode, attributes, time, function, allocation_size: size, path } =
        cx.parameters(transaction)?;
    let extended_attributes = &set::attributes_in(&transaction.payload.data)?;
    let open = DosOpen::new(&path, mode, disposition(function).ok_or(NtStatus::OBJECT_NAME_COLLISION)?);
    let (granted, file) =
        DosOpen { oplock: wish(flags), attributes, time, size, extended_attributes, ..open }.open(cx)?;
    cx.answer(
        &Open2Response { file, outcome: granted.outcome(), ea_size: granted.metadata.ea_size },
        Vec::new(),
    )
}
