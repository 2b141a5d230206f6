//! What a member does unasked: it looks up the names in its lists, and renews its password.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use semba_domain::{Error, ErrorKind, Result};
use semba_nt::WideString;
use semba_nt::security::Sid;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout};

use super::membership::{self, MachinePassword};
use super::{Controllers, Knowledge, Membership};
use crate::access::Gate;
use crate::accounts::StateFolder;
use crate::settings::Name;
use crate::{Accounts, Domain};

/// How soon a join, a leave or a new keytab is noticed without a login.
const TICK: Duration = Duration::from_secs(1);
/// A group can be deleted, and its name given to another.
const LOOKUP_INTERVAL: Duration = Duration::from_mins(15);
const LOOKUP_RETRY: Duration = Duration::from_secs(30);
const RENEWAL_RETRY: Duration = Duration::from_mins(10);

/// Runs for as long as the server does.
pub(crate) async fn maintain(gate: Arc<Gate>) {
    let mut changes = gate.changes();
    let mut upkeep =
        Upkeep { gate, looked_up: None, next_lookup: Instant::now(), next_renewal: Instant::now() };
    loop {
        upkeep.gate.refresh_domain();
        let Some(known) = upkeep.gate.domain() else {
            changes.next().await;
            continue;
        };
        upkeep.round(&known).await;
        _ = timeout(TICK, changes.next()).await;
    }
}

struct Upkeep {
    gate: Arc<Gate>,
    /// What the last lookup was about.
    looked_up: Option<(Arc<Membership>, BTreeSet<Name>)>,
    next_lookup: Instant,
    next_renewal: Instant,
}

impl Upkeep {
    async fn round(&mut self, known: &Knowledge) {
        let (accounts, names) = self.gate.with_settings(|it| (it.accounts.clone(), it.domain_names()));
        let (Some(membership), Some(accounts)) = (&known.membership, accounts) else { return };
        let subject = Some((Arc::clone(membership), names.clone()));
        if self.looked_up != subject || self.next_lookup <= Instant::now() {
            let outcome = self.look_up(known, membership, &names, &accounts).await;
            self.gate.note_lookup(names);
            self.looked_up = subject;
            self.next_lookup = Instant::now() + if outcome.is_ok() { LOOKUP_INTERVAL } else { LOOKUP_RETRY };
            if let Err(error) = outcome {
                tracing::warn!("the domain's names in the lists keep the SIDs that they had: {error}");
            }
        }
        if is_due(&known.domain, membership, Timestamp::now())
            && self.next_renewal <= Instant::now()
            && let Err(error) = self.renew(&known.domain, &accounts).await
        {
            tracing::warn!("the machine password is not renewed yet: {error}");
            self.next_renewal = Instant::now() + RENEWAL_RETRY;
        }
    }

    async fn look_up(
        &self,
        known: &Knowledge,
        membership: &Arc<Membership>,
        names: &BTreeSet<Name>,
        accounts: &Accounts,
    ) -> Result<()> {
        let sids = look_up(self.gate.controllers(), &known.domain, membership, names).await?;
        for name in names.iter().filter(|name| !sids.contains_key(name)) {
            tracing::warn!("the domain has no user or group {name}; correct the list that names it");
        }
        if sids != known.sids {
            self.gate.set_domain_sids(sids.clone());
            on_disk(accounts, move |folder| membership::write_sids(folder, &sids)).await?;
        }
        Ok(())
    }

    /// It can be cut short anywhere, and the next try goes on from there.
    async fn renew(&self, domain: &Domain, accounts: &Accounts) -> Result<()> {
        let (mut fresh, terms) = (MachinePassword::generate(0)?, domain.clone());
        let prepare = move |stored: &mut Option<Membership>| {
            // A join or a leave may have come between.
            let stored = stored.as_mut().filter(|stored| is_due(&terms, stored, Timestamp::now()))?;
            fresh.key_version = stored.key_version().wrapping_add(1);
            let pending = stored.pending.get_or_insert(fresh).clone();
            Some((Arc::new(stored.clone()), pending))
        };
        let prepared = on_disk(accounts, |folder| Membership::change(folder, prepare)).await?;
        let Some((membership, pending)) = prepared else { return Ok(()) };
        // Tickets with the new key may come before the controller's reply does.
        self.gate.refresh_domain();
        self.gate.controllers().set_password(domain, &membership, &pending).await?;
        let adopt = move |stored: &mut Option<Membership>| {
            if let Some(stored) = stored.as_mut().filter(|stored| stored.machine() == membership.machine()) {
                stored.adopt(pending, Timestamp::now());
            }
        };
        on_disk(accounts, |folder| Membership::change(folder, adopt)).await?;
        tracing::info!("machine password renewed");
        Ok(())
    }
}

/// The SIDs of those names that have one.
pub(super) async fn look_up(
    controllers: &Controllers,
    domain: &Domain,
    membership: &Arc<Membership>,
    names: &BTreeSet<Name>,
) -> Result<BTreeMap<Name, Sid>> {
    if names.is_empty() {
        return Ok(BTreeMap::new());
    }
    let wide: Vec<_> = names.iter().map(|name| WideString::from(name.as_str())).collect();
    let sids = controllers.look_up(domain, membership, &wide).await?;
    Ok(names.iter().zip(sids).filter_map(|(name, sid)| Some((name.clone(), sid?))).collect())
}

fn is_due(domain: &Domain, membership: &Membership, now: Timestamp) -> bool {
    let age = u64::try_from(now.as_second().saturating_sub(membership.changed)).unwrap_or_default();
    let lifetime = domain.password_lifetime;
    membership.pending.is_some() || !lifetime.is_zero() && age >= lifetime.as_secs()
}

/// Locks and flushes may take long.
pub(super) async fn on_disk<T: Send + 'static>(
    accounts: &Accounts,
    work: impl FnOnce(&StateFolder) -> Result<T> + Send + 'static,
) -> Result<T> {
    let accounts = accounts.clone();
    spawn_blocking(move || work(accounts.folder()))
        .await
        .map_err(|error| Error::new(ErrorKind::Other, error))?
}
