//! Tells which sightings are of one server.

use super::Sighting;

const DIRECT_PORT: u16 = 445;
/// NetBIOS cuts a host's name to this.
const NETBIOS_LENGTH: usize = 15;
const MOST_NAMES: usize = 8;

/// Sorted by name. Where two sightings disagree, the earlier one is believed.
pub fn merge(sightings: Vec<Sighting>) -> Vec<Sighting> {
    let by_name = fold(sightings, |one, other| one.has_a_name_of(other) && one.may_be_at(other));
    // A Mac, for one, has another name in each protocol.
    let mut servers = fold(by_name, |one, other| {
        one.addresses.iter().any(|address| other.addresses.contains(address))
            && one.port.unwrap_or(DIRECT_PORT) == other.port.unwrap_or(DIRECT_PORT)
            && !one.protocols.iter().any(|protocol| other.protocols.contains(protocol))
    });
    for server in &mut servers {
        server.addresses.sort_unstable();
        server.protocols.sort_unstable();
        server.protocols.dedup();
    }
    servers.sort_by_cached_key(|server| server.name.to_uppercase());
    servers
}

fn fold(sightings: Vec<Sighting>, is_same: impl Fn(&Sighting, &Sighting) -> bool) -> Vec<Sighting> {
    let mut servers = Vec::<Sighting>::new();
    for sighting in sightings {
        match servers.iter_mut().find(|server| is_same(server, &sighting)) {
            Some(server) => server.absorb(sighting),
            None => servers.push(sighting),
        }
    }
    servers
}

impl Sighting {
    fn has_a_name_of(&self, other: &Self) -> bool {
        let is_cut = |short: &str, long: &str| {
            short.len() == NETBIOS_LENGTH
                && long.get(..NETBIOS_LENGTH).is_some_and(|it| it.eq_ignore_ascii_case(short))
        };
        is_same_name(&self.name, &other.name)
            || is_cut(&self.name, &other.name)
            || is_cut(&other.name, &self.name)
    }

    fn may_be_at(&self, other: &Self) -> bool {
        self.port.zip(other.port).is_none_or(|(one, other)| one == other)
    }

    fn absorb(&mut self, other: Self) {
        for name in [other.name].into_iter().chain(other.other_names) {
            let is_known =
                [&self.name].into_iter().chain(&self.other_names).any(|known| is_same_name(known, &name));
            if !is_known && self.other_names.len() < MOST_NAMES {
                self.other_names.push(name);
            }
        }
        other.addresses.into_iter().for_each(|address| self.add_address(address));
        self.workgroup = self.workgroup.take().or(other.workgroup);
        self.comment = self.comment.take().or(other.comment);
        self.port = self.port.or(other.port);
        self.is_master_browser |= other.is_master_browser;
        self.protocols.extend(other.protocols);
    }
}

fn is_same_name(one: &str, other: &str) -> bool {
    one.chars().flat_map(char::to_uppercase).eq(other.chars().flat_map(char::to_uppercase))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::seek::Protocol::{Mdns, Netbios, WsDiscovery};

    #[test]
    fn one_name_or_one_place_is_one_server() {
        let sightings = [
            ("NAS", 1, None, Netbios),
            ("nas", 2, Some(445), Mdns),
            ("second", 1, Some(4450), Mdns),
            ("MACBOOK-12", 3, None, Netbios),
            ("Ann's MacBook", 3, Some(445), Mdns),
            ("A-VERY-LONG-NAM", 4, None, Netbios),
            ("a-very-long-name", 5, None, WsDiscovery),
        ];
        let sightings = sightings.map(|(name, last, port, protocol)| Sighting {
            name: name.into(),
            addresses: vec![([10, 0, 0, last], 0).into()],
            port,
            protocols: vec![protocol],
            ..Sighting::default()
        });
        let describe = |it: &Sighting| {
            format!("{} {:?} {} {:?}", it.name, it.other_names, it.addresses.len(), it.protocols)
        };
        assert_eq!(
            merge(sightings.into()).iter().map(describe).collect::<Vec<_>>(),
            [
                r#"A-VERY-LONG-NAM ["a-very-long-name"] 2 [Netbios, WsDiscovery]"#,
                r#"MACBOOK-12 ["Ann's MacBook"] 1 [Netbios, Mdns]"#,
                "NAS [] 2 [Netbios, Mdns]",
                "second [] 1 [Mdns]",
            ]
        );
    }
}
