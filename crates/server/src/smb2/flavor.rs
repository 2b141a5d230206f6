//! What Macs and Linux add to SMB2: Apple's extensions, and the POSIX extensions of SMB 3.1.1, [POSIX-SMB2].
//!
//! A Mac asks once, for its whole session. A POSIX client asks with each open.

use std::sync::Arc;

use semba_fs::name::{SEPARATOR, to_disk};
use semba_fs::{Caller, Error, FinderEntry, Flavor, Open, OpenRequest, Opened, Volume};
use semba_nt::codec::Writer;
use semba_nt::info::{DirectoryClass, DirectoryEntry, Info, SymbolicLink};
use semba_nt::security::{Ace, AceFlags, AceKind, SecurityDescriptor, SecurityInformation, Sid};
use semba_nt::{AccessMask, CreateOptions, FileAttributes, FileTime, NtStatus, WideString};
use semba_wire::smb2::{AppleCapabilities, AppleQuery, CreateContext, CreateRequest, ErrorResponse};

use super::create::Answer;
use super::{Context, Stop, survival};
use crate::access::Share;

/// The Finder knows no such model, and shows the icon of a plain server.
const MODEL: &str = "MacSemba";

/// S-1-5-88-1 to 3 have the owner, the group and the mode of a file as their last number.
const UNIX_FACTS: Sid = Sid::known(5, &[88]);
const MODE: u32 = 3;

impl Context<'_> {
    /// Whether the client is a Mac that knows these.
    pub(super) fn knows(&self, wanted: AppleCapabilities) -> bool {
        self.session.is_some_and(|session| session.apple.lock().is_some_and(|known| known.contains(wanted)))
    }
}

/// The contexts of a CREATE that say how the file is to be seen.
pub(super) struct View {
    apple: Option<AppleQuery>,
    /// The mode of a new file.
    posix: Option<u32>,
    snapshot: Option<FileTime>,
}

impl View {
    pub(super) fn of(cx: &Context<'_>, request: &CreateRequest<'_>) -> Result<Self, Stop> {
        let apple = request.context(CreateContext::APPLE).map(AppleQuery::decode).transpose()?;
        let apple = apple.filter(|query| query.command == AppleQuery::SERVER_QUERY);
        if let Some(query) = apple {
            *cx.session()?.apple.lock() = Some(query.capabilities);
        }
        let has_posix = cx.negotiated()?.has_posix;
        let posix =
            request.context(CreateContext::POSIX).filter(|_| has_posix).map(u32::decode).transpose()?;
        let snapshot = request.context(CreateContext::TIMEWARP).map(FileTime::decode).transpose()?;
        if snapshot.is_some() {
            // It may be on another disk than the share.
            cx.turn.may_block()?;
        }
        Ok(Self { apple, posix, snapshot })
    }

    /// `None` if the path ends in a link for the client to follow, and the reply that says so is written.
    pub(super) fn open(
        &self,
        cx: &mut Context<'_>,
        volume: &Arc<Volume>,
        caller: &Arc<Caller>,
        request: OpenRequest<'_>,
    ) -> Result<Option<Opened>, Stop> {
        // Linux has all bits of its 16 set if it means no mode.
        let permissions = self.posix.filter(|mode| mode & 0xFFFF != 0xFFFF).map(u64::from);
        let flavor = match self.posix {
            Some(_) => Flavor::Posix,
            None if cx.knows(AppleCapabilities::empty()) => Flavor::Apple,
            None => Flavor::Windows,
        };
        let request = OpenRequest { flavor, permissions, snapshot: self.snapshot, ..request };
        match volume.open(caller, &request) {
            Err(Error::Status(NtStatus::STOPPED_ON_SYMLINK)) => {
                let link = OpenRequest {
                    options: CreateOptions::OPEN_REPARSE_POINT,
                    flavor,
                    snapshot: self.snapshot,
                    ..OpenRequest::new(request.path, AccessMask::READ_ATTRIBUTES)
                };
                stop_at_link(cx, volume.open(caller, &link)?.open.link_target()?).map(|()| None)
            }
            Err(Error::Wait(wait)) => Err(survival::create_after(cx, wait)?),
            opened => Ok(Some(opened?)),
        }
    }

    pub(super) fn answers(&self, share: &Share, open: &Open) -> Result<Vec<Answer>, NtStatus> {
        let mut answers = Vec::new();
        if let Some(query) = self.apple {
            let is_for_backups = share.settings().is_some_and(|settings| settings.time_machine);
            let answer = Writer::collect(|writer| {
                query.answer(AppleCapabilities::all(), is_for_backups, &MODEL.into(), writer);
            });
            answers.push((CreateContext::APPLE, answer?));
        }
        if self.posix.is_some() {
            answers.push((CreateContext::POSIX, open.posix_info()?.ownership.to_bytes()?));
        }
        Ok(answers)
    }
}

