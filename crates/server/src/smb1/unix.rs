//! The CIFS UNIX extensions: `stat`, modes, links, and opening and unlinking as POSIX does.
//!
//! Locks keep the rules of Windows, so that all clients see each other's. Linux maps `fcntl` onto them.

use semba_fs::storage::{Kind, Stat};
use semba_fs::{Open, OpenRequest, Volume};
use semba_nt::info::{BasicInfo, FileTimes, Info};
use semba_nt::{AccessMask, CreateAction, CreateDisposition, CreateOptions, FileTime, NtStatus};
use semba_wire::smb1::unix::{
    self, Features, FileInfo, FileKind, FsInfo, Link, OpenFlags, UnlinkTarget, Version,
};
use semba_wire::smb1::{
    Charset, Fid, FsLevel, InfoLevel, Layout, NtCreateFlags, OplockLevel, SetFsRequest, Transaction,
};

use super::context::{Context, Outcome};
use super::open::oplock_wish;
use super::transaction::Answer;

pub(super) const VERSION: Version = Version {
    major: 1,
    minor: 0,
    features: Features::POSIX_PATHS
        .union(Features::POSIX_PATH_OPERATIONS)
        .union(Features::LARGE_READ)
        .union(Features::LARGE_WRITE),
};

/// Some clients fill only the low half of a field that they leave as it is.
fn given(value: u64) -> Option<u64> {
    Some(value).filter(|&value| value != u64::MAX && value != u64::from(u32::MAX))
}

/// The room that stored attributes take does not count.
pub(super) fn file_info(stat: &Stat, inode: u64, allocation_size: u64) -> FileInfo {
    FileInfo {
        size: stat.size,
        allocation_size: stat.allocated.min(allocation_size),
        change: stat.times.change,
        last_access: stat.times.last_access,
        last_write: stat.times.last_write,
        uid: stat.uid.into(),
        gid: stat.gid.into(),
        kind: match stat.kind {
            Kind::Folder => FileKind::FOLDER,
            Kind::Symlink => FileKind::SYMBOLIC_LINK,
            Kind::File | Kind::Special => FileKind::FILE,
        },
        inode,
        permissions: stat.mode.into(),
        links: stat.links.into(),
        ..FileInfo::default()
    }
}

pub(super) fn volume_info(volume: &Volume) -> Result<FsInfo, NtStatus> {
    let size = volume.size()?;
    let block_size = size.sectors_per_unit * size.bytes_per_sector;
    Ok(FsInfo {
        transfer_size: block_size,
        block_size,
        total_blocks: size.total_units,
        free_blocks: size.free_units,
        available_blocks: size.available_units,
        total_nodes: u64::MAX,
        free_nodes: u64::MAX,
        id: volume.serial_number().into(),
    })
}

pub(super) fn describe(open: &Open, level: InfoLevel, charset: Charset) -> Outcome<Vec<u8>> {
    if level == InfoLevel::UNIX_LINK {
        return Ok(Link { target: open.link_target()? }.to_buffer(charset)?);
    }
    let metadata = open.metadata()?;
    Ok(file_info(&open.stat()?, metadata.id, metadata.allocation_size).to_bytes()?)
}

/// The client says which of the features it takes.
pub(super) fn choose_features(cx: &mut Context<'_>, transaction: &Transaction) -> Outcome<Answer> {
    cx.tree()?;
    let SetFsRequest { level, .. } = cx.parameters(transaction)?;
    let tree = cx.state.trees.get_mut(cx.header.tid.0).filter(|_| level == FsLevel::UNIX_VERSION);
    tree.ok_or(NtStatus::INVALID_LEVEL)?.has_posix_paths =
        Version::decode(&transaction.payload.data)?.features.contains(Features::POSIX_PATHS);
    Ok(Answer::default())
}

pub(super) fn set_basic(open: &Open, input: &[u8]) -> Result<(), NtStatus> {
    let (new, old) = (FileInfo::decode(input)?, open.stat()?);
    // The server has one Unix identity, and cannot give a file away.
    if [(new.uid, old.uid), (new.gid, old.gid)]
        .iter()
        .any(|&(new, old)| given(new).is_some_and(|id| id != u64::from(old)))
    {
        return Err(NtStatus::ACCESS_DENIED);
    }
    given(new.size).filter(|&size| size != old.size).map_or(Ok(()), |size| open.set_size(size))?;
    given(new.permissions).map_or(Ok(()), |mode| open.set_permissions(mode))?;
    let [last_access, last_write] = [new.last_access, new.last_write].map(|time| time.max(FileTime::UNSET));
    let times = FileTimes { last_access, last_write, ..FileTimes::default() };
    if times == FileTimes::default() {
        Ok(())
    } else {
        open.set_basic(&BasicInfo { times, ..BasicInfo::default() })
    }
}

