//! Slows down guessing: a lockout by account, and a growing delay by address.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use crate::settings::{Lockout, Name};

/// Entries of a table whose keys a peer can choose.
pub(super) const CAPACITY: usize = 4096;
const FIRST_DELAY: Duration = Duration::from_millis(50);
const LONGEST_DELAY: Duration = Duration::from_secs(2);
/// Below the time after which clients give up on a reply.
const LONGEST_QUEUE: Duration = Duration::from_secs(10);
const ADDRESS_MEMORY: Duration = Duration::from_mins(5);

#[derive(Debug, Default)]
pub(super) struct Throttle {
    accounts: HashMap<Name, Strikes>,
    /// Names without an account are locked too, or the lockout would tell which ones have one. They
    /// are kept apart so that a flood of them cannot push out a real lock.
    strangers: HashMap<Name, Strikes>,
    addresses: HashMap<IpAddr, Penalty>,
}

#[derive(Debug)]
struct Strikes {
    count: u32,
    last: Instant,
    unlocks: Option<u64>,
}

#[derive(Debug)]
struct Penalty {
    next: Duration,
    until: Instant,
}

/// The name that a login gives.
#[derive(Clone, Copy)]
pub(super) struct Target<'a> {
    pub(super) name: &'a Name,
    /// How often its account was unlocked, or `None` if it has none.
    pub(super) unlocks: Option<u64>,
    pub(super) lockout: Lockout,
}

impl Throttle {
    pub(super) fn is_locked(&self, target: Target<'_>, now: Instant) -> bool {
        target.lockout.attempts > 0 && self.strikes(target, now) >= target.lockout.attempts
    }

    pub(super) fn strike(&mut self, target: Target<'_>, now: Instant) {
        let count = self.strikes(target, now).saturating_add(1);
        let table = if target.unlocks.is_some() {
            &mut self.accounts
        } else {
            make_room(&mut self.strangers, |strikes| strikes.last);
            &mut self.strangers
        };
        table.insert(target.name.clone(), Strikes { count, last: now, unlocks: target.unlocks });
    }

    pub(super) fn forgive(&mut self, name: &Name) {
        self.accounts.remove(name);
    }

    fn strikes(&self, target: Target<'_>, now: Instant) -> u32 {
        let table = if target.unlocks.is_some() { &self.accounts } else { &self.strangers };
        let counts = |strikes: &&Strikes| {
            strikes.unlocks == target.unlocks && now.duration_since(strikes.last) < target.lockout.duration
        };
        table.get(target.name).filter(counts).map_or(0, |strikes| strikes.count)
    }

    /// How long the answer to a wrong password waits. Those from one address wait in line, so more
    /// connections do not give more guesses.
    pub(super) fn penalize(&mut self, address: IpAddr, now: Instant) -> Duration {
        make_room(&mut self.addresses, |penalty| penalty.until);
        let waiting = self.wait(address, now);
        let penalty =
            self.addresses.entry(site(address)).or_insert(Penalty { next: FIRST_DELAY, until: now });
        if now.duration_since(penalty.until) > ADDRESS_MEMORY {
            penalty.next = FIRST_DELAY;
        }
        let delay = (waiting + penalty.next).min(LONGEST_QUEUE);
        *penalty = Penalty { next: (penalty.next * 2).min(LONGEST_DELAY), until: now + delay };
        delay
    }

    /// How long the answer to a right password waits: until the wrong ones before it have had theirs.
    /// Otherwise a guesser would take a moment's silence for a no.
    pub(super) fn wait(&self, address: IpAddr, now: Instant) -> Duration {
        self.addresses.get(&site(address)).map_or(Duration::ZERO, |penalty| penalty.until.duration_since(now))
    }
}

/// One IPv6 machine can have a whole /64.
fn site(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() & !u128::from(u64::MAX)).into(),
        address @ IpAddr::V4(_) => address,
    }
}

/// Drops the older half of a full table.
pub(super) fn make_room<K: Eq + Hash, V>(table: &mut HashMap<K, V>, time: impl Fn(&V) -> Instant) {
    if table.len() >= CAPACITY {
        let mut times: Vec<_> = table.values().map(&time).collect();
        let median = *times.select_nth_unstable(CAPACITY / 2).1;
        table.retain(|_, value| time(value) > median);
    }
}
