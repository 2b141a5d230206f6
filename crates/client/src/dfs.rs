//! Following a path to the server that has it, [MS-DFSC] 3.1.4.1.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use semba_nt::info::Info;
use semba_nt::{NtStatus, WideString};
use semba_wire::dfs::{Referral, ReferralRequest, Version};

use crate::backend::{self, Tree};
use crate::error::OrError;
use crate::pool::{Account, Location, Pool};
use crate::url::Host;
use crate::{Error, ErrorKind, IPC, RemotePath, Result};

/// How many referrals one call follows, which ends any loop.
const MOST_REFERRALS: usize = 16;
const MOST_CACHED: usize = 1024;
/// Version 1 states none.
const DEFAULT_LIFETIME: Duration = Duration::from_mins(5);

/// Whether a call may be made again when it is not known whether it took effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Repeat {
    Safe,
    Unsafe,
}

/// A root or a link: the port, and the names of the server, the share and the folders in upper case.
type Prefix = (Option<u16>, Vec<WideString>);

/// The server, the share and the folder that a prefix stands for.
#[derive(Clone, PartialEq, Eq)]
struct Target(RemotePath);

struct Entry {
    targets: Vec<Target>,
    since: Instant,
    lifetime: Duration,
}

/// A place to try, and the referral that led there.
struct Candidate {
    location: Location,
    origin: Option<(Prefix, Target)>,
}

pub(crate) struct Resolver {
    pub(crate) pool: Pool,
    cache: Mutex<HashMap<Prefix, Entry>>,
}

/// Why a call did not succeed at one place.
enum Miss {
    /// The server may know where else to go.
    Elsewhere(Error),
    /// Nothing has happened, so another target may be tried.
    Unavailable(Error),
    Final(Error),
}

impl Resolver {
    pub(crate) fn new(pool: Pool) -> Self {
        Self { pool, cache: Mutex::default() }
    }

    /// Runs `call` on the tree that holds `location`, with the path that it has there.
    pub(crate) async fn run<T, F>(
        &self,
        location: Location,
        repeat: Repeat,
        call: impl Fn(Arc<dyn Tree>, RemotePath) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let (mut current, mut fallbacks) = (Candidate { location, origin: None }, Vec::new());
        let mut referrals = 0;
        loop {
            let mut targets = self.cached(&current.location);
            let mut failure = None;
            if targets.is_empty() {
                match self.attempt(&current.location, repeat, &call).await {
                    Ok(value) => return Ok(value),
                    Err(Miss::Final(error)) => return Err(error),
                    Err(Miss::Unavailable(error)) => failure = Some(error),
                    Err(Miss::Elsewhere(error)) => match Box::pin(self.refer(&current.location)).await {
                        Ok(referred) => targets = referred,
                        Err(cause) => {
                            failure = Some(if error.is(NtStatus::PATH_NOT_COVERED) { cause } else { error });
                        }
                    },
                }
            }
            referrals += usize::from(failure.is_none());
            if referrals > MOST_REFERRALS {
                return Err(Error::protocol("its DFS referrals go round in a circle"));
            }
            fallbacks.extend(targets.into_iter().rev());
            let failure = failure.map(|error| self.give_up_on(&current, error));
            current = fallbacks.pop().ok_or_else(|| failure.unwrap_or_else(no_target))?;
        }
    }

    async fn attempt<T, F>(
        &self,
        at: &Location,
        repeat: Repeat,
        call: &impl Fn(Arc<dyn Tree>, RemotePath) -> F,
    ) -> Result<T, Miss>
    where
        F: Future<Output = Result<T>>,
    {
        let mut may_retry = true;
        loop {
            let error = match self.pool.tree(&at.account, &at.share).await {
                // A root that is named after a domain, or stands for other shares, is no share itself.
                Err(error)
                    if error.kind() == ErrorKind::ShareNotFound || error.is(NtStatus::PATH_NOT_COVERED) =>
                {
                    return Err(Miss::Elsewhere(error));
                }
                Err(error) if error.kind() == ErrorKind::Disconnected && may_retry => error,
                Err(error) if is_outage(&error) => return Err(Miss::Unavailable(error)),
                Err(error) => return Err(Miss::Final(error)),
                Ok(tree) => match call(tree, at.path.clone()).await {
                    Ok(value) => return Ok(value),
                    Err(error) => error,
                },
            };
            let tree_ended = error.is(NtStatus::NETWORK_NAME_DELETED);
            if tree_ended {
                self.pool.forget_tree(&at.account, &at.share);
            }
            if error.is(NtStatus::PATH_NOT_COVERED) {
                return Err(Miss::Elsewhere(error));
            } else if !is_outage(&error) || (repeat == Repeat::Unsafe && !tree_ended) {
                return Err(Miss::Final(error));
            } else if error.kind() != ErrorKind::Disconnected || !std::mem::take(&mut may_retry) {
                return Err(Miss::Unavailable(error));
            }
        }
    }

