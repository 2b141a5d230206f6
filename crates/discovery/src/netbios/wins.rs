//! A WINS server: the name server of RFC 1002 5.1.4, with the lists of addresses of [MS-NBTE] 3.2.5.
//!
//! The table is not stored. Its leases are short instead, and a refresh of an unknown name registers it, so
//! the clients fill it again after a restart.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use super::node::is_for_one_subnet;
use super::{NAME_PORT, Opcode, Outcome, Owner, Packet, TRIES, UNICAST_WAIT, flag};
use crate::context::{Context, Origin};
use crate::dns::Kind;
use crate::{NetbiosName, Scope};

/// What clients are told, in seconds.
const TTL: u32 = 10 * 60;
/// Some clients refresh at their own pace, whatever they are told.
const KEPT_FOR: Duration = Duration::from_hours(1);
const SWEEP_INTERVAL: Duration = Duration::from_mins(1);
const MOST_NAMES: usize = 16_384;
const MOST_NAMES_OF_ONE_ADDRESS: usize = 64;
const MOST_OWNERS: usize = 25;
const MOST_CHALLENGES: usize = 64;
/// How long a claimant is told to wait for a challenge, in seconds.
const PATIENCE: u32 = 10;

type Key = (NetbiosName, Scope);

#[derive(Debug, Default)]
pub(crate) struct Wins {
    /// The owners of each name, from the one heard of longest ago, and when their leases end.
    table: HashMap<Key, Vec<(Owner, Instant)>>,
    /// How many names each address had at the last sweep, and has gained since.
    counts: HashMap<Ipv4Addr, usize>,
    challenges: Vec<Challenge>,
    sweep: Option<Instant>,
}

/// Asks the owners of a name whether they still have it, RFC 1001 15.2.2.2.
#[derive(Debug)]
struct Challenge {
    request: Packet,
    claimant: Owner,
    origin: Origin,
    holders: Vec<Ipv4Addr>,
    id: u16,
    sent: u8,
    timer: Instant,
}

impl Wins {
    /// Whether a request is for the server, and not for the machine's own node.
    pub(crate) fn is_meant(origin: Origin, request: &Packet) -> bool {
        let asks_of_others = request.has(flag::RECURSION_DESIRED) && request.name != NetbiosName::WILDCARD;
        origin.is_unicast
            && !request.has(flag::BROADCAST)
            && request.kind == Kind::NB
            && (request.opcode != Opcode::QUERY || asks_of_others)
    }

    /// `own` has this machine's addresses with the name. `may_register` says whether the address in the request
    /// is one that we answer, since a challenge may be sent there.
    pub(crate) fn hear_request(
        &mut self,
        cx: &mut Context,
        origin: Origin,
        request: &Packet,
        own: &[Owner],
        may_register: bool,
    ) {
        let reply = match (request.opcode, request.owners().next()) {
            (Opcode::QUERY, _) => {
                let owners: Vec<_> = own.iter().copied().chain(self.owners(request).rev()).collect();
                let outcome = if owners.is_empty() { Outcome::NO_SUCH_NAME } else { Outcome::SUCCESS };
                let ttl = if owners.is_empty() { 0 } else { TTL };
                let mut reply = request.reply(outcome).with_owners(ttl, owners);
                reply.flags |= flag::RECURSION_AVAILABLE;
                reply
            }
            (Opcode::RELEASE, Some(owner)) => request.reply(self.release(origin, request, owner)),
            (
                Opcode::REGISTER | Opcode::REGISTER_MULTIHOMED | Opcode::REFRESH | Opcode::OTHER_REFRESH,
                Some(claimant),
            ) => {
                if !may_register {
                    request.reply(Outcome::REFUSED)
                } else if own.iter().any(|owner| !(owner.is_group() && claimant.is_group())) {
                    request.reply(Outcome::TAKEN)
                } else {
                    self.register(cx, origin, request, claimant)
                }
            }
            _ => return,
        };
        cx.answer(origin, reply.encode());
    }

