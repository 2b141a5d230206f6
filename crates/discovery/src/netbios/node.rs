//! The names that this machine has on one subnet: it claims, defends and releases them, and answers for
//! them. RFC 1002 5.1.1, and 5.1.3 where there is a WINS server.
//!
//! A demand to give a name up (RFC 1002 4.2.8 and 4.2.9) is not obeyed, since anyone can send one.

use std::net::Ipv4Addr;
use std::time::Instant;

use super::lease::Lease;
use super::{BROADCAST_WAIT, Mail, NodeName, Opcode, Outcome, Owner, Packet, RETRY_AFTER, TRIES, flag};
use crate::context::{Context, Origin, Port};
use crate::dns::Kind;
use crate::link::Subnet;
use crate::{NetbiosName, Scope, Suffix};

/// How long others may keep an answer, in seconds.
const TTL: u32 = 300;

#[derive(Debug)]
pub(crate) struct Node {
    pub(crate) subnet: Subnet,
    pub(crate) scope: Scope,
    wins: Vec<Ipv4Addr>,
    claims: Vec<Claim>,
}

#[derive(Debug)]
struct Claim {
    name: NetbiosName,
    owner: Owner,
    state: State,
    has_warned: bool,
}

#[derive(Debug)]
enum State {
    Asking { id: u16, sent: u8, timer: Instant },
    Held(Option<Lease>),
    Denied { retry: Instant },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Asking,
    Held,
    Denied,
}

impl Node {
    pub(crate) fn new(subnet: Subnet, scope: Scope, wins: Vec<Ipv4Addr>) -> Self {
        Self { subnet, scope, wins, claims: Vec::new() }
    }

    pub(crate) fn claim(&mut self, cx: &mut Context, name: NetbiosName, is_group: bool) {
        if self.standing(name).is_none() {
            let owner = Owner::new(self.subnet.address.addr(), is_group, !self.wins.is_empty());
            self.claims.push(Claim { name, owner, state: State::ask(cx), has_warned: false });
        }
    }

    pub(crate) fn standing(&self, name: NetbiosName) -> Option<Standing> {
        self.claims.iter().find(|claim| claim.name == name).map(|claim| match claim.state {
            State::Asking { .. } => Standing::Asking,
            State::Held(_) => Standing::Held,
            State::Denied { .. } => Standing::Denied,
        })
    }

    pub(crate) fn owner(&self, name: NetbiosName) -> Option<Owner> {
        let mut held = self.claims.iter().filter(|claim| matches!(claim.state, State::Held(_)));
        held.find(|claim| claim.name.matches(name)).map(|claim| claim.owner)
    }

    pub(crate) fn release(&mut self, cx: &mut Context, which: impl Fn(NetbiosName) -> bool) {
        for claim in self.claims.extract_if(.., |claim| which(claim.name)) {
            let State::Held(lease) = claim.state else { continue };
            if let Some(lease) = lease {
                lease.release(cx);
            }
            let packet =
                Packet::request(cx.random.u16(..), Opcode::RELEASE, flag::BROADCAST, claim.name, &self.scope);
            broadcast(cx, self.subnet, Port::Names, packet.with_owners(0, [claim.owner]).encode());
        }
    }

    pub(crate) fn poll(&mut self, cx: &mut Context) {
        for claim in &mut self.claims {
            match &mut claim.state {
                State::Asking { id, sent, timer } if cx.is_due(*timer) => {
                    // When nobody has objected, the last packet asks for no answer: RFC 1002 5.1.1.1.
                    let is_last = *sent == TRIES;
                    let flags = flag::BROADCAST | if is_last { 0 } else { flag::RECURSION_DESIRED };
                    let packet = Packet::request(*id, Opcode::REGISTER, flags, claim.name, &self.scope);
                    broadcast(cx, self.subnet, Port::Names, packet.with_owners(0, [claim.owner]).encode());
                    (*sent, *timer) = (*sent + 1, cx.now + BROADCAST_WAIT);
                    if is_last {
                        let servers = if is_for_one_subnet(claim.name) { &[][..] } else { &self.wins };
                        claim.state =
                            State::Held(Lease::new(cx.now, claim.name, claim.owner, &self.scope, servers));
                    }
                }
                State::Held(Some(lease)) => lease.poll(cx),
                State::Denied { retry } if cx.is_due(*retry) => claim.state = State::ask(cx),
                _ => {}
            }
        }
    }

