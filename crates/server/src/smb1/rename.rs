//! Deleting, renaming and linking by name, with wildcards. [MS-CIFS] 3.3.5.9, 3.3.5.10 and 3.3.5.53.

use semba_fs::{ByteRange, Open, OpenRequest};
use semba_nt::info::{BasicInfo, ChangeFilter};
use semba_nt::{AccessMask, CreateDisposition, CreateOptions, NtStatus, ShareAccess, WideString};
use semba_wire::smb1::{
    DeleteRequest, DosAttributes, Empty, NtRenameLevel, NtRenameRequest, RenameRequest, status,
};

use super::context::{Context, Outcome, Stop};
use super::names;

fn is_pattern(cx: &Context<'_>, name: &[u16]) -> bool {
    names::has_wildcard(name) && !cx.has_posix_paths()
}

/// The paths that one with wildcards stands for.
fn expand(cx: &mut Context<'_>, path: &[u16], search: DosAttributes) -> Outcome<Vec<WideString>> {
    let (folder, name) = names::split(path);
    if !is_pattern(cx, name) {
        return Ok(vec![path.into()]);
    }
    let (mut listing, mut paths) = (cx.list(path, cx.state.speaks_dos())?, Vec::new());
    listing.fill(|entry| {
        if search.admits(entry.attributes) && entry.name.iter().any(|&unit| unit != names::DOT) {
            paths.push(names::join(folder, &entry.name));
        }
        true
    })?;
    if paths.is_empty() { Err(NtStatus::NO_SUCH_FILE.into()) } else { Ok(paths) }
}

/// A hidden or system file is found only by those who ask for such.
fn find(cx: &mut Context<'_>, request: &OpenRequest<'_>, search: DosAttributes) -> Outcome<Open> {
    let opened = cx.visit(request)?;
    let search = (search | DosAttributes::DIRECTORY) & DosAttributes::EVERYTHING;
    if search.admits(opened.metadata.attributes) {
        Ok(opened.open)
    } else {
        Err(NtStatus::NO_SUCH_FILE.into())
    }
}

pub(super) fn delete(cx: &mut Context<'_>, DeleteRequest { search, path }: DeleteRequest) -> Outcome {
    for path in expand(cx, &path, search - DosAttributes::DIRECTORY)? {
        let options = CreateOptions::NON_DIRECTORY_FILE;
        let request = OpenRequest {
            share: ShareAccess::empty(),
            options,
            ..OpenRequest::new(&path, AccessMask::DELETE)
        };
        let file = find(cx, &request, search)?;
        file.set_delete_pending(true)?;
        file.close()?;
    }
    cx.reply(&Empty)
}

fn move_one(cx: &mut Context<'_>, from: &[u16], to: &[u16], search: DosAttributes) -> Outcome {
    let request = OpenRequest {
        share: ShareAccess::READ | ShareAccess::WRITE,
        ..OpenRequest::new(from, AccessMask::DELETE)
    };
    let file = find(cx, &request, search)?;
    cx.in_dos(
        give_name(&file, &cx.path(to)?, false),
        &[NtStatus::OBJECT_NAME_COLLISION],
        status::ALREADY_EXISTS,
    )?;
    // Windows NT touches both when it renames a file by name, and watchers wait for that.
    if !file.is_folder() {
        _ = file.announce(ChangeFilter::ATTRIBUTES | ChangeFilter::CREATION);
    }
    Ok(())
}

/// Renames with the statuses of SMB1, where they differ from those of SMB2.
pub(super) fn give_name(open: &Open, path: &[u16], replace: bool) -> Outcome {
    if names::has_stream(&open.path()?) && !names::is_stream(path) {
        return Err(NtStatus::INVALID_PARAMETER.into());
    }
    match open.rename(path, replace).map_err(Stop::from) {
        Err(Stop::Failed(NtStatus::DELETE_PENDING)) => Err(NtStatus::ACCESS_DENIED.into()),
        outcome => outcome,
    }
}

/// With wildcards it succeeds if any file was renamed.
pub(super) fn rename(cx: &mut Context<'_>, RenameRequest { search, from, to }: RenameRequest) -> Outcome {
    let (folder, template) = names::split(&to);
    let mut failure = NtStatus::NO_SUCH_FILE;
    for from in expand(cx, &from, search)? {
        let to = if is_pattern(cx, template) {
            names::join(folder, &names::apply_template(names::split(&from).1, template))
        } else {
            to.clone()
        };
        // After a wait the pattern is matched again, and may find the new names too.
        if cx.carry.renamed.contains(&names::split(&from).1.into()) {
            continue;
        }
        match move_one(cx, &from, &to, search) {
            Ok(()) => _ = cx.carry.renamed.insert(names::split(&to).1.into()),
            Err(Stop::Failed(status)) => failure = status,
            Err(stop) => return Err(stop),
        }
    }
    if cx.carry.renamed.is_empty() { Err(failure.into()) } else { cx.reply(&Empty) }
}

pub(super) fn nt_rename(
    cx: &mut Context<'_>,
    NtRenameRequest { search, level, from, to }: NtRenameRequest,
) -> Outcome {
    if is_pattern(cx, &from) && !names::has_stream(&from) {
        return Err(NtStatus::OBJECT_PATH_SYNTAX_BAD.into());
    }
    match level {
        NtRenameLevel::RENAME => move_one(cx, &from, &to, search)?,
        NtRenameLevel::HARD_LINK => {
            find(cx, &OpenRequest::new(&from, AccessMask::READ_ATTRIBUTES), search)?
                .link(&cx.path(&to)?, false)?;
        }
        NtRenameLevel::COPY => copy(cx, &from, &to, search)?,
        NtRenameLevel::MOVE_CLUSTER => return Err(NtStatus::INVALID_PARAMETER.into()),
        _ => return Err(NtStatus::ACCESS_DENIED.into()),
    }
    cx.reply(&Empty)
}

/// The copy is deleted again unless it is whole.
fn copy(cx: &mut Context<'_>, from: &[u16], to: &[u16], search: DosAttributes) -> Outcome {
    const STEP: u64 = 1 << 20;
    let (options, disposition) = (CreateOptions::NON_DIRECTORY_FILE, CreateDisposition::Create);
    let source = find(cx, &OpenRequest { options, ..OpenRequest::new(from, AccessMask::FILE_READ) }, search)?;
    let (access, metadata) = (AccessMask::FILE_WRITE | AccessMask::DELETE, source.metadata()?);
    let target = cx.visit(&OpenRequest { options, disposition, ..OpenRequest::new(to, access) })?.open;
    target.set_delete_pending(true)?;
    for offset in (0..metadata.size.div_ceil(STEP)).map(|step| step * STEP) {
        target.copy_from(&source, ByteRange { offset, length: STEP.min(metadata.size - offset) }, offset)?;
    }
    target.set_delete_pending(false)?;
    Ok(target.set_basic(&BasicInfo { times: metadata.times, attributes: metadata.attributes })?)
}
