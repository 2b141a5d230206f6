//! The log of logins and refusals.
//!
//! Other programs match these lines, so their words and the order of their fields stay as they are. The
//! address comes before any text that the peer chose, and that text is quoted and escaped.

use std::collections::HashMap;
use std::fmt;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use semba_nt::Dialect;

use super::advice::{self, Need};
use super::throttle::make_room;
use super::{Peer, Terms};
use crate::settings::Name;

const ADVICE_INTERVAL: Duration = Duration::from_mins(10);
const REFUSAL_INTERVAL: Duration = Duration::from_mins(1);
/// Lines that are held back when repeated, in one [`REFUSAL_INTERVAL`], from all addresses together.
const LINE_BUDGET: u32 = 300;

#[derive(Clone, Copy)]
pub(super) enum Event<'a> {
    /// With the user.
    Login(&'a Name),
    /// With the user and the share.
    Tree(&'a Name, &'a Name),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reason {
    WrongPassword,
    UnknownUser,
    NoPassword,
    WeakPassword,
    LockedOut,
    Tampered,
    NoGuests,
    NoMechanism,
    Malformed,
    UnknownShare,
    NotForDevice,
    NotListed,
    Unencrypted,
    NtlmOff,
    BadTicket,
    BadPac,
    Expired,
    Replay,
    OtherService,
    MissingKey,
    OtherKeyKind,
    ClockSkew,
    NoController,
    NoTrust,
    Disabled,
    PasswordExpired,
    Restricted,
    NoPasswordServer,
    GuestElsewhere,
}

impl Reason {
    fn word(self) -> &'static str {
        match self {
            Self::WrongPassword => "wrong-password",
            Self::UnknownUser => "unknown-user",
            Self::NoPassword => "no-password",
            Self::WeakPassword => "weak-password",
            Self::LockedOut => "locked-out",
            Self::Tampered => "tampered",
            Self::NoGuests => "no-guests",
            Self::NoMechanism => "no-common-mechanism",
            Self::Malformed => "malformed",
            Self::UnknownShare => "unknown-share",
            Self::NotForDevice => "not-in-device-shares",
            Self::NotListed => "not-in-read-or-write",
            Self::Unencrypted => "encryption-required",
            Self::NtlmOff => "ntlm-off",
            Self::BadTicket => "bad-ticket",
            Self::BadPac => "bad-pac",
            Self::Expired => "expired-ticket",
            Self::Replay => "replay",
            Self::OtherService => "other-service",
            Self::MissingKey => "missing-key",
            Self::OtherKeyKind => "no-aes-key",
            Self::ClockSkew => "clock-skew",
            Self::NoController => "no-controller",
            Self::NoTrust => "no-trust",
            Self::Disabled => "disabled",
            Self::PasswordExpired => "password-expired",
            Self::Restricted => "restricted",
            Self::NoPasswordServer => "no-password-server",
            Self::GuestElsewhere => "guest-at-password-server",
        }
    }

    /// Every guess gets its line, since a program that bans addresses counts them.
    fn is_guess(self) -> bool {
        matches!(self, Self::WrongPassword | Self::UnknownUser | Self::LockedOut | Self::Tampered)
    }
}

impl Event<'_> {
    fn line(self, verb: &str, peer: &Peer) -> String {
        let (from, dialect) = (peer.address.to_canonical(), peer.dialect);
        match self {
            Self::Login(user) => format!("login {verb} from={from} dialect={dialect} user={user:?}"),
            Self::Tree(user, share) => {
                format!("share {verb} from={from} dialect={dialect} user={user:?} share={share:?}")
            }
        }
    }
}

pub(super) fn accepted(peer: &Peer, terms: &Terms, user: &Name, password: &str) {
    let device =
        fmt::from_fn(|f| terms.device.as_ref().map_or(Ok(()), |it| write!(f, " device={:?}", it.name)));
    tracing::info!("{} password={password}{device}", Event::Login(user).line("accepted", peer));
}

pub(super) fn revoked(peer: &Peer, event: Event<'_>) {
    tracing::info!("{}", event.line("revoked", peer));
}

pub(super) fn locked(user: &Name, duration: Duration) {
    let minutes = duration.as_secs().div_ceil(60);
    tracing::warn!("account locked user={user:?} minutes={minutes}; `semba user unlock` ends that sooner");
}

/// Writes the lines that a peer can cause at will, and holds back repeats.
#[derive(Debug, Default)]
pub(super) struct Journal(Mutex<Recent>);

#[derive(Debug, Default)]
struct Recent {
    quiet_until: HashMap<String, Instant>,
    budget: Option<(Instant, u32)>,
}

impl Journal {
    pub(super) fn refused(&self, peer: &Peer, event: Event<'_>, reason: Reason, now: Instant) {
        let line = format!("{} reason={}", event.line("refused", peer), reason.word());
        if reason.is_guess() {
            tracing::warn!("{line}");
        } else {
            self.once(line, REFUSAL_INTERVAL, now);
        }
    }

    /// A refusal that the server's owner may have to mend, with the cause and the next step.
    pub(super) fn explain(
        &self,
        peer: &Peer,
        event: Event<'_>,
        reason: Reason,
        cause: &dyn fmt::Display,
        now: Instant,
    ) {
        self.warn(&format_args!("{} reason={}; {cause}", event.line("refused", peer), reason.word()), now);
    }

    pub(super) fn warn(&self, line: &dyn fmt::Display, now: Instant) {
        self.once(line.to_string(), REFUSAL_INTERVAL, now);
    }

    pub(super) fn advise(&self, address: IpAddr, dialect: Dialect, terms: &Terms, need: &Need, now: Instant) {
        self.once(advice::text(address.to_canonical(), dialect, terms, need), ADVICE_INTERVAL, now);
    }

    pub(super) fn cannot_sign(&self, peer: &Peer, now: Instant) {
        let line = format!(
            "the client at {} requires signing, and a guest session cannot be signed; \
             if it fails to connect, give it an account with `semba user add`",
            peer.address.to_canonical()
        );
        self.once(line, ADVICE_INTERVAL, now);
    }

    fn once(&self, line: String, interval: Duration, now: Instant) {
        let Recent { quiet_until, budget } = &mut *self.0.lock();
        if quiet_until.get(&line).is_some_and(|until| now < *until) {
            return;
        }
        budget.take_if(|(end, _)| *end <= now);
        let (_, left) = budget.get_or_insert((now + REFUSAL_INTERVAL, LINE_BUDGET));
        let Some(rest) = left.checked_sub(1) else { return };
        *left = rest;
        tracing::warn!("{line}");
        make_room(quiet_until, |until| *until);
        quiet_until.insert(line, now + interval);
    }
}
