//! `SET_INFO`, [MS-SMB2] 3.3.5.21.

use semba_nt::NtStatus;
use semba_nt::info::{FileInfoClass, Info};
use semba_nt::security::{SecurityDescriptor, SecurityInformation};
use semba_wire::smb2::{InfoType, SetInfoRequest, SetInfoResponse};

use super::{Context, Stop, flavor};

pub(super) fn set_info(cx: &mut Context<'_>) -> Result<(), Stop> {
    let request: SetInfoRequest<'_> = cx.request()?;
    let handle = cx.handle(request.file_id)?;
    match request.info_type {
        InfoType::File => handle.open.set(FileInfoClass(request.class), request.input)?,
        InfoType::Security => {
            let descriptor =
                SecurityDescriptor::decode(request.input).map_err(|_| NtStatus::INVALID_SECURITY_DESCR)?;
            flavor::set_security(
                cx,
                &handle.open,
                SecurityInformation::from_bits_retain(request.additional),
                descriptor,
            )?;
        }
        InfoType::FileSystem | InfoType::Quota => return Err(NtStatus::NOT_SUPPORTED.into()),
    }
    cx.reply(&SetInfoResponse)
}
