//! From a server's name to its addresses.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::pin::pin;
use std::str::FromStr;

use futures_util::future::{Either, select};
use semba_discovery::seek::resolve;
use semba_discovery::{NetbiosName, Scope, Suffix, lmhosts};
use tokio::time::timeout;

use crate::url::Host;
use crate::{Error, ErrorKind, Options, Result};

/// A way to learn a server's address from its name; see [`Options::name_order`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum NameSource {
    /// The system's resolver, which also reads the hosts file.
    Dns,
    /// The file that [`Options::lmhosts`] names.
    Lmhosts,
    /// The servers that [`Options::wins`] names.
    Wins,
    /// Every machine on the local networks, by NetBIOS and by multicast DNS. Any of them may answer.
    Broadcast,
}

impl NameSource {
    const ALL: [Self; 4] = [Self::Dns, Self::Lmhosts, Self::Wins, Self::Broadcast];

    fn word(self) -> &'static str {
        match self {
            Self::Dns => "dns",
            Self::Lmhosts => "lmhosts",
            Self::Wins => "wins",
            Self::Broadcast => "broadcast",
        }
    }
}

/// `dns`, `lmhosts`, `wins` or `broadcast`.
impl fmt::Display for NameSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.word())
    }
}

impl FromStr for NameSource {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let found = Self::ALL.into_iter().find(|source| source.word().eq_ignore_ascii_case(text.trim()));
        found.ok_or_else(|| Error::invalid("the sources of names are dns, lmhosts, wins and broadcast"))
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Lookup {
    order: Vec<NameSource>,
    lmhosts: Option<PathBuf>,
    wins: Vec<Ipv4Addr>,
    pub(crate) scope: Scope,
}

impl Default for Lookup {
    fn default() -> Self {
        let order = vec![NameSource::Dns, NameSource::Lmhosts, NameSource::Wins];
        Self { order, lmhosts: None, wins: Vec::new(), scope: Scope::default() }
    }
}

impl Options {
    /// Where to look for a server's name, until one has it. The default is DNS, lmhosts and WINS, so the
    /// client never broadcasts unless it is asked to.
    pub fn name_order(mut self, order: impl IntoIterator<Item = NameSource>) -> Self {
        self.lookup.order = order.into_iter().collect();
        self
    }

    /// An lmhosts file in the format of Windows or of Samba. It is read at each lookup that gets to it.
    pub fn lmhosts(mut self, path: impl Into<PathBuf>) -> Self {
        self.lookup.lmhosts = Some(path.into());
        self
    }

    /// Adds a WINS server. It is asked if those added before do not answer.
    pub fn wins(mut self, server: Ipv4Addr) -> Self {
        self.lookup.wins.push(server);
        self
    }

    /// The NetBIOS scope id of names that have no dot. It fails if a part is empty or too long.
    pub fn scope(mut self, scope: &str) -> Result<Self> {
        self.lookup.scope = Scope::new(scope)
            .ok_or_else(|| Error::invalid("a scope id is like a DNS name, of at most 220 characters"))?;
        Ok(self)
    }
}

impl Lookup {
    pub(crate) fn may_broadcast(&self) -> bool {
        self.order.contains(&NameSource::Broadcast)
    }

    /// The scope of a host, if it can be read as a NetBIOS name.
    pub(crate) fn scope_of(&self, host: &Host) -> Option<Scope> {
        match host.netbios().1 {
            _ if host.address().is_some() || host.name.contains(':') => None,
            "" => Some(self.scope.clone()),
            own => Scope::new(own),
        }
    }
}

/// At least one, with no port.
pub(crate) async fn addresses(host: &Host, options: &Options) -> Result<Vec<SocketAddr>> {
    if let Some(address) = options.address_of(&host.name).or_else(|| host.address()) {
        return Ok(vec![SocketAddr::new(address, 0)]);
    }
    let (lookup, code_page) = (&options.lookup, options.code_page);
    let server = |text| NetbiosName::new(text, Suffix::FILE_SERVER, code_page);
    let netbios = server(host.netbios().0).zip(lookup.scope_of(host));
    let (mut asked, mut fault) = (Vec::new(), None);
    // Only the system can read the zone of an IPv6 address.
    for source in if host.name.contains(':') { &[NameSource::Dns][..] } else { &lookup.order } {
        let found = match (source, &netbios) {
            (NameSource::Dns, _) => by_dns(host, options).await,
            (NameSource::Lmhosts, _) => {
                let Some((path, name)) = lookup.lmhosts.clone().zip(server(&host.name)) else { continue };
                let found = tokio::task::spawn_blocking(move || lmhosts::find(&path, name, code_page));
                let found = found.await.unwrap_or_default();
                fault = found.fault;
                found.addresses.into_iter().map(|address| SocketAddr::new(address, 0)).collect()
            }
            (NameSource::Wins, Some((name, scope))) if !lookup.wins.is_empty() => {
                resolve::by_wins(&lookup.wins, *name, scope).await
            }
            (NameSource::Wins, _) => continue,
            (NameSource::Broadcast, _) => by_broadcast(host, netbios.as_ref()).await,
        };
        if !found.is_empty() {
            return Ok(found);
        }
        asked.push(source.word());
    }
    let asked = if asked.is_empty() { "nothing".to_owned() } else { asked.join(", ") };
    let fault = fault.map(|fault| format!("; {fault}")).unwrap_or_default();
    let cause = format_args!("no address is known for the name {} (asked {asked}{fault})", host.name);
    Err(Error::new(ErrorKind::Unreachable, cause))
}

async fn by_dns(host: &Host, options: &Options) -> Vec<SocketAddr> {
    let found = timeout(options.timeout, tokio::net::lookup_host((host.name.as_str(), 0))).await;
    found.into_iter().flatten().flatten().collect()
}

/// Both protocols are asked at once, and the first that knows the name counts.
async fn by_broadcast(host: &Host, netbios: Option<&(NetbiosName, Scope)>) -> Vec<SocketAddr> {
    let (label, rest) = host.netbios();
    let is_local = rest.trim_end_matches('.').eq_ignore_ascii_case("local");
    let has_no_scope = rest.is_empty() && netbios.is_none_or(|(_, scope)| *scope == Scope::default());
    let by_netbios = pin!(async {
        match netbios {
            Some((name, scope)) => resolve::by_broadcast(*name, scope).await,
            None => Vec::new(),
        }
    });
    let by_mdns =
        pin!(async { if is_local || has_no_scope { resolve::by_mdns(label).await } else { Vec::new() } });
    match select(by_netbios, by_mdns).await {
        Either::Left((none, other)) if none.is_empty() => other.await,
        Either::Right((none, other)) if none.is_empty() => other.await,
        Either::Left((found, _)) | Either::Right((found, _)) => found,
    }
}
