//! WRITE, [MS-SMB2] 3.3.5.13.

use semba_fs::LockKey;
use semba_nt::{NtStatus, ensure};
use semba_wire::smb2::{Channel, WriteFlags, WriteRequest, WriteResponse};

use super::{Context, Stop};

pub(super) fn write(cx: &mut Context<'_>) -> Result<(), Stop> {
    let request: WriteRequest<'_> = cx.request()?;
    let handle = cx.handle(request.file_id)?;
    ensure(request.channel == Channel::NONE, NtStatus::INVALID_PARAMETER)?;
    let count = u32::try_from(request.data.len()).map_err(|_| NtStatus::INVALID_PARAMETER)?;
    let through = request.flags.contains(WriteFlags::WRITE_THROUGH);
    handle.open.write(request.data, request.offset, LockKey::default(), through)?;
    handle.open.set_position(request.offset.saturating_add(count.into()));
    cx.reply(&WriteResponse { count })
}
