//! The caches of one stream, grouped by state, so that an operation visits only those that it affects.

use std::collections::BTreeMap;

use foldhash::HashMap;
use semba_nt::Caching;

use super::Id;
use super::caching::{Cache, Holder};

/// All that decides what an operation means for a cache. There are few of these, however many caches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct State {
    pub(super) is_lease: bool,
    pub(super) level: Caching,
    pub(super) is_breaking: bool,
}

#[derive(Default)]
pub(super) struct Caches {
    /// Each with the open that made it, which gives its age.
    by_holder: HashMap<Holder, (Id, Cache)>,
    by_state: Groups,
}

/// No group is empty.
#[derive(Default)]
struct Groups(Vec<(State, BTreeMap<Id, Holder>)>);

impl Groups {
    fn join(&mut self, state: State, age: Id, holder: Holder) {
        match self.0.iter_mut().find(|(known, _)| *known == state) {
            Some((_, members)) => _ = members.insert(age, holder),
            None => self.0.push((state, [(age, holder)].into())),
        }
    }

    fn leave(&mut self, age: Id) {
        self.0.retain_mut(|(_, members)| members.remove(&age).is_none() || !members.is_empty());
    }
}

impl Caches {
    pub(super) fn is_empty(&self) -> bool {
        self.by_holder.is_empty()
    }

    pub(super) fn get(&self, holder: Holder) -> Option<&Cache> {
        self.by_holder.get(&holder).map(|(_, cache)| cache)
    }

    /// The holder must have none yet.
    pub(super) fn insert(&mut self, first_open: Id, cache: Cache) {
        self.by_state.join(cache.state(), first_open, cache.holder);
        self.by_holder.insert(cache.holder, (first_open, cache));
    }

    pub(super) fn remove(&mut self, holder: Holder) -> Option<Cache> {
        let (age, cache) = self.by_holder.remove(&holder)?;
        self.by_state.leave(age);
        Some(cache)
    }

    /// The only way to change a cache, which keeps it in the right group.
    pub(super) fn change<T>(&mut self, holder: Holder, change: impl FnOnce(&mut Cache) -> T) -> Option<T> {
        let (age, cache) = self.by_holder.get_mut(&holder)?;
        let (before, outcome) = (cache.state(), change(cache));
        if cache.state() != before {
            self.by_state.leave(*age);
            self.by_state.join(cache.state(), *age, holder);
        }
        Some(outcome)
    }

    /// The states that some cache other than `own` is in.
    pub(super) fn states(&self, own: Option<Holder>) -> impl Iterator<Item = State> + Clone {
        let groups = self.by_state.0.iter();
        groups
            .filter(move |(_, members)| members.values().any(|it| Some(*it) != own))
            .map(|(state, _)| *state)
    }

    /// Oldest first.
    pub(super) fn holders(&self, wanted: impl Fn(State) -> bool) -> Vec<Holder> {
        let groups = self.by_state.0.iter().filter(|(state, _)| wanted(*state));
        let mut members: Vec<_> = groups.flat_map(|(_, members)| members).collect();
        members.sort_by_key(|(age, _)| **age);
        members.into_iter().map(|(_, holder)| *holder).collect()
    }
}
