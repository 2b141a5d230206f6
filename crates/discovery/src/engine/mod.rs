//! All the server's protocols on all its links, without I/O. It decides whose datagrams are read at all, and
//! which state machine gets them.
//!
//! The driver calls [`configure`](Engine::configure) whenever the settings or the interfaces change, and
//! [`hear`](Engine::hear) for each datagram. After either, and at the alarm, it calls [`poll`](Engine::poll).

mod station;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Instant;

use ipnet::IpNet;
use semba_nt::CodePage;
use station::{Identity, Station};

use crate::context::{Context, Local, Origin, Outgoing, Port};
use crate::link::{Link, is_link_local};
use crate::mdns::{Offer, Publisher};
use crate::netbios::{Mail, Owner, Packet, Wins, flag};
use crate::wsd::Target;
use crate::{BrowseList, NetbiosName, Profile, Suffix};

const DIRECT_PORT: u16 = 445;
const SESSION_PORT: u16 = 139;
const MOST_ECHOES: usize = 256;

/// How a datagram came in.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Arrival {
    pub(crate) port: Port,
    pub(crate) link: u32,
    pub(crate) from: SocketAddr,
    pub(crate) to: IpAddr,
}

#[derive(Debug)]
pub(crate) struct Engine {
    cx: Context,
    profile: Profile,
    /// With only the addresses that the server listens on.
    links: Vec<Link>,
    /// All that the machine has.
    own_addresses: Vec<IpAddr>,
    stations: Vec<Station>,
    wins: Option<Wins>,
    publishers: Vec<Publisher>,
    target: Option<Target>,
    /// For WS-Discovery, which wants a number that grows from one start to the next.
    instance: u64,
    /// The hashes of our latest multicasts. They come back, and must not be taken for another program's.
    echoes: VecDeque<u64>,
    hasher: RandomState,
}

impl Engine {
    pub(crate) fn new(now: Instant, seed: u64, unix_time: u64) -> Self {
        Self {
            cx: Context::new(now, seed),
            profile: Profile::default(),
            links: Vec::new(),
            own_addresses: Vec::new(),
            stations: Vec::new(),
            wins: None,
            publishers: Vec::new(),
            target: None,
            instance: unix_time,
            echoes: VecDeque::new(),
            hasher: RandomState::new(),
        }
    }

    pub(crate) fn links(&self) -> &[Link] {
        &self.links
    }

    /// Says goodbye for what ends, and leaves alone what stays. The default profile ends everything.
    pub(crate) fn configure(
        &mut self,
        now: Instant,
        profile: Profile,
        listeners: &[SocketAddr],
        links: &[Link],
    ) {
        self.cx.now = now;
        self.own_addresses = links.iter().flat_map(|link| &link.addresses).map(IpNet::addr).collect();
        self.links = links.to_vec();
        self.links.retain_mut(|link| {
            link.addresses.retain(|address| ports_at(listeners, address.addr()).next().is_some());
            !link.addresses.is_empty()
        });
        self.profile = profile;
        self.configure_netbios();
        self.configure_mdns(listeners);
        self.configure_wsd();
    }

    fn configure_netbios(&mut self) {
        let (cx, profile) = (&mut self.cx, &self.profile);
        let mut wanted = Vec::<Identity>::new();
        if let Some((netbios, names)) = profile.netbios.as_ref().zip(netbios_names(profile)) {
            // Two stations on one subnet would fight over the name. The one that is there stays.
            let mut subnets: Vec<_> = self.links.iter().flat_map(Link::subnets).collect();
            subnets.sort_by_key(|subnet| !self.stations.iter().any(|station| station.node.subnet == *subnet));
            for subnet in subnets {
                if !wanted.iter().any(|other| other.subnet.address.trunc() == subnet.address.trunc()) {
                    wanted.push(Identity::new(subnet, names, netbios));
                }
            }
        }
        self.stations
            .extract_if(.., |station| !wanted.contains(&station.identity))
            .for_each(|it| it.stop(cx));
        for identity in wanted {
            if !self.stations.iter().any(|station| station.identity == identity) {
                self.stations.push(Station::new(cx, identity));
            }
        }
        let netbios = profile.netbios.clone().unwrap_or_default();
        for Station { node, browser, .. } in &mut self.stations {
            let rank = if node.subnet.broadcast.is_some() { netbios.browser_rank } else { 0 };
            browser.configure(cx, node, profile, rank);
        }
        self.wins = netbios.is_wins_server.then(|| self.wins.take().unwrap_or_default());
    }

