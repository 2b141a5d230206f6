//! The tunnel cache, [MS-FSA] 2.1.1.2.
//!
//! Programs save a file by deleting it, or renaming it away, and putting another in its place. For a moment
//! afterwards the name keeps its creation time, and an 8.3 name its long one.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use semba_nt::FileTime;

use crate::name::{looks_generated, short_name, to_wire};
use crate::storage::Key;

const LIFETIME: Duration = Duration::from_secs(15);
const MOST_ENTRIES: usize = 256;

/// What a name that has gone leaves to its successor.
#[derive(Debug)]
pub(crate) struct Legacy {
    pub(crate) name: OsString,
    pub(crate) creation: FileTime,
}

#[derive(Debug, Default)]
pub(crate) struct Tunnel(Mutex<VecDeque<(Instant, Key, Legacy)>>);

impl Tunnel {
    pub(crate) fn remember(&self, folder: Key, legacy: Legacy, now: Instant) {
        let mut entries = self.0.lock();
        entries.truncate(MOST_ENTRIES - 1);
        entries.push_front((now, folder, legacy));
    }

    /// The result has the name to use, which is `name` itself unless that was an 8.3 name.
    pub(crate) fn take(&self, folder: Key, name: &OsStr, now: Instant) -> Option<Legacy> {
        let mut entries = self.0.lock();
        while entries.pop_back_if(|(since, ..)| now - *since > LIFETIME).is_some() {}
        let short = (!entries.is_empty() && looks_generated(name)).then(|| to_wire(name).to_upcase());
        let is_alike = |old: &OsStr| old.eq_ignore_ascii_case(name);
        let index = entries.iter().position(|(_, key, old)| {
            *key == folder && (is_alike(&old.name) || (short.is_some() && short_name(&old.name) == short))
        })?;
        let (.., legacy) = entries.remove(index)?;
        Some(if is_alike(&legacy.name) { Legacy { name: name.to_owned(), ..legacy } } else { legacy })
    }
}
