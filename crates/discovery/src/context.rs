//! All that a protocol's state machine has of the world: the time, chance, and a place to put datagrams.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::limit::Limiter;
use crate::link::is_link_local;
use crate::{mdns, netbios, wsd};

/// A protocol that has a UDP port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Port {
    Names,
    Datagrams,
    Wsd,
    Mdns,
}

impl Port {
    pub(crate) fn number(self) -> u16 {
        match self {
            Self::Names => netbios::NAME_PORT,
            Self::Datagrams => netbios::DATAGRAM_PORT,
            Self::Wsd => wsd::PORT,
            Self::Mdns => mdns::PORT,
        }
    }

    /// A longer datagram is dropped unread.
    pub(crate) fn longest(self) -> usize {
        match self {
            // RFC 1002 6 has 576 bytes, which Windows and Samba exceed with a long scope.
            Self::Names | Self::Datagrams => 1472,
            Self::Wsd => wsd::LONGEST_DATAGRAM,
            Self::Mdns => mdns::LONGEST_DATAGRAM,
        }
    }

    /// The multicast group in the family of `address`.
    pub(crate) fn group(self, address: IpAddr) -> Option<SocketAddr> {
        let groups = match self {
            Self::Names | Self::Datagrams => return None,
            Self::Wsd => wsd::GROUPS,
            Self::Mdns => mdns::GROUPS,
        };
        Some(SocketAddr::new(groups[usize::from(address.is_ipv6())], self.number()))
    }
}

/// Our end of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Local {
    pub(crate) port: Port,
    /// The index of the interface. With zero, the routing table chooses.
    pub(crate) link: u32,
    pub(crate) address: IpAddr,
}

/// Where a datagram came from, and how to answer it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Origin {
    pub(crate) peer: SocketAddr,
    pub(crate) local: Local,
    /// It was for this machine alone.
    pub(crate) is_unicast: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Outgoing {
    pub(crate) from: Local,
    pub(crate) to: SocketAddr,
    pub(crate) bytes: Vec<u8>,
}

#[derive(Debug)]
pub(crate) struct Context {
    pub(crate) now: Instant,
    pub(crate) random: Rng,
    pub(crate) outbox: Vec<Outgoing>,
    /// When to poll the machines again.
    pub(crate) alarm: Option<Instant>,
    limiter: Limiter,
}

impl Context {
    pub(crate) fn new(now: Instant, seed: u64) -> Self {
        Self {
            now,
            random: Rng::with_seed(seed),
            outbox: Vec::new(),
            alarm: None,
            limiter: Limiter::new(now),
        }
    }

    /// Whether a timer has run out. Asking also sets the alarm: for the timer, or if that has run out for
    /// now, so that the next poll finds the timers which this one starts.
    pub(crate) fn is_due(&mut self, timer: Instant) -> bool {
        self.alarm = Some(self.alarm.map_or(timer, |alarm| alarm.min(timer)));
        timer <= self.now
    }

    /// A random moment, so many milliseconds from now.
    pub(crate) fn after(&mut self, milliseconds: Range<u64>) -> Instant {
        self.now + Duration::from_millis(self.random.u64(milliseconds))
    }

    /// For what a protocol sends at its own pace.
    pub(crate) fn send(&mut self, from: Local, to: impl Into<SocketAddr>, bytes: Vec<u8>) {
        self.outbox.push(Outgoing { from, to: to.into(), bytes });
    }

    /// For what a peer has caused. It is dropped if the peer has had too much.
    pub(crate) fn answer(&mut self, to: Origin, bytes: Vec<u8>) {
        if self.limiter.admit(to.peer.ip(), bytes.len(), self.now) {
            // A link-local address means nothing without its interface.
            let link = if is_link_local(to.local.address) { to.local.link } else { 0 };
            self.send(Local { link, ..to.local }, to.peer, bytes);
        }
    }
}
