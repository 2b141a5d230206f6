//! Counting things that end by being dropped.

use std::sync::Arc;

#[derive(Debug, Default)]
pub(crate) struct Tally(Arc<()>);

/// One in a [`Tally`], for as long as it exists.
#[derive(Debug)]
pub(crate) struct Counted {
    _tally: Arc<()>,
}

impl Tally {
    pub(crate) fn count(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }

    pub(crate) fn add(&self) -> Counted {
        Counted { _tally: self.0.clone() }
    }

    /// Adds one, unless there are `most` already.
    pub(crate) fn take(&self, most: usize) -> Option<Counted> {
        Some(self.add()).filter(|_| self.count() <= most)
    }
}
