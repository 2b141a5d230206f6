//! Listing a folder: by `FIND_FIRST2` since LAN Manager 2.0, and by `SEARCH` before.

use async_trait::async_trait;
use semba_nt::info::{DirectoryEntry, FileTimes};
use semba_nt::{NtStatus, WideString};
use semba_wire::smb1::{
    DosAttributes, FindCloseRequest, FindFirstRequest, FindFirstResponse, FindFlags, FindFormat, FindLevel,
    FindNextRequest, FindPage, Header, Layout, ResumeKey, SearchEntry, SearchId, SearchRequest,
    SearchResponse, Trans2Function,
};

use super::request::Incoming;
use super::tree::Tree;
use crate::backend::{self, Tree as _};
use crate::error::{Cause, OrError};
use crate::net::Patience;
use crate::{Dialect, RemotePath, Result};

const MOST_PER_PAGE: u16 = 1024;

/// Where the listing goes on.
enum Cursor {
    Find { id: SearchId, key: u32, name: WideString },
    Search(ResumeKey),
    End,
}

struct Listing {
    tree: Tree,
    first: Option<Vec<DirectoryEntry>>,
    cursor: Cursor,
}

pub(super) async fn start(tree: Tree, folder: RemotePath) -> Result<Box<dyn backend::Listing>> {
    let finds = tree.terms().dialect >= Dialect::Lanman2;
    let mut pattern = tree.path(&folder)?;
    pattern.0.pop_if(|unit| *unit == u16::from(b'\\'));
    pattern.0.extend(if finds { r"\*" } else { r"\*.*" }.encode_utf16());
    let mut listing = Listing { tree, first: None, cursor: Cursor::End };
    listing.first =
        if finds { listing.find_first(pattern).await } else { listing.search(pattern, None).await }?;
    // "No such file" is all that a server says of an empty folder, and all that some say of a missing one.
    if listing.first.is_none() && !listing.tree.metadata(&folder).await?.is_dir() {
        return Err(NtStatus::NOT_A_DIRECTORY.into_error());
    }
    Ok(Box::new(listing))
}

fn found_nothing(reply: &Incoming) -> bool {
    matches!(
        reply.status(),
        NtStatus::NO_MORE_FILES | NtStatus::NO_SUCH_FILE | NtStatus::OBJECT_NAME_NOT_FOUND
    )
}

impl Listing {
    fn format(&self) -> FindFormat {
        let level = if self.tree.is_nt() { FindLevel::BOTH } else { FindLevel::STANDARD };
        FindFormat { level, resume_keys: true, charset: self.tree.charset(), zone: self.tree.terms().zone }
    }

    async fn find_first(&mut self, pattern: WideString) -> Result<Option<Vec<DirectoryEntry>>> {
        let request = FindFirstRequest {
            search: DosAttributes::EVERYTHING,
            max_count: MOST_PER_PAGE,
            flags: FindFlags::CLOSE_AT_END | FindFlags::RESUME_KEYS,
            level: self.format().level,
            pattern,
        };
        let reply = self.tree.trans2(Trans2Function::FIND_FIRST2, &request, Vec::new()).await?;
        if found_nothing(&reply) {
            return Ok(None);
        }
        let payload = reply.into_payload()?;
        let FindFirstResponse { id, page } =
            Layout::from_buffer(&payload.parameters, self.tree.charset()).or_error()?;
        self.take_page(id, page, &payload.data)
    }

    async fn find_next(
        &mut self,
        id: SearchId,
        resume_key: u32,
        last_name: WideString,
    ) -> Result<Option<Vec<DirectoryEntry>>> {
        let mut flags = FindFlags::CLOSE_AT_END | FindFlags::RESUME_KEYS;
        // A name that went through a code page may not be the one that the server knows.
        flags.set(FindFlags::CONTINUE, !self.tree.charset().unicode);
        let request = FindNextRequest {
            id,
            max_count: MOST_PER_PAGE,
            level: self.format().level,
            resume_key,
            flags,
            last_name,
        };
        let reply = self.tree.trans2(Trans2Function::FIND_NEXT2, &request, Vec::new()).await?;
        if reply.status() == NtStatus::NO_MORE_FILES {
            return Ok(None);
        }
        let payload = reply.into_payload()?;
        self.take_page(
            id,
            Layout::from_buffer(&payload.parameters, self.tree.charset()).or_error()?,
            &payload.data,
        )
    }

    fn take_page(
        &mut self,
        id: SearchId,
        page: FindPage,
        data: &[u8],
    ) -> Result<Option<Vec<DirectoryEntry>>> {
        let found = self.format().decode(data, page.count).or_error()?;
        let entries: Vec<_> = found.into_iter().map(|found| found.entry).collect();
        let (key, name) = entries.last().map(|last| (last.file_index, last.name.clone())).unwrap_or_default();
        self.cursor = if page.end { Cursor::End } else { Cursor::Find { id, key, name } };
        Ok((!page.end || !entries.is_empty()).then_some(entries))
    }

    async fn search(
        &mut self,
        pattern: WideString,
        resume: Option<ResumeKey>,
    ) -> Result<Option<Vec<DirectoryEntry>>> {
        let room = (self.tree.max_buffer - Header::SIZE - SearchResponse::OVERHEAD) / SearchEntry::SIZE;
        let request = SearchRequest {
            max_count: room.try_into().unwrap_or(u16::MAX),
            search: DosAttributes::EVERYTHING,
            pattern,
            resume,
        };
        let reply = self.tree.submit(&request, Patience::Prompt).await?;
        if reply.status() == NtStatus::NO_MORE_FILES || (resume.is_none() && found_nothing(&reply)) {
            return Ok(None);
        }
        let SearchResponse { entries } = reply.body()?;
        let Some(last) = entries.last() else { return Ok(None) };
        self.cursor = Cursor::Search(last.key);
        let zone = self.tree.terms().zone;
        let convert = |entry: SearchEntry| DirectoryEntry {
            name: entry.name,
            times: FileTimes { last_write: entry.last_write.to_file_time(zone), ..FileTimes::default() },
            end_of_file: entry.size.into(),
            attributes: entry.attributes.into(),
            ..DirectoryEntry::default()
        };
        Ok(Some(entries.into_iter().map(convert).collect()))
    }
}

#[async_trait]
impl backend::Listing for Listing {
    async fn next_page(&mut self) -> Result<Option<Vec<DirectoryEntry>>> {
        if let Some(first) = self.first.take() {
            return Ok(Some(first));
        }
        match &self.cursor {
            Cursor::Find { id, key, name } => self.find_next(*id, *key, name.clone()).await,
            Cursor::Search(key) => self.search(WideString::default(), Some(*key)).await,
            Cursor::End => Ok(None),
        }
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        if let Cursor::Find { id, .. } = self.cursor {
            drop(self.tree.submit(&FindCloseRequest { id }, Patience::Prompt));
        }
    }
}
