//! Spreads new clients over other servers, as the CIFS Extensions draft allows.
//!
//! The draft asks a server to know that a target is ready *before* it refers a client there. So one task
//! keeps greeting each target as a referred client would, and a session request only looks at the outcome.

mod check;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use parking_lot::Mutex;
use semba_wire::smb1::extensions::UrlName;

use crate::CifsExtensions;
use crate::core::Shared;

const DEFAULT_PORT: u16 = 445;
const CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// How long a check counts. Only a process that was suspended has older ones.
const LATELY: Duration = Duration::from_secs(15);
/// Anyone can send session requests, so the log takes only so many different ones in this time.
const LOG_INTERVAL: Duration = Duration::from_mins(10);
const MOST_LINES: usize = 256;

pub(crate) fn port_of(target: &UrlName) -> u16 {
    target.port.unwrap_or(DEFAULT_PORT)
}

/// What a server says of itself in a session reply.
pub(crate) struct Introduction {
    pub(crate) name: UrlName,
    /// It has the server's GUID, by which the server knows itself in its own list.
    pub(crate) version: String,
}

impl Introduction {
    pub(crate) fn of(shared: &Shared) -> Self {
        let version = format!("semba id:{:032x}", u128::from_be_bytes(shared.guid));
        Self { name: UrlName::cifs(&shared.gate.names().server, None), version }
    }
}

/// What becomes of a session request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Placement {
    Here,
    Elsewhere(UrlName),
    /// It would be a second referral.
    Rejected,
}

/// What a check has found.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Standing {
    Ready,
    /// The target is this very server, which then takes its turn like the others.
    Itself,
    NotReady(String),
}

#[derive(Debug)]
struct Target {
    url: UrlName,
    standing: Standing,
    checked: Instant,
}

#[derive(Debug, Default)]
pub(crate) struct Referrals {
    rota: Mutex<Rota>,
    logged: Mutex<Option<(Instant, HashSet<String>)>>,
}

#[derive(Debug, Default)]
struct Rota {
    targets: Vec<Target>,
    turn: usize,
}

impl Referrals {
    /// `listed` is from the settings, which may be newer than the last check.
    pub(crate) fn place(&self, listed: &[UrlName], was_referred: bool, now: Instant) -> Placement {
        let Rota { targets, turn } = &mut *self.rota.lock();
        let ready = targets.iter().filter(|target| {
            matches!(target.standing, Standing::Ready | Standing::Itself)
                && now.saturating_duration_since(target.checked) < LATELY
                && listed.contains(&target.url)
        });
        let ready: Vec<_> = ready.collect();
        if ready.is_empty() {
            return Placement::Here;
        }
        if was_referred {
            let serves = ready.iter().any(|target| target.standing == Standing::Itself);
            return if serves { Placement::Here } else { Placement::Rejected };
        }
        let target = ready[*turn % ready.len()];
        *turn = turn.wrapping_add(1);
        if target.standing == Standing::Itself {
            Placement::Here
        } else {
            Placement::Elsewhere(target.url.clone())
        }
    }

    /// Whether a line about a session request is to go to the log.
    pub(crate) fn is_news(&self, line: &str, now: Instant) -> bool {
        let mut logged = self.logged.lock();
        logged.take_if(|(until, _)| *until <= now);
        let (_, lines) = logged.get_or_insert_with(|| (now + LOG_INTERVAL, HashSet::new()));
        lines.len() < MOST_LINES && lines.insert(line.to_owned())
    }

    /// Takes in a round of checks. The log gets each change once it holds.
    fn record(&self, found: Vec<(UrlName, Standing)>, checked: Instant) {
        let newer = found.iter().cloned().map(|(url, standing)| Target { url, standing, checked }).collect();
        let older = std::mem::replace(&mut self.rota.lock().targets, newer);
        for (url, standing) in found {
            match standing {
                _ if older.iter().any(|old| old.url == url && old.standing == standing) => {}
                Standing::Ready => tracing::info!("{url} is ready for referrals"),
                Standing::Itself => tracing::info!("{url} is this server, which takes its turn"),
                Standing::NotReady(cause) => tracing::warn!("{url} gets no referrals: {cause}"),
            }
        }
    }

    /// Checks the targets for as long as the server runs.
    pub(crate) async fn watch(&self, shared: &Shared) {
        let mut changes = shared.gate.changes();
        loop {
            let own = &Introduction::of(shared);
            let checks = listed(shared).into_iter().map(|url| async move {
                let standing = check::standing(&url, own).await;
                (url, standing)
            });
            let found = join_all(checks).await;
            let has_targets = !found.is_empty();
            self.record(found, Instant::now());
            tokio::select! {
                () = changes.next() => {}
                () = tokio::time::sleep(CHECK_INTERVAL), if has_targets => {}
            }
        }
    }
}

/// The targets in the settings.
pub(crate) fn listed(shared: &Shared) -> Vec<UrlName> {
    let targets = |it: &crate::Settings| it.cifs_extensions.as_ref().map(CifsExtensions::targets);
    shared.gate.with_settings(targets).unwrap_or_default()
}

/// The task that checks the targets.
pub(crate) async fn watch(shared: Arc<Shared>) {
    shared.referrals.watch(&shared).await;
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(host: &str) -> UrlName {
        UrlName::cifs(host, None)
    }

    fn checked(found: &[(&str, Standing)], now: Instant) -> (Referrals, Vec<UrlName>) {
        let referrals = Referrals::default();
        referrals.record(found.iter().map(|(host, standing)| (url(host), standing.clone())).collect(), now);
        (referrals, found.iter().map(|(host, _)| url(host)).collect())
    }

    #[test]
    fn new_clients_take_turns_among_the_ready() {
        let (now, dead) = (Instant::now(), Standing::NotReady(String::new()));
        let (referrals, listed) =
            checked(&[("a", Standing::Ready), ("b", dead), ("c", Standing::Ready)], now);
        for host in ["a", "c", "a"] {
            assert_eq!(referrals.place(&listed, false, now), Placement::Elsewhere(url(host)));
            assert_eq!(referrals.place(&listed, true, now), Placement::Rejected);
        }
    }

    #[test]
    fn an_old_check_and_a_target_that_was_removed_do_not_count() {
        let now = Instant::now();
        let (referrals, listed) = checked(&[("a", Standing::Ready)], now);
        for was_referred in [false, true] {
            assert_eq!(referrals.place(&listed, was_referred, now + LATELY), Placement::Here);
            assert_eq!(referrals.place(&[url("b")], was_referred, now), Placement::Here);
        }
    }

    #[test]
    fn the_log_takes_a_line_once_and_only_so_many() {
        let (referrals, now) = (Referrals::default(), Instant::now());
        assert!(referrals.is_news("a", now) && !referrals.is_news("a", now));
        assert_eq!((0..999).filter(|line| referrals.is_news(&line.to_string(), now)).count(), MOST_LINES - 1);
        assert!(referrals.is_news("a", now + LOG_INTERVAL));
    }
}
