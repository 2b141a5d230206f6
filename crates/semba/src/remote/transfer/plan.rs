//! Reading two trees, and deciding what to copy and what to delete.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, TryStreamExt, stream};
use semba_client::Dialect;

use super::{Mode, partial};
use crate::remote::change::{self, Level};
use crate::remote::output::{Output, warn};
use crate::remote::place::{Budget, Facts, Kind, Name, Place};
use crate::remote::problem::{At, Problem, Result};

const LISTINGS_AT_ONCE: usize = 8;

pub(super) struct Plan {
    /// The root first, then the folders in it, and so on down.
    pub(super) levels: Vec<Vec<Folder>>,
    /// In the same order, so they are carried out from the last.
    pub(super) deletions: Vec<Level>,
}

pub(super) struct Folder {
    pub(super) source: Place,
    pub(super) target: Place,
    pub(super) modified: Option<SystemTime>,
    /// Whether the target is known to.
    pub(super) exists: bool,
    pub(super) files: Vec<File>,
}

pub(super) struct File {
    pub(super) name: Name,
    pub(super) len: u64,
    /// Whether the target is known to.
    pub(super) exists: bool,
}

/// What the entries of one folder lead to.
#[derive(Default)]
struct Findings {
    below: Vec<Folder>,
    doomed: Level,
}

struct Planner<'a> {
    mode: Mode,
    coarse_times: bool,
    budget: Budget,
    output: &'a Output,
}

impl Plan {
    pub(super) async fn make(
        source: Place,
        target: Place,
        facts: Facts,
        mode: Mode,
        output: &Output,
    ) -> Result<Self> {
        let exists = match target.facts_if_any().await? {
            Some(found) if !found.is_folder() => {
                return Err(Problem::item(target, "it is not a folder; choose another name"));
            }
            found => found.is_some(),
        };
        let coarse_times = is_old(&source).await? || is_old(&target).await?;
        let planner = Planner { mode, coarse_times, budget: Budget::default(), output };
        // A folder that only receives the contents of another keeps its own time.
        let modified = facts.modified.filter(|_| !exists);
        let mut root = Folder { source, target, modified, exists, files: Vec::new() };
        let Findings { below: mut level, mut doomed } = planner.read(&mut root).await?;
        let mut levels = vec![vec![root]];
        while !level.is_empty() {
            let read = async |folder| output.tolerate(planner.read(folder).await);
            let findings: Vec<_> =
                stream::iter(&mut level).map(read).buffered(LISTINGS_AT_ONCE).try_collect().await?;
            levels.push(std::mem::take(&mut level));
            for found in findings.into_iter().flatten() {
                level.extend(found.below);
                doomed.extend(found.doomed);
            }
        }
        Ok(Self { levels, deletions: change::levels(doomed, &planner.budget, output).await? })
    }
}

async fn is_old(place: &Place) -> Result<bool> {
    match place {
        Place::Local(_) => Ok(false),
        Place::Remote(remote) => Ok(remote.share.protection().await.at(remote)?.dialect <= Dialect::Nt1),
    }
}

impl Planner<'_> {
    async fn read(&self, folder: &mut Folder) -> Result<Findings> {
        let Folder { source, target, exists, files, .. } = folder;
        let deletes = matches!(self.mode, Mode::Sync { delete: true, .. });
        let (mut findings, mut present, mut seen) =
            (Findings::default(), HashMap::<_, Vec<_>>::new(), HashSet::new());
        if *exists && self.mode != Mode::Copy {
            let note = |name: Name, facts| {
                self.budget
                    .spend(2 * name.size())
                    .map(|()| present.entry(key(target, &name)).or_default().push((name, facts)))
            };
            target.each_entry(self.output, note).await?;
        }
        let path_size = 2 * (source.to_string().len() + target.to_string().len());
        let mut consider = |name: Name, facts: Facts| {
            let place = target.join(&name)?;
            let mut found =
                present.remove(&key(target, &name)).and_then(|mut twins| twins.pop()).map(|(_, facts)| facts);
            if !seen.insert(key(target, &name)) {
                return Err(Problem::item(
                    source.join(&name)?,
                    "the target takes its name for that of another entry; rename one of the two",
                ));
            }
            if facts.kind == Kind::Special
                || (facts.kind == Kind::LinkedFolder && matches!(source, Place::Local(_)))
            {
                warn(format_args!(
                    "{}: left out, since it is no file and no real folder",
                    source.join(&name)?
                ));
                return Ok(());
            }
            if facts.is_folder() && matches!(&place, Place::Local(path) if path.is_symlink()) {
                return Err(Problem::item(
                    place,
                    "it is a link, and a download does not follow links out of its folder; remove it",
                ));
            }
            if let Some(other) = found.take_if(|found| found.is_folder() != facts.is_folder()) {
                if !deletes {
                    return Err(Problem::item(
                        place,
                        "it is a file on one side and a folder on the other; --delete replaces it",
                    ));
                }
                findings.doomed.push((place.clone(), other.kind));
            }
            if facts.is_folder() {
                let (source, exists) = (source.join(&name)?, found.is_some());
                findings.below.push(Folder {
                    source,
                    target: place,
                    modified: facts.modified,
                    exists,
                    files: Vec::new(),
                });
            } else if !found.is_some_and(|found| self.is_current(found, facts)) {
                files.push(File { name, len: facts.len, exists: found.is_some() });
            }
            Ok(())
        };
        let visit = |name: Name, facts: Facts| {
            self.budget.spend(2 * name.size() + if facts.is_folder() { path_size } else { 0 })?;
            self.output.tolerate(consider(name, facts)).map(drop)
        };
        source.each_entry(self.output, visit).await?;

        if deletes && !present.is_empty() {
            let resumable: HashSet<_> = files.iter().map(|file| partial::owner_mark(&file.name)).collect();
            for (name, facts) in present.into_values().flatten() {
                if !partial::owner_of(&name).is_some_and(|mark| resumable.contains(&mark)) {
                    findings.doomed.push((target.join(&name)?, facts.kind));
                }
            }
        }
        Ok(findings)
    }

    /// SMB has times to 100 ns. FAT and the old dialects have them in steps of up to two seconds, which
    /// shows by a copy's time having lost its fraction.
    fn is_current(&self, target: Facts, source: Facts) -> bool {
        let (Some(one), Some(other)) = (target.modified, source.modified) else { return false };
        let is_whole = |time: SystemTime| {
            time.duration_since(SystemTime::UNIX_EPOCH).is_ok_and(|since| since.subsec_nanos() == 0)
        };
        let coarse = is_whole(one) && (self.coarse_times || !is_whole(other));
        let slack = if coarse { Duration::from_secs(2) } else { Duration::from_millis(1) };
        target.len == source.len
            && one.duration_since(other).unwrap_or_else(|earlier| earlier.duration()) < slack
    }
}

/// Equal for names that `folder` takes for the same.
fn key(folder: &Place, name: &Name) -> OsString {
    let name = name.to_local();
    let fold = |letter: char| {
        if letter.to_uppercase().len() == 1 { letter.to_uppercase().next().unwrap_or(letter) } else { letter }
    };
    match (folder, name.to_str()) {
        (Place::Remote(_), Some(text)) => text.chars().map(fold).collect::<String>().into(),
        _ => name,
    }
}
