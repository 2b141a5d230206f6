//! `get`, `put`, `cp`, `sync` and `print`.
//!
//! A tree is first read whole into a [`Plan`], and only then changed. So the progress bar knows the
//! total, a copy into the tree itself ends, and a listing that fails has deleted nothing.

mod file;
mod partial;
mod plan;
mod progress;

use std::cell::RefCell;

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use semba_client::Share;
use tokio::sync::Semaphore;

use self::file::{Occupant, Source};
use self::plan::Plan;
use self::progress::Progress;
use super::change;
use super::output::{Output, warn};
use super::place::{Facts, Kind, Place, Remote};
use super::problem::{At, Problem, Reach, Result};

/// How many files or folders are worked on at a time.
pub(super) const AT_ONCE: usize = 32;
/// Each of these has megabytes in flight, and a few fill any line.
const LARGE_AT_ONCE: usize = 3;
/// Samba gives each connection one process, which small files keep busy. So many are worth a second login.
const FILES_FOR_A_SECOND_CONNECTION: usize = 500;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Copy,
    Sync { delete: bool, dry_run: bool },
}

/// As with `cp`, a target that is a folder gets the source inside it. Also gives what is there now, if
/// that was learnt on the way.
pub(super) async fn resolve_target(
    source: &Place,
    facts: Facts,
    target: Place,
) -> Result<(Place, Option<Facts>)> {
    match (target.facts_if_any().await?, source.name()) {
        (Some(found), Some(name)) if found.is_folder() => Ok((target.join(&name)?, None)),
        (None, _) if target.meant_as_folder() && !facts.is_folder() => {
            Err(Problem::item(target, "no such folder; make it first"))
        }
        (found, _) => Ok((target, found)),
    }
}

pub(super) async fn copy(source: Place, target: Place, recursive: bool, output: &Output) -> Result<()> {
    let facts = if source.is_standard() {
        Facts { kind: Kind::Special, len: 0, modified: None }
    } else {
        source.facts().await?
    };
    if facts.is_folder() && !recursive {
        return Err(Problem::item(source, "it is a folder; -r takes in a whole folder"));
    }
    if let (Place::Remote(source), true) = (&source, target.is_standard()) {
        return super::inspect::cat(source, recursive, output).await;
    }
    let (target, found) = resolve_target(&source, facts, target).await?;
    if source.is_standard() && found.is_none() && target.name().is_some_and(|name| name.to_local() == "-") {
        return Err(Problem::usage("standard input has no name; end the URL with one"));
    }
    output.begin_list();
    if facts.is_folder() {
        let plan = Plan::make(source, target, facts, Mode::Copy, output).await?;
        return until_interrupted(carry_out(plan, false, output)).await;
    }
    let target = file::follow_link(target)?;
    let progress = Progress::new(facts.len, 1);
    let occupant = found.map_or(Occupant::None, |found| {
        if found.kind == Kind::Special { Occupant::Device } else { Occupant::File }
    });
    let copied = file::copy(&source, &target, (occupant, facts.len), &progress);
    // A pipe is waited for without a break, in which the signal could be noticed.
    let length = if facts.kind == Kind::File && occupant != Occupant::Device {
        until_interrupted(copied).await?
    } else {
        copied.await?
    };
    output.action("copy", target, Some(length), false)
}

pub(super) async fn sync(source: Place, target: Place, mode: Mode, output: &Output) -> Result<()> {
    match (&source, &target) {
        (Place::Local(_), Place::Local(_)) => {
            return Err(Problem::usage("one of FROM and TO must be an SMB URL"));
        }
        (Place::Remote(from), Place::Remote(to)) if overlap(from, to) => {
            return Err(Problem::usage(
                "one of FROM and TO lies within the other; choose two separate folders",
            ));
        }
        _ => {}
    }
    let facts = source.facts().await?;
    if !facts.is_folder() {
        return Err(Problem::item(source, "it is not a folder; copy one file with get, put or cp"));
    }
    output.begin_list();
    let plan = Plan::make(source, target, facts, mode, output).await;
    let deletes = matches!(mode, Mode::Sync { delete: true, .. });
    let mut plan =
        plan.map_err(|problem| if deletes { problem.and("nothing was deleted") } else { problem })?;
    if deletes && output.has_problems() {
        warn("nothing is deleted, since not everything could be listed");
        plan.deletions.clear();
    }
    if matches!(mode, Mode::Sync { dry_run: true, .. }) {
        describe(&plan, output)
    } else {
        until_interrupted(carry_out(plan, true, output)).await
    }
}

fn overlap(first: &Remote, second: &Remote) -> bool {
    let [one, other] =
        [first, second].map(|remote| format!("{}/", remote.path.to_string_lossy().to_uppercase()));
    first.same_share(second)
        && (first.path.is_root()
            || second.path.is_root()
            || one.starts_with(&other)
            || other.starts_with(&one))
}