    /// The targets of the longest prefix that is known, each with the rest of the path.
    fn cached(&self, location: &Location) -> Vec<Candidate> {
        let cache = self.cache.lock();
        if cache.is_empty() {
            return Vec::new();
        }
        let mut prefix = prefix_of(location);
        while prefix.1.len() >= 2 {
            if let Some(entry) = cache.get(&prefix).filter(|entry| entry.since.elapsed() < entry.lifetime) {
                return candidates(location, &prefix, &entry.targets);
            }
            prefix.1.pop();
        }
        Vec::new()
    }

    async fn refer(&self, location: &Location) -> Result<Vec<Candidate>> {
        if !self.pool.session(&location.account).await?.knows_dfs() {
            return Err(no_target());
        }
        let share = backend::share_path(&format!(r"\{}", location.account.host.name), &location.share);
        let request = ReferralRequest {
            max_version: Version::V4 as u16,
            path: backend::prefixed(&share, &location.path),
        };
        let reply =
            self.pool.tree(&location.account, IPC).await?.referral(&request.to_bytes().or_error()?).await?;
        let referral = Referral::decode(&reply).or_error()?;
        let targets = referral.targets.iter().map(|target| Target(RemotePath::default().join_units(target)));
        let targets: Vec<_> = targets.filter(|target| target.0.names().count() >= 2).collect();
        if targets.is_empty() {
            return Err(no_target());
        }
        let consumed = request.path.get(..usize::from(referral.consumed / 2)).unwrap_or(&request.path);
        let mut prefix = prefix_of(location);
        prefix.1.truncate(RemotePath::default().join_units(consumed).names().count().max(2));
        let found = candidates(location, &prefix, &targets);
        let lifetime = if referral.version == Version::V1 {
            DEFAULT_LIFETIME
        } else {
            Duration::from_secs(referral.lifetime_seconds.into())
        };
        let mut cache = self.cache.lock();
        if cache.len() >= MOST_CACHED {
            cache.clear();
        }
        cache.insert(prefix, Entry { targets, since: Instant::now(), lifetime });
        Ok(found)
    }

    /// Moves a target that failed to the end of its list, and names it in the error.
    fn give_up_on(&self, candidate: &Candidate, error: Error) -> Error {
        let Some((prefix, target)) = &candidate.origin else { return error };
        if let Some(entry) = self.cache.lock().get_mut(prefix) {
            entry.targets.sort_by_key(|other| other == target);
        }
        Error::new(error.kind(), format_args!("DFS refers to //{}, where: {error}", target.0))
    }
}

fn is_outage(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Disconnected | ErrorKind::TimedOut)
}

fn no_target() -> Error {
    Error::new(ErrorKind::NotFound, "no such file or folder: its DFS link has no target")
}

fn prefix_of(location: &Location) -> Prefix {
    let Host { name, port, .. } = &location.account.host;
    let root = [name.as_str().into(), WideString::from(&*location.share)];
    (
        *port,
        root.into_iter()
            .chain(location.path.names().map(WideString::from))
            .map(|name| name.to_upcase())
            .collect(),
    )
}

/// A referral has no place for a port, so a target is reached on the one that its root was.
fn candidates(location: &Location, prefix: &Prefix, targets: &[Target]) -> Vec<Candidate> {
    let Account { host, credentials } = &*location.account;
    let candidate = |target: &Target| {
        let mut names = target.0.names();
        let (server, share) =
            (String::from_utf16_lossy(names.next()?), String::from_utf16_lossy(names.next()?));
        let rest = location.path.names().skip(prefix.1.len() - 2);
        let path = names.chain(rest).fold(RemotePath::default(), |path, name| path.join_units(name));
        let host = if server.eq_ignore_ascii_case(&host.name) {
            host.clone()
        } else {
            Host::new(&server, host.port)
        };
        let account = Arc::new(Account { host, credentials: credentials.clone() });
        Some(Candidate {
            location: Location { account, share: share.into(), path },
            origin: Some((prefix.clone(), target.clone())),
        })
    };
    targets.iter().filter_map(candidate).collect()
}
