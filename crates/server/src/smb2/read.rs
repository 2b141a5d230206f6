//! READ, [MS-SMB2] 3.3.5.12.

use semba_fs::LockKey;
use semba_nt::{NtStatus, ensure};
use semba_wire::smb2::{Channel, PayloadResponse, ReadRequest, ReadResponse};

use super::{Context, Stop};

pub(super) fn read(cx: &mut Context<'_>) -> Result<(), Stop> {
    let request: ReadRequest = cx.request()?;
    let handle = cx.find_handle(request.file_id)?;
    ensure(request.channel == Channel::NONE, NtStatus::INVALID_PARAMETER)?;
    let start = cx.out.len();
    ReadResponse::begin(cx.header, cx.out)?;
    let may_splice = cx.is_alone && cx.signer.is_none() && !cx.is_encrypted;
    let range = (request.offset, request.length as usize);
    let (count, tail) = cx.turn.read::<Stop>(&handle.open, range, LockKey::default(), may_splice, cx.out)?;
    ensure(
        count >= request.minimum_count as usize && (count > 0 || request.length == 0),
        NtStatus::END_OF_FILE,
    )?;
    handle.open.set_position(request.offset + count as u64);
    *cx.tail = tail;
    Ok(ReadResponse::set_length(&mut cx.out[start..], count)?)
}
