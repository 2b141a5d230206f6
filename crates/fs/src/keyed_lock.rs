//! A lock for each file that costs nothing while it is free.

use parking_lot::{Condvar, Mutex};

use crate::storage::Key;

#[derive(Debug, Default)]
pub(crate) struct KeyedLock {
    /// At most one entry for each thread, so a list is the quickest set.
    held: Mutex<Vec<[Key; 2]>>,
    released: Condvar,
}

#[must_use]
pub(crate) struct KeyedGuard<'a> {
    lock: &'a KeyedLock,
    keys: [Key; 2],
}

impl KeyedLock {
    pub(crate) fn lock(&self, key: Key) -> KeyedGuard<'_> {
        self.lock_both(key, key)
    }

    /// Takes both at once, so that no order is needed between them.
    pub(crate) fn lock_both(&self, first: Key, second: Key) -> KeyedGuard<'_> {
        let keys = [first, second];
        let mut held = self.held.lock();
        self.released.wait_while(&mut held, |held| held.as_flattened().iter().any(|key| keys.contains(key)));
        held.push(keys);
        KeyedGuard { lock: self, keys }
    }
}

impl Drop for KeyedGuard<'_> {
    fn drop(&mut self) {
        self.lock.held.lock().retain(|keys| *keys != self.keys);
        self.lock.released.notify_all();
    }
}
