//! `QUERY_DIRECTORY`, [MS-SMB2] 3.3.5.18.

use semba_fs::name::Pattern;
use semba_fs::{FinderEntry, Flavor, Listing};
use semba_nt::info::{DirectoryClass, DirectoryEntry, FileInfoClass, ListWriter, PosixInfo};
use semba_nt::{NtStatus, ensure};
use semba_wire::smb2::{
    AppleCapabilities, Body, QueryDirectoryFlags as Flags, QueryDirectoryRequest, Request,
};

use super::flavor::{encode_for_finder, posix_name};
use super::{Context, Stop};
use crate::core::LARGEST_TRANSFER;

/// Looks up what an entry lacks.
type Lookup<T> = Box<dyn Fn(&DirectoryEntry) -> T>;

enum Layout {
    Plain(DirectoryClass),
    Finder(Lookup<FinderEntry>),
    Posix(Lookup<Option<PosixInfo>>),
}

impl Layout {
    /// No class stands for that of POSIX.
    fn of(cx: &Context<'_>, class: Option<DirectoryClass>, listing: &Listing) -> Result<Self, NtStatus> {
        Ok(match class {
            Some(DirectoryClass::IdBoth) if cx.knows(AppleCapabilities::FINDER_LISTINGS) => {
                let view = listing.finder_view(cx.tree()?.caller.clone());
                Self::Finder(Box::new(move |entry| view(&entry.name)))
            }
            Some(class) => Self::Plain(class),
            None => Self::Posix(Box::new(listing.posix_view())),
        })
    }

    /// Says whether the entry fitted. `None` if its file has gone.
    fn push(&self, entry: &DirectoryEntry, list: &mut ListWriter<'_>) -> Option<bool> {
        Some(match self {
            Self::Plain(class) => list.push(|writer| class.encode(entry, writer)),
            Self::Finder(view) => list.push(|writer| encode_for_finder(entry, &view(entry), writer)),
            Self::Posix(view) => {
                let info = view(entry)?;
                list.push(|writer| info.encode_entry(&posix_name(&entry.name), writer))
            }
        })
    }
}

pub(super) fn query_directory(cx: &mut Context<'_>) -> Result<(), Stop> {
    // A client that has room for more than we said it may ask for gets less, which it cannot tell from chance.
    let request = QueryDirectoryRequest::decode(cx.message)?;
    let limit = request.payload_size().min(LARGEST_TRANSFER);
    cx.check_charge(limit)?;
    let handle = cx.handle(request.file_id)?;
    let class = match FileInfoClass(request.class) {
        FileInfoClass::POSIX if handle.open.flavor() == Flavor::Posix => None,
        class => Some(DirectoryClass::try_from(class)?),
    };
    ensure(limit >= class.map_or(0, DirectoryClass::fixed_size), NtStatus::INFO_LENGTH_MISMATCH)?;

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
    let layout = Layout::of(cx, class, listing)?;
    cx.reply_with_output(|out| {
        let (mut list, mut count) = (ListWriter::new(out, limit, DirectoryClass::ALIGNMENT), 0);
        let filled = listing.fill(|entry| {
            let Some(is_taken) = (if count < most { layout.push(entry, &mut list) } else { Some(false) })
            else {
                return true;
            };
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