/// [MS-SMB2] 2.2.2.1 and 2.2.2.2.1.
fn stop_at_link(cx: &mut Context<'_>, target: WideString) -> Result<(), Stop> {
    let data = Writer::collect(|writer| {
        let in_context = writer.slot::<u32>();
        writer.zeros(4).measure(in_context, |writer| {
            let in_error = writer.slot::<u32>();
            writer.measure(in_error, |writer| SymbolicLink(target).encode(writer.bytes(b"SYML")));
        });
    })?;
    (cx.header.status, *cx.file) = (NtStatus::STOPPED_ON_SYMLINK, Err(NtStatus::STOPPED_ON_SYMLINK));
    cx.reply(&ErrorResponse { context_count: 1, data: &data })
}

/// A listed name without its stand-ins for what Windows forbids. A backslash needs its own.
pub(super) fn posix_name(name: &WideString) -> WideString {
    let plain = to_disk(name).to_str().map(WideString::from);
    plain.filter(|plain| !plain.contains(&SEPARATOR)).unwrap_or_else(|| name.clone())
}

/// Writes an entry of the class `IdBoth`, of which three fields have other meanings for a Mac.
pub(super) fn encode_for_finder(entry: &DirectoryEntry, finder: &FinderEntry, writer: &mut Writer<'_>) {
    const SHORT_NAME_SIZE: u16 = 24;
    if entry.attributes.contains(FileAttributes::REPARSE_POINT) {
        // A DFS link needs one of those fields for its tag.
        return DirectoryClass::IdBoth.encode(entry, writer);
    }
    writer.put(entry.file_index).put(entry.times).put(entry.end_of_file).put(entry.allocation_size);
    writer.put(entry.attributes).count::<u32>(entry.name.byte_len()).put(finder.maximal_access);
    // The type, the creator and the flags; the extended flags; the date when it was added to its folder.
    let info = &finder.finder_info;
    writer
        .put(SHORT_NAME_SIZE)
        .put(finder.resource_fork_size)
        .bytes(&info[..10])
        .bytes(&info[24..26])
        .bytes(&info[20..24]);
    writer.put(finder.mode).put(entry.file_id).wide(&entry.name);
}

fn has_mode_in_access_list(cx: &Context<'_>, open: &Open) -> bool {
    open.flavor() == Flavor::Posix || cx.knows(AppleCapabilities::MODE_IN_ACCESS_LIST)
}

/// For a client that looks for them there, the access list ends in entries that deny nothing and tell the owner, the
/// group and the mode.
pub(super) fn security(
    cx: &Context<'_>,
    open: &Open,
    parts: SecurityInformation,
) -> Result<SecurityDescriptor, NtStatus> {
    let mut descriptor = open.security(parts)?;
    if let Some(list) = descriptor.dacl.as_mut().filter(|_| has_mode_in_access_list(cx, open)) {
        let stat = open.stat()?;
        let facts = [(MODE, stat.mode.into()), (1, stat.uid), (2, stat.gid)];
        let sids = facts.into_iter().filter_map(|(kind, value)| UNIX_FACTS.child(kind)?.child(value));
        let entry =
            |sid| Ace { kind: AceKind::DENY, ..Ace::allow(sid, AccessMask::empty(), AceFlags::empty()) };
        list.entries.extend(sids.map(entry));
    }
    Ok(descriptor)
}

/// Takes a mode out of the access list, which is how these clients do `chmod`.
pub(super) fn set_security(
    cx: &Context<'_>,
    open: &Open,
    mut parts: SecurityInformation,
    mut descriptor: SecurityDescriptor,
) -> Result<(), NtStatus> {
    let has_facts = parts.contains(SecurityInformation::DACL) && has_mode_in_access_list(cx, open);
    let mut mode = None;
    if let Some(list) = descriptor.dacl.as_mut().filter(|_| has_facts) {
        list.entries.retain(|entry| match *entry.sid.parts() {
            [_, kind, value]
                if UNIX_FACTS.child(kind).and_then(|sid| sid.child(value)).as_ref() == Some(&entry.sid) =>
            {
                mode = mode.or((kind == MODE).then_some(value));
                false
            }
            _ => true,
        });
        // Linux makes up the rest of the list, and a Mac sends back what it was given.
        let is_unchanged =
            || open.security(SecurityInformation::DACL).is_ok_and(|old| old.dacl.as_ref() == Some(list));
        if mode.is_some() && (open.flavor() == Flavor::Posix || list.entries.is_empty() || is_unchanged()) {
            parts -= SecurityInformation::DACL;
        }
    }
    mode.map_or(Ok(()), |mode| open.set_permissions(mode.into()))?;
    open.set_security(parts, &descriptor)
}
