//! The responder of RFC 6762 on one link: it probes for its names, announces them, answers, and takes
//! other names after a conflict.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::PORT;
use super::zone::{Losses, Offer, Zone};
use crate::context::{Context, Origin, Port};
use crate::dns::{AUTHORITATIVE, Family, Kind, Message, Name, Question, RESPONSE, Record};
use crate::link::Link;

/// RFC 6762 8.1 and 8.3.
const PROBES: u8 = 3;
const PROBE_INTERVAL: Duration = Duration::from_millis(250);
const ANNOUNCEMENTS: u8 = 2;
const QUICK_CONFLICTS: u8 = 15;
const PAUSE_AFTER_MANY_CONFLICTS: Duration = Duration::from_secs(5);
/// No record is multicast more often, but in defence of its name: RFC 6762 6.
const SECOND: Duration = Duration::from_secs(1);
/// For an asker that is no full implementation, RFC 6762 6.7.
const LEGACY_TTL: u32 = 10;
/// A message with any of these set is ignored, RFC 6762 18.3 and 18.11.
const OPCODE_AND_ERROR: u16 = 0x780F;
const TRUNCATED: u16 = 0x0200;

#[derive(Debug)]
pub(crate) struct Publisher {
    pub(crate) link: Link,
    offer: Offer,
    losses: Losses,
    zone: Zone,
    /// One for each record of the zone.
    schedule: Vec<Slot>,
    phase: Phase,
    /// Since the names last held for long enough to be announced in full.
    conflicts: u8,
    /// Others may have our records in their caches.
    has_announced: bool,
}

#[derive(Clone, Copy, Debug, Default)]
struct Slot {
    last_sent: Option<Instant>,
    due: Option<Instant>,
}

/// With the number of messages sent, and when the next is due.
#[derive(Clone, Copy, Debug)]
enum Phase {
    Probing(u8, Instant),
    Announcing(u8, Instant),
    Settled,
}

impl Publisher {
    pub(crate) fn new(cx: &mut Context, link: Link, offer: Offer) -> Self {
        let zone = Zone::new(&offer, Losses::default());
        Self {
            link,
            offer,
            losses: Losses::default(),
            schedule: vec![Slot::default(); zone.records.len()],
            zone,
            phase: Phase::Probing(0, cx.after(0..250)),
            conflicts: 0,
            has_announced: false,
        }
    }

    /// Withdraws only what is no longer true, so that the server does not blink in a browser.
    pub(crate) fn update(&mut self, cx: &mut Context, link: Link, offer: Offer) {
        self.link = link;
        if offer == self.offer {
            return;
        }
        if offer.name != self.offer.name {
            self.losses = Losses::default();
        }
        self.offer = offer;
        let old = self.rebuild();
        self.withdraw(cx, old.published().filter(|old| !self.zone.records.iter().any(|it| it.is_same(old))));
        self.phase = match self.phase {
            Phase::Announcing(..) | Phase::Settled if old.names == self.zone.names => {
                Phase::Announcing(0, cx.now)
            }
            _ => Phase::Probing(0, cx.after(0..250)),
        };
    }

    /// Gives the zone as it was.
    fn rebuild(&mut self) -> Zone {
        let zone = Zone::new(&self.offer, self.losses);
        self.schedule = vec![Slot::default(); zone.records.len()];
        std::mem::replace(&mut self.zone, zone)
    }

    pub(crate) fn stop(self, cx: &mut Context) {
        self.withdraw(cx, self.zone.published());
    }

