//! The browser protocol on one subnet, [MS-BRWS]: announcing this server, standing in elections, and serving
//! as the local master browser.
//!
//! ```text
//!              a weaker ballot,                     four ballots            the name
//!              or no master                         unopposed               WORKGROUP<1D>
//!   Potential ──────────────────▶ (campaign) ──────────────────▶ Elected ──────────────▶ Master
//!       ▲──────────────── a stronger ballot, or a reset ────────────┴──────────────────────┘
//! ```
//!
//! Announcements are broadcast, so the lists are kept in every role and are whole on the day of a win. We
//! neither become a backup browser nor appoint one: a backup copies its list over SMB1 without a login.

mod frame;
mod list;

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use frame::{Ballot, Frame, Subject};
use list::Heard;
pub use list::{BrowseList, Listing};
use semba_nt::{CodePage, Printable, WideString};

use crate::context::{Context, Origin};
use crate::netbios::{Mail, Node, Standing};
use crate::{NetbiosName, Profile, Suffix};

/// [MS-RAP] 2.5.5.2.1.
mod role {
    /// A workstation and a server, of the NT family.
    pub(super) const FILE_SERVER: u32 = 0x9003;
    pub(super) const PRINT_SERVER: u32 = 0x0200;
    pub(super) const POTENTIAL_BROWSER: u32 = 0x0001_0000;
    pub(super) const BACKUP_BROWSER: u32 = 0x0002_0000;
    pub(super) const MASTER_BROWSER: u32 = 0x0004_0000;
    pub(super) const WORKGROUP: u32 = 0x8000_1000;
}

/// That of Windows NT 4.0, which RAP gives too.
const VERSION: [u8; 2] = [4, 0];
/// [MS-BRWS] 2.2.3.
const BROWSER_VERSION: u32 = 0x0001_0F00;
const IS_MASTER: u32 = 0x04;
/// The minutes between announcements, [MS-BRWS] 3.2.6. The last goes on for ever.
const PERIODS: [u64; 6] = [1, 1, 2, 4, 8, 12];
const BALLOTS_TO_WIN: u8 = 4;
const BALLOT_INTERVAL: Duration = Duration::from_secs(1);
/// The loser of an election does not join it again on hearing a third, weaker machine.
const REST_AFTER_LOSS: Duration = Duration::from_secs(5);
/// The former master may be slow to release the name. After so many wins in a row, it never will.
const MOST_FRUITLESS_WINS: u8 = 3;
/// A master that has missed three announcements is gone.
const MASTER_SILENCE: Duration = Duration::from_mins(36);
const MOST_BACKUPS: u8 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    Potential,
    Elected,
    Master,
}

#[derive(Debug)]
pub(crate) struct Browser {
    name: NetbiosName,
    workgroup: NetbiosName,
    comment: Vec<u8>,
    has_printers: bool,
    rank: u8,
    born: Instant,
    role: Role,
    /// The number of ballots sent, and when the next is due.
    campaign: Option<(u8, Instant)>,
    resting_until: Instant,
    fruitless_wins: u8,
    /// When to call an election, unless a master is heard before.
    master_missed: Instant,
    master: Option<NetbiosName>,
    announcements: usize,
    next_announcement: Instant,
    /// When to make one out of turn.
    requested_announcement: Option<Instant>,
    servers: Heard,
    workgroups: Heard,
}

impl Browser {
    pub(crate) fn new(now: Instant, name: NetbiosName, workgroup: NetbiosName) -> Self {
        Self {
            name,
            workgroup,
            comment: Vec::new(),
            has_printers: false,
            rank: 0,
            born: now,
            role: Role::Potential,
            campaign: None,
            resting_until: now,
            fruitless_wins: 0,
            master_missed: now,
            master: None,
            announcements: 0,
            next_announcement: now,
            requested_announcement: None,
            servers: Heard::default(),
            workgroups: Heard::default(),
        }
    }

    /// Takes in all that may change while the names stay. A new rank is put to the vote.
    pub(crate) fn configure(&mut self, cx: &mut Context, node: &mut Node, profile: &Profile, rank: u8) {
        let before = self.listing();
        self.comment = CodePage::default().encode_lossy(&WideString::from(profile.comment.as_str()));
        self.has_printers = profile.has_printers;
        if std::mem::replace(&mut self.rank, rank) != rank {
            let browsers = self.workgroup.with(Suffix::BROWSERS);
            if rank == 0 {
                self.abdicate(cx, node);
                node.release(cx, |name| name == browsers);
            } else {
                node.claim(cx, browsers, true);
                self.campaign = Some((0, cx.now));
            }
        }
        if self.announcements > 0 && self.listing() != before {
            self.announce_soon(cx);
        }
    }

    /// A server whose name another machine has keeps quiet, or it would replace that one's listing.
    fn has_name(&self, node: &Node) -> bool {
        node.standing(self.name.with(Suffix::FILE_SERVER)) == Some(Standing::Held)
    }