/// Gives the data of the response.
pub(super) fn set_by_path(
    cx: &mut Context<'_>,
    path: &[u16],
    level: InfoLevel,
    input: &[u8],
) -> Outcome<Vec<u8>> {
    let itself = |path, access| OpenRequest { follows_link: false, ..OpenRequest::new(path, access) };
    match level {
        InfoLevel::UNIX_BASIC => {
            let FileInfo { size, permissions, .. } = FileInfo::decode(input)?;
            let mut access = AccessMask::WRITE_ATTRIBUTES;
            access.set(AccessMask::WRITE_DATA, given(size).is_some());
            access.set(AccessMask::WRITE_DAC, given(permissions).is_some());
            set_basic(&cx.visit(&itself(path, access))?.open, input)?;
        }
        InfoLevel::UNIX_LINK => {
            let (Link { target }, tree) = (Link::from_buffer(input, cx.charset)?, cx.tree()?);
            tree.volume()?.make_symbolic_link(&tree.caller, &cx.path(path)?, &target)?;
        }
        InfoLevel::UNIX_HARD_LINK => {
            let Link { target } = Link::from_buffer(input, cx.charset)?;
            cx.visit(&OpenRequest::new(&target, AccessMask::READ_ATTRIBUTES))?
                .open
                .link(&cx.path(path)?, false)?;
        }
        InfoLevel::POSIX_OPEN => return open(cx, path, unix::OpenRequest::decode(input)?),
        InfoLevel::POSIX_UNLINK => {
            let options = match UnlinkTarget::decode(input)? {
                UnlinkTarget::File => CreateOptions::NON_DIRECTORY_FILE,
                UnlinkTarget::Folder => CreateOptions::DIRECTORY_FILE,
            };
            cx.visit(&OpenRequest { options, ..itself(path, AccessMask::DELETE) })?.open.unlink_now()?;
        }
        _ => return Err(NtStatus::INVALID_LEVEL.into()),
    }
    Ok(Vec::new())
}

fn open(cx: &mut Context<'_>, path: &[u16], request: unix::OpenRequest) -> Outcome<Vec<u8>> {
    let has = |flag| request.flags.intersects(flag);
    let disposition = match (has(OpenFlags::CREATE), has(OpenFlags::TRUNCATE)) {
        (true, _) if has(OpenFlags::EXCLUSIVE | OpenFlags::DIRECTORY) => CreateDisposition::Create,
        (true, true) => CreateDisposition::OverwriteIf,
        (true, false) => CreateDisposition::OpenIf,
        (false, true) => CreateDisposition::Overwrite,
        (false, false) => CreateDisposition::Open,
    };
    let mut access = AccessMask::READ_ATTRIBUTES;
    for (flags, rights) in
        [(OpenFlags::READ_ONLY, AccessMask::FILE_READ), (OpenFlags::WRITE_ONLY, AccessMask::FILE_WRITE)]
    {
        access |= if has(flags | OpenFlags::READ_WRITE) { rights } else { AccessMask::empty() };
    }
    let mut options =
        if has(OpenFlags::DIRECTORY) { CreateOptions::DIRECTORY_FILE } else { CreateOptions::empty() };
    options.set(CreateOptions::WRITE_THROUGH, has(OpenFlags::SYNC));
    let oplock = oplock_wish(
        request.oplock.contains(NtCreateFlags::OPLOCK),
        request.oplock.contains(NtCreateFlags::BATCH_OPLOCK),
    );
    let permissions = given(request.permissions);
    let mut granted = cx.admit(
        &OpenRequest { disposition, options, permissions, ..OpenRequest::new(path, access) },
        oplock,
    )?;
    let info = cx
        .open(granted.fid)
        .and_then(|open| open.stat())
        .map(|stat| file_info(&stat, granted.metadata.id, granted.metadata.allocation_size));
    // Making a folder leaves nothing open.
    if info.is_err() || (granted.action == CreateAction::Created && has(OpenFlags::DIRECTORY)) {
        cx.close(granted.fid, semba_wire::smb1::UnixTime::UNSET)?;
        (granted.fid, granted.oplock) = (Fid(0), OplockLevel::NONE);
    }
    let info = Some(info?).filter(|_| request.level == InfoLevel::UNIX_BASIC);
    let level = info.map_or(InfoLevel(u16::MAX), |_| request.level);
    let response =
        unix::OpenResponse { oplock: granted.oplock, fid: granted.fid, action: granted.action, level };
    Ok([response.to_bytes()?, info.map_or(Ok(Vec::new()), |info| info.to_bytes())?].concat())
}