    /// RFC 6762 10.1. Other servers share the pointers to the kinds of service, so those are left to run out.
    fn withdraw<'a>(&self, cx: &mut Context, records: impl Iterator<Item = &'a Record>) {
        let is_ours = |record: &&Record| record.name.first_label() != "_services";
        let answers: Vec<_> = records
            .filter(is_ours)
            .map(|record| Record { ttl: 0, is_unique: false, ..record.clone() })
            .collect();
        if self.has_announced && !answers.is_empty() {
            self.multicast(cx, &Message { flags: RESPONSE | AUTHORITATIVE, answers, ..Message::default() });
        }
    }

    pub(crate) fn poll(&mut self, cx: &mut Context) {
        match self.phase {
            Phase::Probing(PROBES, timer) if cx.is_due(timer) => self.phase = Phase::Announcing(0, cx.now),
            Phase::Probing(sent, timer) if cx.is_due(timer) => {
                self.probe(cx);
                self.phase = Phase::Probing(sent + 1, cx.now + PROBE_INTERVAL);
            }
            Phase::Announcing(ANNOUNCEMENTS, _) => (self.phase, self.conflicts) = (Phase::Settled, 0),
            Phase::Announcing(sent, timer) if cx.is_due(timer) => {
                for (slot, record) in self.schedule.iter_mut().zip(&self.zone.records) {
                    slot.due = (record.kind != Kind::NSEC).then_some(cx.now);
                }
                (self.phase, self.has_announced) = (Phase::Announcing(sent + 1, cx.now + SECOND), true);
            }
            _ => {}
        }
        let mut answers = Vec::new();
        for (slot, record) in self.schedule.iter_mut().zip(&self.zone.records) {
            if slot.due.is_some_and(|due| cx.is_due(due)) {
                *slot = Slot { last_sent: Some(cx.now), due: None };
                answers.push(record.clone());
            }
        }
        if !answers.is_empty() {
            self.multicast(cx, &self.response(answers));
        }
    }

    /// It asks for answers by multicast: on a shared port, unicast reaches only one program (RFC 6762 15.1).
    fn probe(&self, cx: &mut Context) {
        let questions = self.zone.names.iter().map(|name| Question::new(name.clone(), Kind::ANY)).collect();
        let unique = self.zone.published().filter(|record| record.is_unique);
        let authorities = unique.map(|record| Record { is_unique: false, ..record.clone() }).collect();
        self.multicast(cx, &Message { questions, authorities, ..Message::default() });
    }

    /// `machine` has all the addresses of this machine.
    pub(crate) fn hear(&mut self, cx: &mut Context, origin: Origin, bytes: &[u8], machine: &[IpAddr]) {
        let Some(message) =
            Message::decode(bytes, Family::Dns).ok().filter(|it| it.flags & OPCODE_AND_ERROR == 0)
        else {
            return;
        };
        let mut claims: Vec<_> = match (origin.peer.port(), message.is_response()) {
            (PORT, true) => message.records().filter(|record| record.ttl > 0).collect(),
            (PORT, false) => message.authorities.iter().collect(),
            _ => Vec::new(),
        };
        // The machine's own responder, such as Avahi, has the first right to the machine's name.
        let is_neighbour = machine.contains(&origin.peer.ip());
        if is_neighbour && self.losses.host == 0 && claims.iter().any(|claim| claim.name == self.zone.host) {
            let host = [self.zone.host.clone()];
            return self.rename(cx, &host);
        }
        // A reflector brings us our own records from another link, and those contradict nothing.
        claims.retain(|it| {
            it.kind != Kind::NSEC && !it.address().is_some_and(|address| machine.contains(&address))
        });
        let is_new = |claim: &&&Record| !self.zone.records.iter().any(|own| own.is_same(claim));
        match (self.phase, message.is_response()) {
            (Phase::Probing(0, _), _) => {}
            (Phase::Probing(..), true) => {
                let taken: Vec<_> = claims.iter().filter(is_new).map(|claim| claim.name.clone()).collect();
                if self.zone.names.iter().any(|name| taken.contains(name)) {
                    self.rename(cx, &taken);
                }
            }
            (Phase::Probing(..), false) => {
                if self.zone.names.iter().any(|name| self.loses_tie(name, &claims)) {
                    self.phase = Phase::Probing(0, cx.now + SECOND);
                }
            }
            // RFC 6762 9.
            (_, true) => {
                let contradicts = |claim: &&Record| {
                    self.zone
                        .published()
                        .any(|own| own.is_unique && (&own.name, own.kind) == (&claim.name, claim.kind))
                };
                if claims.iter().filter(is_new).any(contradicts) {
                    self.probe_again(cx);
                }
            }
            (_, false) => self.answer(cx, origin, &message),
        }
    }

    /// Of two who probe at once, the one with the later records wins: RFC 6762 8.2.
    fn loses_tie(&self, name: &Name, theirs: &[&Record]) -> bool {
        fn sorted<'a>(name: &Name, records: impl Iterator<Item = &'a Record>) -> Vec<(Kind, &'a [u8])> {
            let mut all: Vec<_> =
                records.filter(|it| it.name == *name).map(|it| (it.kind, &it.data[..])).collect();
            all.sort_unstable();
            all
        }
        sorted(name, self.zone.published()) < sorted(name, theirs.iter().copied())
    }

    fn rename(&mut self, cx: &mut Context, taken: &[Name]) {
        let mut lost = self.zone.names.iter().map(|name| taken.contains(name));
        let (host, instance) = (lost.next() == Some(true), lost.any(|is_lost| is_lost));
        self.losses.host = self.losses.host.wrapping_add(host.into());
        self.losses.instance = self.losses.instance.wrapping_add(instance.into());
        let old = self.rebuild();
        let change = old.names.iter().zip(&self.zone.names).find(|(old, new)| old != new);
        if let Some((old, new)) =
            change.filter(|_| self.losses.host.max(self.losses.instance) <= QUICK_CONFLICTS.into())
        {
            tracing::info!("the mDNS name {old} is taken on {}, so trying {new}", self.link.name);
        }
        self.probe_again(cx);
    }

    fn probe_again(&mut self, cx: &mut Context) {
        self.conflicts = self.conflicts.saturating_add(1);
        let start = if self.conflicts > QUICK_CONFLICTS {
            cx.now + PAUSE_AFTER_MANY_CONFLICTS
        } else {
            cx.after(0..250)
        };
        self.schedule.fill(Slot::default());
        self.phase = Phase::Probing(0, start);
    }

    /// RFC 6762 5.4, 5.5, 6 and 7.1.
    fn answer(&mut self, cx: &mut Context, origin: Origin, query: &Message) {
        let is_legacy = origin.peer.port() != PORT;
        let pause = if query.authorities.is_empty() { SECOND } else { PROBE_INTERVAL };
        let later = cx.after(if query.flags & TRUNCATED == 0 { 20..120 } else { 400..500 });
        let mut direct = Vec::new();
        for question in &query.questions {
            for index in self.zone.answers(question) {
                let (record, slot) = (&self.zone.records[index], &mut self.schedule[index]);
                if query.answers.iter().any(|known| known.is_same(record) && known.ttl >= record.ttl / 2) {
                    continue;
                }
                let is_fresh = slot.last_sent.is_some_and(|sent| cx.now < sent + SECOND * record.ttl / 4);
                let is_probe = !query.authorities.is_empty();
                if is_legacy || origin.is_unicast || (question.wants_unicast && is_fresh && !is_probe) {
                    direct.extend((!direct.contains(record)).then(|| record.clone()));
                } else {
                    let wish = if record.is_unique { cx.now } else { later };
                    let due = slot.last_sent.map_or(wish, |sent| wish.max(sent + pause));
                    slot.due = Some(slot.due.map_or(due, |earlier| earlier.min(due)));
                }
            }
        }
        if direct.is_empty() {
            return;
        }
        let mut response = Message { id: query.id, ..self.response(direct) };
        if is_legacy {
            response.questions.clone_from(&query.questions);
            for record in response.answers.iter_mut().chain(&mut response.additionals) {
                (record.ttl, record.is_unique) = (LEGACY_TTL, false);
            }
        }
        cx.answer(origin, response.encode());
    }

    fn response(&self, answers: Vec<Record>) -> Message {
        let additionals = self.zone.additionals(&answers);
        Message { flags: RESPONSE | AUTHORITATIVE, answers, additionals, ..Message::default() }
    }

    fn multicast(&self, cx: &mut Context, message: &Message) {
        for (local, group) in self.link.groups(Port::Mdns) {
            cx.send(local, group, message.encode());
        }
    }
}
