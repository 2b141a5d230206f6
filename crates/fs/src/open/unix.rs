//! What a POSIX client needs beyond the semantics of Windows: modes, symbolic links and `unlink`.

use std::path::Path;
use std::sync::Arc;

use semba_nt::info::{ChangeAction, ChangeFilter};
use semba_nt::{AccessMask, NtStatus, WideString, ensure};

use super::Open;
use crate::name::{ClientPath, StreamPart, to_disk, to_wire};

use crate::storage::{Kind, Result};
use crate::stored::Stored;
use crate::table::Event;
use crate::{Caller, Error, Volume};

/// No client can make a program run as the server, or lock the server out so that nobody can undo it.
pub(super) fn safe_mode(mode: u64, kind: Kind) -> u16 {
    u16::try_from(mode & 0o777).unwrap_or_default() | if kind == Kind::Folder { 0o500 } else { 0o400 }
}

impl Open {
    pub fn set_permissions(&self, mode: u64) -> Result<()> {
        // A POSIX open asks for no such right, so it is the caller that must have it.
        let rights = self.caller.rights(Stored::of(&*self.node)?.security()?.as_ref());
        ensure(rights.contains(AccessMask::WRITE_DAC), NtStatus::ACCESS_DENIED)?;
        ensure(matches!(self.kind, Kind::File | Kind::Folder), NtStatus::NOT_SUPPORTED)?;
        self.change(|| self.node.set_mode(safe_mode(mode, self.kind)).map(|()| ChangeFilter::SECURITY))
    }

    /// The text of a symbolic link that was opened without being followed.
    pub fn link_target(&self) -> Result<WideString> {
        ensure(self.kind == Kind::Symlink, NtStatus::NOT_SUPPORTED)?;
        let place = self.table().names(self.handle)?.real;
        let entry = self.locate(&place, false)?;
        let target = entry.folder.node.read_link(&entry.name)?;
        Ok(target.to_str().map_or_else(|| to_wire(target.as_os_str()), WideString::from))
    }

    /// Removes the name at once. Other opens of the file go on.
    pub fn unlink_now(&self) -> std::result::Result<(), Error> {
        self.require(AccessMask::DELETE)?;
        ensure(!self.is_named_stream, NtStatus::INVALID_PARAMETER)?;
        let (_guard, names) = self.lock_names(None)?;
        ensure(names.own().path != self.volume.root.path, NtStatus::CANNOT_DELETE)?;
        self.table().break_other_handles(self.handle)?;
        Ok(self.unlink(names.own(), names.alias.is_some())?)
    }
}

impl Volume {
    /// `target` may be any text. Where it leads out of the share, the link is never followed.
    pub fn make_symbolic_link(self: &Arc<Self>, caller: &Caller, path: &[u16], target: &[u16]) -> Result<()> {
        let mut path = ClientPath::parse(path)?;
        ensure(!self.features().refers_elsewhere(&path), NtStatus::PATH_NOT_COVERED)?;
        let name = path.names.pop().filter(|_| path.stream == StreamPart::Unspecified);
        let (name, folder) = (name.ok_or(NtStatus::OBJECT_NAME_INVALID)?, self.folder(&path.names)?);
        let rights = caller.rights(Stored::of(&*folder.node)?.security()?.as_ref());
        ensure(rights.contains(AccessMask::WRITE_DATA), NtStatus::ACCESS_DENIED)?;

        let _names = self.fs.name_locks.lock(folder.key);
        self.fs.table.lock().check_not_pending(folder.key, &folder.path, None)?;
        ensure(folder.entry(&name)?.is_none(), NtStatus::OBJECT_NAME_COLLISION)?;
        let place = folder.place_of(&name);
        self.fs.monitor.own(&[&place], || folder.node.create_link(&name, Path::new(&to_disk(target))))?;
        self.fs.table.lock().report(&[Event::of_name(place, ChangeAction::ADDED, false)], None);
        Ok(())
    }
}
