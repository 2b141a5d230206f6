//! Listing a folder with `TRANSACTION2`, [MS-CIFS] 3.3.5.58.3, 3.3.5.58.4 and 3.3.5.39.

use semba_fs::OpenRequest;
use semba_nt::info::DirectoryEntry;
use semba_nt::{AccessMask, NtStatus, WideString};
use semba_wire::smb1::{
    Empty, FeaList, FindCloseRequest, FindEntry, FindFirstRequest, FindFirstResponse, FindFlags, FindFormat,
    FindLevel, FindNextRequest, FindPage, FindWriter, Flags2, GeaList, Layout, SearchId, Transaction,
};

use super::context::{Context, Outcome};
use super::transaction::Answer;
use super::{names, unix};

/// What both requests say about one page.
#[derive(Clone, Copy)]
struct Wish {
    level: FindLevel,
    flags: FindFlags,
    max_count: u16,
}

pub(super) fn first(cx: &mut Context<'_>, transaction: &Transaction) -> Outcome<Answer> {
    let FindFirstRequest { search, max_count, flags, level, pattern } = cx.parameters(transaction)?;
    let id = cx.start_search(&pattern, search, cx.state.speaks_dos())?;
    let outcome = page(cx, id, Wish { level, flags, max_count }, transaction);
    if !outcome.as_ref().is_ok_and(|(page, _)| page.count > 0) {
        cx.state.searches.remove(id.0);
    }
    match outcome? {
        (FindPage { count: 0, .. }, _) => Err(NtStatus::NO_SUCH_FILE.into()),
        (page, data) => cx.answer(&FindFirstResponse { id, page }, data),
    }
}

pub(super) fn next(cx: &mut Context<'_>, transaction: &Transaction) -> Outcome<Answer> {
    let FindNextRequest { id, max_count, level, resume_key, flags, last_name } =
        cx.parameters(transaction)?;
    let search = cx.search(id)?;
    if !flags.contains(FindFlags::CONTINUE) && last_name != search.last_name {
        if resume_key != 0 {
            search.listing.seek(resume_key);
        } else if !last_name.is_empty() {
            // A client that goes back to the start wants to see what has changed.
            if last_name.iter().all(|&unit| unit == names::DOT) {
                search.listing.restart()?;
            }
            search.listing.seek_after(&last_name);
        }
    }
    let (page, data) = page(cx, id, Wish { level, flags, max_count }, transaction)?;
    cx.answer(&page, data)
}

pub(super) fn close(cx: &mut Context<'_>, FindCloseRequest { id }: FindCloseRequest) -> Outcome {
    // One that has ended is gone already, and clients close it all the same.
    if cx.search(id).is_ok() {
        cx.state.searches.remove(id.0);
    }
    cx.reply(&Empty)
}

fn page(
    cx: &mut Context<'_>,
    id: SearchId,
    wish: Wish,
    transaction: &Transaction,
) -> Outcome<(FindPage, Vec<u8>)> {
    let Wish { level, flags, max_count } = wish;
    level.name().ok_or(NtStatus::INVALID_LEVEL)?;
    let resume_keys = flags.contains(FindFlags::RESUME_KEYS);
    let format = FindFormat { level, resume_keys, charset: cx.charset, zone: cx.state.agreement.zone };
    let long_names = !level.is_lanman() || cx.header.flags2.contains(Flags2::LONG_NAMES);
    let wanted = (level == FindLevel::EAS_FROM_LIST)
        .then(|| GeaList::from_buffer(&transaction.payload.data, cx.charset));
    let wanted = wanted.transpose().map_err(|_| NtStatus::EA_LIST_INCONSISTENT)?;
    let mut writer = FindWriter::new(format, u16::try_from(transaction.call.max_data).unwrap_or(u16::MAX));

    let (tree, is_posix, mut found) = (cx.tree()?, cx.has_posix_paths(), FindEntry::default());
    let (volume, search) = (tree.volume()?, cx.search(id)?);
    let stat_of = search.listing.unix_view();
    let end = search.listing.fill(|entry| {
        if !search.attributes.admits(entry.attributes) {
            return true;
        }
        if writer.count() >= max_count.max(1) {
            return false;
        }
        if let Some(GeaList(wanted)) = &wanted {
            let path = names::beneath(&search.folder, &entry.name);
            let opened = volume.open(&tree.caller, &OpenRequest::new(&path, AccessMask::READ_EA)).ok();
            let list = opened.and_then(|opened| opened.open.extended_attributes(wanted).ok());
            found.eas = FeaList(list.unwrap_or_default().0);
        }
        if level == FindLevel::UNIX {
            let Some(stat) = stat_of(&entry.name) else { return true };
            found.unix = unix::file_info(&stat, entry.file_id, entry.allocation_size);
        }
        adapt(entry, format, long_names, &mut found.entry);
        if is_posix {
            found.entry.name = names::for_posix(&found.entry.name);
        }
        let fits = writer.push(&found);
        if fits {
            search.last_name.clone_from(&found.entry.name);
        }
        fits
    })?;
    if !end && writer.count() == 0 {
        return Err(NtStatus::BUFFER_TOO_SMALL.into());
    }
    if flags.contains(FindFlags::CLOSE) || (end && flags.contains(FindFlags::CLOSE_AT_END)) {
        cx.state.searches.remove(id.0);
    }
    Ok(writer.finish(end))
}

/// A name that the client cannot take is listed by its short one, which opens the same file.
fn adapt(entry: &DirectoryEntry, format: FindFormat, long_names: bool, adapted: &mut DirectoryEntry) {
    let charset = format.charset;
    adapted.clone_from(entry);
    let is_writable = charset.unicode || charset.code_page.encode(&entry.name).is_some();
    if !(long_names && is_writable && format.fits(&entry.name)) {
        adapted.name = names::short(entry, charset.code_page, long_names);
    }
    // The field is always UTF-16, and the shell of Windows 95 faults on that.
    if !charset.unicode {
        adapted.short_name = WideString::default();
    }
}
