//! SMB1.

use std::sync::Arc;

use crate::core::{Dialogue, Hangup, Link};

pub(crate) fn start(_: Arc<Link>) -> Result<Box<dyn Dialogue>, Hangup> {
    Err(Hangup("SMB1 is not implemented"))
}
