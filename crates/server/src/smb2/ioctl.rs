//! IOCTL, [MS-SMB2] 3.3.5.15.

use semba_nt::codec::{Field, Reader, Writer};
use semba_nt::info::Info;
use semba_nt::{NtStatus, ensure};
use semba_wire::dfs::ReferralRequest;
use semba_wire::smb2::{
    ControlCode, CopyChunkRequest, CopyChunkResponse, FileId, IoctlFlags, IoctlRequest, IoctlResponse,
    ValidateNegotiateRequest, ValidateNegotiateResponse,
};

use super::{Context, Stop};
use crate::core::{Hangup, copy_chunks};

pub(super) fn ioctl(cx: &mut Context<'_>) -> Result<(), Stop> {
    let request: IoctlRequest<'_> = cx.request()?;
    ensure(request.flags == IoctlFlags::IS_FSCTL, NtStatus::NOT_SUPPORTED)?;
    let (code, limit) = (request.code, request.max_output as usize);
    let refusal = match code {
        ControlCode::VALIDATE_NEGOTIATE_INFO => return validate_negotiation(cx, &request),
        ControlCode::COPYCHUNK | ControlCode::COPYCHUNK_WRITE => return copy(cx, &request),
        ControlCode::REQUEST_RESILIENCY => return super::survival::request_resiliency(cx, &request),
        ControlCode::PIPE_TRANSCEIVE => return super::device::transceive(cx, &request),
        ControlCode::DFS_GET_REFERRALS | ControlCode::DFS_GET_REFERRALS_EX => return refer(cx, &request),
        ControlCode::QUERY_NETWORK_INTERFACE_INFO => return super::interfaces::query(cx, &request),
        ControlCode::PIPE_WAIT => NtStatus::NOT_SUPPORTED,
        _ => {
            let (handle, mut output) = (cx.handle(request.file_id)?, Vec::new());
            if code == ControlCode::REQUEST_RESUME_KEY {
                // Only this session's opens are looked for, so the key need be no secret.
                Writer::append(&mut output, |writer| _ = writer.put(handle.id).zeros(16))?;
                ensure(output.len() <= limit, NtStatus::INVALID_PARAMETER)?;
            } else {
                cx.header.status = handle.open.control(code, request.input, limit, &mut output)?.status();
            }
            return cx.reply(&IoctlResponse { code, file_id: handle.id, output: &output });
        }
    };
    cx.tree()?;
    Err(refusal.into())
}

fn validate_negotiation(cx: &mut Context<'_>, request: &IoctlRequest<'_>) -> Result<(), Stop> {
    cx.tree()?;
    ensure(request.file_id == FileId::NONE, NtStatus::INVALID_PARAMETER)?;
    let claimed = ValidateNegotiateRequest::decode(request.input).ok();
    let claimed = claimed.filter(|_| request.max_output as usize >= ValidateNegotiateResponse::SIZE);
    let output =
        cx.negotiated()?.validate(&claimed.ok_or(Hangup("a validation is malformed"))?)?.to_bytes()?;
    *cx.signer = cx.channel_keys.cloned();
    cx.reply(&IoctlResponse { code: request.code, file_id: FileId::NONE, output: &output })
}

/// [MS-SMB2] 3.3.5.15.2.
fn refer(cx: &mut Context<'_>, request: &IoctlRequest<'_>) -> Result<(), Stop> {
    let (tree, gate, code) = (cx.tree()?, cx.connection.link.gate(), request.code);
    ensure(gate.has_namespace(), NtStatus::FS_DRIVER_REQUIRED)?;
    let asked = match code {
        ControlCode::DFS_GET_REFERRALS => ReferralRequest::decode(request.input),
        _ => ReferralRequest::decode_extended(request.input),
    };
    let (peer, limit) = (&cx.negotiated()?.peer, request.max_output as usize);
    let output = match crate::dfs::refer(gate, peer, &tree.grant.principal, &asked?, limit) {
        // It is only a warning, so clients expect the usual response with it.
        Err(status @ NtStatus::BUFFER_OVERFLOW) => {
            cx.header.status = status;
            Vec::new()
        }
        output => output?,
    };
    cx.reply(&IoctlResponse { code, file_id: FileId::NONE, output: &output })
}

fn copy(cx: &mut Context<'_>, request: &IoctlRequest<'_>) -> Result<(), Stop> {
    let (target, code) = (cx.find_handle(request.file_id)?, request.code);
    ensure(request.max_output as usize >= CopyChunkResponse::SIZE, NtStatus::INVALID_PARAMETER)?;
    let CopyChunkRequest { source, chunks } = CopyChunkRequest::decode(request.input)?;
    let source = cx.session()?.handle(Reader::new(&source).get()?).ok_or(NtStatus::OBJECT_NAME_NOT_FOUND)?;
    let slower = if source.open.volume().never_waits() { target.clone() } else { source.clone() };
    let file_id = target.id;
    cx.in_background(
        &slower,
        move || copy_chunks(code, &source.open, &target.open, &chunks),
        move |cx, copied| {
            let (status, response) = copied?;
            cx.header.status = status;
            cx.reply(&IoctlResponse { code, file_id, output: &response.to_bytes()? })
        },
    )
}
