//! The secure channel to whichever controller answers.
//!
//! A machine has one channel at a time, so questions take turns. Each ends within the domain's `timeout`,
//! its wait for a turn included.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use semba_auth::{Claim, Key};
use semba_domain::{Error, ErrorKind, Result, SecureChannel};
use semba_nt::security::Sid;
use semba_nt::{NtStatus, WideString};
use semba_rpc::member::Logon;
use tokio::sync::{Mutex, MutexGuard, Semaphore};
use tokio::time::{Instant, timeout};

use super::Membership;
use super::membership::MachinePassword;
use crate::Domain;

const MOST_WAITING: usize = 512;
/// After all controllers have failed, questions fail at once for this long.
const REST: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub(crate) struct Controllers {
    state: Mutex<State>,
    waiting: Semaphore,
}

#[derive(Debug, Default)]
struct State {
    /// The membership and the listed controllers that the rest is about.
    subject: Option<(Arc<Membership>, Vec<String>)>,
    /// Taken out for each call, so that one that is dropped half way takes it along.
    link: Option<Link>,
    /// When each was last tried in vain. Those go last.
    failures: HashMap<String, Instant>,
    resting: Option<(Instant, Error)>,
}

#[derive(Debug)]
struct Link {
    channel: SecureChannel,
    host: String,
    has_pending_password: bool,
}

impl Default for Controllers {
    fn default() -> Self {
        Self { state: Mutex::default(), waiting: Semaphore::new(MOST_WAITING) }
    }
}

/// One question's turn with the channel.
struct Turn<'a> {
    state: MutexGuard<'a, State>,
    domain: &'a Domain,
    membership: &'a Arc<Membership>,
    /// A channel that has been idle may be dead, and another program may have replaced it.
    may_try_again: bool,
}

impl Controllers {
    /// A controller's verdict on a login.
    pub(crate) async fn check(
        &self,
        domain: &Domain,
        membership: &Arc<Membership>,
        claim: &Claim,
    ) -> Result<Result<(Logon, Key), NtStatus>> {
        bounded(domain, async {
            let mut turn = self.turn(domain, membership).await?;
            loop {
                let mut link = turn.link().await?;
                let verdict = match link.channel.check(claim).await {
                    Ok(Err(NtStatus::ACCESS_DENIED)) => {
                        Err(Error::new(ErrorKind::Denied, "it has ended the channel"))
                    }
                    verdict => verdict,
                };
                if let Some(verdict) = turn.settle(link, verdict)? {
                    return Ok(verdict);
                }
            }
        })
        .await
    }

    pub(super) async fn look_up(
        &self,
        domain: &Domain,
        membership: &Arc<Membership>,
        names: &[WideString],
    ) -> Result<Vec<Option<Sid>>> {
        bounded(domain, async {
            let mut turn = self.turn(domain, membership).await?;
            loop {
                let mut link = turn.link().await?;
                let sids = link.channel.look_up(names).await;
                if let Some(sids) = turn.settle(link, sids)? {
                    return Ok(sids);
                }
            }
        })
        .await
    }

    /// Makes sure that a controller has the membership's pending password.
    pub(super) async fn set_password(
        &self,
        domain: &Domain,
        membership: &Arc<Membership>,
        pending: &MachinePassword,
    ) -> Result<()> {
        bounded(domain, async {
            let mut turn = self.turn(domain, membership).await?;
            turn.state.link = None;
            let Link { mut channel, host, has_pending_password } = turn.link().await?;
            if has_pending_password {
                return Ok(());
            }
            channel.set_password(&pending.text).await.map_err(|error| error.about(host))
        })
        .await
    }

    /// The controller that takes the machine's password.
    pub(super) async fn reach(&self, domain: &Domain, membership: &Arc<Membership>) -> Result<String> {
        bounded(domain, async { Ok(self.turn(domain, membership).await?.link().await?.host) }).await
    }

