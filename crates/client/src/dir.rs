//! Listing a folder.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::stream::{self, BoxStream, Stream, StreamExt};
use semba_nt::WideString;
use semba_nt::info::DirectoryEntry;

use crate::backend::Listing;
use crate::{Error, Metadata, RemotePath, Result};

/// Even a server that sends one entry at a time has only `.` and `..` to spend before a real one.
const MOST_IDLE_PAGES: u8 = 3;

/// One name in a folder.
#[derive(Clone, Debug)]
pub struct DirEntry {
    path: RemotePath,
    metadata: Metadata,
}

impl DirEntry {
    /// The path from the root of the share.
    pub fn path(&self) -> &RemotePath {
        &self.path
    }

    /// The name. What is not valid Unicode becomes U+FFFD, so open the entry by its [`path`](Self::path).
    pub fn file_name(&self) -> String {
        self.path.file_name().unwrap_or_default()
    }

    /// It came with the listing, and costs nothing.
    pub fn metadata(&self) -> &Metadata {
        &self.metadata
    }
}

/// The entries of a folder without `.` and `..`, fetched a page at a time.
///
/// It ends without an error only if the server said that the listing is whole. A name that would lead
/// out of the folder is an error of the kind [`InvalidInput`](crate::ErrorKind::InvalidInput), after which
/// the listing goes on. Any other error is its last item.
pub struct ReadDir(BoxStream<'static, Result<DirEntry>>);

impl ReadDir {
    pub(crate) fn new(folder: RemotePath, listing: Box<dyn Listing>) -> Self {
        let pager = Pager { listing, last: None, idle_pages: 0 };
        let batches = stream::try_unfold(pager, |mut pager| async {
            Ok(pager.next().await?.map(|page| (page, pager)))
        });
        let entries = batches.flat_map(move |page: Result<Vec<_>>| {
            let entries: Vec<_> = match page {
                Ok(page) => page.iter().map(|entry| convert(&folder, entry)).collect(),
                Err(error) => vec![Err(error)],
            };
            stream::iter(entries)
        });
        Self(entries.fuse().boxed())
    }

    /// The next entry, or `None` at the end. Cancel safe.
    pub async fn next_entry(&mut self) -> Result<Option<DirEntry>> {
        self.next().await.transpose()
    }
}

fn convert(folder: &RemotePath, entry: &DirectoryEntry) -> Result<DirEntry> {
    // Some servers count a terminator in the length.
    let name = entry.name.strip_suffix(&[0]).unwrap_or(&entry.name);
    let path = folder
        .join_utf16(name)
        .map_err(|error| Error::invalid(format_args!("the server's listing is unsafe: {error}")))?;
    Ok(DirEntry { path, metadata: Metadata::from_times(entry.end_of_file, entry.attributes, entry.times) })
}

/// Fails a listing that gets nowhere, which would otherwise never end.
struct Pager {
    listing: Box<dyn Listing>,
    last: Option<WideString>,
    idle_pages: u8,
}

impl Pager {
    async fn next(&mut self) -> Result<Option<Vec<DirectoryEntry>>> {
        let Some(mut page) = self.listing.next_page().await? else { return Ok(None) };
        page.retain(|entry| !matches!(entry.name.to_string_lossy().trim_end_matches('\0'), "." | ".."));
        match page.last() {
            Some(last) if self.last.as_ref() != Some(&last.name) => {
                (self.last, self.idle_pages) = (Some(last.name.clone()), 0);
            }
            _ if self.idle_pages < MOST_IDLE_PAGES => self.idle_pages += 1,
            _ => return Err(Error::protocol("its listing neither goes on nor ends")),
        }
        Ok(Some(page))
    }
}

impl Stream for ReadDir {
    type Item = Result<DirEntry>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl fmt::Debug for ReadDir {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReadDir").finish_non_exhaustive()
    }
}
