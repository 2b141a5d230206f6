//! Gets a ticket for a service, from what the user has.

use std::fmt;
use std::path::Path;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use semba_auth::kerberos::{
    self, Credential, ErrorCode, FirstTicket, Initiator, NextTicket, Principal, Purpose, Secret,
};
use zeroize::Zeroizing;

use crate::net::Stream;
use crate::{Config, Error, ErrorKind, Result, dns, file, random};

const MOST_REFERRALS: usize = 8;

/// What a user proves itself with.
#[derive(Clone, Copy)]
pub enum Proof<'a> {
    /// A ticket cache, by default the one that `kinit` fills.
    Cache(Option<&'a str>),
    Keytab(&'a Path),
    Password(&'a str),
}

impl fmt::Debug for Proof<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Proof(..)")
    }
}

/// A user who wants a ticket. Nothing is kept between two tickets, and no file is written.
#[derive(Clone, Copy, Debug)]
pub struct Applicant<'a> {
    pub config: &'a Config,
    /// `name` or `name@REALM`. If empty, the user of the cache or the first of the keytab.
    pub user: &'a str,
    pub proof: Proof<'a>,
    /// For each answer of a KDC.
    pub patience: Duration,
}

/// A ticket for a service.
#[derive(Debug)]
pub struct Ticket {
    credential: Credential,
    /// How far the KDC's clock is ahead of ours, as `kinit` found.
    clock_offset: SignedDuration,
}

impl Ticket {
    /// Starts a login, and gives its first token.
    pub fn present(&self, purpose: Purpose) -> Result<(Initiator, Vec<u8>)> {
        Ok(Initiator::start(&self.credential, purpose, self.now(), &Zeroizing::new(random()?))?)
    }

    fn now(&self) -> Timestamp {
        let now = Timestamp::now();
        now.checked_add(self.clock_offset).unwrap_or(now)
    }
}

impl From<kerberos::Error> for Error {
    fn from(error: kerberos::Error) -> Self {
        let is_denial = matches!(error, kerberos::Error::Refused(code) if code != ErrorCode::UNKNOWN_SERVICE);
        Self::new(if is_denial { ErrorKind::Denied } else { ErrorKind::Other }, error)
    }
}

