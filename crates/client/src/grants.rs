//! What the server lets each open cache, kept true as breaks come in.

use std::collections::HashMap;
use std::hash::Hash;

use tokio::sync::watch;

/// What a lease or an oplock promises about a file. Less compares as less.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Caching {
    /// Nothing: others may change the file at any time.
    None,
    /// Nobody else has changed the file since it was opened, so what was read from it is still true.
    Shared,
    /// Beyond that, nobody else has the file open.
    Exclusive,
}

impl Caching {
    pub(crate) fn of(granted: semba_nt::Caching) -> Self {
        if granted.contains(semba_nt::Caching::EXCLUSIVE) {
            Self::Exclusive
        } else if granted.contains(semba_nt::Caching::LEVEL_II) {
            Self::Shared
        } else {
            Self::None
        }
    }
}

/// The connection's end of a file's [`Caching`]. It starts at the top and only ever falls, so a break may
/// overtake the reply that it belongs to.
#[derive(Clone, Debug)]
pub(crate) struct Grant(watch::Sender<Caching>);

impl Grant {
    pub(crate) fn new() -> (Self, watch::Receiver<Caching>) {
        let (sender, receiver) = watch::channel(Caching::Exclusive);
        (Self(sender), receiver)
    }

    /// Gives what is left.
    pub(crate) fn lower(&self, limit: Caching) -> Caching {
        self.0.send_if_modified(|caching| std::mem::replace(caching, limit.min(*caching)) > limit);
        *self.0.borrow()
    }

    pub(crate) fn current(&self) -> Caching {
        *self.0.borrow()
    }
}

/// The grants of a connection, each with what is needed to acknowledge its break.
#[derive(Debug)]
pub(crate) struct Grants<K, V>(HashMap<K, (Grant, V)>);

impl<K, V> Default for Grants<K, V> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: Eq + Hash, V> Grants<K, V> {
    pub(crate) fn insert(&mut self, key: K, grant: Grant, route: V) {
        // Those of closed files go whenever the table would otherwise grow.
        if self.0.len() == self.0.capacity() {
            self.0.retain(|_, (grant, _)| !grant.0.is_closed());
        }
        self.0.insert(key, (grant, route));
    }

    pub(crate) fn get(&self, key: &K) -> Option<&(Grant, V)> {
        self.0.get(key)
    }
}
