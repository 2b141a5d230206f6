//! Changing what is known about a file, [MS-CIFS] 3.3.5.12, 3.3.5.28, 3.3.5.58.7 and 3.3.5.58.9.

use semba_fs::name::SEPARATOR;
use semba_fs::{Open, OpenRequest, Purpose};
use semba_nt::info::{BasicInfo, ExtendedAttribute, FileInfoClass, FileTimes, Info};
use semba_nt::{AccessMask, FileAttributes, NtStatus};
use semba_wire::smb1::{
    Charset, DosTimes, Empty, FeaList, Fid, InfoLevel, Layout, PathInfoRequest, QueryFileRequest, RenameInfo,
    SetInformation2Request, SetInformationRequest, Transaction,
};

use super::context::{Context, Outcome};
use super::file::Target;
use super::transaction::Answer;
use super::{names, rename, unix};

/// The list that is all the data of a transaction, if it has any.
pub(super) fn attributes_in(data: &[u8]) -> Result<Vec<ExtendedAttribute>, NtStatus> {
    let list = (!data.is_empty()).then(|| FeaList::from_buffer(data, Charset::default())).transpose();
    Ok(list.map_err(|_| NtStatus::EA_LIST_INCONSISTENT)?.unwrap_or_default().0)
}

pub(super) fn core(cx: &mut Context<'_>, request: SetInformationRequest) -> Outcome {
    let open = cx.visit(&OpenRequest::new(&request.path, AccessMask::WRITE_ATTRIBUTES))?.open;
    let times = FileTimes {
        last_write: request.last_write.to_file_time(cx.state.agreement.zone),
        ..FileTimes::default()
    };
    // Here none means none. Clients that want no change send the bit that NT calls "normal".
    let attributes = match FileAttributes::from_bits_retain(request.attributes.bits().into()) {
        FileAttributes::NORMAL => FileAttributes::empty(),
        _ => (FileAttributes::from(request.attributes) - FileAttributes::DIRECTORY) | FileAttributes::NORMAL,
    };
    open.set_basic(&BasicInfo { times, attributes })?;
    cx.reply(&Empty)
}

fn set_times(cx: &Context<'_>, open: &Open, times: DosTimes) -> Result<(), NtStatus> {
    open.set_basic(&BasicInfo { times: times.to_file_times(cx.state.agreement.zone), ..BasicInfo::default() })
}

pub(super) fn lanman(cx: &mut Context<'_>, request: SetInformation2Request) -> Outcome {
    if let Ok(open) = cx.file(request.fid)?.open().cloned() {
        set_times(cx, &open, request.times)?;
    }
    cx.reply(&Empty)
}

/// The class of [MS-FSCC] that a level sets.
fn class_of(level: InfoLevel) -> Option<FileInfoClass> {
    match level {
        InfoLevel::STANDARD | InfoLevel::BASIC => Some(FileInfoClass::BASIC),
        InfoLevel::EAS => Some(FileInfoClass::FULL_EA),
        InfoLevel::SET_DISPOSITION => Some(FileInfoClass::DISPOSITION),
        InfoLevel::SET_ALLOCATION => Some(FileInfoClass::ALLOCATION),
        InfoLevel::SET_END_OF_FILE => Some(FileInfoClass::END_OF_FILE),
        _ => level.class(),
    }
}