impl Applicant<'_> {
    /// For a service such as `cifs` on `host`, which is taken as it is written: DNS has no say in whom the
    /// user trusts.
    pub async fn ticket_for(&self, service: &str, host: &str) -> Result<Ticket> {
        let host = host.trim_end_matches('.').to_lowercase();
        let name = format!("{service}/{host}");
        let mut ticket = self.start(&name).await?;
        let Some(home) = ticket.credential.service.grants_for() else { return Ok(ticket) };
        let wanted = self.config.realm_of(&host).unwrap_or(home).to_owned();
        // Once in the realm that the configuration names, or without one, the KDCs show the way. RFC 6806 8.
        let mut has_arrived = false;
        for _ in 0..MOST_REFERRALS {
            let Some(realm) = ticket.credential.service.grants_for() else { return Ok(ticket) };
            has_arrived |= realm == wanted;
            let service = if has_arrived {
                Principal::new(&name, realm)
            } else {
                Principal::ticket_granting(&wanted, realm)
            };
            let (next, nonce) = (NextTicket { granting: &ticket.credential, service: &service }, nonce()?);
            let answer = self.ask(realm, &next.request(ticket.now(), nonce)?).await?;
            let refused = |error| Error::from(error).about(format_args!("no ticket for {service}"));
            ticket.credential = next.reply(&answer, nonce).map_err(refused)?;
        }
        Err(Error::new(ErrorKind::Other, format_args!("no ticket for {name}: the KDCs refer to each other")))
    }

    /// A ticket-granting ticket, or the one for `service` if the cache has it.
    async fn start(&self, service: &str) -> Result<Ticket> {
        let credential = match self.proof {
            Proof::Cache(name) => return self.search_cache(name, service),
            Proof::Password(password) => self.log_in(&self.principal()?, Secret::Password(password)).await?,
            Proof::Keytab(path) => {
                let keytab = file::read_keytab(path)?;
                let client = keytab.entries.iter().map(|entry| &entry.principal).find(|it| self.is(it));
                let client = client.ok_or_else(|| {
                    let (path, user) = (path.display(), self.user);
                    let cause = format_args!(
                        "the keytab {path} has no AES key of {user}; `klist -k` lists its users"
                    );
                    Error::new(ErrorKind::Input, cause)
                })?;
                self.log_in(client, Secret::Keytab(&keytab)).await?
            }
        };
        Ok(Ticket { credential, clock_offset: SignedDuration::ZERO })
    }

    fn search_cache(&self, name: Option<&str>, service: &str) -> Result<Ticket> {
        let cache = file::read_cache(&name.map_or_else(|| self.config.cache_name(), str::to_owned))?;
        let (client, clock_offset) = (&cache.client, cache.clock_offset);
        let denied =
            |cause: fmt::Arguments<'_>| Error::new(ErrorKind::Denied, format_args!("{cause}; run kinit"));
        if !self.is(client) {
            return Err(denied(format_args!("the ticket cache is of {client}, and not of {}", self.user)));
        }
        let find = |is_wanted: &dyn Fn(&Principal) -> bool| {
            let credentials = cache.credentials.iter().filter(|it| is_wanted(&it.service));
            let credential = credentials.max_by_key(|it| it.end)?.clone();
            Some(Ticket { credential, clock_offset }).filter(|ticket| ticket.now() < ticket.credential.end)
        };
        find(&|it| it.name().eq_ignore_ascii_case(service))
            .or_else(|| find(&|it| it.grants_for() == Some(&client.realm)))
            .ok_or_else(|| denied(format_args!("the tickets of {client} have expired, or have no AES key")))
    }

    fn is(&self, principal: &Principal) -> bool {
        let (name, realm) = self.user.rsplit_once('@').unwrap_or((self.user, &principal.realm));
        self.user.is_empty() || Principal::new(name, realm).is_like(principal)
    }

    fn principal(&self) -> Result<Principal> {
        match (self.user.rsplit_once('@'), self.config.default_realm()) {
            (Some((name, realm)), _) => Ok(Principal::new(name, &self.config.spelling_of(realm))),
            (None, Some(realm)) => Ok(Principal::new(self.user, realm)),
            (None, None) => Err(Error::new(
                ErrorKind::Input,
                format_args!("krb5.conf has no default_realm; write the user as {}@REALM", self.user),
            )),
        }
    }

    async fn log_in(&self, client: &Principal, secret: Secret<'_>) -> Result<Credential> {
        let mut exchange = FirstTicket::new(client, secret);
        loop {
            let nonce = nonce()?;
            let answer = self.ask(&client.realm, &exchange.request(Timestamp::now(), nonce)?).await?;
            if let Some(credential) =
                exchange.reply(&answer, nonce).map_err(|it| Error::from(it).about(client))?
            {
                return Ok(credential);
            }
        }
    }

    /// The answer of the first KDC that gives one, RFC 4120 7.2.2.
    async fn ask(&self, realm: &str, request: &[u8]) -> Result<Vec<u8>> {
        let (mut kdcs, mut failures) = (self.config.kdcs(realm), Vec::new());
        if kdcs.is_empty() && self.config.may_ask_dns() {
            match dns::find_service(&format!("_kerberos._tcp.{realm}")).await {
                Ok(found) => kdcs = found,
                Err(error) => failures.push(error.about("DNS").to_string()),
            }
        }
        for (host, port) in kdcs {
            let exchange = async {
                let mut stream = Stream::connect(&host, port, self.patience).await?;
                stream.send_counted::<4>(request).await?;
                stream.receive_counted::<4>().await
            };
            match exchange.await {
                Ok(answer) => return Ok(answer),
                Err(error) => failures.push(format!("{host} port {port}: {error}")),
            }
        }
        let causes = if failures.is_empty() { "none is listed".to_owned() } else { failures.join("; ") };
        let advice = "check the realm, and its `kdc` lines in krb5.conf";
        Err(Error::new(
            ErrorKind::Unreachable,
            format_args!("no KDC of {realm} answers ({causes}); {advice}"),
        ))
    }
}

fn nonce() -> Result<u32> {
    random().map(u32::from_le_bytes)
}
