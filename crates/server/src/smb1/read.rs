//! Reading and seeking, [MS-CIFS] 3.3.5.12, 3.3.5.20, 3.3.5.21, 3.3.5.23 and 3.3.5.36.

use semba_nt::{AccessMask, NtStatus};
use semba_wire::smb1::{
    Capabilities, Fid, Flags2, LockRequest, NOT_A_PIPE, ReadAndXRequest, ReadAndXResponse, ReadRawRequest,
    ReadRequest, ReadResponse, SeekOrigin, SeekRequest, capped_size,
};

use super::context::{Context, Outcome, Stop};
use super::file::{Target, lock_key};
use super::lock;
use crate::core::{Buffer, LARGEST_TRANSFER, Spliced};

/// Appends to `out`, or gives the data apart.
fn fetch(
    cx: &mut Context<'_>,
    fid: Fid,
    (offset, length): (u64, usize),
    may_splice: bool,
    out: &mut Buffer,
) -> Outcome<(usize, Option<Spliced>)> {
    if matches!(cx.file(fid)?.target, Target::Pipe(_)) {
        let (data, _) = cx.read_pipe(fid, length)?;
        out.extend_from_slice(&data);
        return Ok((data.len(), None));
    }
    let open = cx.open(fid)?;
    if !open.access().contains(AccessMask::READ_DATA) && !cx.header.flags2.contains(Flags2::READ_IF_EXECUTE) {
        return Err(NtStatus::ACCESS_DENIED.into());
    }
    let (count, tail) =
        cx.turn.read::<Stop>(&open, (offset, length), lock_key(cx.header.pid), may_splice, out)?;
    open.set_position(offset.saturating_add(count as u64));
    cx.file(fid)?.move_past(offset, count);
    Ok((count, tail))
}

pub(super) fn read(cx: &mut Context<'_>, ReadRequest { fid, length, offset }: ReadRequest) -> Outcome {
    let (length, mut data) =
        (cx.room().saturating_sub(ReadResponse::OVERHEAD).min(length.into()), Buffer::default());
    let (count, _) = fetch(cx, fid, (offset.into(), length), false, &mut data)?;
    cx.reply(&ReadResponse { length: u16::try_from(count).unwrap_or(u16::MAX), data: &data })
}

pub(super) fn lock_and_read(cx: &mut Context<'_>, request: ReadRequest) -> Outcome {
    lock::lock_now(
        cx,
        LockRequest { fid: request.fid, length: request.length.into(), offset: request.offset },
    )?;
    read(cx, request)
}

pub(super) fn read_andx(
    cx: &mut Context<'_>,
    ReadAndXRequest { fid, offset, length }: ReadAndXRequest,
) -> Outcome {
    // A link cannot lead past a large read.
    let length = if cx.state.client_capabilities.contains(Capabilities::LARGE_READ) && cx.is_last {
        LARGEST_TRANSFER.min(length as usize)
    } else {
        cx.room().saturating_sub(ReadAndXResponse::OVERHEAD).min(length as usize & 0xFFFF)
    };
    let is_pipe = cx.file(fid).map(|file| matches!(file.target, Target::Pipe(_)));
    if is_pipe.inspect_err(|_| cx.state.note_read_without_open())? {
        let (data, available) = cx.read_pipe(fid, length)?;
        return cx.reply(&ReadAndXResponse { available, data: &data });
    }
    cx.reply(&ReadAndXResponse { available: NOT_A_PIPE, data: &[] })?;
    let (mut frame, may_splice) =
        (std::mem::take(&mut cx.draft.frame), cx.is_last && cx.state.signer.is_none());
    let (head, outcome) = (frame.len(), fetch(cx, fid, (offset, length), may_splice, &mut frame));
    cx.draft.frame = frame;
    let count;
    (count, cx.draft.tail) = outcome?;
    Ok(ReadAndXResponse::set_length(&mut cx.draft.frame[..head], count)?)
}

/// After an empty frame the client reads again in the usual way, and learns the cause.
pub(super) fn read_raw(cx: &mut Context<'_>, request: Option<ReadRawRequest>) -> Outcome {
    let mut frame = Buffer::for_frame();
    let request = request.filter(|_| cx.state.may_go_raw() && cx.state.quiet_until.is_none());
    match request.map(|it| fetch(cx, it.fid, (it.offset, it.length.into()), false, &mut frame)) {
        Some(Err(Stop::NeedsLane)) => return Err(Stop::NeedsLane),
        Some(Ok(_)) => cx.turn.send(frame, None),
        _ => cx.turn.send(Buffer::for_frame(), None),
    }
    Err(Stop::Silent)
}

pub(super) fn seek(cx: &mut Context<'_>, SeekRequest { fid, origin, distance }: SeekRequest) -> Outcome {
    let file = cx.file(fid)?;
    let start = match (origin, &file.target) {
        (SeekOrigin::Start, _) => 0,
        (SeekOrigin::Current, _) => file.pointer,
        (SeekOrigin::End, Target::Disk(open)) => capped_size(open.size()?),
        (SeekOrigin::End, Target::Printer(job)) => capped_size(job.size()?),
        (SeekOrigin::End, Target::Pipe(_)) => return Err(NtStatus::INVALID_DEVICE_REQUEST.into()),
    };
    // From the start the distance has no sign. Otherwise a place before the start is the start.
    let wraps = origin == SeekOrigin::Start || distance >= 0;
    let pointer =
        if wraps { start.wrapping_add_signed(distance) } else { start.saturating_add_signed(distance) };
    file.pointer = pointer;
    cx.reply(&pointer)
}
