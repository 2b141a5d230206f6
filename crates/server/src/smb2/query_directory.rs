//! `QUERY_DIRECTORY`, [MS-SMB2] 3.3.5.18.

use semba_fs::name::Pattern;
use semba_nt::info::{DirectoryClass, FileInfoClass, ListWriter};
use semba_nt::{NtStatus, ensure};
use semba_wire::smb2::{Body, QueryDirectoryFlags as Flags, QueryDirectoryRequest, Request};

use super::{Context, Stop};
use crate::core::LARGEST_TRANSFER;

pub(super) fn query_directory(cx: &mut Context<'_>) -> Result<(), Stop> {
    // A client that has room for more than we said it may ask for gets less, which it cannot tell from chance.
    let request = QueryDirectoryRequest::decode(cx.message)?;
    let limit = request.payload_size().min(LARGEST_TRANSFER);
    cx.check_charge(limit)?;
    let handle = cx.handle(request.file_id)?;
    let class = DirectoryClass::try_from(FileInfoClass(request.class))?;
    ensure(limit >= class.fixed_size(), NtStatus::INFO_LENGTH_MISMATCH)?;

    let mut kept = handle.listing.lock();
    let restarts = request.flags.intersects(Flags::RESTART | Flags::REOPEN);
    if request.flags.contains(Flags::REOPEN) || (restarts && !request.pattern.is_empty()) {
        *kept = None;
    }
    let nothing = if kept.is_none() { NtStatus::NO_SUCH_FILE } else { NtStatus::NO_MORE_FILES };
    let listing = match &mut *kept {
        Some(listing) if restarts => listing.restart().map(|()| listing)?,
        Some(listing) => listing,
        None => kept.insert(Box::new(handle.open.list(Pattern::new(&request.pattern)?)?)),
    };
    if request.flags.contains(Flags::INDEX_SPECIFIED) {
        listing.seek(request.file_index);
    }
    let most = if request.flags.contains(Flags::SINGLE_ENTRY) { 1 } else { usize::MAX };
    cx.reply_with_output(|out| {
        let (mut list, mut count) = (ListWriter::new(out, limit, DirectoryClass::ALIGNMENT), 0);
        let filled = listing.fill(|entry| {
            let is_taken = count < most && list.push(|writer| class.encode(entry, writer));
            count += usize::from(is_taken);
            is_taken
        });
        // A failure after some entries comes again with the next request.
        match (count, filled) {
            (1.., _) => Ok(NtStatus::SUCCESS),
            (0, Ok(true)) => Err(nothing.into()),
            (0, Ok(false)) => Err(NtStatus::INFO_LENGTH_MISMATCH.into()),
            (0, Err(status)) => Err(status.into()),
        }
    })
}
