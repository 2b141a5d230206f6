//! Finds the servers on the local networks.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures_util::future::join_all;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use semba_discovery::Scope;
use semba_discovery::seek::{self, Protocol, Sighting};
use semba_nt::WideString;
use semba_rpc::rap;
use tokio::time::timeout;

use crate::share_list::{RAP_BUFFER, call_rap};
use crate::{Client, Credentials, Dialect, Error, ErrorKind, IPC, Options, Result, Signing, Url};

const DIRECT_PORT: u16 = 445;
const MOST_MASTERS: usize = 8;
const MOST_LISTED: usize = 4096;
const TIME_FOR_A_LIST: Duration = Duration::from_secs(10);

/// A server on a local network. Any machine there can claim anything, so none of this is proven, and its text
/// may hold control characters.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServerInfo {
    /// The name: by NetBIOS if it has one there.
    pub name: String,
    /// Those that it has beside.
    pub other_names: Vec<String>,
    /// Its workgroup or domain. Multicast DNS does not tell it.
    pub workgroup: Option<String>,
    /// What its owner says about it. Only a browse list tells it.
    pub comment: Option<String>,
    /// IPv4 first. A browse list tells none.
    pub addresses: Vec<IpAddr>,
    /// Where to reach it: by an address if one is known, and with its port if that is not the usual one.
    pub url: Url,
    /// The protocols that told of it.
    pub found_by: Vec<FoundBy>,
}

/// A protocol that tells of servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FoundBy {
    /// The NetBIOS name service.
    Netbios,
    /// The list of a master browser.
    BrowseList,
    /// WS-Discovery.
    WsDiscovery,
    /// DNS-SD over multicast DNS.
    Mdns,
}

impl Client {
    /// Asks the local networks for their servers by broadcast and multicast, which takes about two seconds.
    /// They come sorted by name.
    ///
    /// If the options allow SMB1, it also fetches the lists of the master browsers. It does that without a
    /// user or a password, whatever the options hold.
    pub async fn discover(&self) -> Result<Vec<ServerInfo>> {
        let options = &self.0.pool.options;
        survey(options, &options.lookup.scope, None).await
    }

    /// As [`discover`](Self::discover), for the workgroup that `url` names in the place of a server. It finds
    /// none unless the [name order](Options::name_order) allows broadcasts.
    pub async fn workgroup(&self, url: &Url) -> Result<Vec<ServerInfo>> {
        let options = &self.0.pool.options;
        match options.lookup.scope_of(&url.host) {
            Some(scope) if options.lookup.may_broadcast() && url.port().is_none() => {
                survey(options, &scope, Some(url.host.netbios().0)).await
            }
            _ => Ok(Vec::new()),
        }
    }
}

async fn survey(options: &Options, scope: &Scope, workgroup: Option<&str>) -> Result<Vec<ServerInfo>> {
    let mut found = seek::survey(scope, workgroup, options.code_page).await.map_err(|error| {
        Error::new(ErrorKind::Other, format_args!("cannot list this machine's interfaces: {error}"))
    })?;
    found.retain(|server| {
        let own = server.workgroup.as_deref().map(WideString::from);
        workgroup.is_none_or(|wanted| own.is_some_and(|own| own.eq_ignore_case(&WideString::from(wanted))))
    });
    let masters =
        found.iter().filter(|server| server.is_master_browser && options.dialects().start().is_smb1());
    let lists =
        masters.take(MOST_MASTERS).map(|master| timeout(TIME_FOR_A_LIST, browse_list(options, master)));
    let listed = join_all(lists).await;
    found.extend(listed.into_iter().flatten().flatten().flatten());
    Ok(seek::merge(found).into_iter().filter_map(describe).collect())
}

/// [MS-BRWS] 3.1.4.1. A master that will not tell costs only its list.
async fn browse_list(options: &Options, master: &Sighting) -> Option<Vec<Sighting>> {
    let (ipc, workgroup) = (url_of(master)?.with_share(IPC), master.workgroup.as_deref()?);
    let anonymous = options.clone().credentials(Credentials::default()).guest(true).signing(Signing::Offered);
    let mut share = None;
    for dialect in [Dialect::Nt1, Dialect::Lanman2, Dialect::Lanman1] {
        if share.is_none() && options.dialects().contains(&dialect) {
            share = Client::new(anonymous.clone().dialect(dialect)).connect(&ipc).await.ok();
        }
    }
    let (share, mut listings) = (share?, Vec::<rap::Listing>::new());
    while listings.len() < MOST_LISTED {
        let last = listings.last().map(|listing| listing.name.clone());
        let request = rap::Request::server_list(RAP_BUFFER, &workgroup.into(), last.as_ref());
        let Ok(response) = call_rap(&share, &request, options).await else { break };
        // A list that is resumed begins with the name that it was resumed at.
        let (known, more) = (listings.len(), response.servers(options.code_page).unwrap_or_default());
        listings.extend(more.into_iter().filter(|listing| Some(&listing.name) != last.as_ref()));
        if response.status != rap::Status::MORE_DATA || listings.len() == known {
            break;
        }
    }
    let sighting = |listing: rap::Listing| Sighting {
        name: listing.name.to_string_lossy(),
        workgroup: Some(workgroup.to_owned()),
        comment: Some(listing.comment.to_string_lossy()).filter(|comment| !comment.is_empty()),
        protocols: vec![Protocol::BrowseList],
        ..Sighting::default()
    };
    Some(listings.into_iter().map(sighting).collect())
}

/// `None` for a name that no server can have.
fn url_of(server: &Sighting) -> Option<Url> {
    let host = match server.addresses.first() {
        Some(SocketAddr::V4(address)) => address.ip().to_string(),
        Some(SocketAddr::V6(address)) if address.scope_id() == 0 => format!("[{}]", address.ip()),
        Some(SocketAddr::V6(address)) => format!("[{}%25{}]", address.ip(), address.scope_id()),
        None => utf8_percent_encode(&server.name, NON_ALPHANUMERIC).to_string(),
    };
    let port = server.port.filter(|port| *port != DIRECT_PORT).map(|port| format!(":{port}"));
    format!("smb://{host}{}", port.unwrap_or_default()).parse().ok()
}

fn describe(server: Sighting) -> Option<ServerInfo> {
    let found_by = server.protocols.iter().map(|protocol| match protocol {
        Protocol::Netbios => FoundBy::Netbios,
        Protocol::BrowseList => FoundBy::BrowseList,
        Protocol::WsDiscovery => FoundBy::WsDiscovery,
        Protocol::Mdns => FoundBy::Mdns,
    });
    Some(ServerInfo {
        url: url_of(&server)?,
        found_by: found_by.collect(),
        addresses: server.addresses.iter().map(SocketAddr::ip).collect(),
        name: server.name,
        other_names: server.other_names,
        workgroup: server.workgroup,
        comment: server.comment,
    })
}
