//! What a share adds to its folder.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use crate::Volume;
use crate::name::{ClientPath, to_wire};

#[derive(Clone, Debug, Default)]
pub struct Features {
    /// Names in the root that stand for folders on other servers. They are listed, and a path through one
    /// fails with `PATH_NOT_COVERED`. They hide whatever the disk has under the same name.
    pub referrals: Vec<OsString>,
}

impl Features {
    /// The index of the referral with this name.
    pub(crate) fn referral(&self, name: &OsStr) -> Option<usize> {
        self.referrals.iter().position(|referral| to_wire(referral).eq_ignore_case(&to_wire(name)))
    }

    pub(crate) fn refers_elsewhere(&self, path: &ClientPath) -> bool {
        path.names.first().is_some_and(|name| self.referral(name).is_some())
    }
}

impl Volume {
    /// Takes effect at once, also for those who use the volume already.
    pub fn set_features(&self, features: Features) {
        *self.features.write() = Arc::new(features);
    }

    pub(crate) fn features(&self) -> Arc<Features> {
        self.features.read().clone()
    }
}