    fn configure_mdns(&mut self, listeners: &[SocketAddr]) {
        let mut old = std::mem::take(&mut self.publishers);
        for link in self.links.iter().filter(|_| self.profile.mdns) {
            let addresses = link.addresses.iter().map(IpNet::addr);
            let ports = addresses.clone().flat_map(|address| ports_at(listeners, address));
            let port =
                ports.min_by_key(|port| (*port != DIRECT_PORT, *port == SESSION_PORT)).unwrap_or(DIRECT_PORT);
            let offer = Offer {
                name: self.profile.name.clone(),
                port,
                addresses: addresses
                    .filter(|it| ports_at(listeners, *it).any(|other| other == port))
                    .collect(),
                services: self.profile.services.clone(),
            };
            let kept = old.extract_if(.., |publisher| publisher.link.index == link.index).next();
            let mut publisher =
                kept.unwrap_or_else(|| Publisher::new(&mut self.cx, link.clone(), offer.clone()));
            publisher.update(&mut self.cx, link.clone(), offer);
            self.publishers.push(publisher);
        }
        for publisher in old {
            publisher.stop(&mut self.cx);
        }
    }

    fn configure_wsd(&mut self) {
        let profile = &self.profile;
        if let Some(target) =
            self.target.take_if(|target| !profile.ws_discovery || !target.describes(profile))
        {
            target.stop(&mut self.cx);
            self.instance += 1;
        }
        if profile.ws_discovery {
            let target = self.target.get_or_insert_with(|| Target::new(profile, self.instance));
            target.set_links(&mut self.cx, &self.links);
        }
    }

    /// Runs the timers. Gives what is to be sent, and when to poll again.
    pub(crate) fn poll(&mut self, now: Instant) -> (Vec<Outgoing>, Option<Instant>) {
        let cx = &mut self.cx;
        (cx.now, cx.alarm) = (now, None);
        for Station { node, browser, .. } in &mut self.stations {
            node.poll(cx);
            browser.poll(cx, node);
        }
        self.wins.iter_mut().for_each(|wins| wins.poll(cx));
        self.publishers.iter_mut().for_each(|publisher| publisher.poll(cx));
        self.target.iter_mut().for_each(|target| target.poll(cx));
        for outgoing in cx.outbox.iter().filter(|it| it.from.port == Port::Mdns && it.to.ip().is_multicast())
        {
            self.echoes.truncate(MOST_ECHOES - 1);
            self.echoes.push_front(self.hasher.hash_one(&outgoing.bytes[..]));
        }
        (std::mem::take(&mut cx.outbox), cx.alarm)
    }

    pub(crate) fn hear(&mut self, now: Instant, arrival: Arrival, bytes: &[u8]) {
        self.cx.now = now;
        let Some((link, origin)) = self.admit(arrival).filter(|_| bytes.len() <= arrival.port.longest())
        else {
            return;
        };
        let is_own = self.own_addresses.contains(&arrival.from.ip());
        match arrival.port {
            // Nobody else on this machine has these ports, so it is our own broadcast.
            Port::Names | Port::Datagrams if is_own && arrival.from.port() == arrival.port.number() => {}
            Port::Names => self.hear_name_service(link, origin, bytes),
            Port::Datagrams => {
                let station =
                    station_for(&self.stations, link, origin).map(|index| &mut self.stations[index]);
                if let (Some(Station { node, browser, .. }), Ok(mail)) = (station, Mail::decode(bytes))
                    && mail.scope == node.scope
                {
                    browser.hear(&mut self.cx, node, origin, &mail);
                }
            }
            Port::Wsd => self.target.iter_mut().for_each(|target| target.hear(&mut self.cx, origin, bytes)),
            Port::Mdns if is_own && self.echoes.contains(&self.hasher.hash_one(bytes)) => {}
            Port::Mdns => {
                for publisher in self.publishers.iter_mut().filter(|publisher| publisher.link.index == link) {
                    publisher.hear(&mut self.cx, origin, bytes, &self.own_addresses);
                }
            }
        }
    }

    /// Gives the link that a datagram is about, unless it is not for us or its sender gets no answers.
    fn admit(&self, Arrival { port, link, from, to }: Arrival) -> Option<(u32, Origin)> {
        let by_address = self.links.iter().find(|it| it.has(to) && (it.index == link || !is_link_local(to)));
        let (link, address, is_admitted) = if let Some(link) = by_address {
            let is_wins = port == Port::Names
                && self
                    .profile
                    .netbios
                    .iter()
                    .flat_map(|netbios| &netbios.wins)
                    .any(|wins| from.ip() == *wins);
            (link, to, is_wins || self.is_near(from.ip()))
        } else {
            let link = self.links.iter().find(|other| other.index == link)?;
            let is_for_all = port.group(to).map_or_else(|| is_broadcast(link, to), |group| group.ip() == to);
            let is_on_link =
                is_link_local(from.ip()) || link.addresses.iter().any(|own| own.contains(&from.ip()));
            (link, link.address_for(from.ip())?, is_for_all && (is_on_link || self.is_invited(from.ip())))
        };
        let local = Local { port, link: link.index, address };
        (is_admitted && from.port() != 0 && self.is_one_machine(from.ip()))
            .then_some((link.index, Origin { peer: from, local, is_unicast: by_address.is_some() }))
    }