    pub(crate) fn poll(&mut self, cx: &mut Context, node: &mut Node) {
        if !self.has_name(node) {
            return;
        }
        self.poll_election(cx, node);
        if cx.is_due(self.next_announcement) {
            if self.announcements == 0 && self.role != Role::Master {
                // The master answers this, and so we learn who it is.
                self.broadcast(cx, node, self.master_name(), &Frame::AnnouncementRequest);
            }
            self.announcements += 1;
            self.next_announcement = cx.now + self.period();
            self.announce(cx, node);
        } else if self.requested_announcement.is_some_and(|timer| cx.is_due(timer)) {
            self.announce(cx, node);
        }
    }

    fn poll_election(&mut self, cx: &mut Context, node: &mut Node) {
        if self.role != Role::Master && cx.is_due(self.master_missed) {
            (self.master_missed, self.fruitless_wins) = (cx.now + MASTER_SILENCE, 0);
            self.stand(cx);
        }
        match self.campaign.filter(|(_, timer)| cx.is_due(*timer)) {
            Some((BALLOTS_TO_WIN, _)) => {
                self.campaign = None;
                if self.role == Role::Potential {
                    self.role = Role::Elected;
                    node.claim(cx, self.master_name(), false);
                }
            }
            Some((sent, _)) => {
                self.campaign = Some((sent + 1, cx.now + BALLOT_INTERVAL));
                self.send_ballot(cx, node, self.ballot(cx.now));
            }
            None => {}
        }
        match (self.role, node.standing(self.master_name())) {
            (Role::Elected, Some(Standing::Held)) => self.take_office(cx, node),
            (Role::Elected, Some(Standing::Denied)) => {
                self.step_down(cx, node);
                self.fruitless_wins += 1;
                if self.fruitless_wins < MOST_FRUITLESS_WINS {
                    self.stand(cx);
                }
            }
            _ => {}
        }
    }

    pub(crate) fn hear(&mut self, cx: &mut Context, node: &mut Node, origin: Origin, mail: &Mail<'_>) {
        let Ok(frame) = Frame::decode(mail.data) else { return };
        let addressee = mail.to.with(Suffix::WORKSTATION);
        let is_for_us = addressee.matches(self.workgroup) || addressee.matches(self.name);
        let is_for_master = mail.to.suffix == Suffix::MASTER_BROWSER;
        match frame {
            Frame::Announcement(Subject::Workgroup, listing, period) => {
                self.workgroups.note(listing, period, cx.now);
            }
            _ if !is_for_us => {}
            Frame::Announcement(subject, listing, period) if listing.name != self.name => {
                if subject == Subject::Master {
                    self.hear_master(cx, listing.name);
                }
                self.servers.note(listing, period, cx.now);
            }
            Frame::AnnouncementRequest if !is_for_master || self.role == Role::Master => {
                self.announce_soon(cx);
            }
            Frame::Election(ballot) if ballot > self.ballot(cx.now) => {
                self.step_down(cx, node);
                self.resting_until = cx.now + REST_AFTER_LOSS;
            }
            Frame::Election(ballot) if cx.now >= self.resting_until || ballot.version == 0 => self.stand(cx),
            Frame::BackupListRequest { count, token } if is_for_master && self.role == Role::Master => {
                let backups = self.servers.current(cx.now).filter(|it| it.roles & role::BACKUP_BROWSER != 0);
                let names = [self.name].into_iter().chain(backups.map(|backup| backup.name));
                let list = Frame::BackupList {
                    token,
                    names: names.take(count.clamp(1, MOST_BACKUPS).into()).collect(),
                };
                self.mail(cx, node, mail.from.with(Suffix::WORKSTATION), &list, Some(origin));
            }
            Frame::Reset if self.role == Role::Master => self.step_down(cx, node),
            _ => {}
        }
    }

    fn hear_master(&mut self, cx: &mut Context, master: NetbiosName) {
        self.master_missed = cx.now + MASTER_SILENCE;
        if self.role == Role::Master {
            self.stand(cx);
        } else if self.master.replace(master) != Some(master) {
            self.announce_soon(cx);
        }
    }

    /// Joins an election or calls one, [MS-BRWS] 3.3.5.8.
    fn stand(&mut self, cx: &mut Context) {
        if self.rank > 0 && self.campaign.is_none() {
            self.campaign = Some((0, cx.after(if self.role == Role::Master { 100..101 } else { 800..3000 })));
        }
    }

    fn ballot(&self, now: Instant) -> Ballot {
        let office = if self.role == Role::Master { IS_MASTER } else { 0 };
        Ballot {
            version: 1,
            criteria: u32::from(self.rank) << 24 | BROWSER_VERSION | office,
            uptime: now.duration_since(self.born).as_millis().try_into().unwrap_or(u32::MAX),
            name: Reverse(self.name),
        }
    }

