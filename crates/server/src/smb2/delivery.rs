//! Getting a break to its client, on another connection if the first one fails, [MS-SMB2] 3.3.4.6 and 3.3.4.7.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use semba_fs::{Break, LeaseId};
use semba_wire::smb2::{
    Command, FileId, Header, HeaderFlags, LeaseBreak, MessageId, OplockBreak, SessionId, TreeId,
};

use super::channels::Channels;
use super::handle::Handle;
use super::oplock_break::Wish;
use super::reply::{Reply, Seal};
use super::survival::Holder;
use crate::core::{Link, Shared, Turn};

/// A connection on which a break has had no answer for this long may be dead without our knowing.
const PATIENCE: Duration = Duration::from_secs(5);

/// Whom the breaks of one open go to.
#[derive(Debug)]
pub(super) struct Recipient {
    shared: Arc<Shared>,
    pub(super) wish: Wish,
    pub(super) lease: Option<LeaseId>,
    file: FileId,
    home: Mutex<Home>,
    handle: OnceLock<Weak<Handle>>,
}

/// The session that has the open, or had it last.
#[derive(Clone, Debug)]
pub(super) struct Home {
    pub(super) channels: Arc<Channels>,
    pub(super) is_encrypted: bool,
}

struct Route {
    link: Arc<Link>,
    session: SessionId,
    seal: Option<Seal>,
}

impl Recipient {
    pub(super) fn new(shared: &Arc<Shared>, wish: Wish, file: FileId, home: Home) -> Arc<Self> {
        let lease = wish.lease().map(|lease| LeaseId { client: home.channels.client, key: lease.key });
        let (shared, home, handle) = (shared.clone(), home.into(), OnceLock::new());
        Arc::new(Self { shared, wish, lease, file, home, handle })
    }

    pub(super) fn is_for(&self, handle: &Arc<Handle>) {
        _ = self.handle.set(Arc::downgrade(handle));
    }

    pub(super) fn move_to(&self, home: Home) {
        *self.home.lock() = home;
    }

    /// It is called with the table of opens locked, and only queues.
    pub(super) fn notify(self: &Arc<Self>, notice: Break) {
        let mut routes = self.routes().into_iter();
        let Some(first) = routes.next() else { return self.give_way() };
        self.send(&first, notice);
        if routes.len() > 0 {
            self.shared.survivors.spawn(self.clone().follow_up(notice, first, routes.collect()));
        }
    }

    async fn follow_up(self: Arc<Self>, notice: Break, mut tried: Route, others: Vec<Route>) {
        for next in others {
            let is_lost = tokio::time::timeout(PATIENCE, tried.link.closed()).await.is_ok();
            let must_repeat = if notice.needs_acknowledgement() { self.still_waits(notice) } else { is_lost };
            if !must_repeat {
                return;
            }
            self.send(&next, notice);
            tried = next;
        }
    }

    fn still_waits(&self, notice: Break) -> bool {
        let cache = self.handle.get().and_then(Weak::upgrade).and_then(|handle| handle.open.cache());
        cache.is_some_and(|cache| cache.breaking && (cache.level, cache.epoch) == (notice.from, notice.epoch))
    }

    fn give_way(&self) {
        let holder = self.lease.map_or(Holder::Open(self.file), Holder::Lease);
        self.shared.survivors.give_way(&self.shared, holder);
    }

    /// A lease belongs to the client, and so may be broken in any of its user's sessions.
    fn routes(&self) -> Vec<Route> {
        let Home { channels: own, is_encrypted } = self.home.lock().clone();
        let sessions = if self.lease.is_some() { self.shared.sessions.kin_of(&own) } else { vec![own] };
        let mut routes: Vec<Route> = Vec::new();
        for channels in sessions {
            let keys = channels.keys.clone().filter(|keys| keys.encryption.is_some());
            let seal = match (is_encrypted || channels.must_encrypt, keys) {
                (false, _) => None,
                (true, Some(keys)) => Some(Seal { session: channels.session, keys }),
                (true, None) => continue,
            };
            for link in channels.links() {
                if !routes.iter().any(|route| Arc::ptr_eq(&route.link, &link)) {
                    routes.push(Route { link, session: channels.session, seal: seal.clone() });
                }
            }
        }
        routes
    }

    fn send(&self, route: &Route, notice @ Break { from, to, epoch }: Break) {
        let (lease, file_id, seal) = (self.lease, self.file, route.seal.clone());
        let named = if lease.is_some() { SessionId::NONE } else { route.session };
        let header = Header::new(Command::OplockBreak, named, TreeId::NONE);
        let header =
            Header { flags: HeaderFlags::RESPONSE, credits: 0, message_id: MessageId::UNSOLICITED, ..header };
        route.link.post(move |turn: &mut Turn| match lease {
            Some(LeaseId { key, .. }) => {
                let (epoch, needs_acknowledgement) = (epoch.unwrap_or(0), notice.needs_acknowledgement());
                let body = LeaseBreak { epoch, needs_acknowledgement, key, from, to };
                Reply::send_alone(seal, &header, &body, turn);
            }
            None => Reply::send_alone(seal, &header, &OplockBreak { level: to.into(), file_id }, turn),
        });
    }
}
