//! Watching a whole tree. inotify takes folders one by one, so a thread walks the tree.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::{Arc, Weak, mpsc};

use foldhash::HashMap;
use parking_lot::Mutex;
use semba_nt::info::ChangeAction;

use super::{Monitor, Subscription};
use crate::Volume;
use crate::resolve::{Folder, is_private};
use crate::storage::Key;
use crate::table::Event;

/// Local changes are seen in this many folders of one tree, the nearest first.
const MOST_FOLDERS: usize = 8192;
/// So many are walked before the watch is answered, which covers a small tree from its first moment.
const FIRST_FOLDERS: usize = 32;
const LONGEST_QUEUE: usize = 4096;

#[derive(Debug)]
pub(super) struct Tree {
    volume: Arc<Volume>,
    folders: Mutex<HashMap<Key, Arc<()>>>,
}

struct Walk {
    tree: Weak<Tree>,
    folders: VecDeque<Arc<Path>>,
    /// The folders are new, and what was put in them before they were watched has gone unreported.
    announces: bool,
}

pub(super) struct Walker(mpsc::SyncSender<Walk>);

impl Walker {
    fn start() -> Option<Self> {
        let (sender, walks) = mpsc::sync_channel::<Walk>(LONGEST_QUEUE);
        let work = move || walks.into_iter().for_each(|mut walk| while walk.step().is_some() {});
        std::thread::Builder::new().name("walker".into()).spawn(work).ok().map(|_| Self(sender))
    }

    pub(super) fn add(&self, tree: Weak<Tree>, folder: Arc<Path>, announces: bool) {
        _ = self.0.try_send(Walk { tree, folders: [folder].into(), announces });
    }
}

impl Walk {
    /// Watches one more folder. `None` once there is nothing left to do.
    fn step(&mut self) -> Option<()> {
        let (tree, path) = (self.tree.upgrade()?, self.folders.pop_front()?);
        let fs = &tree.volume.fs;
        let Ok(folder) = tree.volume.folder_at(&path) else { return Some(()) };
        let mut folders = tree.folders.lock();
        if folders.len() >= MOST_FOLDERS {
            // The monitor lets go of a folder that was deleted.
            folders.retain(|_, subscription| Arc::strong_count(subscription) > 1);
            (folders.len() < MOST_FOLDERS).then_some(())?;
        }
        if folders.get(&folder.key).is_some_and(|subscription| Arc::strong_count(subscription) > 1) {
            return Some(());
        }
        folders.extend(
            fs.monitor.subscribe_for(&folder, Some(&tree)).map(|subscription| (folder.key, subscription)),
        );
        drop(folders);
        _ = folder.node.children(&mut |name, is_folder| {
            if !is_private(name) {
                let place = || folder.place_of(name);
                if is_folder && self.folders.len() < MOST_FOLDERS {
                    self.folders.push_back(place().path);
                }
                if self.announces {
                    fs.table.lock().report(&[Event::of_name(place(), ChangeAction::ADDED, is_folder)], None);
                }
            }
            ControlFlow::Continue(())
        });
        Some(())
    }
}

impl Monitor {
    pub(crate) fn subscribe_to_tree(&self, volume: &Arc<Volume>, top: &Folder) -> Option<Subscription> {
        let mut subscription = self.subscribe(top)?;
        if top.node.descriptor().is_none() {
            return Some(subscription);
        }
        let mut state = self.state.lock();
        state.walker = state.walker.take().or_else(Walker::start);
        let queue = state.walker.as_ref().map(|walker| walker.0.clone());
        drop(state);

        let tree = Arc::new(Tree { volume: volume.clone(), folders: Mutex::default() });
        let mut walk =
            Walk { tree: Arc::downgrade(&tree), folders: [top.path.clone()].into(), announces: false };
        if (0..FIRST_FOLDERS).try_for_each(|_| walk.step()).is_some() {
            _ = queue?.try_send(walk);
        }
        subscription = Subscription { _subfolders: Some(tree), ..subscription };
        Some(subscription)
    }
}
