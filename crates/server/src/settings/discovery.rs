//! How the server makes itself known.

use std::net::Ipv4Addr;

use semba_discovery::Scope;

use super::{Network, Settings, SettingsError};

/// How the server makes itself known on the interfaces that it listens on. By default it uses NetBIOS,
/// WS-Discovery and multicast DNS, and answers only its own subnets.
#[derive(Clone, Debug)]
#[must_use]
#[expect(clippy::struct_field_names, reason = "WS-Discovery is the name of a protocol")]
pub struct Discovery {
    pub(crate) netbios: bool,
    pub(crate) ws_discovery: bool,
    pub(crate) mdns: bool,
    pub(crate) scope: String,
    pub(crate) wins: Vec<Ipv4Addr>,
    pub(crate) wins_server: bool,
    pub(crate) browser_rank: Option<u8>,
    pub(crate) answer: Vec<Network>,
}

impl Default for Discovery {
    fn default() -> Self {
        Self {
            netbios: true,
            ws_discovery: true,
            mdns: true,
            scope: String::new(),
            wins: Vec::new(),
            wins_server: false,
            browser_rank: None,
            answer: Vec::new(),
        }
    }
}

impl Discovery {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// NetBIOS names and browsing, which old machines use.
    pub fn netbios(self, netbios: bool) -> Self {
        Self { netbios, ..self }
    }

    /// WS-Discovery, which Explorer uses.
    pub fn ws_discovery(self, ws_discovery: bool) -> Self {
        Self { ws_discovery, ..self }
    }

    /// DNS-SD over multicast DNS, which Finder and Linux desktops use.
    pub fn mdns(self, mdns: bool) -> Self {
        Self { mdns, ..self }
    }

    /// The NetBIOS scope id. Only machines with the same one see the server's names.
    pub fn scope(self, scope: impl Into<String>) -> Self {
        Self { scope: scope.into(), ..self }
    }

    /// Registers with this WINS server, if those added before do not answer.
    pub fn wins(mut self, server: Ipv4Addr) -> Self {
        self.wins.push(server);
        self
    }

    /// Makes this server a WINS server for others.
    pub fn wins_server(self, wins_server: bool) -> Self {
        Self { wins_server, ..self }
    }

    /// The weight in elections of a master browser; with 0 the server does not stand. Old machines fetch the
    /// master's list over SMB1 and with no login. So the default is 32 for a [`legacy`](Settings::legacy)
    /// server that has a share for guests, and otherwise 1, which leaves the task to any other.
    pub fn browser_rank(self, rank: u8) -> Self {
        Self { browser_rank: Some(rank), ..self }
    }

    /// Also answers these addresses, beyond the server's own subnets.
    pub fn answer(mut self, network: Network) -> Self {
        self.answer.push(network);
        self
    }
}

impl Settings {
    /// Makes the server known on the network. Without this it sends and answers nothing but SMB.
    pub fn discovery(self, discovery: Discovery) -> Self {
        Self { discovery: Some(discovery), ..self }
    }

    pub(super) fn validate_discovery(&self) -> Result<(), SettingsError> {
        let Some(discovery) = &self.discovery else { return Ok(()) };
        let (has_wins, is_wins) = (!discovery.wins.is_empty(), discovery.wins_server);
        let is_no_machine =
            |it: &Ipv4Addr| it.is_unspecified() || it.is_loopback() || it.is_broadcast() || it.is_multicast();
        let without_netbios = "WINS is a part of NetBIOS; remove this key, or `netbios = false`";
        let faults = [
            (
                Scope::new(&discovery.scope).is_none(),
                "scope",
                "this is no scope id; write it like a DNS name, of at most 220 characters",
            ),
            (
                discovery.wins.iter().any(is_no_machine),
                "wins",
                "`wins` takes the addresses of other machines; to be the server, set `wins_server = true`",
            ),
            (
                has_wins && is_wins,
                "wins",
                "a WINS server does not register with another; remove one of the keys",
            ),
            (has_wins && !discovery.netbios, "wins", without_netbios),
            (is_wins && !discovery.netbios, "wins_server", without_netbios),
        ];
        let fault = faults.into_iter().find(|(holds, ..)| *holds);
        fault.map_or(Ok(()), |(_, key, message)| Err(SettingsError::new(&["discovery", key], message)))
    }
}
