//! `CHANGE_NOTIFY`, [MS-SMB2] 3.3.5.19.

use semba_nt::codec::Writer;
use semba_nt::info::{ChangeList, Info};
use semba_nt::{NtStatus, ensure};
use semba_wire::smb2::ChangeNotifyRequest;

use super::{Context, Stop};

pub(super) fn change_notify(cx: &mut Context<'_>) -> Result<(), Stop> {
    let request: ChangeNotifyRequest = cx.request()?;
    let handle = cx.handle(request.file_id)?;
    let mut pending = handle.open.watch(request.filter, request.recursive, request.max_output as usize)?;
    if let Some(outcome) = pending.outcome() {
        return reply(cx, outcome);
    }
    // As on Windows: the requests behind it could wait for ever, [MS-SMB2] 3.3.5.2.7.
    ensure(cx.is_last, NtStatus::INTERNAL_ERROR)?;
    Err(Stop::later(|interrupt| async {
        let outcome = interrupt.or_pending(pending).await;
        move |cx: &mut Context<'_>| reply(cx, outcome)
    }))
}

/// The two statuses that end a watch without failing have the body of a success.
fn reply(cx: &mut Context<'_>, outcome: Result<ChangeList, NtStatus>) -> Result<(), Stop> {
    cx.reply_with_output(|out| match outcome {
        Ok(changes) => Ok(Writer::append(out, |writer| changes.encode(writer)).map(|()| NtStatus::SUCCESS)?),
        Err(status) if status.is_error() => Err(status.into()),
        Err(status) => Ok(status),
    })
}
