//! Flow control: a credit is the right to use one message id.

use std::collections::BTreeSet;

use super::MessageId;

/// The payload that one credit pays for.
pub const BYTES_PER_CREDIT: usize = 64 * 1024;

/// The credits that a payload costs, [MS-SMB2] 3.1.5.2.
pub fn charge(payload_size: usize) -> u16 {
    u16::try_from(payload_size.div_ceil(BYTES_PER_CREDIT).max(1)).unwrap_or(u16::MAX)
}

/// The message ids that a server will accept, [MS-SMB2] 3.3.1.1.
#[derive(Debug)]
pub struct Window {
    /// The lowest id not yet used.
    low: u64,
    /// The lowest id not yet granted.
    high: u64,
    /// Ids above `low` that were used out of order. Most clients leave it empty.
    used: BTreeSet<u64>,
}

/// A request used an id that was not granted, or used one twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a message id is outside the credit window")]
pub struct OutsideWindow;

impl Default for Window {
    fn default() -> Self {
        Self { low: 0, high: 1, used: BTreeSet::new() }
    }
}

impl Window {
    /// How far the window may reach past the lowest unused id. Windows Server's default.
    pub const SPAN: u64 = 8192;

    /// Uses up `charge` ids from `first`; a charge of zero counts as one. [MS-SMB2] 3.3.5.2.3.
    pub fn consume(&mut self, first: MessageId, charge: u16) -> Result<(), OutsideWindow> {
        let ids = first.0..first.0.checked_add(charge.max(1).into()).ok_or(OutsideWindow)?;
        if ids.start < self.low || ids.end > self.high || self.used.range(ids.clone()).next().is_some() {
            return Err(OutsideWindow);
        }
        if ids.start == self.low {
            self.low = ids.end;
            while self.used.remove(&self.low) {
                self.low += 1;
            }
        } else {
            self.used.extend(ids);
        }
        Ok(())
    }

    /// Grants what was asked as far as the span allows, and never leaves the client with nothing.
    /// [MS-SMB2] 3.3.1.2.
    pub fn grant(&mut self, requested: u16) -> u16 {
        let room = u16::try_from(Self::SPAN - (self.high - self.low)).unwrap_or(u16::MAX);
        let granted = requested.max(1).min(room);
        self.high += u64::from(granted);
        granted
    }
}

/// The message ids that a client may use, [MS-SMB2] 3.2.4.1.6.
#[derive(Debug)]
pub struct Balance {
    next: u64,
    available: u32,
}

impl Default for Balance {
    fn default() -> Self {
        Self { next: 0, available: 1 }
    }
}

impl Balance {
    pub fn available(&self) -> u32 {
        self.available
    }

    /// The id for a request of this charge, or `None` until more credits are granted.
    pub fn spend(&mut self, charge: u16) -> Option<MessageId> {
        let (id, charge) = (self.next, charge.max(1));
        self.available = self.available.checked_sub(charge.into())?;
        self.next += u64::from(charge);
        Some(MessageId(id))
    }

    pub fn receive(&mut self, granted: u16) {
        self.available = self.available.saturating_add(granted.into());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_credit_pays_for_64_kib() {
        assert_eq!([0, 1, 65536, 65537, 1 << 20].map(charge), [1, 1, 1, 2, 16]);
    }

    #[test]
    fn each_granted_id_is_good_once_in_any_order() {
        let mut window = Window::default();
        assert_eq!(window.consume(MessageId(1), 1), Err(OutsideWindow));
        assert_eq!(window.grant(5), 5);
        assert_eq!(window.consume(MessageId(3), 2), Ok(()));
        for (id, charge) in [(4, 1), (2, 2), (5, 2), (u64::MAX, 1)] {
            assert_eq!(window.consume(MessageId(id), charge), Err(OutsideWindow), "{id}");
        }
        assert_eq!(window.consume(MessageId(0), 3), Ok(()));
        assert_eq!(window.consume(MessageId(0), 1), Err(OutsideWindow));
        assert_eq!(window.consume(MessageId(5), 0), Ok(()));
        assert!(window.used.is_empty());
    }

    #[test]
    fn a_skipped_id_holds_the_window_back() {
        let mut window = Window::default();
        assert_eq!(window.grant(u16::MAX), 8191);
        window.consume(MessageId(1), 8191).unwrap();
        assert_eq!(window.grant(1), 0);
        window.consume(MessageId(0), 1).unwrap();
        assert_eq!(window.grant(0), 1);
    }

    #[test]
    fn a_client_spends_only_what_it_has() {
        let mut balance = Balance::default();
        assert_eq!((balance.spend(0), balance.spend(1)), (Some(MessageId(0)), None));
        balance.receive(3);
        assert_eq!(
            [2, 2, 1].map(|charge| balance.spend(charge)),
            [Some(MessageId(1)), None, Some(MessageId(3))]
        );
    }
}