fn describe(plan: &Plan, output: &Output) -> Result<()> {
    plan.deletions
        .iter()
        .rev()
        .flatten()
        .try_for_each(|(place, _)| output.action("delete", place, None, true))?;
    plan.levels.iter().flatten().try_for_each(|folder| {
        if !folder.exists {
            output.action("mkdir", &folder.target, None, true)?;
        }
        folder
            .files
            .iter()
            .try_for_each(|file| output.action("copy", folder.target.join(&file.name)?, Some(file.len), true))
    })
}

/// Deleting comes first. It makes room, and where the target takes two spellings for one name, it cannot
/// hit what was just copied.
async fn carry_out(mut plan: Plan, is_news: bool, output: &Output) -> Result<()> {
    for level in std::mem::take(&mut plan.deletions).into_iter().rev() {
        change::remove_each(level, is_news, output).await?;
    }
    let files = || plan.levels.iter().flatten().flat_map(|folder| &folder.files);
    let progress = Progress::new(files().fold(0, |sum, file| file.len.saturating_add(sum)), files().count());

    for level in &plan.levels {
        let make = async |folder: &plan::Folder| match folder.target.make_folder().await {
            Ok(true) => progress.aside(|| output.action("mkdir", &folder.target, None, is_news)),
            Ok(false) => Ok(()),
            // All that belongs in it would fail the same way.
            Err(problem) => Err(Problem::new(Reach::Everything, problem)),
        };
        stream::iter(level.iter().filter(|folder| !folder.exists))
            .map(make)
            .buffer_unordered(AT_ONCE)
            .try_collect::<()>()
            .await?;
    }

    copy_files(&plan, is_news, &progress, output).await?;

    // Filling a folder changed its time. Not every server lets that be set, and no data depends on it.
    let date = async |folder: &plan::Folder| {
        if let Some(time) = folder.modified.filter(|_| !folder.exists || !folder.files.is_empty()) {
            _ = folder.target.set_modified(time).await;
        }
    };
    stream::iter(plan.levels.iter().flatten()).for_each_concurrent(AT_ONCE, date).await;
    Ok(())
}

async fn copy_files(plan: &Plan, is_news: bool, progress: &Progress, output: &Output) -> Result<()> {
    let jobs = || {
        plan.levels.iter().flatten().flat_map(|folder| folder.files.iter().map(move |file| (folder, file)))
    };
    let second =
        match jobs().nth(FILES_FOR_A_SECOND_CONNECTION).map(|(folder, _)| (&folder.source, &folder.target)) {
            Some((Place::Local(_), Place::Remote(remote)) | (Place::Remote(remote), Place::Local(_))) => {
                remote.connect_again().await
            }
            _ => None,
        };
    let large = Semaphore::new(LARGE_AT_ONCE);
    let copy = async |share: Option<&Share>, folder: &plan::Folder, file: &plan::File| {
        let _permit = if file.len > partial::WORTH_RESUMING { large.acquire().await.ok() } else { None };
        let (source, target) =
            (folder.source.join(&file.name)?.through(share), folder.target.join(&file.name)?.through(share));
        let length = file::copy(
            &source,
            &target,
            (if file.exists { Occupant::File } else { Occupant::None }, file.len),
            progress,
        )
        .await?;
        output.action("copy", target, Some(length), is_news && !progress.is_shown())
    };
    // Each connection takes the next file when it has room, so a slow one holds nothing up.
    let queue = RefCell::new(jobs());
    let lane = async |share: Option<&Share>| {
        let copies = stream::iter(std::iter::from_fn(|| queue.borrow_mut().next()))
            .map(|(folder, file)| copy(share, folder, file));
        let tolerate = |outcome: Result<()>| {
            outcome.or_else(|problem| progress.aside(|| output.tolerate::<()>(Err(problem)).map(drop)))
        };
        copies.buffer_unordered(AT_ONCE).map(tolerate).try_collect::<()>().await
    };
    try_join_all([None].into_iter().chain(second.as_ref().map(Some)).map(lane)).await.map(drop)
}

/// Ends `work` by dropping it, so that it clears away the small files that it had begun.
pub(super) async fn until_interrupted<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::select! {
        biased;
        Ok(()) = tokio::signal::ctrl_c() => Err(Problem::new(Reach::Everything, "interrupted; a large file goes on from here when the command is run again")),
        outcome = work => outcome,
    }
}

pub(super) async fn print(document: &Place, printer: &Remote, output: &Output) -> Result<()> {
    let mut source = Source::open(document, false).await?;
    let title = document.name().map_or_else(|| "document".into(), |name| name.to_local());
    let mut job = printer.share.create_print_job(&title.to_string_lossy()).await.at(printer)?;
    let progress = Progress::new(source.facts.len, 1);
    let length = source.send(&mut job, printer, 0, &mut progress.file()).await?;
    job.close().await.at(printer)?;
    output.begin_list();
    output.action("print", printer, Some(length), false)
}
