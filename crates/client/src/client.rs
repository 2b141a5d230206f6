//! The entry point.

use std::fmt;
use std::sync::Arc;

use crate::dfs::Resolver;
use crate::pool::{Account, Location, Pool};
use crate::{Error, IPC, Offering, Options, RemotePath, Result, Share, ShareInfo, Url, probe, share_list};

/// Holds one connection for each server and user, and the DFS referrals that it has learnt.
///
/// A clone shares them. The connections close when the client and all that came from it are dropped.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Resolver>);

impl Client {
    /// It connects to nothing yet.
    pub fn new(options: Options) -> Self {
        Self(Arc::new(Resolver::new(Pool::new(options))))
    }

    /// Logs in, and connects to the share in `url`. The path of `url` plays no part: those given to the
    /// [`Share`] start at its root.
    pub async fn connect(&self, url: &Url) -> Result<Share> {
        let share = url.share().ok_or_else(|| Error::invalid("the URL names no share"))?;
        let credentials = url.credentials.as_ref().unwrap_or(&self.0.pool.options.credentials).clone();
        let account = Arc::new(Account { host: url.host.clone(), credentials });
        let share =
            Share::new(self.clone(), Location { account, share: share.into(), path: RemotePath::default() });
        share.protection().await.map(|_| share)
    }

    /// Lists the shares of the server in `url`: by RPC, or on an old server by RAP.
    pub async fn shares(&self, url: &Url) -> Result<Vec<ShareInfo>> {
        share_list::list(&self.connect(&url.with_share(IPC)).await?, url.host(), &self.0.pool.options).await
    }

    /// Asks the server in `url` for each dialect in turn, whatever the options allow, and gives those that
    /// it has, oldest first. It never logs in.
    pub async fn probe(&self, url: &Url) -> Result<Vec<Offering>> {
        probe::probe(&url.host, &self.0.pool.options).await
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("options", &self.0.pool.options).finish_non_exhaustive()
    }
}
