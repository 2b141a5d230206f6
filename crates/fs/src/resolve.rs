//! From a client's names to files, without ever leaving the share.
//!
//! Each step starts from an open folder, and symbolic links are read and followed here, not by the kernel.
//! So a local program that swaps a folder for a link in between gains nothing.

use std::ffi::{OsStr, OsString};
use std::ops::ControlFlow;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use semba_nt::{NtStatus, WideString, ensure};

use crate::name::{equivalence_class, looks_generated, short_name, to_wire};
use crate::storage::{Key, Kind, Mode, Node, Result, Stat};
use crate::stored::LARGE_STREAMS_FOLDER;
use crate::table::Place;
use crate::{Flavor, Volume};

/// As in Linux.
const MOST_LINKS_FOLLOWED: u8 = 40;

#[derive(Clone, Debug)]
pub(crate) struct Folder {
    pub(crate) node: Arc<dyn Node>,
    pub(crate) key: Key,
    /// Absolute, and with no symbolic link in it.
    pub(crate) path: Arc<Path>,
}

impl Folder {
    pub(crate) fn new(node: Arc<dyn Node>, path: impl Into<Arc<Path>>) -> Result<Self> {
        let stat = node.stat()?;
        ensure(stat.kind == Kind::Folder, NtStatus::OBJECT_PATH_NOT_FOUND)?;
        Ok(Self { node, key: stat.key, path: path.into() })
    }

    pub(crate) fn place_of(&self, name: &OsStr) -> Place {
        if name == "." {
            // Only the root of a share is named so, and it has no parent there.
            return Place { folder: Key::default(), path: self.path.clone() };
        }
        Place { folder: self.key, path: self.path.join(name).into() }
    }

    /// The entry with exactly this name.
    pub(crate) fn entry(&self, name: &OsStr) -> Result<Option<Entry>> {
        ensure(!is_private(name), NtStatus::ACCESS_DENIED)?;
        Ok(self.node.stat_child(name)?.map(|stat| Entry {
            folder: self.clone(),
            name: name.to_owned(),
            stat,
        }))
    }

    /// The folder with exactly this name, which is no symbolic link.
    pub(crate) fn enter(&self, name: impl AsRef<OsStr>) -> Option<Self> {
        self.entry(name.as_ref()).ok()??.enter().ok()
    }

    /// The names that pass a test, in order.
    pub(crate) fn scan(&self, test: impl Fn(&OsStr) -> bool) -> Result<Vec<OsString>> {
        let mut found = Vec::new();
        self.node.children(&mut |name, _| {
            found.extend(test(name).then(|| name.to_owned()));
            ControlFlow::Continue(())
        })?;
        found.sort_unstable();
        Ok(found)
    }
}

/// Whether a name is for our own use, and hidden from clients.
pub(crate) fn is_private(name: &OsStr) -> bool {
    name.eq_ignore_ascii_case(LARGE_STREAMS_FOLDER)
}

/// A name that was there a moment ago.
#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(crate) folder: Folder,
    pub(crate) name: OsString,
    pub(crate) stat: Stat,
}

impl Entry {
    pub(crate) fn place(&self) -> Place {
        self.folder.place_of(&self.name)
    }

    pub(crate) fn enter(&self) -> Result<Folder> {
        ensure(self.stat.kind == Kind::Folder, NtStatus::OBJECT_PATH_NOT_FOUND)?;
        let open = |mode| self.folder.node.open_child(&self.name, mode);
        // A folder may let us pass and not look.
        Folder::new(open(Mode::Read).or_else(|_| open(Mode::Inspect))?, self.place().path)
    }
}

/// Which other names count as the one that was asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Alike {
    /// None, as in POSIX.
    Never,
    /// As on Windows. For a name that is to be new.
    ByCase,
    /// Also in another Unicode normal form, since macOS asks in its own whatever was listed.
    ByCaseOrForm,
}

impl Volume {
    /// The folder that a client means by these names.
    pub(crate) fn folder(&self, names: &[OsString], flavor: Flavor) -> Result<Folder> {
        let alike = if flavor == Flavor::Posix { Alike::Never } else { Alike::ByCaseOrForm };
        self.walk(names, |folder, name| {
            self.find(folder, name, alike)?.map(|entry| self.follow(entry)).transpose()
        })
    }

