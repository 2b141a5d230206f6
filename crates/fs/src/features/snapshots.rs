//! Previous Versions, from a folder of snapshots that some other program takes.
//!
//! A client names a snapshot only by its time, which is looked up among those that are there. So nothing that it
//! sends becomes a part of the way to one. From there on a snapshot is a volume like any other, which no path leaves.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use jiff::civil::DateTime;
use jiff::tz::Offset;
use semba_nt::codec::Writer;
use semba_nt::{FileTime, NtStatus, ensure};

use super::read_text;
use crate::Volume;
use crate::name::SnapshotToken;
use crate::resolve::Folder;
use crate::storage::{Result, on_disk};

/// Those of ZFS and of snapper. Each is in the root of the file system that its snapshots are of.
const USUAL_FOLDERS: [&str; 2] = [".zfs/snapshot", ".snapshots"];
/// Where snapper has the files of a snapshot, beside its `info.xml`.
const SNAPPER_CONTENT: &str = "snapshot";
/// The newest. Their list then fits the 64 KiB that clients offer for it.
const MOST_LISTED: usize = 1200;

struct Shelf {
    folder: Folder,
    /// From the root of a snapshot to the share's folder.
    way: PathBuf,
}

impl Shelf {
    /// By their time, to the second.
    fn snapshots(&self) -> Result<BTreeMap<FileTime, OsString>> {
        let time_of = |name: &OsStr| {
            time_in(name.to_str()?).or_else(|| {
                let description =
                    is_number(name).then(|| read_text(&self.folder.enter(name)?, "info.xml"))??;
                time_in(description.split_once("<date>")?.1.split_once('<')?.0)
            })
        };
        Ok(self.folder.scan(|_| true)?.into_iter().filter_map(|name| Some((time_of(&name)?, name))).collect())
    }

    fn root_of(&self, name: &OsStr) -> Option<Folder> {
        let snapshot = self.folder.enter(name)?;
        let content = is_number(name).then(|| snapshot.enter(SNAPPER_CONTENT)).flatten().unwrap_or(snapshot);
        self.way.iter().try_fold(content, |folder, name| folder.enter(name))
    }
}

fn is_number(name: &OsStr) -> bool {
    name.as_encoded_bytes().iter().all(u8::is_ascii_digit)
}

/// The first date in a text, with the time of day that follows it, taken as UTC. One character that is no digit may
/// stand between the parts.
fn time_in(text: &str) -> Option<FileTime> {
    fn number<T: std::str::FromStr>(text: &mut &str, digits: usize) -> Option<T> {
        let start = text.strip_prefix(|letter: char| !letter.is_ascii_digit()).unwrap_or(text);
        let (number, rest) =
            start.split_at_checked(digits).filter(|(number, _)| is_number(number.as_ref()))?;
        *text = rest;
        number.parse().ok()
    }
    let read = |mut text: &str| {
        let year = number(&mut text, 4).filter(|year| (1970..2200).contains(year))?;
        let (month, day) = (number(&mut text, 2)?, number(&mut text, 2)?);
        let [hour, minute, second] = [(); 3].map(|()| number(&mut text, 2).unwrap_or(0));
        Offset::UTC.to_timestamp(DateTime::new(year, month, day, hour, minute, second, 0).ok()?).ok()
    };
    let starts =
        text.char_indices().filter(|(at, _)| !text[..*at].ends_with(|letter: char| letter.is_ascii_digit()));
    starts.filter_map(|(at, _)| read(&text[at..])).map(|time| FileTime::from_unix(time.as_second(), 0)).next()
}

impl Volume {
    fn shelf(&self) -> Option<Shelf> {
        // Clients can make links in the share, so there the way is taken without following any.
        let open = |path: &Path| {
            let path = self.root.path.join(path);
            if path.starts_with(&self.root.path) {
                return self.folder_at(&path).ok();
            }
            Folder::new(on_disk(&path).ok()?, path).ok()
        };
        let folder = match &self.features().snapshots {
            Some(path) => open(path)?,
            None => USUAL_FOLDERS.iter().find_map(|path| open(path.as_ref()))?,
        };
        let usual = USUAL_FOLDERS.iter().map(Path::new).find(|usual| folder.path.ends_with(usual));
        let origin = usual.and_then(|usual| folder.path.ancestors().nth(usual.iter().count()));
        let way = origin.and_then(|origin| self.root.path.strip_prefix(origin).ok()).unwrap_or("".as_ref());
        Some(Shelf { way: way.to_owned(), folder })
    }

    /// Appends the times of the snapshots, newest first, or only their number if they do not fit in `limit` bytes.
    /// [MS-SMB2] 3.3.5.15.1.
    pub(crate) fn list_snapshots(&self, limit: usize, out: &mut Vec<u8>) -> Result<()> {
        const COUNTS: usize = 12;
        const SMALLEST: usize = 16;
        ensure(limit >= SMALLEST, NtStatus::INVALID_PARAMETER)?;
        let times = self.shelf().ok_or(NtStatus::INVALID_DEVICE_REQUEST)?.snapshots()?.into_keys();
        let tokens: Vec<_> =
            times.rev().take(MOST_LISTED).map(|time| SnapshotToken(time).to_text()).collect();
        let size = tokens.iter().map(|token| token.byte_len() + 2).sum::<usize>() + 2;
        let sent = if COUNTS + size <= limit { &tokens[..] } else { &[] };
        Ok(Writer::append(out, |writer| {
            writer.count::<u32>(tokens.len()).count::<u32>(sent.len()).count::<u32>(size);
            for token in sent {
                writer.wide(token).zeros(2);
            }
            writer.zeros(if sent.is_empty() { SMALLEST - COUNTS } else { 2 });
        })?)
    }

    /// The share as it was at the time of a snapshot.
    pub(crate) fn snapshot(&self, time: FileTime) -> Result<Arc<Self>> {
        let all = self.shelf().ok_or(NtStatus::OBJECT_NAME_NOT_FOUND)?;
        let name = all.snapshots()?.remove(&FileTime::from_unix(time.to_unix().0, 0));
        self.fs.add_volume(name.and_then(|name| all.root_of(&name)).ok_or(NtStatus::OBJECT_NAME_NOT_FOUND)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_is_found_in_the_names_that_snapshot_tools_give() {
        for (name, token) in [
            ("zfs-auto-snap_hourly-2024-03-09-1417", "@GMT-2024.03.09-14.17.00"),
            ("autosnap_2024-03-09_14:17:05_daily", "@GMT-2024.03.09-14.17.05"),
            ("disk2.20240309T1417", "@GMT-2024.03.09-14.17.00"),
            ("photos-2019.20240309", "@GMT-2024.03.09-00.00.00"),
            ("größe 2024-03-09", "@GMT-2024.03.09-00.00.00"),
            ("@GMT-2024.03.09-14.17.05", "@GMT-2024.03.09-14.17.05"),
        ] {
            assert_eq!(time_in(name).map(|time| SnapshotToken(time).to_text()), Some(token.into()), "{name}");
        }
        for name in ["", "before-upgrade", "1234", "2024-13-01", "9992024-03-09"] {
            assert_eq!(time_in(name), None, "{name}");
        }
    }
}
