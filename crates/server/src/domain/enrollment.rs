//! Joining a domain, leaving it, and the state of the membership.

use std::fmt::{self, Write};
use std::sync::Arc;

use jiff::Timestamp;
use semba_domain::{Account, Directory, Error, ErrorKind, Proof};
use semba_nt::Printable;

use super::membership::{KEYTAB, MachinePassword};
use super::upkeep::{self, on_disk};
use super::{Controllers, Membership, controllers, knowledge};
use crate::settings::Password;
use crate::{Accounts, Domain, Settings};

/// Why a domain cannot be joined, left or asked. The text names the cause and the next step, is safe to show
/// on a terminal, and holds no secret.
#[derive(Clone, Debug)]
pub struct DomainError(Error);

impl fmt::Display for DomainError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for DomainError {}

type Outcome<T> = Result<T, Error>;

/// Makes or deletes the server's account in the Active Directory domain of its [`Settings`]. The machine's
/// password and keytab go into the folder of its [`Accounts`], and a running server follows.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Enrollment {
    administrator: Option<(String, Password)>,
    container: Option<String>,
    replace: bool,
}

impl Enrollment {
    /// Acts as the user whose tickets `kinit` has got.
    pub fn new() -> Self {
        Self::default()
    }

    /// Acts as this user of the domain. The password is used once, and not stored.
    pub fn administrator(self, user: &str, password: &str) -> Self {
        let user = user.rsplit('\\').next().unwrap_or(user).to_owned();
        Self { administrator: Some((user, password.into())), ..self }
    }

    /// Where a new account goes, such as `OU=Servers,DC=corp,DC=example`.
    pub fn container(self, distinguished_name: &str) -> Self {
        Self { container: Some(distinguished_name.to_owned()), ..self }
    }

    /// Takes over an account of this name that another machine has used.
    pub fn replace(self, replace: bool) -> Self {
        Self { replace, ..self }
    }

    /// Joins the domain. For a member, it sets a new password, which mends a lost trust.
    pub async fn join(&self, settings: &Settings) -> Result<(), DomainError> {
        self.try_join(settings).await.map_err(DomainError)
    }

    /// Deletes the account, and then forgets it.
    pub async fn leave(&self, settings: &Settings) -> Result<(), DomainError> {
        self.try_leave(settings).await.map_err(DomainError)
    }

    /// Forgets the membership without a word to the domain, where the account stays.
    pub fn forget(accounts: &Accounts) -> Result<(), DomainError> {
        Membership::forget(accounts.folder()).map_err(DomainError)
    }

    async fn try_join(&self, settings: &Settings) -> Outcome<()> {
        let (domain, accounts) = parts(settings)?;
        let (realm, computer) = (domain.realm.clone(), settings.name.to_ascii_uppercase());
        if computer.len() > 15 || !computer.chars().all(|it| it.is_ascii_alphanumeric() || it == '-') {
            return Err(input(format_args!(
                "{computer:?} is no host name; give [server] a `name` of letters, digits and -"
            )));
        }
        // The account is not touched unless its password can be stored.
        let earlier = on_disk(accounts, |folder| Membership::change(folder, |stored| stored.clone())).await?;
        on_disk(accounts, |folder| folder.check_writable().map_err(input)).await?;
        if let Some(other) = earlier.as_ref().filter(|it| (&it.realm, &it.computer) != (&realm, &computer)) {
            let Membership { realm, computer, .. } = other;
            return Err(input(format_args!(
                "the server is {computer} in {realm}; run `semba domain leave` first"
            )));
        }

        let mut directory = self.open(domain).await?;
        let (netbios_name, existing) = (directory.netbios_name().await?, directory.account(&computer).await?);
        existing.iter().try_for_each(|account| self.may_take(account, earlier.is_some()))?;
        let mut password = MachinePassword::generate(0)?;
        directory.enroll(&computer, &password.text, existing.as_ref(), self.container.as_deref()).await?;
        let account = directory.account(&computer).await.ok().flatten();
        password.key_version = account.as_ref().map_or(1, Account::key_version);

        let new = Membership {
            realm,
            domain: netbios_name,
            computer,
            passwords: Vec::new(),
            pending: None,
            changed: 0,
        };
        let store = move |stored: &mut Option<Membership>| {
            let membership = stored.get_or_insert(new);
            membership.adopt(password, Timestamp::now());
            Arc::new(membership.clone())
        };
        let membership = on_disk(accounts, |folder| Membership::change(folder, store)).await?;
        // Other controllers may not know the account yet.
        let there = Domain { controllers: vec![directory.host], ..domain.clone() };
        let reached = Controllers::default().reach(&there, &membership).await;
        reached.map(drop).map_err(|error| error.about("the account is made, but NTLM logins will fail"))
    }

