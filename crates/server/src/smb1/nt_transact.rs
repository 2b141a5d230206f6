//! Controls, security descriptors and change notification, [MS-CIFS] 3.3.5.59.2 to 3.3.5.59.5.

use semba_nt::codec::Writer;
use semba_nt::info::{ChangeFilter, Info};
use semba_nt::security::{SecurityDescriptor, SecurityInformation};
use semba_nt::{ControlCode, NtStatus};
use semba_wire::smb1::{Fid, IoctlSetup, NotifySetup, Payload, SecurityRequest, Transaction, capped_size};
use semba_wire::smb2::CopyChunkRequest;

use super::context::{Context, Outcome, Stop};
use super::transaction::Answer;
use super::waiting::{Awaited, Operation, Wake};

use crate::core::copy_chunks;

const LARGEST_OUTPUT: u32 = 1 << 16;

pub(super) fn ioctl(cx: &mut Context<'_>, Transaction { call, payload }: &Transaction) -> Outcome<Answer> {
    let IoctlSetup { code, fid, is_fsctl } = call.setup_as()?;
    let (open, mut data) = (cx.open(fid)?, Vec::new());
    if !is_fsctl {
        return Err(NtStatus::NOT_SUPPORTED.into());
    }
    match ControlCode(code) {
        // Only this user's opens on this tree are looked for, so the key need be no secret.
        ControlCode::REQUEST_RESUME_KEY => {
            data = Writer::collect(|writer| _ = writer.put(cx.fid(fid)).zeros(26))?;
        }
        code @ (ControlCode::COPYCHUNK | ControlCode::COPYCHUNK_WRITE) => {
            let CopyChunkRequest { source, chunks } = CopyChunkRequest::decode(&payload.data)?;
            let source = cx.open(Fid::decode(&source)?).map_err(|_| NtStatus::OBJECT_NAME_NOT_FOUND)?;
            cx.turn.may_block()?;
            let (status, response) = copy_chunks(code, &source, &open, &chunks)?;
            (cx.status, data) = (status, response.to_bytes()?);
        }
        code => {
            match open.control(code, &payload.data, call.max_data.min(LARGEST_OUTPUT) as usize, &mut data) {
                // SMB1 has this status for a control that the server does not know.
                Err(NtStatus::INVALID_DEVICE_REQUEST) => return Err(NtStatus::NOT_SUPPORTED.into()),
                fit => cx.status = fit?.status(),
            }
        }
    }
    let setup = vec![u16::try_from(data.len()).unwrap_or(u16::MAX)];
    Ok(Answer { setup, payload: Payload { parameters: Vec::new(), data } })
}

/// The length comes even when the descriptor does not fit.
pub(super) fn query_security(cx: &mut Context<'_>, transaction: &Transaction) -> Outcome<Answer> {
    let SecurityRequest { fid, parts } = cx.parameters(transaction)?;
    let mut data = cx.open(fid)?.security(SecurityInformation::from_bits_retain(parts))?.to_bytes()?;
    let length = capped_size(data.len() as u64);
    if length > transaction.call.max_data {
        (cx.status, data) = (NtStatus::BUFFER_TOO_SMALL, Vec::new());
    }
    cx.answer(&length, data)
}

pub(super) fn set_security(cx: &mut Context<'_>, transaction: &Transaction) -> Outcome<Answer> {
    let SecurityRequest { fid, parts } = cx.parameters(transaction)?;
    let descriptor = SecurityDescriptor::decode(&transaction.payload.data)?;
    cx.open(fid)?.set_security(SecurityInformation::from_bits_retain(parts), &descriptor)?;
    Ok(Answer::default())
}

pub(super) fn notify(cx: &mut Context<'_>, Transaction { call, .. }: &Transaction) -> Outcome<Answer> {
    match cx.carry.wake.take() {
        Some(Wake::Changes(Ok(changes))) => {
            Ok(Payload { parameters: changes.to_bytes()?, data: Vec::new() }.into())
        }
        // An empty list tells a client to look for itself.
        Some(Wake::Changes(Err(NtStatus::NOTIFY_CLEANUP | NtStatus::NOTIFY_ENUM_DIR))) => {
            Ok(Answer::default())
        }
        Some(Wake::Changes(Err(status))) => Err(status.into()),
        _ => {
            let NotifySetup { filter, fid, recursive } = call.setup_as()?;
            let limit = call.max_parameters.min(LARGEST_OUTPUT) as usize;
            let changes = cx.open(fid)?.watch(ChangeFilter::from_bits_retain(filter), recursive, limit)?;
            Err(Stop::Wait(Awaited::Operation(Operation::Changes(changes), None)))
        }
    }
}
