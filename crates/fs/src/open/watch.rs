//! Looking into a folder: once, or for as long as it changes.

use semba_nt::AccessMask;
use semba_nt::info::{ChangeFilter, ChangeList};

use super::Open;
use crate::name::Pattern;
use crate::storage::Result;
use crate::{Listing, Pending};

impl Open {
    /// The listing goes on after the open has closed.
    pub fn list(&self, pattern: Pattern) -> Result<Listing> {
        let folder = self.as_folder()?;
        self.require(AccessMask::READ_DATA)?;
        Listing::new(self.volume.clone(), folder, pattern)
    }

    /// Tells those who watch the folder that these things about the file may have changed.
    pub fn announce(&self, kinds: ChangeFilter) -> Result<()> {
        self.change(|| Ok(kinds))
    }

    /// The next changes, in at most `limit` bytes. From the first call on they are kept between calls.
    ///
    /// It ends in `NOTIFY_ENUM_DIR` if there were too many, and in `NOTIFY_CLEANUP` if the open closes.
    pub fn watch(&self, filter: ChangeFilter, recursive: bool, limit: usize) -> Result<Pending<ChangeList>> {
        let folder = self.as_folder()?;
        self.require(AccessMask::READ_DATA)?;
        let (monitor, is_watching) = (&self.volume.fs.monitor, self.table().is_watching(self.handle));
        let local_changes = match (is_watching, recursive) {
            (true, _) => None,
            (false, true) => monitor.subscribe_to_tree(&self.volume, &folder),
            (false, false) => monitor.subscribe(&folder),
        };
        self.table().watch(self.handle, (filter, recursive), limit, local_changes)
    }
}
