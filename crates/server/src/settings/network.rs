//! The addresses that a device comes from.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Net};

/// One address, such as `192.168.1.40`, or a range, such as `192.168.7.0/24`. An IPv4-mapped IPv6
/// address counts as IPv4.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Network(IpNet);

impl Network {
    /// How many leading bits match `address`, if it is inside. More is more specific.
    pub(crate) fn matches(self, address: IpAddr) -> Option<u8> {
        self.0.contains(&address.to_canonical()).then(|| self.0.prefix_len())
    }

    pub(crate) fn range(self) -> IpNet {
        self.0
    }

    pub(crate) fn is_everywhere(self) -> bool {
        self.0.prefix_len() == 0
    }
}

impl From<IpAddr> for Network {
    fn from(address: IpAddr) -> Self {
        Self(address.to_canonical().into())
    }
}

impl FromStr for Network {
    type Err = InvalidNetwork;

    fn from_str(text: &str) -> Result<Self, InvalidNetwork> {
        const MAPPING_BITS: u8 = 96;
        if let Ok(address) = text.parse::<IpAddr>() {
            return Ok(address.into());
        }
        let network: IpNet = text.parse().map_err(|_| InvalidNetwork(None))?;
        if network != network.trunc() {
            return Err(InvalidNetwork(Some(network)));
        }
        let mapped = match (network, network.addr().to_canonical()) {
            (IpNet::V6(_), IpAddr::V4(address)) => {
                Ipv4Net::new(address, network.prefix_len().saturating_sub(MAPPING_BITS)).ok()
            }
            _ => None,
        };
        Ok(Self(mapped.map_or(network, IpNet::V4)))
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.prefix_len() == self.0.max_prefix_len() { self.0.addr().fmt(f) } else { self.0.fmt(f) }
    }
}

/// Text that is no [`Network`], or that could mean two.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct InvalidNetwork(Option<IpNet>);

impl fmt::Display for InvalidNetwork {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(net) => {
                write!(f, "write \"{}\" for one device, or \"{}\" for the range", net.addr(), net.trunc())
            }
            None => {
                f.write_str("write an address such as \"192.168.1.40\" or a range such as \"10.0.7.0/24\"")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mapped_addresses_count_as_ipv4() {
        for (text, canonical) in [("::ffff:10.0.0.1", "10.0.0.1"), ("::ffff:10.0.0.0/120", "10.0.0.0/24")] {
            let network: Network = text.parse().unwrap();
            assert_eq!(network.to_string(), canonical);
            assert!(network.matches("10.0.0.1".parse().unwrap()).is_some());
            assert!(network.matches("::ffff:10.0.0.1".parse().unwrap()).is_some());
        }
        assert_eq!("::/0".parse::<Network>().unwrap().matches("::ffff:10.0.0.1".parse().unwrap()), None);
    }

    #[test]
    fn a_range_with_host_bits_is_not_guessed_at() {
        let message = "10.0.0.7/24".parse::<Network>().unwrap_err().to_string();
        assert_eq!(message, r#"write "10.0.0.7" for one device, or "10.0.0.0/24" for the range"#);
    }
}
