//! The flags for finding a server by its name.

use semba_client::Options;

use super::problem::Result;

#[derive(clap::Args)]
pub(super) struct LookupFlags {}

impl LookupFlags {
    pub(super) fn apply(&self, options: Options) -> Result<Options> {
        Ok(options)
    }
}