    /// The folder at a path that [`Folder::path`] gave.
    pub(crate) fn folder_at(&self, path: &Path) -> Result<Folder> {
        let names = path.strip_prefix(&self.root.path).map_err(|_| NtStatus::ACCESS_DENIED)?;
        self.walk(&names.iter().collect::<Vec<_>>(), Folder::entry)
    }

    /// The entry at a path that [`Entry::place`] gave.
    pub(crate) fn entry_at(&self, path: &Path) -> Result<Option<Entry>> {
        match (path.parent(), path.file_name()) {
            (Some(folder), Some(name)) if *path != *self.root.path => self.folder_at(folder)?.entry(name),
            _ => self.root.entry(OsStr::new(".")),
        }
    }

    fn walk(
        &self,
        names: &[impl AsRef<OsStr>],
        step: impl Fn(&Folder, &OsStr) -> Result<Option<Entry>>,
    ) -> Result<Folder> {
        let mut names = names.iter().map(AsRef::as_ref);
        let path: PathBuf = names.clone().collect();
        if names.len() > 0
            && !names.clone().any(is_private)
            && let Some(node) = self.root.node.open_beneath(&path)
        {
            return Folder::new(node, self.root.path.join(path));
        }
        names.try_fold(self.root.clone(), |folder, name| {
            step(&folder, name)?.ok_or(NtStatus::OBJECT_PATH_NOT_FOUND)?.enter()
        })
    }

    /// Tries the exact name first, so that each of several similar names opens its own file.
    pub(crate) fn find(&self, folder: &Folder, name: &OsStr, alike: Alike) -> Result<Option<Entry>> {
        let exact = folder.entry(name)?;
        if exact.is_some() || alike == Alike::Never {
            return Ok(exact);
        }
        let wire = to_wire(name);
        let class = equivalence_class(&wire);
        let mut candidates = match self.fs.monitor.names_in_class(folder, &class) {
            Some(candidates) => candidates,
            None => folder.scan(|name| equivalence_class(&to_wire(name)) == class)?,
        };
        let differs_in_form = |candidate: &OsString| !wire.eq_ignore_case(&to_wire(candidate));
        candidates.retain(|candidate| alike == Alike::ByCaseOrForm || !differs_in_form(candidate));
        candidates.sort_by_key(differs_in_form);
        if candidates.is_empty() && looks_generated(name) {
            candidates =
                folder.scan(|name| short_name(name).is_some_and(|short: WideString| short == class))?;
            // Better no file than the wrong one.
            ensure(candidates.len() <= 1, NtStatus::OBJECT_NAME_COLLISION)?;
        }
        candidates.iter().find_map(|candidate| folder.entry(candidate).transpose()).transpose()
    }

    /// What a symbolic link leads to. One that leads nowhere or out of the share stays as it is.
    pub(crate) fn follow(&self, entry: Entry) -> Result<Entry> {
        if entry.stat.kind != Kind::Symlink {
            return Ok(entry);
        }
        match self.target(entry.clone(), &mut { MOST_LINKS_FOLLOWED }) {
            Err(NtStatus::OBJECT_PATH_NOT_FOUND | NtStatus::ACCESS_DENIED) => Ok(entry),
            target => target,
        }
    }

    fn target(&self, link: Entry, allowance: &mut u8) -> Result<Entry> {
        const NOWHERE: NtStatus = NtStatus::OBJECT_PATH_NOT_FOUND;
        if link.stat.kind != Kind::Symlink {
            return Ok(link);
        }
        *allowance = allowance.checked_sub(1).ok_or(NOWHERE)?;
        let text = link.folder.node.read_link(&link.name)?;
        let (start, steps) = match text.strip_prefix(&self.root.path) {
            Ok(from_root) => (&self.root.path, from_root),
            Err(_) => (&link.folder.path, &*text),
        };
        steps.components().try_fold(self.entry_at(start)?.ok_or(NOWHERE)?, |at, step| match step {
            Component::CurDir => Ok(at),
            Component::Normal(name) => self.target(at.enter()?.entry(name)?.ok_or(NOWHERE)?, allowance),
            Component::ParentDir if at.name != "." => self.entry_at(&at.folder.path)?.ok_or(NOWHERE),
            _ => Err(NOWHERE),
        })
    }
}
