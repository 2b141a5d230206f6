//! LOCK, [MS-SMB2] 3.3.5.14.

use semba_fs::{ByteRange, Lock, LockKey, Open};
use semba_nt::{Dialect, NtStatus, ensure};
use semba_wire::smb2::{EmptyResponse, LockElement, LockFlags, LockRequest, LockSequence};

use super::{Context, Stop};

pub(super) fn lock(cx: &mut Context<'_>) -> Result<(), Stop> {
    let request: LockRequest = cx.request()?;
    let first = request.locks.first().ok_or(NtStatus::INVALID_PARAMETER)?;
    let handle = cx.find_handle(request.file_id)?;
    let (open, unlocks) = (&handle.open, first.flags.contains(LockFlags::UNLOCK));
    ensure(unlocks || !cx.session()?.is_expired(), NtStatus::NETWORK_SESSION_EXPIRED)?;
    let may_be_replayed = cx.negotiated()?.has_channels()
        || cx.dialect() > Dialect::Smb202 && handle.state.lock().durability.is_some();
    let sequence = if may_be_replayed { request.sequence } else { LockSequence::NONE };
    if handle.is_replayed_lock(sequence) {
        return cx.reply(&EmptyResponse);
    }
    if unlocks {
        // Those before a failure stay unlocked.
        request.locks.iter().try_for_each(|element| {
            ensure(element.flags == LockFlags::UNLOCK, NtStatus::INVALID_PARAMETER)?;
            open.unlock(range(element), LockKey::default())
        })?;
    } else if request.locks.len() > 1 || first.flags.contains(LockFlags::FAIL_IMMEDIATELY) {
        lock_all(open, &request.locks)?;
    } else if let Some(pending) = open.lock_or_wait(to_lock(first)?)? {
        return Err(Stop::later(move |interrupt| async move {
            let outcome = interrupt.or_pending(pending).await.inspect(|()| handle.note_lock(sequence));
            move |cx: &mut Context<'_>| outcome.map_err(Stop::from).and_then(|()| cx.reply(&EmptyResponse))
        }));
    }
    handle.note_lock(sequence);
    cx.reply(&EmptyResponse)
}

fn range(element: &LockElement) -> ByteRange {
    ByteRange { offset: element.offset, length: element.length }
}

fn to_lock(element: &LockElement) -> Result<Lock, NtStatus> {
    let kind = element.flags - LockFlags::FAIL_IMMEDIATELY;
    ensure(kind == LockFlags::SHARED || kind == LockFlags::EXCLUSIVE, NtStatus::INVALID_PARAMETER)?;
    Ok(Lock { range: range(element), exclusive: kind == LockFlags::EXCLUSIVE, key: LockKey::default() })
}

/// All of them, or none.
fn lock_all(open: &Open, elements: &[LockElement]) -> Result<(), NtStatus> {
    ensure(
        elements.iter().all(|element| element.flags.contains(LockFlags::FAIL_IMMEDIATELY)),
        NtStatus::INVALID_PARAMETER,
    )?;
    let locks = elements.iter().map(to_lock).collect::<Result<Vec<_>, _>>()?;
    for (index, lock) in locks.iter().enumerate() {
        open.lock(*lock)
            .inspect_err(|_| locks[..index].iter().for_each(|lock| _ = open.unlock(lock.range, lock.key)))?;
    }
    Ok(())
}