    fn take_office(&mut self, cx: &mut Context, node: &mut Node) {
        tracing::info!("now the master browser of {}", self.realm(node));
        node.claim(cx, NetbiosName::ALL_MASTERS, true);
        (self.role, self.master, self.fruitless_wins) = (Role::Master, None, 0);
        (self.announcements, self.next_announcement) = (0, cx.now);
        self.broadcast(cx, node, self.workgroup, &Frame::AnnouncementRequest);
    }

    fn step_down(&mut self, cx: &mut Context, node: &mut Node) {
        if self.role == Role::Master {
            tracing::info!("no longer the master browser of {}", self.realm(node));
            self.announce_soon(cx);
        }
        (self.role, self.campaign, self.master_missed) = (Role::Potential, None, cx.now + MASTER_SILENCE);
        node.release(cx, |name| name == self.master_name() || name == NetbiosName::ALL_MASTERS);
    }

    /// A master that leaves calls an election which it cannot win, [MS-BRWS] 3.3.7.
    fn abdicate(&mut self, cx: &mut Context, node: &mut Node) {
        let was_master = self.role == Role::Master;
        self.step_down(cx, node);
        if was_master {
            self.send_ballot(
                cx,
                node,
                Ballot { version: 0, criteria: 0, uptime: 0, name: Reverse(self.name) },
            );
        }
    }

    /// [MS-BRWS] 3.2.7.
    pub(crate) fn stop(mut self, cx: &mut Context, node: &mut Node) {
        if self.has_name(node) {
            let farewell =
                Frame::Announcement(Subject::Host, Listing { roles: 0, ..self.listing() }, Duration::ZERO);
            self.broadcast(cx, node, self.master_name(), &farewell);
        }
        self.abdicate(cx, node);
    }

    /// However many ask, there is at most one announcement a second.
    fn announce_soon(&mut self, cx: &mut Context) {
        self.requested_announcement.get_or_insert_with(|| cx.after(1000..3000));
    }

    fn announce(&mut self, cx: &mut Context, node: &Node) {
        self.requested_announcement = None;
        let mut send = |to, subject, listing| {
            self.broadcast(cx, node, to, &Frame::Announcement(subject, listing, self.period()));
        };
        if self.role == Role::Master {
            send(self.workgroup.with(Suffix::BROWSERS), Subject::Master, self.listing());
            send(NetbiosName::ALL_MASTERS, Subject::Workgroup, self.workgroup_listing(self.name));
        } else {
            send(self.master_name(), Subject::Host, self.listing());
        }
    }

    fn period(&self) -> Duration {
        Duration::from_mins(PERIODS[self.announcements.clamp(1, PERIODS.len()) - 1])
    }

    fn listing(&self) -> Listing {
        let roles = [
            (self.has_printers, role::PRINT_SERVER),
            (self.rank > 0, role::POTENTIAL_BROWSER),
            (self.role == Role::Master, role::MASTER_BROWSER),
        ];
        let roles =
            roles.into_iter().filter(|(has, _)| *has).fold(role::FILE_SERVER, |all, (_, role)| all | role);
        Listing { name: self.name, version: VERSION, roles, comment: self.comment.clone() }
    }

    fn workgroup_listing(&self, master: NetbiosName) -> Listing {
        Listing {
            name: self.workgroup,
            version: VERSION,
            roles: role::WORKGROUP,
            comment: master.bytes().to_vec(),
        }
    }

    pub(crate) fn add_to(&self, list: &mut BrowseList, now: Instant) {
        list.servers.extend([self.listing()].into_iter().chain(self.servers.current(now).cloned()));
        let master = if self.role == Role::Master { Some(self.name) } else { self.master };
        list.workgroups.extend(master.map(|master| self.workgroup_listing(master)));
        list.workgroups.extend(self.workgroups.current(now).cloned());
    }

    /// For the log.
    fn realm(&self, node: &Node) -> String {
        format!("{} on {}", Printable(self.workgroup.text(CodePage::default())), node.subnet.address.trunc())
    }

    fn master_name(&self) -> NetbiosName {
        self.workgroup.with(Suffix::MASTER_BROWSER)
    }

    fn send_ballot(&self, cx: &mut Context, node: &Node, ballot: Ballot) {
        self.broadcast(cx, node, self.workgroup.with(Suffix::BROWSERS), &Frame::Election(ballot));
    }

    fn broadcast(&self, cx: &mut Context, node: &Node, to: NetbiosName, frame: &Frame) {
        self.mail(cx, node, to, frame, None);
    }

    fn mail(&self, cx: &mut Context, node: &Node, to: NetbiosName, frame: &Frame, origin: Option<Origin>) {
        if let Ok(data) = frame.encode(self.name) {
            node.mail(cx, [self.name, to], &data, origin);
        }
    }
}
