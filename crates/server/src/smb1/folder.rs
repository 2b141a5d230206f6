//! Making, checking and removing folders, [MS-CIFS] 3.3.5.3, 3.3.5.4, 3.3.5.18 and 3.3.5.58.10.

use semba_fs::OpenRequest;
use semba_nt::info::ExtendedAttribute;
use semba_nt::{AccessMask, CreateDisposition, CreateOptions, NtStatus};
use semba_wire::smb1::{
    CheckDirectoryRequest, CreateDirectory2Request, CreateDirectoryRequest, DeleteDirectoryRequest, Empty,
    Transaction, status,
};

use super::context::{Context, Outcome};
use super::set;
use super::transaction::Answer;

pub(super) fn request(path: &[u16], access: AccessMask) -> OpenRequest<'_> {
    OpenRequest { options: CreateOptions::DIRECTORY_FILE, ..OpenRequest::new(path, access) }
}

/// `if_taken` is the DOS error for a name that exists.
fn make(
    cx: &mut Context<'_>,
    path: &[u16],
    extended_attributes: &[ExtendedAttribute],
    if_taken: NtStatus,
) -> Outcome {
    let folder = request(path, AccessMask::READ_ATTRIBUTES);
    let made =
        cx.visit(&OpenRequest { disposition: CreateDisposition::Create, extended_attributes, ..folder });
    cx.in_dos(made.map(drop), &[NtStatus::OBJECT_NAME_COLLISION], if_taken)
}

pub(super) fn create(cx: &mut Context<'_>, request: CreateDirectoryRequest) -> Outcome {
    make(cx, &request.path, &[], NtStatus::ACCESS_DENIED)?;
    cx.reply(&Empty)
}

pub(super) fn create_with_attributes(cx: &mut Context<'_>, transaction: &Transaction) -> Outcome<Answer> {
    let request: CreateDirectory2Request = cx.parameters(transaction)?;
    make(cx, &request.path, &set::attributes_in(&transaction.payload.data)?, status::ALREADY_EXISTS)?;
    Ok(Answer::of_info(Vec::new()))
}

pub(super) fn delete(
    cx: &mut Context<'_>,
    DeleteDirectoryRequest { path }: DeleteDirectoryRequest,
) -> Outcome {
    let folder = cx.visit(&request(&path, AccessMask::DELETE))?.open;
    folder.set_delete_pending(true)?;
    folder.close()?;
    cx.reply(&Empty)
}

pub(super) fn check(cx: &mut Context<'_>, CheckDirectoryRequest { path }: CheckDirectoryRequest) -> Outcome {
    let found = cx.visit(&request(&path, AccessMask::READ_ATTRIBUTES));
    cx.in_dos(
        found,
        &[NtStatus::OBJECT_NAME_NOT_FOUND, NtStatus::OBJECT_NAME_INVALID, NtStatus::NOT_A_DIRECTORY],
        status::BAD_PATH,
    )?;
    cx.reply(&Empty)
}
