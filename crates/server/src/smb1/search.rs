//! Open searches, and the commands of the Core protocol that list a folder. [MS-CIFS] 3.3.5.47 to 3.3.5.50.

use std::time::Instant;

use semba_fs::Listing;
use semba_nt::{AccessMask, NtStatus, WideString};
use semba_wire::smb1::{
    Command, DosAttributes, DosTime, Flags2, ResumeKey, SearchEntry, SearchId, SearchRequest, SearchResponse,
    capped_size, status,
};

use super::context::{Context, Outcome, Stop};
use super::state::Owner;
use super::{folder, names};

#[derive(Debug)]
pub(super) struct Search {
    pub(super) owner: Owner,
    pub(super) listing: Listing,
    pub(super) attributes: DosAttributes,
    pub(super) folder: WideString,
    /// As it was sent.
    pub(super) last_name: WideString,
    last_used: Instant,
}

impl Context<'_> {
    /// The last name of `path` is a pattern.
    pub(super) fn list(&mut self, path: &[u16], from_dos: bool) -> Outcome<Listing> {
        let (folder, pattern) = names::split(path);
        match self.visit(&folder::request(folder, AccessMask::READ_DATA)) {
            Err(Stop::Failed(NtStatus::OBJECT_NAME_NOT_FOUND | NtStatus::NOT_A_DIRECTORY)) => {
                Err(NtStatus::OBJECT_PATH_NOT_FOUND.into())
            }
            opened => Ok(opened?.open.list(names::pattern(pattern, from_dos)?)?),
        }
    }

    /// DOS has no way to end a search, so when there are too many the stalest one goes.
    pub(super) fn start_search(
        &mut self,
        path: &[u16],
        attributes: DosAttributes,
        from_dos: bool,
    ) -> Outcome<SearchId> {
        let (listing, owner) = (self.list(path, from_dos)?, self.owner());
        let folder = self.path(names::split(path).0)?;
        let searches = &mut self.state.searches;
        let stalest = || searches.iter().min_by_key(|(_, search)| search.last_used).map(|(id, _)| id);
        if let Some(id) = searches.vacancy().is_none().then(stalest).flatten() {
            searches.remove(id);
        }
        let id = searches.vacancy().ok_or(status::NO_MORE_SEARCHES)?;
        let (last_name, last_used) = (WideString::default(), Instant::now());
        searches.insert(id, Search { owner, listing, attributes, folder, last_name, last_used });
        Ok(SearchId(id))
    }

    pub(super) fn search(&mut self, id: SearchId) -> Result<&mut Search, NtStatus> {
        let search = self.state.searches.get_mut(id.0).filter(|search| search.owner.admits(&self.header));
        let search = search.ok_or(NtStatus::INVALID_HANDLE)?;
        search.last_used = Instant::now();
        Ok(search)
    }
}

/// Our part of a resume key is the search's id, and a position of 24 bits.
fn place_in(key: &ResumeKey) -> (SearchId, u32) {
    let [id @ .., low, middle, high] = key.server_state;
    (SearchId(u16::from_le_bytes(id)), u32::from_le_bytes([low, middle, high, 0]))
}

/// Eight bytes and three, each padded with spaces.
fn control_block_name(name: &[u8]) -> [u8; 11] {
    let dot = name.iter().position(|&byte| byte == b'.').filter(|&dot| dot > 0);
    let (base, extension) = dot.map_or((name, &[][..]), |dot| (&name[..dot], &name[dot + 1..]));
    std::array::from_fn(|at| *if at < 8 { base.get(at) } else { extension.get(at - 8) }.unwrap_or(&b' '))
}

pub(super) fn search(cx: &mut Context<'_>, request: SearchRequest) -> Outcome {
    let (id, position) = match &request.resume {
        Some(key) => place_in(key),
        None if request.search & (DosAttributes::EVERYTHING | DosAttributes::VOLUME)
            == DosAttributes::VOLUME =>
        {
            return label(cx);
        }
        None => (cx.start_search(&request.pattern, request.search, true)?, 0),
    };
    let room = cx.room().saturating_sub(SearchResponse::OVERHEAD) / SearchEntry::SIZE;
    let (most, charset, zone) =
        (room.min(request.max_count.max(1).into()), cx.charset.oem(), cx.state.agreement.zone);
    let (mut entries, sent) = (Vec::new(), request.resume.unwrap_or_default());
    let long_names = cx.header.flags2.contains(Flags2::LONG_NAMES);
    let search = cx.search(id).map_err(|_| NtStatus::NO_MORE_FILES)?;
    search.listing.seek(position);
    search.listing.fill(|entry| {
        let ([id_low, id_high], [low, middle, high, beyond]) =
            (id.0.to_le_bytes(), entry.file_index.to_le_bytes());
        let fits = entries.len() < most && beyond == 0;
        if fits && search.attributes.admits(entry.attributes) {
            let name = names::short(entry, charset.code_page, long_names);
            let server_state = [id_low, id_high, low, middle, high];
            entries.push(SearchEntry {
                key: ResumeKey { name: control_block_name(&charset.encode(&name)), server_state, ..sent },
                attributes: entry.attributes.into(),
                last_write: DosTime::new(entry.times.last_write, zone),
                size: capped_size(entry.end_of_file),
                name,
            });
        }
        fits
    })?;
    let is_single = request.resume.is_none() && !names::has_wildcard(&request.pattern);
    if entries.is_empty() || is_single || cx.command == Command::FIND_UNIQUE {
        cx.state.searches.remove(id.0);
    }
    if entries.is_empty() && request.resume.is_none() {
        return Err(NtStatus::NO_MORE_FILES.into());
    }
    cx.reply(&SearchResponse { entries })
}

/// The label is the share's name, with a dot where an 8.3 name has it.
fn label(cx: &mut Context<'_>) -> Outcome {
    let mut name = WideString::from(cx.tree()?.grant.share.name()).to_upcase();
    name.0.truncate(11);
    if name.len() > 8 {
        name.0.insert(8, names::DOT);
    }
    let key = ResumeKey { name: control_block_name(&cx.charset.oem().encode(&name)), ..ResumeKey::default() };
    let entry =
        SearchEntry { key, attributes: DosAttributes::VOLUME, last_write: DosTime::default(), size: 0, name };
    cx.reply(&SearchResponse { entries: vec![entry] })
}

pub(super) fn close(cx: &mut Context<'_>, request: SearchRequest) -> Outcome {
    let (id, _) = place_in(&request.resume.ok_or(NtStatus::INVALID_PARAMETER)?);
    if cx.search(id).is_ok() {
        cx.state.searches.remove(id.0);
    }
    cx.reply(&SearchResponse::default())
}
