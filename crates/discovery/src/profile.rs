//! What a server wants the network to know.

use std::net::Ipv4Addr;

use ipnet::IpNet;

use crate::Scope;

/// The default turns every protocol off.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Profile {
    pub name: String,
    pub workgroup: String,
    /// The workgroup is a domain that the server has joined.
    pub is_in_domain: bool,
    pub comment: String,
    pub has_printers: bool,
    pub netbios: Option<Netbios>,
    pub ws_discovery: bool,
    pub mdns: bool,
    /// For DNS-SD, beside `_smb._tcp`.
    pub services: Vec<Service>,
    /// Who gets answers, beside the server's own subnets.
    pub answer: Vec<IpNet>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Netbios {
    pub scope: Scope,
    /// The WINS servers to register with. Each stands in for the one before.
    pub wins: Vec<Ipv4Addr>,
    pub is_wins_server: bool,
    /// The top byte of the criteria in an election. With zero, the server does not stand.
    pub browser_rank: u8,
}

/// A DNS-SD service that only tells something of the server, and so has no port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Service {
    /// Such as `_device-info`.
    pub kind: &'static str,
    /// The `key=value` items of its TXT record.
    pub text: Vec<String>,
}
