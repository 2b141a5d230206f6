//! Keeping one name registered with a WINS server, RFC 1002 5.1.2.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use super::{NAME_PORT, Opcode, Outcome, Owner, Packet, RETRY_AFTER, TRIES, UNICAST_WAIT, flag};
use crate::context::{Context, Local, Port};
use crate::{NetbiosName, Scope};

const WANTED_TTL: u32 = 3 * 24 * 60 * 60;
/// A server that has lost its table learns the name again within this time.
const LONGEST_REFRESH: Duration = Duration::from_mins(40);
const SHORTEST_REFRESH: Duration = Duration::from_mins(1);
const LONGEST_WAIT: Duration = Duration::from_mins(2);

#[derive(Debug)]
pub(super) struct Lease {
    name: NetbiosName,
    owner: Owner,
    scope: Scope,
    servers: Vec<Ipv4Addr>,
    /// The index of the server in use.
    current: usize,
    is_granted: bool,
    /// Of the request under way, and how often that was sent.
    id: u16,
    sent: u8,
    timer: Instant,
    has_warned: bool,
}

impl Lease {
    /// `None` without a server.
    pub(super) fn new(
        now: Instant,
        name: NetbiosName,
        owner: Owner,
        scope: &Scope,
        servers: &[Ipv4Addr],
    ) -> Option<Self> {
        (!servers.is_empty()).then(|| Self {
            name,
            owner,
            scope: scope.clone(),
            servers: servers.to_vec(),
            current: 0,
            is_granted: false,
            id: 0,
            sent: 0,
            timer: now,
            has_warned: false,
        })
    }

    fn server(&self) -> Ipv4Addr {
        self.servers[self.current]
    }

    pub(super) fn poll(&mut self, cx: &mut Context) {
        if !cx.is_due(self.timer) {
            return;
        }
        if self.sent == TRIES {
            return self.give_up(cx, "does not answer");
        }
        if self.sent == 0 {
            self.id = cx.random.u16(..);
        }
        let (opcode, flags) = match (self.is_granted, self.owner.is_group()) {
            (true, _) => (Opcode::REFRESH, 0),
            (false, true) => (Opcode::REGISTER, flag::RECURSION_DESIRED),
            (false, false) => (Opcode::REGISTER_MULTIHOMED, flag::RECURSION_DESIRED),
        };
        self.send(cx, opcode, flags, WANTED_TTL);
        (self.sent, self.timer) = (self.sent + 1, cx.now + UNICAST_WAIT);
    }

    pub(super) fn hear(&mut self, cx: &Context, from: IpAddr, response: &Packet) {
        if self.sent == 0 || response.id != self.id || from != self.server() {
            return;
        }
        let ttl = Duration::from_secs(response.ttl.into());
        match (response.opcode, response.outcome) {
            (Opcode::WAIT, _) => self.timer = cx.now + ttl.clamp(UNICAST_WAIT, LONGEST_WAIT),
            (_, Outcome::SUCCESS) => {
                if !self.is_granted && self.is_worth_a_line() {
                    tracing::info!("registered {} with the WINS server {from}", self.name);
                }
                // A time to live of zero has no end.
                let half = if ttl.is_zero() { LONGEST_REFRESH } else { ttl / 2 };
                (self.is_granted, self.has_warned, self.sent) = (true, false, 0);
                self.timer = cx.now + half.clamp(SHORTEST_REFRESH, LONGEST_REFRESH);
            }
            (_, Outcome::TAKEN) => {
                self.warn("says that another machine has the name; choose another `name`");
                (self.is_granted, self.sent, self.timer) = (false, 0, cx.now + RETRY_AFTER);
            }
            _ => self.give_up(cx, "refuses it"),
        }
    }

    pub(super) fn release(mut self, cx: &mut Context) {
        if self.is_granted || self.sent > 0 {
            self.id = cx.random.u16(..);
            self.send(cx, Opcode::RELEASE, 0, 0);
        }
    }

    /// Turns to the next server, and rests after the last.
    fn give_up(&mut self, cx: &Context, why: &str) {
        self.warn(why);
        (self.current, self.is_granted, self.sent) = ((self.current + 1) % self.servers.len(), false, 0);
        self.timer = if self.current == 0 { cx.now + RETRY_AFTER } else { cx.now };
    }

    fn warn(&mut self, why: &str) {
        if !std::mem::replace(&mut self.has_warned, true) && self.is_worth_a_line() {
            tracing::warn!("cannot register {}: the WINS server {} {why}", self.name, self.server());
        }
    }

    /// The other names fare as this one does.
    fn is_worth_a_line(&self) -> bool {
        self.name.suffix == crate::Suffix::FILE_SERVER
    }

    fn send(&self, cx: &mut Context, opcode: Opcode, flags: u16, ttl: u32) {
        let packet =
            Packet::request(self.id, opcode, flags, self.name, &self.scope).with_owners(ttl, [self.owner]);
        let from = Local { port: Port::Names, link: 0, address: self.owner.address.into() };
        cx.send(from, (self.server(), NAME_PORT), packet.encode());
    }
}
