//! Telling a client where it can open further channels, [MS-SMB2] 3.3.5.15.11.

use std::net::{IpAddr, SocketAddr};

use semba_nt::info::Info;
use semba_nt::{NtStatus, ensure};
use semba_wire::smb2::{
    FileId, InterfaceCapabilities, IoctlRequest, IoctlResponse, NetworkInterface, NetworkInterfaces,
};

use super::{Context, Stop};

/// For an interface that does not tell, as a virtual or a wireless one.
const USUAL_MEGABITS: u64 = 1000;

/// The addresses that the server listens on.
#[derive(Debug)]
pub(crate) struct Listening(Vec<IpAddr>);

impl Listening {
    pub(crate) fn on(addresses: &[SocketAddr]) -> Self {
        Self(addresses.iter().map(SocketAddr::ip).collect())
    }

    fn covers(&self, address: IpAddr) -> bool {
        self.0.iter().any(|own| *own == address || own.is_unspecified() && own.is_ipv4() == address.is_ipv4())
    }

    /// A link-local address would need a scope, which the message has no place for.
    fn interfaces_for(&self, peer: IpAddr) -> NetworkInterfaces {
        let usable = if_addrs::get_if_addrs().into_iter().flatten().filter(|interface| {
            self.covers(interface.ip())
                && !interface.is_link_local()
                && interface.is_loopback() == peer.to_canonical().is_loopback()
        });
        let described = usable.filter_map(|interface| {
            let speed = std::fs::read_to_string(format!("/sys/class/net/{}/speed", interface.name));
            let megabits = speed.ok().and_then(|text| text.trim().parse().ok()).unwrap_or(USUAL_MEGABITS);
            Some(NetworkInterface {
                index: interface.index?,
                // Each connection is served by one core at a time, whatever the card can do.
                capabilities: InterfaceCapabilities::RSS,
                bits_per_second: megabits.saturating_mul(1_000_000),
                address: interface.ip(),
            })
        });
        NetworkInterfaces(described.collect())
    }
}

pub(super) fn query(cx: &mut Context<'_>, request: &IoctlRequest<'_>) -> Result<(), Stop> {
    cx.tree()?;
    ensure(request.file_id == FileId::NONE, NtStatus::INVALID_PARAMETER)?;
    // A guest cannot bind a channel, and so has no need to know.
    ensure(cx.negotiated()?.has_channels() && cx.session()?.keys().is_some(), NtStatus::NOT_SUPPORTED)?;
    cx.turn.may_block()?;
    let link = &cx.connection.link;
    let output = link.shared.listening.interfaces_for(link.address.ip()).to_bytes()?;
    ensure(output.len() <= request.max_output as usize, NtStatus::BUFFER_TOO_SMALL)?;
    cx.reply(&IoctlResponse { code: request.code, file_id: FileId::NONE, output: &output })
}
