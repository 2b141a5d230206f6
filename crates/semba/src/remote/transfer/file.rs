//! Copying one file, so that a failure never damages what the target held before.

use std::fs;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use semba_client::{Dialect, ErrorKind, File, OpenOptions};
use tokio::io::{AsyncBufReadExt, AsyncSeekExt, AsyncWriteExt};

use super::partial::{self, LocalPart, WORTH_RESUMING};
use super::progress::{FileProgress, Progress};
use crate::remote::place::{Facts, Kind, Name, Place, Remote};
use crate::remote::problem::{At, Problem, Reach, Result};

const ATTEMPTS: usize = 3;
const BLOCK: u64 = 1 << 20;
const PAGE: usize = 4096;
/// How much of a copy between two URLs is asked for at a time.
const STRETCH: u64 = 16 << 20;
/// A server may store writes in any order, so the end of a part on it can have holes. This is as much as
/// is ever in flight.
const UNSETTLED: u64 = STRETCH;
const RESUME_HINT: &str = "what has arrived is kept, and the same command goes on from there";

/// What is known to be at the target.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occupant {
    None,
    /// It is replaced.
    File,
    /// A device or a pipe that the user named. It is written to, which a name from a server never is.
    Device,
}

/// Gives the length.
pub(super) async fn copy(
    from: &Place,
    to: &Place,
    (occupant, expected_length): (Occupant, u64),
    progress: &Progress,
) -> Result<u64> {
    let mut progress = progress.file();
    let mut attempt = 1;
    loop {
        let mut repeatable = true;
        let copied = async {
            let mut source = Source::open(from, expected_length > WORTH_RESUMING).await?;
            repeatable = source.facts.kind == Kind::File && occupant != Occupant::Device;
            match to {
                Place::Local(path) if occupant == Occupant::Device => {
                    source
                        .store(
                            &mut fs::File::options().write(true).open(path).at(to)?,
                            path,
                            0,
                            &mut progress,
                        )
                        .await
                }
                Place::Local(path) => download(&mut source, path, &mut progress).await,
                Place::Remote(remote) => upload(&mut source, remote, occupant, &mut progress).await,
            }
        };
        match copied.await {
            Err(problem) if problem.reach == Reach::Connection && repeatable && attempt < ATTEMPTS => {
                attempt += 1;
            }
            outcome => return outcome,
        }
    }
}

/// A link that the user named stands for the file that it leads to. One met in a tree is replaced.
pub(super) fn follow_link(target: Place) -> Result<Place> {
    match &target {
        Place::Local(path) if path.is_symlink() && path.is_file() => {
            Ok(Place::Local(fs::canonicalize(path).at(&target)?))
        }
        _ => Ok(target),
    }
}

async fn download(source: &mut Source<'_>, target: &Path, progress: &mut FileProgress<'_>) -> Result<u64> {
    let (shown, old) = (target.display(), fs::symlink_metadata(target).ok());
    if old.as_ref().is_some_and(fs::Metadata::is_dir) {
        return Err(Problem::item(shown, "it is a folder; remove it, or choose another name"));
    }

    let name = Name::Local(target.file_name().unwrap_or_default().to_owned());
    let (mut part, have) = LocalPart::open(target, &source.part_name(&name, false))?;
    if let Some(old) = old.filter(fs::Metadata::is_file) {
        // A disk without permissions, such as FAT, refuses.
        _ = part.file.set_permissions(fs::Permissions::from_mode(old.permissions().mode() & 0o777));
    }
    let start = if source.can_resume() && have <= source.facts.len { have } else { 0 };
    if have > 0 {
        part.file.set_len(start).and_then(|()| part.file.seek(SeekFrom::Start(start))).at(&shown)?;
    }
    let stored = source.store(&mut part.file, target, start, progress).await;
    let length = stored.map_err(|problem| if part.is_kept() { problem.and(RESUME_HINT) } else { problem })?;
    source.facts.modified.map_or(Ok(()), |time| part.file.set_modified(time)).at(&shown)?;
    part.finish(target).map(|()| length)
}