    fn may_take(&self, account: &Account, is_own: bool) -> Outcome<()> {
        let name = account.name();
        if !account.is_of_member() {
            Err(input(format_args!("{name} is no member's account; give [server] another `name`")))
        } else if account.is_in_use() && !is_own && !self.replace {
            Err(input(format_args!(
                "{name} is another machine's; give [server] another `name`, or use --replace"
            )))
        } else {
            Ok(())
        }
    }

    async fn try_leave(&self, settings: &Settings) -> Outcome<()> {
        let (domain, accounts) = parts(settings)?;
        let membership =
            Membership::read(accounts.folder())?.ok_or_else(|| input("the server is in no domain"))?;
        let delete = async {
            let mut directory = self.open(&Domain { realm: membership.realm, ..domain.clone() }).await?;
            match directory.account(&membership.computer).await?.filter(Account::is_of_member) {
                Some(account) => directory.delete(&account).await,
                None => Ok(()),
            }
        };
        let advice = "--local leaves without deleting the account";
        delete.await.map_err(|error| Error::new(error.kind, format_args!("{error}; {advice}")))?;
        on_disk(accounts, Membership::forget).await
    }

    async fn open(&self, domain: &Domain) -> Outcome<Directory> {
        let login = match &self.administrator {
            Some((user, password)) => (user.as_str(), Proof::Password(password.expose())),
            None => ("", Proof::Cache(None)),
        };
        Directory::open(&domain.realm, &controllers::hosts(domain).await?, login, domain.timeout).await
    }
}

/// How a server stands with its domain. It displays as lines for people to read.
#[derive(Clone, Debug)]
pub struct DomainStatus {
    lines: String,
    fault: Option<DomainError>,
}

impl DomainStatus {
    /// Reads the keys and the membership, and asks a controller if the server has joined.
    pub async fn of(settings: &Settings) -> Self {
        let mut status = Self { lines: String::new(), fault: None };
        status.fault = status.examine(settings).await.err().map(DomainError);
        status
    }

    /// What keeps the domain's users out, if anything does.
    pub fn fault(&self) -> Option<&DomainError> {
        self.fault.as_ref()
    }

    async fn examine(&mut self, settings: &Settings) -> Outcome<()> {
        let (domain, accounts) = parts(settings)?;
        self.line("realm", &domain.realm);
        if let Some(path) = &domain.keytab {
            self.line("keytab", path.display());
            let keytab = knowledge::read_keytab(path, &domain.realm)?;
            let mut keys = keytab.file_service_keys(&domain.realm);
            keys.dedup_by(|a, b| (&a.principal, a.version) == (&b.principal, b.version));
            for key in keys {
                self.line("key", format_args!("{}, version {}", key.principal, key.version));
            }
        }
        let Some(membership) = Membership::read(accounts.folder())?.filter(|it| it.realm == domain.realm)
        else {
            self.line("joined", "no");
            let fault =
                || input("the server has not joined; run `semba domain join`, or give [domain] a `keytab`");
            return domain.keytab.as_ref().map(drop).ok_or_else(fault);
        };
        let changed = Timestamp::from_second(membership.changed).unwrap_or_default();
        let pending = if membership.pending.is_some() { ", and being renewed" } else { "" };
        self.line("joined", format_args!(r"as {}\{}$", membership.domain, membership.computer));
        self.line("host name", membership.host_name());
        self.line("keytab", accounts.folder().path_of(KEYTAB).display());
        self.line("password", format_args!("version {}, set {changed}{pending}", membership.key_version()));

        let (controllers, membership, names) =
            (Controllers::default(), Arc::new(membership), settings.domain_names());
        self.line("controller", controllers.reach(domain, &membership).await?);
        let sids = upkeep::look_up(&controllers, domain, &membership, &names).await?;
        for (name, sid) in &sids {
            self.line("name", format_args!("{name} is {sid}"));
        }
        match names.iter().find(|name| !sids.contains_key(name)) {
            Some(name) => Err(input(format_args!(
                "the domain has no user or group {name}; correct the list that names it"
            ))),
            None => Ok(()),
        }
    }

    fn line(&mut self, label: &str, value: impl fmt::Display) {
        _ = writeln!(self.lines, "{label:12}{}", Printable(value));
    }
}

impl fmt::Display for DomainStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.lines)
    }
}

fn parts(settings: &Settings) -> Outcome<(&Domain, &Accounts)> {
    settings.validate_domain().map_err(input)?;
    let domain =
        settings.domain.as_ref().ok_or_else(|| input("there is no domain; add [domain] with its `realm`"))?;
    Ok((domain, settings.accounts.as_ref().ok_or_else(|| input("the settings have no store of accounts"))?))
}

fn input(message: impl fmt::Display) -> Error {
    Error::new(ErrorKind::Input, message)
}
