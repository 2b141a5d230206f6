//! A UDP socket on every address that knows where each datagram came in, and chooses where each goes out.
//!
//! One such socket, bound at the start, also serves the addresses that appear after the process has lost the
//! right to bind.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};
use std::os::fd::AsRawFd;
use std::task::{Context, Poll};

use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};
use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::context::{Outgoing, Port};
use crate::engine::Arrival;
use crate::link::Link;

pub(super) const FAMILIES: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::UNSPECIFIED), IpAddr::V6(Ipv6Addr::UNSPECIFIED)];

/// It is bound as a plain [`Socket`], since there is no runtime yet.
#[derive(Debug)]
pub(super) struct PortSocket<S = UdpSocket> {
    pub(super) port: Port,
    family: IpAddr,
    socket: S,
    /// The interfaces on which it has joined its multicast group, or failed to.
    joined: Vec<u32>,
}

impl PortSocket<Socket> {
    /// The multicast ports are made to be shared. Those of NetBIOS have one owner on a machine.
    pub(super) fn bind(port: Port, family: IpAddr) -> io::Result<Self> {
        let address = SocketAddr::new(family, port.number());
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        socket.set_nonblocking(true)?;
        socket.set_reuse_address(port.group(family).is_some())?;
        // RFC 6762 11. No router passes on the group of multicast DNS, whatever this says.
        let hops = if port == Port::Mdns { 255 } else { 1 };
        if family.is_ipv4() {
            socket.set_broadcast(port.group(family).is_none())?;
            socket.set_multicast_ttl_v4(hops)?;
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        } else {
            socket.set_only_v6(true)?;
            socket.set_multicast_hops_v6(hops)?;
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        }
        if port == Port::Mdns {
            if family.is_ipv4() { socket.set_ttl_v4(hops) } else { socket.set_unicast_hops_v6(hops) }?;
        }
        socket.bind(&address.into())?;
        Ok(Self { port, family, socket, joined: Vec::new() })
    }

    pub(super) fn register(self) -> io::Result<PortSocket> {
        let Self { port, family, socket, joined } = self;
        Ok(PortSocket { port, family, socket: UdpSocket::from_std(socket.into())?, joined })
    }
}

impl PortSocket {
    /// Joins the multicast group on these links, and leaves it on all others.
    pub(super) fn follow(&mut self, links: &[Link]) {
        let Some(group) = self.port.group(self.family) else { return };
        let socket = SockRef::from(&self.socket);
        let wanted: Vec<_> =
            links.iter().filter(|it| it.is_shared && it.address_for(self.family).is_some()).collect();
        for index in self.joined.extract_if(.., |index| !wanted.iter().any(|link| link.index == *index)) {
            _ = match group.ip() {
                IpAddr::V4(group) => {
                    socket.leave_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(index))
                }
                IpAddr::V6(group) => socket.leave_multicast_v6(&group, index),
            };
        }
        for &Link { index, ref name, .. } in wanted {
            if self.joined.contains(&index) {
                continue;
            }
            self.joined.push(index);
            let joined = match group.ip() {
                IpAddr::V4(group) => {
                    socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(index))
                }
                IpAddr::V6(group) => socket.join_multicast_v6(&group, index),
            };
            if let Err(error) = joined {
                tracing::warn!("cannot join {group} on {name}: {error}; see net.ipv4.igmp_max_memberships");
            }
        }
    }

    /// `None` for a datagram that cannot be read, or whose way is not known.
    pub(super) fn poll_receive(
        &self,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<Option<(Arrival, usize)>> {
        let received = |()| self.socket.try_io(Interest::READABLE, || self.receive(buffer));
        self.socket.poll_recv_ready(cx).map(|ready| ready.and_then(received).ok().flatten())
    }

    fn receive(&self, buffer: &mut [u8]) -> io::Result<Option<(Arrival, usize)>> {
        let (mut parts, mut control) = ([IoSliceMut::new(buffer)], nix::cmsg_space!(in6_pktinfo));
        let message = recvmsg::<SockaddrStorage>(
            self.socket.as_raw_fd(),
            &mut parts,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let from = message.address.and_then(|from| {
            let ipv4 = from.as_sockaddr_in().map(|from| SocketAddrV4::from(*from).into());
            ipv4.or_else(|| from.as_sockaddr_in6().map(|from| SocketAddrV6::from(*from).into()))
        });
        let way = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                Some((info.ipi_ifindex.try_into().ok()?, IpAddr::from(info.ipi_addr.s_addr.to_ne_bytes())))
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                Some((info.ipi6_ifindex, info.ipi6_addr.s6_addr.into()))
            }
            _ => None,
        });
        Ok(from
            .zip(way)
            .map(|(from, (link, to))| (Arrival { port: self.port, link, from, to }, message.bytes)))
    }

    pub(super) fn carries(&self, outgoing: &Outgoing) -> bool {
        self.port == outgoing.from.port && self.family.is_ipv6() == outgoing.to.is_ipv6()
    }

    /// It never waits: a datagram for which there is no room is lost, as it might be further on.
    pub(super) fn send(&self, Outgoing { from, to, bytes }: &Outgoing) -> io::Result<()> {
        let send = |control: ControlMessage<'_>| {
            let to = SockaddrStorage::from(*to);
            sendmsg(self.socket.as_raw_fd(), &[IoSlice::new(bytes)], &[control], MsgFlags::empty(), Some(&to))
        };
        match from.address {
            IpAddr::V4(address) => send(ControlMessage::Ipv4PacketInfo(&in_pktinfo {
                ipi_ifindex: from.link.cast_signed(),
                ipi_spec_dst: in_addr { s_addr: u32::from_ne_bytes(address.octets()) },
                ipi_addr: in_addr { s_addr: 0 },
            })),
            IpAddr::V6(address) => send(ControlMessage::Ipv6PacketInfo(&in6_pktinfo {
                ipi6_ifindex: from.link,
                ipi6_addr: in6_addr { s6_addr: address.octets() },
            })),
        }?;
        Ok(())
    }
}
