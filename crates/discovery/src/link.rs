//! The machine's interfaces and their addresses.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6, UdpSocket};

use if_addrs::IfAddr;
use ipnet::{IpNet, Ipv4Net};

use crate::context::{Local, Port};

/// An interface that is up and is not loopback.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Link {
    pub(crate) index: u32,
    pub(crate) name: String,
    /// It is no tunnel, so broadcast and multicast reach others.
    pub(crate) is_shared: bool,
    /// Each with the prefix of its subnet.
    pub(crate) addresses: Vec<IpNet>,
}

impl Link {
    pub(crate) fn all() -> io::Result<Vec<Self>> {
        let mut links = Vec::<Self>::new();
        for interface in if_addrs::get_if_addrs()? {
            let prefix = match &interface.addr {
                IfAddr::V4(address) => address.prefixlen,
                IfAddr::V6(address) => address.prefixlen,
            };
            let (Some(index), Ok(address)) = (interface.index, IpNet::new(interface.ip(), prefix)) else {
                continue;
            };
            // An IPv6 address is listed while it is still being checked for duplicates, but cannot be bound.
            let is_tentative = || {
                let bound = UdpSocket::bind(with_zone(address.addr(), 0, index));
                bound.is_err_and(|error| error.kind() == io::ErrorKind::AddrNotAvailable)
            };
            if interface.is_loopback() || !interface.is_oper_up() || is_tentative() {
                continue;
            }
            match links.iter_mut().find(|link| link.index == index) {
                Some(link) => link.addresses.push(address),
                None => links.push(Self {
                    index,
                    is_shared: !interface.is_p2p(),
                    name: interface.name,
                    addresses: vec![address],
                }),
            }
        }
        Ok(links)
    }

    pub(crate) fn has(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|own| own.addr() == address)
    }

    /// The address to send from: one in the subnet of `peer`, else the link-local one, else any of its family.
    pub(crate) fn address_for(&self, peer: IpAddr) -> Option<IpAddr> {
        let family = self.addresses.iter().filter(|own| own.addr().is_ipv6() == peer.is_ipv6());
        family.min_by_key(|own| (!own.contains(&peer), !is_link_local(own.addr()))).map(IpNet::addr)
    }

    /// For each family that the link has, our end and the multicast group of a protocol.
    pub(crate) fn groups(&self, port: Port) -> impl Iterator<Item = (Local, SocketAddr)> {
        let families = [IpAddr::from([0u8; 4]), IpAddr::from([0u8; 16])];
        families.into_iter().filter(|_| self.is_shared).filter_map(move |family| {
            let local = Local { port, link: self.index, address: self.address_for(family)? };
            Some((local, with_zone(port.group(family)?.ip(), port.number(), self.index)))
        })
    }

    pub(crate) fn subnets(&self) -> impl Iterator<Item = Subnet> {
        self.addresses.iter().filter_map(|address| match *address {
            IpNet::V4(address) => Some(Subnet {
                link: self.index,
                address,
                broadcast: (self.is_shared && address.prefix_len() < 31).then(|| address.broadcast()),
            }),
            IpNet::V6(_) => None,
        })
    }
}

/// An IPv4 address of the machine, with its subnet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Subnet {
    pub(crate) link: u32,
    pub(crate) address: Ipv4Net,
    pub(crate) broadcast: Option<Ipv4Addr>,
}

impl Subnet {
    pub(crate) fn local(self, port: Port) -> Local {
        Local { port, link: self.link, address: self.address.addr().into() }
    }

    pub(crate) fn contains(self, address: IpAddr) -> bool {
        IpNet::from(self.address).contains(&address)
    }
}

/// Only of IPv6, where every interface has such an address.
pub(crate) fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

pub(crate) fn with_zone(address: IpAddr, port: u16, link: u32) -> SocketAddr {
    match address {
        IpAddr::V6(v6) if v6.is_multicast() || is_link_local(address) => {
            SocketAddrV6::new(v6, port, 0, link).into()
        }
        _ => SocketAddr::new(address, port),
    }
}
