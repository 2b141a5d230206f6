//! Makes a server known: gives the engine its sockets, its clock and the news of the interfaces.

mod changes;
mod driver;
mod metadata;
mod ports;
mod socket;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use driver::Driver;
use parking_lot::Mutex;
use ports::{Bound, Protocol};
use tokio::sync::watch;

use crate::engine::Engine;
use crate::{BrowseList, Profile};

/// Its clones are handles to the same one. It does nothing until it has a profile and is run.
#[derive(Clone, Debug)]
pub struct Responder(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    profile: watch::Sender<Profile>,
    engine: Mutex<Engine>,
    /// What [`Responder::bind`] has got, until it is run.
    early: Mutex<Vec<(Protocol, Result<Bound, String>)>>,
}

impl Default for Responder {
    fn default() -> Self {
        let unix_time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let seed = getrandom::u64().unwrap_or_else(|_| fastrand::u64(..));
        let engine = Engine::new(Instant::now(), seed, unix_time).into();
        Self(Arc::new(Inner { profile: watch::Sender::default(), engine, early: Mutex::default() }))
    }
}

impl Responder {
    pub fn set_profile(&self, profile: Profile) {
        self.0.profile.send_replace(profile);
    }

    /// Binds the ports ahead of [`run`](Self::run), while the process still may. It needs no runtime.
    pub fn bind(&self, listeners: &[SocketAddr]) {
        let (profile, listeners) = (self.0.profile.borrow(), reachable(listeners));
        let wanted = Protocol::ALL.into_iter().filter(|protocol| protocol.is_in(&profile));
        let mut early = self.0.early.lock();
        early.clear();
        early.extend(wanted.map(|protocol| (protocol, protocol.bind(&listeners, false))));
    }

    /// What a peer may learn of other servers.
    pub fn browse_list(&self, peer: IpAddr) -> BrowseList {
        self.0.engine.lock().browse_list(Instant::now(), peer.to_canonical())
    }

    /// Speaks for a server on `listeners` until `shutdown` completes, and then says goodbye. It never fails:
    /// what cannot be done is logged, once.
    pub async fn run(&self, listeners: &[SocketAddr], shutdown: impl Future<Output = ()>) {
        let listeners = reachable(listeners);
        if !listeners.is_empty() {
            Driver::new(self, listeners).run(shutdown).await;
        }
    }
}

fn reachable(listeners: &[SocketAddr]) -> Vec<SocketAddr> {
    let canonical =
        listeners.iter().map(|listener| SocketAddr::new(listener.ip().to_canonical(), listener.port()));
    canonical.filter(|listener| !listener.ip().is_loopback()).collect()
}