async fn upload(
    source: &mut Source<'_>,
    target: &Remote,
    occupant: Occupant,
    progress: &mut FileProgress<'_>,
) -> Result<u64> {
    let share = &target.share;
    let is_small = source.facts.kind == Kind::File && source.facts.len <= WORTH_RESUMING;
    let options = OpenOptions::new().write(true).share_write(false).durable(!is_small);
    // A small new file has nothing to damage and nothing to resume, and a rename would double its cost.
    if occupant == Occupant::None && is_small {
        match share.open_with(&target.path, options.create_new(true)).await {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            file => {
                return clear_on_failure(fill(source, file.at(target)?, target, 0, progress).await, target)
                    .await;
            }
        }
    }
    let short = share.protection().await.at(target)?.dialect < Dialect::Lanman2;
    let name = Name::Remote(target.path.file_name_utf16().unwrap_or_default().to_vec());
    let part = target.at(target.path.join("..").join(&source.part_name(&name, short)));
    let resumes = source.can_resume();
    let file = share.open_with(&part.path, options.create(true).truncate(!resumes)).await.at(target)?;
    let have = file.opened_metadata().len();
    if have > source.facts.len {
        file.set_len(0).await.at(target)?;
    }
    let start = if resumes && have <= source.facts.len { have.saturating_sub(UNSETTLED) } else { 0 };
    let length = match fill(source, file, target, start, progress).await {
        Err(problem) if resumes => return Err(problem.and(RESUME_HINT)),
        outcome => clear_on_failure(outcome, &part).await?,
    };
    match share.rename(&part.path, &target.path).await.at(target) {
        Err(problem) if resumes && problem.reach != Reach::Item => Err(problem.and(RESUME_HINT)),
        outcome => clear_on_failure(outcome, &part).await.map(|()| length),
    }
}

async fn fill(
    source: &mut Source<'_>,
    mut file: File,
    target: &Remote,
    start: u64,
    progress: &mut FileProgress<'_>,
) -> Result<u64> {
    let length = source.send(&mut file, target, start, progress).await?;
    if let Some(time) = source.facts.modified.filter(|_| source.facts.kind == Kind::File) {
        match file.set_modified(time).await {
            // The right to write a file does not always include its time.
            Err(error)
                if error.status().is_some()
                    && matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::PermissionDenied) => {}
            outcome => outcome.at(target)?,
        }
    }
    file.close().await.at(target).map(|()| length)
}

async fn clear_on_failure<T>(outcome: Result<T>, unfinished: &Remote) -> Result<T> {
    if outcome.is_err() {
        // The failure that led here is the one to report.
        _ = unfinished.share.remove_file(&unfinished.path).await;
    }
    outcome
}

enum Reader {
    Local(fs::File),
    Remote(Box<File>),
}

/// A file that is open for reading. It is copied up to the length that it had then.
pub(super) struct Source<'a> {
    place: &'a Place,
    reader: Reader,
    pub(super) facts: Facts,
}

impl<'a> Source<'a> {
    /// A small file is sooner copied again than kept open across a lost connection.
    pub(super) async fn open(place: &'a Place, is_large: bool) -> Result<Self> {
        let (facts, reader) = match place {
            Place::Local(_) if place.is_standard() => {
                let input = io::stdin().as_fd().try_clone_to_owned().at("standard input")?;
                (Facts { kind: Kind::Special, len: 0, modified: None }, Reader::Local(input.into()))
            }
            Place::Local(path) => {
                let file = fs::File::open(path).at(place)?;
                (Facts::from(&file.metadata().at(place)?), Reader::Local(file))
            }
            Place::Remote(remote) => {
                let file = remote
                    .share
                    .open_with(&remote.path, OpenOptions::new().read(true).durable(is_large))
                    .await
                    .at(place)?;
                (file.opened_metadata().into(), Reader::Remote(file.into()))
            }
        };
        if facts.is_folder() {
            return Err(Problem::item(place, "it is a folder; name a file"));
        }
        Ok(Self { place, reader, facts })
    }

    fn can_resume(&self) -> bool {
        self.facts.kind == Kind::File && self.facts.modified.is_some() && self.facts.len > WORTH_RESUMING
    }

