//! Writing, [MS-CIFS] 3.3.5.13, 3.3.5.22, 3.3.5.26, 3.3.5.34 and 3.3.5.37.

use semba_fs::ByteRange;
use semba_nt::NtStatus;
use semba_wire::smb1::{
    Command, Fid, NOT_A_PIPE, WriteAndCloseRequest, WriteAndXRequest, WriteAndXResponse, WriteMode,
    WriteRawRequest, WriteRequest, status,
};

use super::context::{Context, Outcome, Stop};
use super::file::{Target, lock_key};
use crate::core::Hangup;

/// A raw write whose data is the next frame.
#[derive(Clone, Copy, Debug)]
pub(super) struct RawWrite {
    fid: Fid,
    offset: u64,
    written: u16,
    total: u16,
    mode: WriteMode,
}

fn store(cx: &mut Context<'_>, fid: Fid, offset: u64, data: &[u8], mode: WriteMode) -> Result<(), NtStatus> {
    let key = lock_key(cx.header.pid);
    let file = cx.file(fid)?;
    match &file.target {
        Target::Disk(open) => open.write(data, offset, key, mode.contains(WriteMode::WRITE_THROUGH))?,
        Target::Printer(job) => job.write(offset, data)?,
        Target::Pipe(_) => return cx.write_pipe(fid, data),
    }
    file.move_past(offset, data.len());
    Ok(())
}

fn store_core(cx: &mut Context<'_>, request: &WriteRequest<'_>) -> Result<(), NtStatus> {
    let data = request.data.get(..request.length.into()).ok_or(NtStatus::INVALID_PARAMETER)?;
    store(cx, request.fid, request.offset.into(), data, WriteMode::empty())
}

pub(super) fn write(cx: &mut Context<'_>, request: WriteRequest<'_>) -> Outcome {
    match &cx.file(request.fid)?.target {
        Target::Disk(open) if request.length == 0 => open.set_size(request.offset.into())?,
        _ => store_core(cx, &request)?,
    }
    cx.reply(&request.length)
}

pub(super) fn write_and_unlock(cx: &mut Context<'_>, request: WriteRequest<'_>) -> Outcome {
    store_core(cx, &request)?;
    if request.length > 0 {
        let range = ByteRange { offset: request.offset.into(), length: request.length.into() };
        cx.open(request.fid)?.unlock(range, lock_key(cx.header.pid))?;
    }
    cx.reply(&request.length)
}

/// With no data the file stays open, as it does on Windows.
pub(super) fn write_and_close(cx: &mut Context<'_>, request: WriteAndCloseRequest<'_>) -> Outcome {
    store(cx, request.fid, request.offset.into(), request.data, WriteMode::empty())?;
    if !request.data.is_empty() {
        cx.close(request.fid, request.last_write)?;
    }
    cx.reply(&u16::try_from(request.data.len()).unwrap_or(u16::MAX))
}

pub(super) fn write_andx(cx: &mut Context<'_>, request: WriteAndXRequest<'_>) -> Outcome {
    // [MS-CIFS] 2.2.4.43.1: in raw mode a message for a pipe starts with its length.
    let has_length =
        request.mode.contains(WriteMode::RAW | WriteMode::MESSAGE_START) && cx.pipe(request.fid).is_ok();
    let data = if has_length { request.data.get(2..).unwrap_or_default() } else { request.data };
    store(cx, request.fid, request.offset, data, request.mode)?;
    cx.reply(&WriteAndXResponse { written: u32::try_from(request.data.len()).unwrap_or(u32::MAX) })
}

pub(super) fn write_raw(cx: &mut Context<'_>, request: WriteRawRequest<'_>) -> Outcome {
    let WriteRawRequest { fid, total_length: total, offset, mode, data } = request;
    let written = u16::try_from(data.len()).ok().filter(|&written| written <= total);
    let outcome = match written {
        _ if !cx.state.may_go_raw() => Err(status::USE_STANDARD),
        None => Err(NtStatus::INVALID_PARAMETER),
        Some(written) => store(cx, fid, offset, data, mode).map(|()| written),
    };
    match outcome {
        Ok(written) if written < total => {
            cx.state.raw_write = Some((cx.header, RawWrite { fid, offset, written, total, mode }));
            cx.reply(&NOT_A_PIPE)
        }
        outcome => complete(cx, outcome),
    }
}

/// Takes the bare frame that follows the interim response.
pub(super) fn finish_raw(cx: &mut Context<'_>, write: RawWrite, data: &[u8]) -> Outcome {
    let RawWrite { fid, offset, written, total, mode } = write;
    let length = u16::try_from(data.len())
        .ok()
        .filter(|&length| length <= total - written)
        .ok_or(Hangup("raw data is longer than announced"))?;
    let outcome = store(cx, fid, offset.saturating_add(written.into()), data, mode);
    if mode.contains(WriteMode::WRITE_THROUGH) {
        return complete(cx, outcome.map(|()| written + length));
    }
    if let Ok(file) = cx.file(fid) {
        file.unreported = outcome.err();
    }
    Err(Stop::Silent)
}

fn complete(cx: &mut Context<'_>, outcome: Result<u16, NtStatus>) -> Outcome {
    cx.header.command = Command::WRITE_COMPLETE;
    cx.status = outcome.err().unwrap_or(NtStatus::SUCCESS);
    cx.reply(&outcome.unwrap_or_default())
}
