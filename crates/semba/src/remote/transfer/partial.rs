//! The temporary name under which a file grows until it is whole.
//!
//! It is made from the final name and from the size and time of the source. So the same command finds
//! what an earlier run left, and never goes on with a part of a file that has changed since.

use std::ffi::OsStr;
use std::fs::{self, File, TryLockError};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;

use crate::remote::place::{Facts, Name};
use crate::remote::problem::{At, Problem, Result};

/// A shorter part is not worth keeping.
pub(super) const WORTH_RESUMING: u64 = 1 << 20;

const PREFIX: &str = ".semba-";
const SUFFIX: &str = ".part";

/// If a new Rust changes the hash, old parts are not found, and no more harm is done.
fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

pub(super) fn owner_mark(name: &Name) -> u64 {
    hash(name.to_local())
}

/// The [`owner_mark`] of the file that a part belongs to.
pub(super) fn owner_of(part: &Name) -> Option<u64> {
    let name = part.to_local();
    let (owner, _) = name.to_str()?.strip_prefix(PREFIX)?.strip_suffix(SUFFIX)?.split_once('-')?;
    u64::from_str_radix(owner, 16).ok()
}

/// With `short` it fits 8.3.
pub(super) fn name(target: &Name, source: Facts, origin: &str, short: bool) -> String {
    let (owner, version) = (owner_mark(target), hash((origin, source.len, source.modified)));
    if short {
        format!("{:08X}.PRT", (owner ^ version) >> 32)
    } else {
        format!("{PREFIX}{owner:016x}-{version:016x}{SUFFIX}")
    }
}

/// A local part. Unless it is finished or worth resuming, dropping it deletes it.
pub(super) struct LocalPart {
    pub(super) file: File,
    path: Option<PathBuf>,
}

impl LocalPart {
    /// Also gives the length that it already has.
    pub(super) fn open(target: &Path, name: &str) -> Result<(Self, u64)> {
        let (path, shown) = (target.with_file_name(OsStr::new(name)), target.display());
        let flags = (OFlags::NOFOLLOW | OFlags::NONBLOCK).bits().cast_signed();
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .custom_flags(flags)
            .open(&path)
            .at(&shown)?;
        // A file system without locks is no reason to fail.
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            return Err(Problem::item(shown, "another semba is downloading it; wait for that one"));
        }
        let found = file.metadata().at(&shown)?;
        // In a folder that others can write to, they could have put anything there.
        let length = if found.uid() == rustix::process::geteuid().as_raw() { found.len() } else { 0 };
        if found.len() > length {
            file.set_len(0).at(&shown)?;
        }
        Ok((Self { file, path: Some(path) }, length))
    }

    pub(super) fn is_kept(&self) -> bool {
        self.file.metadata().is_ok_and(|found| found.len() >= WORTH_RESUMING)
    }

    pub(super) fn finish(mut self, target: &Path) -> Result<()> {
        self.path.as_ref().map_or(Ok(()), |path| fs::rename(path, target)).at(target.display())?;
        self.path = None;
        Ok(())
    }
}

impl Drop for LocalPart {
    fn drop(&mut self) {
        if let Some(path) = self.path.take().filter(|_| !self.is_kept()) {
            // The failure that led here is the one to report.
            _ = fs::remove_file(path);
        }
    }
}
