//! WS-Discovery (April 2005) and the metadata of the Devices Profile, as Windows uses them to publish a
//! computer: [MS-PBSD].

pub(crate) mod compose;
mod envelope;
pub(crate) mod http;
mod target;

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub(crate) use envelope::Envelope;
use md5::{Digest, Md5};
pub(crate) use target::Target;

pub(crate) const PORT: u16 = 3702;
pub(crate) const HTTP_PORT: u16 = 5357;
pub(crate) const GROUPS: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::new(239, 255, 255, 250)), IpAddr::V6(Ipv6Addr::new(0xFF02, 0, 0, 0, 0, 0, 0, 0xC))];
/// `MAX_UDP_ENVELOPE_SIZE` of the Devices Profile.
pub(crate) const LONGEST_DATAGRAM: usize = 4096;

/// Namespaces.
pub(crate) mod ns {
    pub(crate) const SOAP: &str = "http://www.w3.org/2003/05/soap-envelope";
    pub(crate) const ADDRESSING: &str = "http://schemas.xmlsoap.org/ws/2004/08/addressing";
    pub(crate) const DISCOVERY: &str = "http://schemas.xmlsoap.org/ws/2005/04/discovery";
    pub(crate) const TRANSFER: &str = "http://schemas.xmlsoap.org/ws/2004/09/transfer";
    pub(crate) const EXCHANGE: &str = "http://schemas.xmlsoap.org/ws/2004/09/mex";
    pub(crate) const DEVICES: &str = "http://schemas.xmlsoap.org/ws/2006/02/devprof";
    pub(crate) const PLUG_AND_PLAY: &str = "http://schemas.microsoft.com/windows/pnpx/2005/10";
    pub(crate) const PUBLICATION: &str = "http://schemas.microsoft.com/windows/pub/2005/07";
}

/// RFC 4122 4.3 and 4.4.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Uuid(u128);

impl Uuid {
    pub(crate) fn random(random: &mut fastrand::Rng) -> Self {
        Self::with_version(random.u128(..), 4)
    }

    /// Explorer remembers a computer by it, so it must not change from one start or version to the next.
    fn of_computer(name: &str, workgroup: &str) -> Self {
        let digest = Md5::digest(format!("semba/{workgroup}/{name}").to_uppercase());
        Self::with_version(u128::from_be_bytes(digest.into()), 3)
    }

    fn with_version(bits: u128, version: u128) -> Self {
        Self(bits & !(0xF << 76 | 0b11 << 62) | version << 76 | 0b10 << 62)
    }
}

impl fmt::Display for Uuid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hex = format!("{:032x}", self.0);
        f.write_str(&[&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_computer_keeps_its_id() {
        assert_eq!(Uuid::of_computer("nas", "Home").to_string(), "a0d0f042-440b-3d0e-b929-1636482ca02b");
    }
}
