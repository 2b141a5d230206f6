//! Reads the files of the state folder, and replaces each in one step.

use std::fs::{DirBuilder, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, fchown};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, Mode, OFlags};
use zeroize::Zeroizing;

use super::AccountError;
use super::ledger::{Ledger, Unreadable};

const FILE: &str = "accounts.json";
/// After the name of a file that is being written.
const DRAFT: &str = ".new";

#[derive(Debug)]
pub(crate) struct StateFolder {
    path: PathBuf,
    handle: File,
}

/// Tells one state of the file from every other.
#[derive(Debug, Default)]
pub(crate) struct Revision {
    stamp: Option<[i128; 4]>,
    /// While the file is open, no later one can get its inode number.
    _pin: Option<File>,
}

impl Revision {
    fn of(file: Option<File>) -> Self {
        let metadata = file.as_ref().and_then(|file| file.metadata().ok());
        let stamp =
            metadata.map(|it| [it.ino().into(), it.len().into(), it.ctime().into(), it.ctime_nsec().into()]);
        Self { stamp, _pin: file }
    }
}

impl PartialEq for Revision {
    fn eq(&self, other: &Self) -> bool {
        self.stamp == other.stamp
    }
}

impl StateFolder {
    pub(super) fn open(path: &Path) -> Result<Self, AccountError> {
        let open = || {
            DirBuilder::new().recursive(true).mode(0o700).create(path)?;
            File::open(path)
        };
        let handle = open().map_err(|cause| AccountError::Io { path: path.to_owned(), cause })?;
        Ok(Self { path: path.to_owned(), handle })
    }

    pub(super) fn hand_over(&self, user: u32, group: u32) -> Result<(), AccountError> {
        let owner = self.handle.metadata().map_err(|cause| self.failure(cause))?.uid();
        if ![0, user].contains(&owner) {
            return Err(AccountError::Foreign { path: self.path.clone(), owner, user });
        }
        let give = || {
            let mut entries = std::fs::read_dir(&self.path)?.flatten();
            let names = || [FILE].into_iter().chain(crate::domain::FILES);
            let is_ours = |name: &str| names().any(|ours| name.strip_suffix(DRAFT).unwrap_or(name) == ours);
            let only_ours = entries.all(|entry| entry.file_name().to_str().is_some_and(is_ours));
            let stores = names().map(|name| self.open_file(name)).collect::<io::Result<Vec<_>>>()?;
            let files = stores.iter().flatten().chain(only_ours.then_some(&self.handle));
            files.filter(|_| owner != user).try_for_each(|file| fchown(file, Some(user), Some(group)))
        };
        give().map_err(|cause| self.failure(cause))
    }

    pub(super) fn revision(&self) -> Revision {
        self.revision_of(FILE)
    }

    pub(crate) fn revision_of(&self, name: &str) -> Revision {
        Revision::of(self.open_file(name).ok().flatten())
    }

    pub(crate) fn path_of(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    pub(crate) fn read_file(&self, name: &str) -> io::Result<Option<Zeroizing<Vec<u8>>>> {
        let Some(mut file) = self.open_file(name)? else { return Ok(None) };
        let mut bytes = Zeroizing::new(Vec::new());
        file.read_to_end(&mut bytes).map(|_| Some(bytes))
    }

    /// Keeps out other writers until the result is dropped.
    pub(crate) fn lock(&self) -> io::Result<File> {
        // A lock belongs to one opening of the folder, and must also keep out our own other threads.
        self.open_at(".", OFlags::RDONLY).and_then(|folder| folder.lock().map(|()| folder))
    }

    pub(crate) fn check_writable(&self) -> Result<(), AccountError> {
        let outcome = rustix::fs::accessat(&self.handle, ".", rustix::fs::Access::WRITE_OK, AtFlags::empty());
        outcome.map_err(|cause| AccountError::Io { path: self.path.clone(), cause: cause.into() })
    }

    pub(crate) fn remove_file(&self, name: &str) -> io::Result<()> {
        _ = rustix::fs::unlinkat(&self.handle, format!("{name}{DRAFT}"), AtFlags::empty());
        match rustix::fs::unlinkat(&self.handle, name, AtFlags::empty()) {
            Ok(()) | Err(rustix::io::Errno::NOENT) => self.handle.sync_all(),
            Err(cause) => Err(cause.into()),
        }
    }

    pub(super) fn read(&self) -> Result<(Ledger, Revision), AccountError> {
        let Some(mut file) = self.open_file(FILE).map_err(|cause| self.failure(cause))? else {
            return Ok(Default::default());
        };
        let mut bytes = Zeroizing::new(Vec::new());
        file.read_to_end(&mut bytes).map_err(|cause| self.failure(cause))?;
        let ledger = Ledger::decode(&bytes).map_err(|unreadable| match unreadable {
            Unreadable::Damaged => AccountError::Damaged(self.path.join(FILE)),
            Unreadable::TooNew => AccountError::TooNew(self.path.join(FILE)),
        })?;
        Ok((ledger, Revision::of(Some(file))))
    }

    /// Reads, changes and writes under a lock on the folder, so that no writer undoes another's change.
    pub(super) fn change(
        &self,
        change: impl FnOnce(&mut Ledger) -> Result<(), AccountError>,
    ) -> Result<(), AccountError> {
        let _lock = self.lock().map_err(|cause| self.failure(cause))?;
        let (before, _) = self.read()?;
        let mut after = before.clone();
        change(&mut after)?;
        after.entries.retain(|_, entry| entry.hashes.is_some() || entry.in_settings);
        if after == before {
            return Ok(());
        }
        after.encode().and_then(|bytes| self.replace_file(FILE, &bytes)).map_err(|cause| self.failure(cause))
    }

    /// The caller holds the [`lock`](Self::lock).
    pub(crate) fn replace_file(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let draft_name = &format!("{name}{DRAFT}");
        // A writer that was killed may have left its draft.
        _ = rustix::fs::unlinkat(&self.handle, draft_name, AtFlags::empty());
        let mut draft = self.open_at(draft_name, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
        // The server must be able to read what root writes into its folder.
        let before = [self.open_file(name)?, self.open_file(FILE)?];
        let files = [&self.handle].into_iter().chain(before.iter().flatten());
        let mut owners = files.filter_map(|file| file.metadata().ok());
        if let Some(owner) = owners.find(|it| it.uid() != 0).filter(|_| rustix::process::geteuid().is_root())
        {
            fchown(&draft, Some(owner.uid()), Some(owner.gid()))?;
        }
        draft.write_all(bytes)?;
        draft.sync_all()?;
        rustix::fs::renameat(&self.handle, draft_name, &self.handle, name)?;
        self.handle.sync_all()
    }

    fn open_file(&self, name: &str) -> io::Result<Option<File>> {
        match self.open_at(name, OFlags::RDONLY) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            opened => opened.map(Some),
        }
    }

    /// Follows no link: root opens files here that the server's user controls.
    fn open_at(&self, name: &str, flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(rustix::fs::openat(&self.handle, name, flags, Mode::RUSR | Mode::WUSR)?.into())
    }

    fn failure(&self, cause: io::Error) -> AccountError {
        AccountError::Io { path: self.path.join(FILE), cause }
    }
}