    fn owners(&self, packet: &Packet) -> impl DoubleEndedIterator<Item = Owner> + use<'_> {
        self.table.get(&key(packet)).into_iter().flatten().map(|(owner, _)| *owner)
    }

    fn register(&mut self, cx: &mut Context, origin: Origin, request: &Packet, claimant: Owner) -> Packet {
        let holders: Vec<_> = self.owners(request).collect();
        let is_holder = holders.iter().any(|holder| holder.address == claimant.address);
        match holders.first().map(|holder| (holder.is_group(), claimant.is_group())) {
            None | Some((true, true)) => self.grant(cx, request, claimant),
            Some((false, false)) if is_holder => self.grant(cx, request, claimant),
            Some((true, false)) => request.reply(Outcome::TAKEN),
            Some((false, _)) => {
                let is_repeat = self.challenges.iter().any(|challenge| challenge.request == *request);
                if !is_repeat {
                    if self.challenges.len() == MOST_CHALLENGES {
                        return request.reply(Outcome::SERVER_FAILURE);
                    }
                    self.challenges.push(Challenge {
                        request: request.clone(),
                        claimant,
                        origin,
                        holders: holders.iter().map(|holder| holder.address).collect(),
                        id: cx.random.u16(..),
                        sent: 0,
                        timer: cx.now,
                    });
                }
                request.reply_wait(PATIENCE)
            }
        }
    }

    fn grant(&mut self, cx: &Context, request: &Packet, owner: Owner) -> Packet {
        let granted = request.reply(Outcome::SUCCESS).with_owners(TTL, [owner]);
        if is_for_one_subnet(request.name) {
            return granted;
        }
        if !self.owners(request).any(|known| known.address == owner.address) {
            let is_full = self.table.len() >= MOST_NAMES && !self.table.contains_key(&key(request));
            let has_most =
                self.counts.get(&owner.address).is_some_and(|count| *count >= MOST_NAMES_OF_ONE_ADDRESS);
            if is_full || has_most || self.counts.len() >= MOST_NAMES {
                return request.reply(Outcome::SERVER_FAILURE);
            }
            *self.counts.entry(owner.address).or_default() += 1;
        }
        let owners = self.table.entry(key(request)).or_default();
        owners.retain(|(known, _)| known.address != owner.address);
        if owners.len() == MOST_OWNERS {
            owners.remove(0);
        }
        owners.push((owner, cx.now + KEPT_FOR));
        self.sweep.get_or_insert(cx.now + SWEEP_INTERVAL);
        granted
    }

    /// Only an owner may release a name, and a member of a group only for itself.
    fn release(&mut self, origin: Origin, request: &Packet, owner: Owner) -> Outcome {
        let Some(owners) = self.table.get_mut(&key(request)) else { return Outcome::SUCCESS };
        let sender = origin.peer.ip();
        if sender != owner.address
            && !owners.iter().any(|(known, _)| sender == known.address && !known.is_group())
        {
            return Outcome::TAKEN;
        }
        owners.retain(|(known, _)| known.address != owner.address);
        Outcome::SUCCESS
    }

    pub(crate) fn hear_response(&mut self, cx: &mut Context, origin: Origin, response: &Packet) {
        let is_answered = |challenge: &mut Challenge| {
            challenge.id == response.id && challenge.holders.iter().any(|holder| origin.peer.ip() == *holder)
        };
        let Some(challenge) = self.challenges.extract_if(.., is_answered).next() else { return };
        let Challenge { request, claimant, .. } = &challenge;
        if response.outcome != Outcome::SUCCESS {
            return self.hand_over(cx, &challenge);
        }
        let is_one_machine =
            !claimant.is_group() && response.owners().any(|it| it.address == claimant.address);
        let reply =
            if is_one_machine { self.grant(cx, request, *claimant) } else { request.reply(Outcome::TAKEN) };
        cx.answer(challenge.origin, reply.encode());
    }

    /// Those who were challenged lose the name. Another claimant may have won it in the meantime.
    fn hand_over(&mut self, cx: &mut Context, challenge: &Challenge) {
        if let Some(owners) = self.table.get_mut(&key(&challenge.request)) {
            owners.retain(|(owner, _)| !challenge.holders.contains(&owner.address));
        }
        let reply = self.register(cx, challenge.origin, &challenge.request, challenge.claimant);
        cx.answer(challenge.origin, reply.encode());
    }

    pub(crate) fn poll(&mut self, cx: &mut Context) {
        let unanswered: Vec<_> = self.challenges.extract_if(.., |challenge| challenge.poll(cx)).collect();
        for challenge in unanswered {
            self.hand_over(cx, &challenge);
        }
        if self.sweep.is_some_and(|sweep| cx.is_due(sweep)) {
            self.counts.clear();
            self.table.retain(|_, owners| {
                owners.retain(|(_, end)| *end > cx.now);
                for (owner, _) in owners.iter() {
                    *self.counts.entry(owner.address).or_default() += 1;
                }
                !owners.is_empty()
            });
            self.sweep = (!self.table.is_empty()).then(|| cx.now + SWEEP_INTERVAL);
        }
    }
}

impl Challenge {
    /// Says whether the time is up.
    fn poll(&mut self, cx: &mut Context) -> bool {
        if !cx.is_due(self.timer) {
            return false;
        }
        if self.sent == TRIES {
            return true;
        }
        let query =
            Packet::request(self.id, Opcode::QUERY, 0, self.request.name, &self.request.scope).encode();
        for holder in &self.holders {
            cx.answer(Origin { peer: SocketAddr::from((*holder, NAME_PORT)), ..self.origin }, query.clone());
        }
        (self.sent, self.timer) = (self.sent + 1, cx.now + UNICAST_WAIT);
        false
    }
}

fn key(packet: &Packet) -> Key {
    (packet.name, packet.scope.clone())
}