    fn part_name(&self, target: &Name, short: bool) -> String {
        partial::name(target, self.facts, &self.place.to_string(), short)
    }

    fn shrank(&self) -> Problem {
        Problem::item(self.place, "it became shorter while it was copied; try again")
    }

    /// Writes all from `start` on to a local file, and gives the position reached.
    async fn store(
        &mut self,
        sink: &mut fs::File,
        target: &Path,
        start: u64,
        progress: &mut FileProgress<'_>,
    ) -> Result<u64> {
        let (Reader::Remote(file), Place::Remote(remote)) = (&mut self.reader, self.place) else {
            return Err(Problem::usage("one side of a copy must be an SMB URL"));
        };
        let (mut position, end) = (file.seek(SeekFrom::Start(start)).await.at(remote)?, self.facts.len);
        progress.resume_at(start);
        while position < end {
            let data = file.fill_buf().await.at(remote)?;
            let length = usize::try_from(end - position).map_or(data.len(), |left| left.min(data.len()));
            if length == 0 {
                return Err(self.shrank());
            }
            sink.write_all(&data[..length]).at(target.display())?;
            file.consume(length);
            position += length as u64;
            progress.reach(position);
        }
        refuse_cut_size(file, remote, end).await.map(|()| position)
    }

    /// Writes all from `start` on to a remote file, and gives the position reached.
    pub(super) async fn send(
        &mut self,
        sink: &mut File,
        target: &Remote,
        start: u64,
        progress: &mut FileProgress<'_>,
    ) -> Result<u64> {
        let (mut position, place, length) = (start, self.place, self.facts.len);
        progress.resume_at(start);
        match (&mut self.reader, place) {
            (Reader::Remote(file), Place::Remote(remote)) => {
                while position < length {
                    let end = position.saturating_add(STRETCH).min(length);
                    sink.copy_range(file, position..end).await.at(format_args!("{place} to {target}"))?;
                    position = end;
                    progress.reach(position);
                }
                refuse_cut_size(file, remote, length).await?;
            }
            (Reader::Local(file), _) => {
                if start > 0 {
                    file.seek(SeekFrom::Start(start)).at(place)?;
                    sink.seek(SeekFrom::Start(start)).await.at(target)?;
                }
                // Files in /proc claim to be empty.
                let end = if self.facts.kind == Kind::File && length > 0 { length } else { u64::MAX };
                let mut memory =
                    vec![0; PAGE + usize::try_from((end - start).min(BLOCK)).unwrap_or_default()];
                // On some AMD processors the kernel copies three times slower to just past the start of
                // a page, which is where the allocator puts a large block.
                let skipped = memory.as_ptr().align_offset(PAGE).min(PAGE);
                let block = &mut memory[skipped..];
                while position < end {
                    let count = read_up_to(&mut file.take(BLOCK.min(end - position)), block).at(place)?;
                    if count == 0 {
                        break;
                    }
                    sink.write_all(&block[..count]).await.at(target)?;
                    position += count as u64;
                    progress.reach(position);
                }
            }
            (Reader::Remote(_), Place::Local(_)) => {}
        }
        if position < length { Err(self.shrank()) } else { Ok(position) }
    }
}

/// A pipe gives a little at a time, and each block becomes a request.
fn read_up_to(source: &mut impl Read, block: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    loop {
        match source.read(&mut block[filled..]) {
            Ok(0) => return Ok(filled),
            Ok(count) => filled += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}

/// The old dialects give only 32 bits of a size, so a copy that looks whole may be a part.
async fn refuse_cut_size(file: &File, remote: &Remote, length: u64) -> Result<()> {
    let is_old = file.opened_metadata().accessed().is_none()
        && remote.share.protection().await.at(remote)?.dialect.is_smb1();
    if is_old && file.read_at(&mut [0], length).await.at(remote)? > 0 {
        return Err(Problem::item(
            remote,
            "it is longer than the server said; a file of 4 GiB or more needs a newer dialect",
        ));
    }
    Ok(())
}