pub(super) fn path(cx: &mut Context<'_>, transaction: &Transaction) -> Outcome<Answer> {
    let (PathInfoRequest { level, path }, input) = (cx.parameters(transaction)?, &transaction.payload.data);
    let Some(class) = class_of(level) else {
        return unix::set_by_path(cx, &path, level, input).map(Answer::of_info);
    };
    let access = match class {
        FileInfoClass::BASIC => AccessMask::WRITE_ATTRIBUTES,
        FileInfoClass::FULL_EA => AccessMask::WRITE_EA,
        FileInfoClass::ALLOCATION | FileInfoClass::END_OF_FILE => AccessMask::WRITE_DATA,
        FileInfoClass::DISPOSITION | FileInfoClass::RENAME => AccessMask::DELETE,
        _ => AccessMask::READ_ATTRIBUTES,
    };
    let purpose = match class {
        FileInfoClass::ALLOCATION | FileInfoClass::END_OF_FILE => Purpose::Resize,
        FileInfoClass::RENAME => Purpose::Rename,
        _ => Purpose::Any,
    };
    let open = cx.visit(&OpenRequest { purpose, ..OpenRequest::new(&path, access) })?.open;
    // [MS-CIFS] 2.2.8.4.6: this level is only for an open file.
    if level == InfoLevel::SET_END_OF_FILE {
        return Err(NtStatus::INVALID_LEVEL.into());
    }
    apply(cx, &open, level, input)?;
    open.close()?;
    Ok(Answer::of_info(Vec::new()))
}

pub(super) fn file(cx: &mut Context<'_>, transaction: &Transaction) -> Outcome<Answer> {
    let QueryFileRequest { fid, level } = cx.parameters(transaction)?;
    match &cx.file(fid)?.target {
        Target::Disk(open) => {
            let open = open.clone();
            apply(cx, &open, level, &transaction.payload.data)?;
        }
        // Copying a file to a printer sets its size and its times, which mean nothing there.
        Target::Printer(_)
            if matches!(class_of(level), Some(FileInfoClass::BASIC | FileInfoClass::END_OF_FILE)) => {}
        _ => return Err(NtStatus::INVALID_DEVICE_REQUEST.into()),
    }
    if level.class() == Some(FileInfoClass::POSITION) {
        share_position(cx, fid)?;
    }
    Ok(Answer::of_info(Vec::new()))
}

/// To DOS, the opens of one file by one process in compatibility mode are a single open.
fn share_position(cx: &mut Context<'_>, fid: Fid) -> Result<(), NtStatus> {
    let file = cx.file(fid)?;
    let (position, identity) = (file.open()?.position(), (file.owner, file.compatible_with));
    for twin in cx.state.files.values_mut().filter(|it| it.compatible_with.is_some()) {
        if (twin.owner, twin.compatible_with) == identity {
            twin.open()?.set_position(position);
        }
    }
    Ok(())
}

fn apply(cx: &Context<'_>, open: &Open, level: InfoLevel, input: &[u8]) -> Outcome {
    match (level, class_of(level)) {
        (InfoLevel::STANDARD, _) => set_times(cx, open, DosTimes::decode(input)?)?,
        (InfoLevel::EAS, _) => open.set_extended_attributes(&attributes_in(input)?)?,
        (InfoLevel::UNIX_BASIC, _) => unix::set_basic(open, input)?,
        // Some clients leave out the padding at the end.
        (_, Some(FileInfoClass::BASIC)) => open.set(FileInfoClass::BASIC, &[input, &[0; 4]].concat())?,
        (_, Some(class @ (FileInfoClass::RENAME | FileInfoClass::LINK))) => {
            name_beside(open, class, &RenameInfo::from_buffer(input, cx.charset)?)?;
        }
        (_, class) => open.set(class.ok_or(NtStatus::INVALID_LEVEL)?, input)?,
    }
    Ok(())
}

/// The new name is in the same folder, or is that of a stream.
fn name_beside(
    open: &Open,
    class: FileInfoClass,
    RenameInfo { replace, root, name }: &RenameInfo,
) -> Outcome {
    if *root != 0 || name.is_empty() {
        return Err(NtStatus::INVALID_PARAMETER.into());
    }
    if name.contains(&SEPARATOR) {
        return Err(NtStatus::NOT_SUPPORTED.into());
    }
    let path = if names::is_stream(name) {
        name.clone()
    } else {
        names::beneath(names::split(&open.path()?).0, name)
    };
    if class == FileInfoClass::LINK {
        Ok(open.link(&path, *replace)?)
    } else {
        rename::give_name(open, &path, *replace)
    }
}