    /// On a subnet of ours, or let in by the settings.
    fn is_near(&self, peer: IpAddr) -> bool {
        is_link_local(peer)
            || self.is_invited(peer)
            || self.links.iter().flat_map(|link| &link.addresses).any(|own| own.contains(&peer))
    }

    fn is_invited(&self, peer: IpAddr) -> bool {
        self.profile.answer.iter().any(|network| network.contains(&peer))
    }

    /// An answer to any other address would reach many.
    fn is_one_machine(&self, peer: IpAddr) -> bool {
        !peer.is_multicast()
            && !peer.is_unspecified()
            && !self.links.iter().any(|link| is_broadcast(link, peer))
    }

    fn hear_name_service(&mut self, link: u32, origin: Origin, bytes: &[u8]) {
        let (Ok(packet), Some(index)) = (Packet::decode(bytes), station_for(&self.stations, link, origin))
        else {
            return;
        };
        if packet.has(flag::RESPONSE) {
            self.stations[index].node.hear_response(&self.cx, origin, &packet);
            return self.wins.iter_mut().for_each(|wins| wins.hear_response(&mut self.cx, origin, &packet));
        }
        // The address on the asker's own subnet comes first.
        let mut owners: Vec<Owner> = (self.stations.iter().map(|station| &station.node))
            .filter_map(|node| node.owner(packet.name).filter(|_| node.scope == packet.scope))
            .collect();
        let node = &self.stations[index].node;
        owners.sort_by_key(|owner| owner.address != node.subnet.address.addr());
        let may_register = packet
            .owners()
            .all(|it| self.is_near(it.address.into()) && self.is_one_machine(it.address.into()));
        match &mut self.wins {
            Some(wins) if Wins::is_meant(origin, &packet) => {
                wins.hear_request(&mut self.cx, origin, &packet, &owners, may_register);
            }
            _ => node.hear_request(&mut self.cx, origin, &packet, owners.get(1..).unwrap_or_default()),
        }
    }

    /// Whether a connection for metadata is one to serve.
    pub(crate) fn serves(&self, local: IpAddr, peer: IpAddr) -> bool {
        self.target.is_some() && self.links.iter().any(|link| link.has(local)) && self.is_near(peer)
    }

    pub(crate) fn metadata(&mut self, path: &str, request: &[u8]) -> Option<Vec<u8>> {
        self.target.as_ref()?.metadata(&mut self.cx, path, request)
    }

    /// A peer learns of its own subnet. One on this machine, or let in by the settings, learns of all.
    pub(crate) fn browse_list(&self, now: Instant, peer: IpAddr) -> BrowseList {
        let mut list = BrowseList::default();
        let sees_all = peer.is_loopback() || self.is_invited(peer);
        for station in self.stations.iter().filter(|station| sees_all || station.node.subnet.contains(peer)) {
            station.browser.add_to(&mut list, now);
        }
        list
    }
}

/// The server's name and its workgroup's, unless one has a letter that NetBIOS lacks.
pub(crate) fn netbios_names(profile: &Profile) -> Option<[NetbiosName; 2]> {
    let name = |text| NetbiosName::new(text, Suffix::WORKSTATION, CodePage::default());
    Some([name(&profile.name)?, name(&profile.workgroup)?])
}

fn ports_at(listeners: &[SocketAddr], address: IpAddr) -> impl Iterator<Item = u16> {
    let covers =
        move |ip: IpAddr| ip == address || (ip.is_unspecified() && ip.is_ipv6() == address.is_ipv6());
    listeners.iter().filter(move |listener| covers(listener.ip())).map(SocketAddr::port)
}

fn is_broadcast(link: &Link, address: IpAddr) -> bool {
    address == Ipv4Addr::BROADCAST
        || link.subnets().any(|subnet| subnet.broadcast.is_some_and(|it| address == it))
}

/// The index of the station whose subnet a datagram came to, if that is on `link` or the datagram is unicast.
fn station_for(stations: &[Station], link: u32, origin: Origin) -> Option<usize> {
    stations.iter().map(|station| station.node.subnet).position(|subnet| {
        subnet.contains(origin.local.address) && (origin.is_unicast || subnet.link == link)
    })
}
