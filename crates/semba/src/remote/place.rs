//! A file or a folder, here or on a server, so that each way of copying is written once.

use std::ffi::{OsStr, OsString};
use std::fmt::{self, Display};
use std::fs;
use std::io::ErrorKind as IoKind;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::SystemTime;

use semba_client::{Client, DirEntry, ErrorKind, Metadata, Options, RemotePath, Share, Url};

use super::output::Output;
use super::problem::{At, Problem, Reach, Result};
use super::{connect, local_name};

/// Links can make a tree that has no bottom.
const DEEPEST: usize = 256;

#[derive(Clone)]
pub(super) struct Remote {
    pub(super) share: Share,
    /// Of the share, with the credentials that were accepted there.
    root: Rc<Url>,
    options: Rc<Options>,
    pub(super) path: RemotePath,
    /// Whether the user wrote it with a slash at its end.
    meant_as_folder: bool,
}

impl Remote {
    pub(super) fn new(share: Share, url: &Url, options: Rc<Options>) -> Self {
        Self {
            share,
            options,
            root: url.with_path("").into(),
            path: url.path().clone(),
            meant_as_folder: false,
        }
    }

    pub(super) fn written_as(self, text: &[u8]) -> Self {
        Self { meant_as_folder: matches!(text, [.., b'/' | b'\\']), ..self }
    }

    pub(super) fn at(&self, path: impl Into<RemotePath>) -> Self {
        Self { path: path.into(), meant_as_folder: false, ..self.clone() }
    }

    /// The same share over a connection of its own. Old servers have few to give, and any may refuse.
    pub(super) async fn connect_again(&self) -> Option<Share> {
        self.share.protection().await.ok().filter(|protection| !protection.dialect.is_smb1())?;
        Client::new(Options::clone(&self.options)).connect(&self.root).await.ok()
    }

    pub(super) fn same_share(&self, other: &Self) -> bool {
        let key = |url: &Url| (url.host().to_uppercase(), url.port(), url.share().map(str::to_uppercase));
        key(&self.root) == key(&other.root)
    }

    pub(super) async fn metadata(&self) -> Result<Metadata> {
        self.share.metadata(&self.path).await.at(self)
    }

    /// Hands each entry to `visit`. A name that is unsafe is reported, and left out.
    pub(super) async fn each_entry(
        &self,
        output: &Output,
        mut visit: impl AsyncFnMut(DirEntry) -> Result<()>,
    ) -> Result<()> {
        if self.path.to_string_lossy().matches('/').count() >= DEEPEST {
            let cause = format_args!(
                "{}: folders go deeper than {DEEPEST} levels; look for a link that leads back up",
                self.root
            );
            return Err(Problem::new(Reach::Everything, cause));
        }
        let mut entries = self.share.read_dir(&self.path).await.at(self)?;
        loop {
            match entries.next_entry().await {
                Ok(Some(entry)) => visit(entry).await?,
                Ok(None) => return Ok(()),
                Err(error) if error.kind() == ErrorKind::InvalidInput => {
                    output.tolerate::<()>(Err(error).at(self))?;
                }
                Err(error) => {
                    return Err(Problem::remote(format_args!("{self}: the listing is cut off"), &error));
                }
            }
        }
    }
}

