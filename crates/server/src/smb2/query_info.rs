//! `QUERY_INFO`, [MS-SMB2] 3.3.5.20.

use std::sync::atomic::Ordering::Relaxed;

use semba_fs::Open;
use semba_nt::codec::Writer;
use semba_nt::info::{EaList, EaNames, FileInfoClass, FsInfoClass, Info};
use semba_nt::security::SecurityInformation;
use semba_nt::{Dialect, NtStatus, ensure};
use semba_wire::smb2::{ErrorResponse, InfoType, OutputResponse, QueryInfoFlags, QueryInfoRequest};

use super::handle::Handle;
use super::{Context, Stop, flavor};

pub(super) fn query_info(cx: &mut Context<'_>) -> Result<(), Stop> {
    let request: QueryInfoRequest<'_> = cx.request()?;
    let handle = cx.handle(request.file_id)?;
    let (open, limit) = (&handle.open, request.max_output as usize);
    match (request.info_type, FileInfoClass(request.class)) {
        (InfoType::File, FileInfoClass::FULL_EA) => {
            cx.reply_with_output(|out| extended_attributes(&handle, &request, out))
        }
        (InfoType::File, class) => {
            let has_normalized_names = [Dialect::Smb300, Dialect::Smb311].contains(&cx.dialect());
            ensure(class != FileInfoClass::NORMALIZED_NAME || has_normalized_names, NtStatus::NOT_SUPPORTED)?;
            cx.reply_with_output(|out| Ok(open.query(class, limit, out)?.status()))
        }
        (InfoType::FileSystem, _) => {
            let label = cx.tree()?.grant.share.name().into();
            cx.reply_with_output(|out| {
                Ok(open.volume().query(FsInfoClass(request.class), &label, limit, out)?.status())
            })
        }
        (InfoType::Security, _) => {
            let output =
                flavor::security(cx, open, SecurityInformation::from_bits_retain(request.additional))?
                    .to_bytes()?;
            if output.len() <= limit {
                cx.reply(&OutputResponse { output: &output })
            } else {
                too_small(cx, output.len())
            }
        }
        (InfoType::Quota, _) => Err(NtStatus::NOT_SUPPORTED.into()),
    }
}

/// Tells the size that is needed, [MS-SMB2] 3.3.5.20.3.
fn too_small(cx: &mut Context<'_>, needed: usize) -> Result<(), Stop> {
    let context_count = u8::from(cx.dialect() == Dialect::Smb311);
    let data = Writer::collect(|writer| {
        if context_count > 0 {
            writer.put(4_u32).zeros(4);
        }
        writer.count::<u32>(needed);
    })?;
    cx.header.status = NtStatus::BUFFER_TOO_SMALL;
    cx.reply(&ErrorResponse { context_count, data: &data })
}

/// Those that are named, or all from where the last query stopped.
fn extended_attributes(
    handle: &Handle,
    request: &QueryInfoRequest<'_>,
    out: &mut Vec<u8>,
) -> Result<NtStatus, Stop> {
    let EaNames(names) = EaNames::decode(request.input).map_err(|_| NtStatus::EA_LIST_INCONSISTENT)?;
    let EaList(all) = handle.open.extended_attributes(&names)?;
    let first = match request.flags {
        flags if flags.contains(QueryInfoFlags::INDEX_SPECIFIED) && names.is_empty() => {
            let index = (request.additional as usize).checked_sub(1).filter(|index| *index < all.len());
            index.ok_or(NtStatus::NONEXISTENT_EA_ENTRY)?
        }
        flags if flags.contains(QueryInfoFlags::RESTART) || !names.is_empty() => 0,
        _ => handle.next_ea.load(Relaxed),
    };
    ensure(all.is_empty() || first < all.len(), NtStatus::NO_MORE_EAS)?;
    let most = if request.flags.contains(QueryInfoFlags::SINGLE_ENTRY) { 1 } else { usize::MAX };
    let wanted = all.get(first..).and_then(|rest| rest.get(..rest.len().min(most))).unwrap_or_default();
    let count = Open::write_extended_attributes(wanted, request.max_output as usize, out)?;
    if names.is_empty() {
        handle.next_ea.store(first + count, Relaxed);
    }
    Ok(if count == wanted.len() { NtStatus::SUCCESS } else { NtStatus::BUFFER_OVERFLOW })
}
