//! The size limit for Time Machine, which fills whatever disk it is given.
//!
//! A backup is a disk image in the root of the share: a folder whose `bands` are files of one size. To count them is
//! quick where to add up the sizes of a hundred thousand files is not.

use std::ffi::OsStr;
use std::ops::ControlFlow;

use super::read_text;
use crate::Volume;
use crate::resolve::Folder;
use crate::storage::{Result, Space};

/// What Time Machine has used until macOS 10.15, and uses since.
const BUNDLES: [&str; 2] = [".sparsebundle", ".backupbundle"];

impl Volume {
    /// The room on the disk, or under the limit if that leaves less.
    pub(crate) fn space(&self) -> Result<Space> {
        let disk = self.root.node.space()?;
        let Some(limit) = self.features().backup_limit else { return Ok(disk) };
        let is_bundle =
            |name: &OsStr| BUNDLES.iter().any(|end| name.as_encoded_bytes().ends_with(end.as_bytes()));
        let sizes =
            self.root.scan(is_bundle)?.into_iter().filter_map(|name| size_of(&self.root.enter(&name)?));
        let left = sizes.fold(limit, u64::saturating_sub);
        Ok(Space {
            total: disk.total.min(limit),
            free: disk.free.min(left),
            available: disk.available.min(left),
        })
    }
}

fn size_of(bundle: &Folder) -> Option<u64> {
    let description = read_text(bundle, "Info.plist")?;
    let value = description.split_once("<key>band-size</key>")?.1.trim_start().strip_prefix("<integer>")?;
    let (band_size, mut total) = (value.split_once('<')?.0.parse().ok()?, 0_u64);
    let mut add = |_: &OsStr, _| {
        total = total.saturating_add(band_size);
        ControlFlow::Continue(())
    };
    bundle.enter("bands")?.node.children(&mut add).ok().map(|()| total)
}