    pub(crate) fn hear_response(&mut self, cx: &Context, origin: Origin, response: &Packet) {
        let is_denial = response.opcode == Opcode::REGISTER && response.outcome != Outcome::SUCCESS;
        for claim in &mut self.claims {
            match &mut claim.state {
                State::Asking { id, .. }
                    if is_denial && *id == response.id && claim.name == response.name =>
                {
                    claim.state = State::Denied { retry: cx.now + RETRY_AFTER };
                    let is_worth_a_line = claim.name.suffix == Suffix::FILE_SERVER || claim.owner.is_group();
                    if !std::mem::replace(&mut claim.has_warned, true) && is_worth_a_line {
                        let (name, rival) = (claim.name, origin.peer.ip());
                        tracing::warn!("{rival} has the NetBIOS name {name}; give one of the two another");
                    }
                }
                State::Held(Some(lease)) => lease.hear(cx, origin.peer.ip(), response),
                _ => {}
            }
        }
    }

    /// `elsewhere` has the owners of the name on the machine's other subnets.
    pub(crate) fn hear_request(
        &self,
        cx: &mut Context,
        origin: Origin,
        request: &Packet,
        elsewhere: &[Owner],
    ) {
        if let Some(reply) = self.reply(origin, request, elsewhere) {
            cx.answer(origin, reply.encode());
        }
    }

    fn reply(&self, origin: Origin, request: &Packet, elsewhere: &[Owner]) -> Option<Packet> {
        if request.scope != self.scope {
            return None;
        }
        let uses_wins = !self.wins.is_empty();
        let anyone = Owner::new(self.subnet.address.addr(), false, uses_wins);
        let is_for_anyone = request.name.bytes() == NetbiosName::WILDCARD.bytes();
        let owner = if is_for_anyone { Some(anyone) } else { self.owner(request.name) };
        match (request.opcode, request.kind, owner) {
            (Opcode::QUERY, Kind::NBSTAT, Some(_)) => Some(request.reply_status(&self.names(), uses_wins)),
            (Opcode::QUERY, Kind::NB, Some(owner)) => {
                // That is how a WINS server learns that two addresses are one machine's.
                let others =
                    elsewhere.iter().filter(|_| self.wins.iter().any(|wins| origin.peer.ip() == *wins));
                Some(request.reply(Outcome::SUCCESS).with_owners(TTL, [owner].iter().chain(others).copied()))
            }
            (Opcode::QUERY, Kind::NB, None) if origin.is_unicast => {
                Some(request.reply(Outcome::NO_SUCH_NAME))
            }
            (Opcode::REGISTER, Kind::NB, Some(owner)) if !is_for_anyone => {
                let rival = request.owners().next()?;
                (!(owner.is_group() && rival.is_group())).then(|| request.reply(Outcome::TAKEN))
            }
            _ => None,
        }
    }

    fn names(&self) -> Vec<NodeName> {
        let settled = self.claims.iter().filter(|claim| !matches!(claim.state, State::Asking { .. }));
        let describe = |claim: &Claim| NodeName {
            name: claim.name,
            is_group: claim.owner.is_group(),
            in_conflict: matches!(claim.state, State::Denied { .. }),
        };
        settled.map(describe).collect()
    }

    /// Writes to a browser's mailslot: that of the sender of `origin`, or else of everyone with the name.
    pub(crate) fn mail(
        &self,
        cx: &mut Context,
        [from, to]: [NetbiosName; 2],
        data: &[u8],
        origin: Option<Origin>,
    ) {
        let mail = Mail { from, to, scope: self.scope.clone(), data };
        let Ok(bytes) = mail.encode(cx.random.u16(..), self.subnet.address.addr(), origin.is_none()) else {
            return;
        };
        match origin {
            Some(origin) => cx.answer(origin, bytes),
            None => broadcast(cx, self.subnet, Port::Datagrams, bytes),
        }
    }
}

impl State {
    fn ask(cx: &mut Context) -> Self {
        Self::Asking { id: cx.random.u16(..), sent: 0, timer: cx.now }
    }
}

/// Each subnet has its own master browser, so WINS does not keep those names.
pub(super) fn is_for_one_subnet(name: NetbiosName) -> bool {
    name.suffix == Suffix::MASTER_BROWSER || name == NetbiosName::ALL_MASTERS
}

fn broadcast(cx: &mut Context, subnet: Subnet, port: Port, bytes: Vec<u8>) {
    if let Some(address) = subnet.broadcast {
        cx.send(subnet.local(port), (address, port.number()), bytes);
    }
}
