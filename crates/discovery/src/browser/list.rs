//! What a browser has heard.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::NetbiosName;

/// More than one subnet has, and about as many as one RAP response holds.
const MOST_LISTINGS: usize = 2048;
const SHORTEST_PERIOD: Duration = Duration::from_mins(1);
const LONGEST_PERIOD: Duration = Duration::from_hours(1);
/// [MS-BRWS] 3.3.6.
const PERIODS_KEPT: u32 = 3;

/// A server or a workgroup. Its text is in whatever code page its machine has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing {
    pub name: NetbiosName,
    pub version: [u8; 2],
    /// The bits of \[MS-RAP\] 2.5.5.2.1.
    pub roles: u32,
    /// For a workgroup, the name of its master browser.
    pub comment: Vec<u8>,
}

/// The servers of our workgroup, and all workgroups. A name may come more than once.
#[derive(Clone, Debug, Default)]
pub struct BrowseList {
    pub servers: Vec<Listing>,
    pub workgroups: Vec<Listing>,
}

#[derive(Debug, Default)]
pub(super) struct Heard(BTreeMap<NetbiosName, (Listing, Instant)>);

impl Heard {
    /// A listing without roles is a farewell. When the list is full, those already in it keep their places.
    pub(super) fn note(&mut self, listing: Listing, period: Duration, now: Instant) {
        self.0.remove(&listing.name);
        if self.0.len() == MOST_LISTINGS {
            self.0.retain(|_, (_, end)| *end > now);
        }
        if listing.roles != 0 && self.0.len() < MOST_LISTINGS {
            let end = now + PERIODS_KEPT * period.clamp(SHORTEST_PERIOD, LONGEST_PERIOD);
            self.0.insert(listing.name, (listing, end));
        }
    }

    pub(super) fn current(&self, now: Instant) -> impl Iterator<Item = &Listing> {
        self.0.values().filter(move |(_, end)| *end > now).map(|(listing, _)| listing)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Suffix;

    #[test]
    fn a_flood_of_names_neither_grows_the_list_nor_empties_it() {
        let listing = |number: usize| Listing {
            name: NetbiosName::from_bytes(number.to_string().as_bytes(), Suffix::WORKSTATION).unwrap(),
            version: [4, 0],
            roles: 3,
            comment: Vec::new(),
        };
        let (start, mut heard) = (Instant::now(), Heard::default());
        (0..MOST_LISTINGS + 50).for_each(|number| heard.note(listing(number), Duration::MAX, start));
        assert_eq!((heard.0.len(), heard.current(start).next()), (MOST_LISTINGS, Some(&listing(0))));

        let later = start + PERIODS_KEPT * LONGEST_PERIOD;
        heard.note(listing(9999), Duration::ZERO, later);
        assert_eq!(heard.current(later).collect::<Vec<_>>(), [&listing(9999)]);
    }
}
