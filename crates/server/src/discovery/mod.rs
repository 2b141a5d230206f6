//! Tells the responder of `semba-discovery` what to say.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use semba_discovery::{Netbios, Profile, Scope, Service};
use socket2::SockRef;

use crate::settings::Content;
use crate::{Settings, Share};

/// In an election: that of Windows Server, and above Samba's default.
const EAGER: u8 = 32;
/// Below every version of Windows.
const LAST_RESORT: u8 = 1;
/// Finder chooses an icon by it.
const MODEL: &str = "model=RackMac";
/// Their names then fit one datagram with the other records.
const MOST_BACKUP_SHARES: usize = 16;

pub(crate) fn profile(settings: &Settings) -> Profile {
    let Some(discovery) = &settings.discovery else { return Profile::default() };
    let serves_lists = settings.legacy && settings.shares.iter().any(Share::admits_guests);
    let listed = || settings.shares.iter().filter(|share| !share.hidden);
    let device_info = Service { kind: "_device-info", text: vec![MODEL.to_owned()] };
    Profile {
        name: settings.name.clone(),
        workgroup: settings.workgroup.clone(),
        is_in_domain: settings.domain.is_some(),
        comment: settings.comment.clone(),
        has_printers: listed().any(|share| matches!(share.content, Content::Printer(_))),
        netbios: discovery.netbios.then(|| Netbios {
            scope: Scope::new(&discovery.scope).unwrap_or_default(),
            wins: discovery.wins.clone(),
            is_wins_server: discovery.wins_server,
            browser_rank: discovery.browser_rank.unwrap_or(if serves_lists { EAGER } else { LAST_RESORT }),
        }),
        ws_discovery: discovery.ws_discovery,
        mdns: discovery.mdns,
        services: [device_info].into_iter().chain(backup_disks(listed())).collect(),
        answer: discovery.answer.iter().map(|network| network.range()).collect(),
    }
}

/// The record by which Time Machine finds its shares. A volume's flags say SMB (0x02) and backups (0x80).
fn backup_disks<'a>(shares: impl Iterator<Item = &'a Share>) -> Option<Service> {
    let disks = shares.filter(|share| share.time_machine).take(MOST_BACKUP_SHARES).enumerate();
    let disks = disks.map(|(number, share)| format!("dk{number}=adVN={},adVF=0x82", share.name.as_str()));
    let text: Vec<_> = ["sys=waMa=0,adVF=0x100".to_owned()].into_iter().chain(disks).collect();
    (text.len() > 1).then_some(Service { kind: "_adisk", text })
}

/// Where the server can be reached. A listener on `[::]` may stand for IPv4 as well.
pub(crate) fn addresses(listeners: &[TcpListener]) -> Vec<SocketAddr> {
    let mut addresses = Vec::new();
    for (listener, address) in listeners.iter().filter_map(|it| Some((it, it.local_addr().ok()?))) {
        addresses.push(address);
        if address.ip().is_unspecified()
            && address.is_ipv6()
            && SockRef::from(listener).only_v6().is_ok_and(|only| !only)
        {
            addresses.push((Ipv4Addr::UNSPECIFIED, address.port()).into());
        }
    }
    addresses
}
