//! DNS-based service discovery (RFC 6763) over multicast DNS (RFC 6762).

mod publisher;
mod zone;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub(crate) use publisher::Publisher;
pub(crate) use zone::Offer;

use crate::dns::Name;

pub(crate) const PORT: u16 = 5353;
pub(crate) const GROUPS: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::new(224, 0, 0, 251)), IpAddr::V6(Ipv6Addr::new(0xFF02, 0, 0, 0, 0, 0, 0, 0xFB))];
/// RFC 6762 17.
pub(crate) const LONGEST_DATAGRAM: usize = 9000;
pub(crate) const SMB: &str = "_smb";

/// These labels, and then `local`. With one that is empty or too long it is the root, which nobody has.
pub(crate) fn local(labels: &[&str]) -> Name {
    Name::new(labels.iter().chain(&["local"])).unwrap_or_default()
}
