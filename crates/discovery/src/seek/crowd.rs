//! Those whom a question goes to, and the sockets on which their answers come.

use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::task::Poll;

use socket2::{Domain, Socket, Type};
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;
use tokio::time::{Instant, timeout_at};

use crate::context::Port;
use crate::link::{Link, with_zone};

/// Its sockets have ports of their own, so it needs no privilege and works beside a server.
#[derive(Debug)]
pub(super) struct Crowd {
    port: Port,
    /// Each with the addresses that it sends to.
    sockets: Vec<(UdpSocket, Vec<SocketAddr>)>,
}

impl Crowd {
    /// Every NetBIOS node on the subnets of these links.
    pub(super) fn broadcast(links: &[Link]) -> Self {
        let subnets = links.iter().flat_map(Link::subnets);
        let mut targets: Vec<_> =
            subnets.filter_map(|subnet| Some((subnet.broadcast?, Port::Names.number()).into())).collect();
        targets.sort_unstable();
        targets.dedup();
        let socket = open((Ipv4Addr::UNSPECIFIED, 0).into(), |socket| socket.set_broadcast(true));
        let sockets = socket.ok().filter(|_| !targets.is_empty()).map(|socket| (socket, targets));
        Self { port: Port::Names, sockets: sockets.into_iter().collect() }
    }

    /// The multicast group of a protocol on these links. One that cannot be used is left out.
    pub(super) fn multicast(links: &[Link], port: Port) -> Self {
        let sockets = links.iter().flat_map(|link| link.groups(port)).filter_map(|(local, group)| {
            let choose = |socket: &Socket| match local.address {
                IpAddr::V4(address) => socket.set_multicast_if_v4(&address),
                IpAddr::V6(_) => socket.set_multicast_if_v6(local.link),
            };
            Some((open(with_zone(local.address, 0, local.link), choose).ok()?, vec![group]))
        });
        Self { port, sockets: sockets.collect() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.sockets.is_empty()
    }

    pub(super) async fn ask_all(&self, bytes: &[u8]) {
        for (socket, targets) in &self.sockets {
            for target in targets {
                _ = socket.send_to(bytes, target).await;
            }
        }
    }

    /// For a crowd with one socket.
    pub(super) async fn ask_one(&self, target: SocketAddr, bytes: &[u8]) {
        if let Some((socket, _)) = self.sockets.first() {
            _ = socket.send_to(bytes, target).await;
        }
    }

    /// The next answer, or `None` once the time is up, however many more there are.
    pub(super) async fn hear(&self, until: Instant) -> Option<(Vec<u8>, SocketAddr)> {
        let mut bytes = vec![0; self.port.longest() + 1];
        while Instant::now() < until {
            let mut buffer = ReadBuf::new(&mut bytes);
            let next = poll_fn(|cx| {
                let mut polls = self.sockets.iter().map(|(socket, _)| socket.poll_recv_from(cx, &mut buffer));
                polls.find(Poll::is_ready).unwrap_or(Poll::Pending)
            });
            if let Ok(from) = timeout_at(until, next).await.ok()?
                && buffer.remaining() > 0
            {
                return Some((buffer.filled().to_vec(), from));
            }
        }
        None
    }
}

fn open(local: SocketAddr, prepare: impl FnOnce(&Socket) -> io::Result<()>) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(local), Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    socket.bind(&local.into())?;
    prepare(&socket)?;
    UdpSocket::from_std(socket.into())
}
