//! The sessions and trees of a client, each made when it is first needed and again when it is dead.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::Mutex;

use crate::backend::{Session, Tree};
use crate::smb1::extensions;
use crate::url::Host;
use crate::{Credentials, Error, Options, RemotePath, Result, login};

/// Referrals can name any number of servers. What is pushed out lives on for as long as it is in use.
const MOST_KEPT: usize = 256;

/// A server, and who we are there.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Account {
    pub(crate) host: Host,
    pub(crate) credentials: Credentials,
}

/// A path with all that it takes to reach it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Location {
    pub(crate) account: Arc<Account>,
    pub(crate) share: Arc<str>,
    pub(crate) path: RemotePath,
}

pub(crate) struct Pool {
    pub(crate) options: Options,
    sessions: Slots<Arc<Account>, dyn Session>,
    trees: Slots<(Arc<Account>, String), dyn Tree>,
    /// The credentials that renewals have put in the place of an account's own.
    successors: Mutex<Vec<(Weak<Account>, Credentials)>>,
}

impl Pool {
    pub(crate) fn new(options: Options) -> Self {
        Self {
            options,
            sessions: Slots(Mutex::default()),
            trees: Slots(Mutex::default()),
            successors: Mutex::default(),
        }
    }

    pub(crate) async fn session(&self, account: &Arc<Account>) -> Result<Arc<dyn Session>> {
        // Boxed, or the state of a login would be part of the future of every call.
        let login = || Box::pin(self.log_in(account, self.credentials(account)));
        self.sessions.get(Arc::clone(account), Session::is_alive, login).await
    }

    async fn log_in(&self, account: &Account, credentials: Credentials) -> Result<Arc<dyn Session>> {
        if extensions::are_wanted(&self.options) {
            extensions::establish(&account.host, &self.options, &credentials).await
        } else {
            login::establish(&account.host, &self.options, &credentials).await
        }
    }

    fn credentials(&self, account: &Account) -> Credentials {
        let successors = self.successors.lock();
        let newest = successors.iter().find(|(other, _)| other.upgrade().is_some_and(|it| *it == *account));
        newest.map_or(&account.credentials, |(_, credentials)| credentials).clone()
    }

    /// Logs in again. New credentials that hold serve for later connections too.
    pub(crate) async fn renew(&self, account: &Arc<Account>, newer: Option<Credentials>) -> Result<()> {
        let credentials = newer.clone().unwrap_or_else(|| self.credentials(account));
        let mut is_fresh = false;
        let login = || {
            is_fresh = true;
            Box::pin(self.log_in(account, credentials))
        };
        let session = self.sessions.get(Arc::clone(account), Session::is_alive, login).await?;
        if !is_fresh {
            session.renew(newer.clone()).await?;
        }
        if let Some(newer) = newer {
            let mut successors = self.successors.lock();
            successors.retain(|(other, _)| other.upgrade().is_some_and(|other| other != *account));
            successors.push((Arc::downgrade(account), newer));
        }
        Ok(())
    }

    pub(crate) async fn tree(&self, account: &Arc<Account>, share: &str) -> Result<Arc<dyn Tree>> {
        let connect = || async { self.session(account).await?.connect_tree(share).await };
        self.trees.get((Arc::clone(account), share.to_uppercase()), Tree::is_alive, connect).await
    }

    /// For a tree that the server has ended while its connection lives.
    pub(crate) fn forget_tree(&self, account: &Arc<Account>, share: &str) {
        let key = (Arc::clone(account), share.to_uppercase());
        self.trees.0.lock().retain(|(other, _)| *other != key);
    }
}

type SharedSlot<V> = Arc<tokio::sync::Mutex<Slot<V>>>;

struct Slots<K, V: ?Sized>(Mutex<VecDeque<(K, SharedSlot<V>)>>);

enum Slot<V: ?Sized> {
    Empty,
    Filled(Arc<V>),
    Failed(Instant, Error),
}

impl<K: PartialEq, V: ?Sized> Slots<K, V> {
    /// Those who ask at the same time share one attempt, and its failure too: a hundred transfers must
    /// not become a hundred wrong passwords.
    async fn get<F>(&self, key: K, is_alive: fn(&V) -> bool, make: impl FnOnce() -> F) -> Result<Arc<V>>
    where
        F: Future<Output = Result<Arc<V>>>,
    {
        let (asked, slot) = (Instant::now(), self.slot(key));
        let mut slot = slot.lock().await;
        match &*slot {
            Slot::Filled(value) if is_alive(value) => return Ok(Arc::clone(value)),
            Slot::Failed(at, error) if *at > asked => return Err(error.clone()),
            _ => {}
        }
        let outcome = make().await;
        *slot = outcome.clone().map_or_else(|error| Slot::Failed(Instant::now(), error), Slot::Filled);
        outcome
    }

    fn slot(&self, key: K) -> SharedSlot<V> {
        let mut slots = self.0.lock();
        if let Some((_, slot)) = slots.iter().find(|(other, _)| *other == key) {
            return Arc::clone(slot);
        }
        if slots.len() == MOST_KEPT {
            slots.pop_front();
        }
        let slot = Arc::new(tokio::sync::Mutex::new(Slot::Empty));
        slots.push_back((key, Arc::clone(&slot)));
        slot
    }
}
