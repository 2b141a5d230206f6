//! The names of a folder by what they are without letter case, so that a miss costs no scan.
//!
//! An index has every name that the folder has. It may have more, so each find is checked on the disk.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::hash::BuildHasher;
use std::ops::ControlFlow;
use std::sync::Arc;

use foldhash::fast::RandomState;
use semba_nt::WideString;

use super::{Monitor, State};
use crate::name::{equivalence_class, to_wire};
use crate::resolve::Folder;
use crate::storage::Key;

/// For all folders together: about 200 MiB.
const MOST_NAMES: usize = 3_000_000;

#[derive(Default)]
pub(super) struct Index {
    hasher: RandomState,
    names: BTreeSet<(u64, Box<OsStr>)>,
    /// Held by the scan that fills the index, while that runs.
    unfinished: Option<Arc<()>>,
}

fn keyed(hasher: &RandomState, name: &OsStr) -> (u64, Box<OsStr>) {
    (hasher.hash_one(equivalence_class(&to_wire(name))), name.into())
}

impl Index {
    pub(super) fn insert(&mut self, name: &OsStr) {
        self.names.insert(keyed(&self.hasher, name));
    }

    pub(super) fn remove(&mut self, name: &OsStr) {
        self.names.remove(&keyed(&self.hasher, name));
    }

    fn find(&self, class: &WideString) -> Vec<std::ffi::OsString> {
        let hash = self.hasher.hash_one(class);
        let alike = self.names.range((hash, Box::default())..).take_while(|(other, _)| *other == hash);
        alike
            .filter(|(_, name)| equivalence_class(&to_wire(name)) == *class)
            .map(|(_, name)| name.into())
            .collect()
    }
}

impl Monitor {
    /// The names in `folder` that may be of this class, in order. `None` if there can be no index.
    pub(crate) fn names_in_class(
        &self,
        folder: &Folder,
        class: &WideString,
    ) -> Option<Vec<std::ffi::OsString>> {
        folder.node.descriptor()?;
        let mut state = self.state.lock();
        self.drain(&mut state);
        if let Some(watched) = state.folders.get_mut(&folder.key)
            && let Some(index) = watched.index.as_ref().filter(|index| index.unfinished.is_none())
        {
            watched.last_used = std::time::Instant::now();
            return Some(index.find(class));
        }
        drop(state);
        folder.node.traits().ok().filter(|traits| traits.local)?;

        // Events go into the index from before the scan starts, so no name slips between the two.
        let (hasher, scan) = (RandomState::default(), Arc::default());
        let unfinished = Some(Arc::clone(&scan));
        self.watch(&mut self.state.lock(), folder, false)?.index =
            Some(Index { hasher: hasher.clone(), names: BTreeSet::new(), unfinished });
        let mut names = Vec::new();
        let mut collect = |name: &OsStr, _| {
            names.push(keyed(&hasher, name));
            if names.len() < MOST_NAMES { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        folder.node.children(&mut collect).ok()?;
        let mut names = BTreeSet::from_iter(Some(names).filter(|names| names.len() < MOST_NAMES)?);

        let mut state = self.state.lock();
        state.make_room_for(folder.key, names.len());
        let index = state.folders.get_mut(&folder.key)?.index.as_mut()?;
        index.unfinished.take_if(|current| Arc::ptr_eq(current, &scan))?;
        names.extend(std::mem::take(&mut index.names));
        index.names = names;
        Some(index.find(class))
    }
}

impl State {
    fn make_room_for(&mut self, folder: Key, count: usize) {
        let indexes = self.folders.values().filter_map(|watched| watched.index.as_ref());
        if count + indexes.map(|index| index.names.len()).sum::<usize>() > MOST_NAMES {
            self.folders
                .iter_mut()
                .filter(|(key, _)| **key != folder)
                .for_each(|(_, watched)| watched.index = None);
        }
    }
}
