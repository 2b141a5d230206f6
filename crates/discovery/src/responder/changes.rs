//! Learns from the kernel when interfaces and addresses come and go.

use std::io;
use std::os::fd::AsRawFd;

use nix::libc::{RTMGRP_IPV4_IFADDR, RTMGRP_IPV6_IFADDR, RTMGRP_LINK};
use nix::sys::socket::{AddressFamily, NetlinkAddr, SockFlag, SockProtocol, SockType, bind, socket};
use tokio::net::UdpSocket;

/// A netlink socket, which is read like any other for datagrams.
#[derive(Debug)]
pub(super) struct Changes(UdpSocket);

impl Changes {
    pub(super) fn new() -> io::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let socket = socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkRoute)?;
        let groups = (RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV6_IFADDR).cast_unsigned();
        bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups))?;
        UdpSocket::from_std(socket.into()).map(Self)
    }

    /// What has changed is not read from the messages, so it does no harm when some are lost. Safe to cancel.
    pub(super) async fn next(&self) {
        _ = self.0.recv(&mut [0]).await;
    }
}
