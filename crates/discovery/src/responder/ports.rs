//! The ports of the three protocols. One that cannot be had costs only its protocol.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};

use socket2::{Domain, Socket, Type};

use super::socket::{FAMILIES, PortSocket};
use crate::Profile;
use crate::context::Port;
use crate::engine::netbios_names;
use crate::wsd::HTTP_PORT;

const BACKLOG: i32 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Protocol {
    Netbios,
    WsDiscovery,
    Mdns,
}

/// The sockets of one protocol.
#[derive(Debug, Default)]
pub(super) struct Bound {
    pub(super) datagrams: Vec<PortSocket<Socket>>,
    pub(super) listeners: Vec<std::net::TcpListener>,
}

impl Protocol {
    pub(super) const ALL: [Self; 3] = [Self::Netbios, Self::WsDiscovery, Self::Mdns];

    pub(super) fn of(port: Port) -> Self {
        match port {
            Port::Names | Port::Datagrams => Self::Netbios,
            Port::Wsd => Self::WsDiscovery,
            Port::Mdns => Self::Mdns,
        }
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Netbios => "NetBIOS",
            Self::WsDiscovery => "WS-Discovery",
            Self::Mdns => "mDNS",
        }
    }

    pub(super) fn is_in(self, profile: &Profile) -> bool {
        match self {
            Self::Netbios => profile.netbios.is_some(),
            Self::WsDiscovery => profile.ws_discovery,
            Self::Mdns => profile.mdns,
        }
    }

    pub(super) fn remove_from(self, profile: &mut Profile) {
        match self {
            Self::Netbios => profile.netbios = None,
            Self::WsDiscovery => profile.ws_discovery = false,
            Self::Mdns => profile.mdns = false,
        }
    }

    /// Why the protocol cannot carry the profile, even with its ports.
    pub(super) fn obstacle(self, profile: &Profile) -> Option<String> {
        (self == Self::Netbios && netbios_names(profile).is_none())
            .then(|| "the name or the workgroup has a letter that code page 850 lacks".to_owned())
    }

    /// Binds in the families that the server listens in. The error says which port failed, and what to do.
    pub(super) fn bind(self, listeners: &[SocketAddr], is_late: bool) -> Result<Bound, String> {
        let (ports, rival, key): (&[_], _, _) = match self {
            Self::Netbios => (&[Port::Names, Port::Datagrams], "nmbd", "netbios"),
            Self::WsDiscovery => (&[Port::Wsd], "wsdd", "ws_discovery"),
            Self::Mdns => (&[Port::Mdns], "Avahi", "mdns"),
        };
        let explain = |transport: &str, number: u16, error: io::Error| match error.kind() {
            ErrorKind::AddrInUse => format!(
                "another program, such as {rival}, has {transport} port {number}; stop it and restart, or set \
                 `{key} = false` in [discovery]"
            ),
            ErrorKind::PermissionDenied if is_late => format!("{transport} port {number} needs a restart"),
            ErrorKind::PermissionDenied => format!("{transport} port {number} needs root"),
            _ => format!("cannot bind {transport} port {number}: {error}"),
        };
        let is_used = |family: &IpAddr| {
            listeners.iter().any(|listener| listener.is_ipv6() == family.is_ipv6())
                && (family.is_ipv4() || self != Self::Netbios)
        };
        let mut bound = Bound::default();
        for family in FAMILIES.into_iter().filter(is_used) {
            if self == Self::WsDiscovery {
                bound.listeners.push(listen(family).map_err(|error| explain("TCP", HTTP_PORT, error))?);
            }
            for &port in ports {
                let socket =
                    PortSocket::bind(port, family).map_err(|error| explain("UDP", port.number(), error))?;
                bound.datagrams.push(socket);
            }
        }
        Ok(bound)
    }
}

fn listen(family: IpAddr) -> io::Result<std::net::TcpListener> {
    let address = SocketAddr::new(family, HTTP_PORT);
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if family.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}
