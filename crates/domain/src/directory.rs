//! A machine's account in Active Directory, [MS-ADTS] 6.4.

use std::time::Duration;

use zeroize::Zeroizing;

use crate::ldap::{self, Attribute, Entry, Ldap};
use crate::net::Stream;
use crate::{Applicant, Config, Error, ErrorKind, Proof, Result};

/// Of `userAccountControl`, [MS-ADTS] 2.2.16.
const WORKSTATION: u32 = 0x1000;
/// AES with 128 and with 256 bits, [MS-KILE] 2.2.7.
const AES_ONLY: &[u8] = b"24";
/// Stands for the default place of computers, wherever that was moved to. [MS-ADTS] 6.1.1.4.
const COMPUTERS: &str = "AA312825768811D1ADED00C04FD8D5CD";

/// A sealed connection to one controller, as a user.
#[derive(Debug)]
pub struct Directory {
    /// The controller, as it was listed.
    pub host: String,
    ldap: Ldap,
    realm: String,
    base: String,
    configuration: String,
}

/// An account that exists.
#[derive(Debug)]
pub struct Account(Entry);

impl Account {
    /// Its distinguished name.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// A controller's account is not.
    pub fn is_of_member(&self) -> bool {
        self.number("userAccountControl") & WORKSTATION != 0
    }

    /// One that was only made ready for a machine has no services yet.
    pub fn is_in_use(&self) -> bool {
        !self.0.all("servicePrincipalName").is_empty()
    }

    pub fn key_version(&self) -> u32 {
        self.number("msDS-KeyVersionNumber")
    }

    fn number(&self, attribute: &str) -> u32 {
        self.0.get(attribute).and_then(|value| value.parse().ok()).unwrap_or_default()
    }
}

impl Directory {
    /// Logs in to the first of the `controllers` that answers.
    pub async fn open(
        realm: &str,
        controllers: &[String],
        (user, proof): (&str, Proof<'_>),
        patience: Duration,
    ) -> Result<Self> {
        let mut failures = Vec::new();
        for host in controllers {
            let (mut directory, own_name) = match Self::connect(realm, host, patience).await {
                Ok(connected) => connected,
                Err(error) => {
                    failures.push(error.about(host).to_string());
                    continue;
                }
            };
            let config = &Config::of_realm(realm, std::slice::from_ref(host));
            let ticket = Applicant { config, user, proof, patience }.ticket_for("ldap", &own_name).await?;
            directory.ldap.log_in(&ticket).await.map_err(|error| error.about(host))?;
            return Ok(directory);
        }
        let (causes, advice) = (failures.join("; "), "check `realm` and `controllers`, and the network");
        Err(Error::new(
            ErrorKind::Unreachable,
            format_args!("no controller of {realm} answers ({causes}); {advice}"),
        ))
    }

    /// Also gives the name that the controller is registered under, [MS-ADTS] 3.1.1.3.2.
    async fn connect(realm: &str, host: &str, patience: Duration) -> Result<(Self, String)> {
        let mut ldap = Ldap::new(Stream::connect(host, ldap::PORT, patience).await?);
        let wanted = ["dnsHostName", "defaultNamingContext", "configurationNamingContext"];
        let root = ldap.find("", None, &wanted).await?.unwrap_or_default();
        let [Some(own_name), Some(base), Some(configuration)] =
            wanted.map(|it| root.get(it).map(str::to_owned))
        else {
            return Err(Error::new(ErrorKind::Other, "it is not Active Directory"));
        };
        if !base.eq_ignore_ascii_case(&format!("DC={}", realm.replace('.', ",DC="))) {
            return Err(Error::new(ErrorKind::Input, format_args!("its domain is {base}")));
        }
        Ok((Self { host: host.to_owned(), ldap, realm: realm.to_owned(), base, configuration }, own_name))
    }

    /// The domain's short name, such as `CORP`.
    pub async fn netbios_name(&mut self) -> Result<String> {
        let partitions = format!("CN=Partitions,{}", self.configuration);
        let entry = self.ldap.find(&partitions, Some(("nCName", &self.base)), &["nETBIOSName"]).await?;
        let name = entry.and_then(|entry| entry.get("nETBIOSName").map(str::to_owned));
        name.ok_or(Error::new(ErrorKind::Other, "the domain has no NetBIOS name"))
    }

    pub async fn account(&mut self, computer: &str) -> Result<Option<Account>> {
        let wanted = ["userAccountControl", "servicePrincipalName", "msDS-KeyVersionNumber"];
        Ok(self
            .ldap
            .find(&self.base, Some(("sAMAccountName", &format!("{computer}$"))), &wanted)
            .await?
            .map(Account))
    }

    /// Makes the account in `container`, or takes over the `existing` one, which keeps its aliases.
    pub async fn enroll(
        &mut self,
        computer: &str,
        password: &str,
        existing: Option<&Account>,
        container: Option<&str>,
    ) -> Result<()> {
        let host = format!("{computer}.{}", self.realm).to_lowercase();
        let mut services = existing.map(|it| it.0.all("servicePrincipalName").to_vec()).unwrap_or_default();
        // `HOST` stands for `cifs` too.
        for service in [format!("HOST/{computer}"), format!("HOST/{host}")] {
            if !services.iter().any(|known| known.eq_ignore_ascii_case(&service)) {
                services.push(service);
            }
        }
        // [MS-ADTS] 3.1.1.3.1.5.1.
        let quoted = ["\"", password, "\""].into_iter().flat_map(str::encode_utf16);
        let password = Zeroizing::new(quoted.flat_map(u16::to_le_bytes).collect::<Vec<_>>());
        let (control, account) = (WORKSTATION.to_string(), format!("{computer}$"));
        let attributes: &[Attribute<'_>] = &[
            ("userAccountControl", &[control.as_bytes()]),
            ("dNSHostName", &[host.as_bytes()]),
            ("servicePrincipalName", &services.iter().map(String::as_bytes).collect::<Vec<_>>()),
            ("msDS-SupportedEncryptionTypes", &[AES_ONLY]),
            ("unicodePwd", &[&password]),
        ];
        if let Some(existing) = existing {
            return self
                .ldap
                .replace(existing.name(), attributes)
                .await
                .map_err(|it| it.about(existing.name()));
        }
        let usual = format!("<WKGUID={COMPUTERS},{}>", self.base);
        let container = match container {
            Some(container) => container.to_owned(),
            None => self.ldap.find(&usual, None, &["objectClass"]).await?.unwrap_or_default().name,
        };
        let name = format!("CN={computer},{container}");
        let identity: &[Attribute<'_>] =
            &[("objectClass", &[b"computer"]), ("sAMAccountName", &[account.as_bytes()])];
        self.ldap.add(&name, &[identity, attributes].concat()).await.map_err(|error| error.about(name))
    }

    pub async fn delete(&mut self, account: &Account) -> Result<()> {
        self.ldap.delete(account.name()).await.map_err(|error| error.about(account.name()))
    }
}
