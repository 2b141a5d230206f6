//! A limit on answers, so that forged requests cannot turn the server against the address that they name.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::{Duration, Instant};

/// Addresses that share a slot share its allowance, which keeps the memory fixed.
const SLOTS: u16 = 1024;
const BYTES_A_SECOND_FOR_ONE: u32 = 8 << 10;
const BYTES_A_SECOND_FOR_ALL: u32 = 256 << 10;
/// How much of its allowance an address may spend at once.
const BURST: Duration = Duration::from_secs(4);
/// What a small datagram counts as, so that their number has a limit too.
const LEAST_COST: u32 = 256;

/// Each instant is when all that was sent will be paid for.
#[derive(Debug)]
pub(crate) struct Limiter {
    slots: Vec<Instant>,
    total: Instant,
    hasher: RandomState,
}

impl Limiter {
    pub(crate) fn new(now: Instant) -> Self {
        Self { slots: vec![now; SLOTS.into()], total: now, hasher: RandomState::new() }
    }

    /// Counts the answer if it may be sent.
    pub(crate) fn admit(&mut self, to: IpAddr, length: usize, now: Instant) -> bool {
        let cost = u32::try_from(length).unwrap_or(u32::MAX).max(LEAST_COST);
        let charge = |paid: Instant, rate: u32| {
            Some(paid.max(now) + Duration::from_secs(1) * cost / rate).filter(|paid| *paid <= now + BURST)
        };
        let index = usize::try_from(self.hasher.hash_one(to) % u64::from(SLOTS)).unwrap_or_default();
        let slot = &mut self.slots[index];
        let charged = charge(*slot, BYTES_A_SECOND_FOR_ONE).zip(charge(self.total, BYTES_A_SECOND_FOR_ALL));
        charged.map(|paid| (*slot, self.total) = paid).is_some()
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn one_address_and_all_together_have_a_burst_and_a_rate() {
        let (start, address) = (Instant::now(), |number: u32| IpAddr::from(Ipv4Addr::from(number)));
        let mut limiter = Limiter::new(start);
        let mut admitted = |now| (0..1000).filter(|_| limiter.admit(address(1), 60, now)).count();
        assert_eq!([admitted(start), admitted(start + Duration::from_secs(1))], [128, 32]);

        let mut limiter = Limiter::new(start);
        assert_eq!((0..100_000).filter(|number| limiter.admit(address(*number), 1024, start)).count(), 1024);
    }
}