impl Display for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.root.with_path(&self.path).fmt(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    File,
    Folder,
    /// A folder that is really somewhere else. Deleting it must not reach there.
    LinkedFolder,
    /// A device, a pipe, or a link that leads nowhere.
    Special,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Facts {
    pub(super) kind: Kind,
    pub(super) len: u64,
    pub(super) modified: Option<SystemTime>,
}

impl Facts {
    pub(super) fn is_folder(&self) -> bool {
        matches!(self.kind, Kind::Folder | Kind::LinkedFolder)
    }
}

impl From<&Metadata> for Facts {
    fn from(metadata: &Metadata) -> Self {
        let kind = match (metadata.is_dir(), metadata.is_reparse_point()) {
            (true, true) => Kind::LinkedFolder,
            (true, false) => Kind::Folder,
            (false, _) => Kind::File,
        };
        Self { kind, len: metadata.len(), modified: metadata.modified() }
    }
}

impl From<&fs::Metadata> for Facts {
    fn from(metadata: &fs::Metadata) -> Self {
        let kind = match (metadata.is_dir(), metadata.is_file()) {
            (true, _) => Kind::Folder,
            (_, true) => Kind::File,
            _ => Kind::Special,
        };
        Self { kind, len: metadata.len(), modified: metadata.modified().ok() }
    }
}

/// One name as the side that listed it has it.
#[derive(Clone, Debug)]
pub(super) enum Name {
    Local(OsString),
    Remote(Vec<u16>),
}

impl Name {
    pub(super) fn to_local(&self) -> OsString {
        match self {
            Self::Local(name) => name.clone(),
            Self::Remote(name) => local_name::to_local(name),
        }
    }

    pub(super) fn size(&self) -> usize {
        match self {
            Self::Local(name) => name.len(),
            Self::Remote(name) => 2 * name.len(),
        }
    }
}

#[derive(Clone)]
pub(super) enum Place {
    Local(PathBuf),
    Remote(Remote),
}

impl Place {
    /// A URL in the wrong position must not be quoted as a file's name, since it may hold a password.
    pub(super) fn local(text: &OsStr) -> Result<Self> {
        if connect::is_url(text) {
            return Err(Problem::usage("a URL stands where a local path belongs; see --help for the order"));
        }
        Ok(Self::Local(text.into()))
    }

    /// The same place, reached through another connection to its share.
    pub(super) fn through(self, other: Option<&Share>) -> Self {
        match (self, other) {
            (Self::Remote(remote), Some(share)) => Self::Remote(Remote { share: share.clone(), ..remote }),
            (place, _) => place,
        }
    }

    /// Whether it is `-`, which stands for standard input or output.
    pub(super) fn is_standard(&self) -> bool {
        matches!(self, Self::Local(path) if path.as_os_str() == "-")
    }

    pub(super) fn meant_as_folder(&self) -> bool {
        match self {
            Self::Local(path) => path.as_os_str().as_encoded_bytes().ends_with(b"/"),
            Self::Remote(remote) => remote.meant_as_folder,
        }
    }

    /// `None` for a root, and for `.` and `..`.
    pub(super) fn name(&self) -> Option<Name> {
        match self {
            Self::Local(path) if path.as_os_str().as_encoded_bytes().ends_with(b"/.") => None,
            Self::Local(path) => path.file_name().map(|name| Name::Local(name.to_owned())),
            Self::Remote(remote) => remote.path.file_name_utf16().map(|name| Name::Remote(name.to_vec())),
        }
    }

    pub(super) fn join(&self, name: &Name) -> Result<Self> {
        let remote = match self {
            Self::Local(path) => return Ok(Self::Local(path.join(name.to_local()))),
            Self::Remote(remote) => remote,
        };
        let path = match name {
            Name::Remote(name) => remote.path.join_utf16(name),
            Name::Local(name) => remote.path.join_utf16(&local_name::to_remote(name).ok_or_else(|| {
                Problem::item(name.display(), "the name is not UTF-8, so SMB cannot carry it; rename it")
            })?),
        };
        Ok(Self::Remote(remote.at(path.at(remote)?)))
    }

    /// Links are followed.
    pub(super) async fn facts(&self) -> Result<Facts> {
        match self {
            Self::Local(path) => Ok((&fs::metadata(path).at(self)?).into()),
            Self::Remote(remote) => Ok((&remote.metadata().await?).into()),
        }
    }

    /// As [`facts`](Self::facts), for what need not exist. In a drop box one may write and not look.
    pub(super) async fn facts_if_any(&self) -> Result<Option<Facts>> {
        match self {
            Self::Local(path) => match fs::metadata(path) {
                Err(error) if error.kind() == IoKind::NotFound => Ok(None),
                outcome => Ok(Some((&outcome.at(self)?).into())),
            },
            Self::Remote(remote) => match remote.share.metadata(&remote.path).await {
                Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied) => {
                    Ok((remote.path.is_root()
                        || (remote.meant_as_folder && error.kind() != ErrorKind::NotFound))
                        .then_some(Facts { kind: Kind::Folder, len: 0, modified: None }))
                }
                outcome => Ok(Some((&outcome.at(self)?).into())),
            },
        }
    }

    pub(super) async fn each_entry(
        &self,
        output: &Output,
        mut visit: impl FnMut(Name, Facts) -> Result<()>,
    ) -> Result<()> {
        match self {
            Self::Local(path) => fs::read_dir(path).at(self)?.try_for_each(|entry| {
                let entry = entry.at(self)?;
                let facts = output.tolerate(local_facts(&entry).at(entry.path().display()))?;
                facts.map_or(Ok(()), |facts| visit(Name::Local(entry.file_name()), facts))
            }),
            Self::Remote(remote) => {
                let name = |entry: &DirEntry| {
                    Name::Remote(entry.path().file_name_utf16().unwrap_or_default().to_vec())
                };
                remote.each_entry(output, async |entry| visit(name(&entry), entry.metadata().into())).await
            }
        }
    }

    /// Says whether it was made, or was already there.
    pub(super) async fn make_folder(&self) -> Result<bool> {
        let made = match self {
            Self::Local(path) => fs::create_dir(path).at(self),
            Self::Remote(remote) => remote.share.create_dir(&remote.path).await.at(self),
        };
        match made {
            Err(problem)
                if problem.reach == Reach::Item
                    && self.facts().await.is_ok_and(|facts| facts.is_folder()) =>
            {
                Ok(false)
            }
            made => made.map(|()| true),
        }
    }

    /// Deletes a file, an empty folder, or a link and not what it leads to.
    pub(super) async fn remove(&self, kind: Kind) -> Result<()> {
        match (self, kind) {
            (Self::Local(path), Kind::Folder) => fs::remove_dir(path).at(self),
            (Self::Local(path), _) => fs::remove_file(path).at(self),
            (Self::Remote(remote), Kind::Folder | Kind::LinkedFolder) => {
                remote.share.remove_dir(&remote.path).await.at(self)
            }
            (Self::Remote(remote), _) => remote.share.remove_file(&remote.path).await.at(self),
        }
    }

    pub(super) async fn set_modified(&self, time: SystemTime) -> Result<()> {
        match self {
            Self::Local(path) => fs::File::open(path).and_then(|folder| folder.set_modified(time)).at(self),
            Self::Remote(remote) => remote.share.set_modified(&remote.path, time).await.at(self),
        }
    }
}

fn local_facts(entry: &fs::DirEntry) -> std::io::Result<Facts> {
    let own = entry.metadata()?;
    Ok(match own.is_symlink().then(|| fs::metadata(entry.path())) {
        Some(Ok(target)) if target.is_dir() => Facts { kind: Kind::LinkedFolder, ..(&target).into() },
        Some(Ok(target)) => (&target).into(),
        _ => (&own).into(),
    })
}

impl Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(path) => path.display().fmt(f),
            Self::Remote(remote) => remote.fmt(f),
        }
    }
}

/// Counts what a walk keeps in memory, since a server can make up a tree of any size.
#[derive(Default)]
pub(super) struct Budget(std::cell::Cell<usize>);

impl Budget {
    const BYTES: usize = 512 << 20;
    /// What is kept beside each name, at most.
    const OVERHEAD: usize = 192;

    pub(super) fn spend(&self, bytes: usize) -> Result<()> {
        self.0.set(self.0.get() + bytes + Self::OVERHEAD);
        if self.0.get() > Self::BYTES {
            return Err(Problem::new(
                Reach::Everything,
                "the tree has too many entries to keep in mind; take it one folder at a time",
            ));
        }
        Ok(())
    }
}
