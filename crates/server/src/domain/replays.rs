//! The logins by ticket that could still pass a second time, RFC 4120 3.2.3.

use std::collections::BTreeSet;

use jiff::{SignedDuration, Timestamp};

/// About 10 MB.
const MOST_REMEMBERED: usize = 200_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sighting {
    First,
    /// It was made before this server started, so an earlier one may have seen it.
    BeforeStart,
    Again,
}

#[derive(Debug)]
pub(crate) struct Replays {
    /// By the time at which each was made.
    seen: BTreeSet<(Timestamp, [u8; 12])>,
    /// Whatever was made until then is forgotten, and so counts as seen.
    horizon: Timestamp,
    started: Timestamp,
}

impl Replays {
    pub(crate) fn new(started: Timestamp) -> Self {
        Self { seen: BTreeSet::new(), horizon: Timestamp::MIN, started }
    }

    pub(crate) fn note(
        &mut self,
        made: Timestamp,
        fingerprint: [u8; 12],
        now: Timestamp,
        skew: SignedDuration,
    ) -> Sighting {
        while let Some(&(oldest, _)) = self.seen.first()
            && (now.duration_since(oldest) > skew || self.seen.len() >= MOST_REMEMBERED)
        {
            self.horizon = oldest;
            self.seen.pop_first();
        }
        if made <= self.horizon || !self.seen.insert((made, fingerprint)) {
            Sighting::Again
        } else if made.as_second() < self.started.as_second() {
            Sighting::BeforeStart
        } else {
            Sighting::First
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SKEW: SignedDuration = SignedDuration::from_secs(300);

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    #[test]
    fn nothing_passes_twice_even_if_the_allowance_grows() {
        let mut replays = Replays::new(at(1000));
        assert_eq!(replays.note(at(999), [0; 12], at(1000), SKEW), Sighting::BeforeStart);
        assert_eq!(replays.note(at(1000), [1; 12], at(1000), SKEW), Sighting::First);
        assert_eq!(replays.note(at(1000), [1; 12], at(1300), SKEW), Sighting::Again);
        assert_eq!(replays.note(at(1400), [2; 12], at(1400), SKEW), Sighting::First);
        assert_eq!(replays.seen.len(), 1);
        assert_eq!(replays.note(at(1000), [1; 12], at(1400), SKEW * 2), Sighting::Again);
    }

    #[test]
    fn a_flood_pushes_out_the_oldest_and_lets_none_of_them_in_again() {
        let mut replays = Replays::new(at(0));
        assert_eq!(replays.note(at(1), [0xFF; 12], at(9), SKEW), Sighting::First);
        for number in 0..MOST_REMEMBERED as u128 {
            let fingerprint = *number.to_le_bytes().first_chunk().unwrap();
            assert_eq!(replays.note(at(2), fingerprint, at(9), SKEW), Sighting::First);
        }
        assert_eq!(replays.note(at(1), [0xFF; 12], at(9), SKEW), Sighting::Again);
        assert_eq!(replays.note(at(9), [0xFF; 12], at(9), SKEW), Sighting::First);
        assert!(replays.seen.len() <= MOST_REMEMBERED);
    }
}