    async fn turn<'a>(&'a self, domain: &'a Domain, membership: &'a Arc<Membership>) -> Result<Turn<'a>> {
        let crowded =
            |_| Error::new(ErrorKind::Unreachable, "too many logins wait for a controller; try again");
        let _place = self.waiting.try_acquire().map_err(crowded)?;
        let mut state = self.state.lock().await;
        let subject = Some((Arc::clone(membership), domain.controllers.clone()));
        if state.subject != subject {
            (state.subject, state.link, state.resting) = (subject, None, None);
        }
        Ok(Turn { state, domain, membership, may_try_again: true })
    }
}

impl Turn<'_> {
    async fn link(&mut self) -> Result<Link> {
        if let Some(link) = self.state.link.take() {
            return Ok(link);
        }
        if let Some((_, error)) = self.state.resting.as_ref().filter(|(until, _)| Instant::now() < *until) {
            return Err(error.clone());
        }
        let link = self.connect().await;
        self.state.resting = link.as_ref().err().map(|error| (Instant::now() + REST, error.clone()));
        link
    }

    async fn connect(&mut self) -> Result<Link> {
        let (failures, domain, membership) = (&mut self.state.failures, self.domain, self.membership);
        let mut hosts = hosts(domain).await?;
        failures.retain(|host, _| hosts.contains(host));
        hosts.sort_by_key(|host| failures.get(host).copied());
        let passwords: Vec<_> = membership.all_passwords().map(|password| password.text.as_str()).collect();
        let (mut causes, mut kind) = (Vec::new(), ErrorKind::Unreachable);
        for host in hosts {
            // Noted first, for the question may run out of time here.
            failures.insert(host.clone(), Instant::now());
            // A third of the time leaves room to find that the old channel is dead, and for a second controller.
            match SecureChannel::open(&host, &membership.machine(), &passwords, domain.timeout / 3).await {
                Ok((channel, index)) => {
                    failures.remove(&host);
                    let has_pending_password = membership.pending.is_some() && index == 0;
                    return Ok(Link { channel, host, has_pending_password });
                }
                Err(error) => {
                    if error.kind == ErrorKind::Denied {
                        kind = ErrorKind::Denied;
                    }
                    causes.push(error.about(host).to_string());
                }
            }
        }
        Err(failure(domain, kind, &causes.join("; ")))
    }

    /// `None` asks for another try, which happens once.
    fn settle<T>(&mut self, link: Link, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Ok(answer) => {
                self.state.link = Some(link);
                Ok(Some(answer))
            }
            Err(error) => {
                if error.kind == ErrorKind::Unreachable {
                    self.state.failures.insert(link.host.clone(), Instant::now());
                }
                if std::mem::take(&mut self.may_try_again) {
                    return Ok(None);
                }
                Err(failure(self.domain, ErrorKind::Unreachable, &error.about(link.host).to_string()))
            }
        }
    }
}

/// Those that are listed, or else those that DNS names.
pub(super) async fn hosts(domain: &Domain) -> Result<Vec<String>> {
    if domain.controllers.is_empty() {
        semba_domain::find_controllers(&domain.realm).await
    } else {
        Ok(domain.controllers.clone())
    }
}

async fn bounded<T>(domain: &Domain, question: impl Future<Output = Result<T>>) -> Result<T> {
    let late = || failure(domain, ErrorKind::Unreachable, &format!("no answer in {:?}", domain.timeout));
    timeout(domain.timeout, question).await.unwrap_or_else(|_| Err(late()))
}

fn failure(domain: &Domain, kind: ErrorKind, causes: &str) -> Error {
    let (what, advice) = match kind {
        ErrorKind::Denied => ("trusts this machine", "run `semba domain join` again"),
        _ => ("answers", "check the network and `controllers`, and run `semba domain status`"),
    };
    Error::new(kind, format_args!("no controller of {} {what} ({causes}); {advice}", domain.realm))
}
