//! The machine's account, as the state folder holds it.
//!
//! A password is on disk before a controller hears of it, and stays there for two more changes. So whatever
//! is cut short, one of the stored passwords is the controller's.

use std::collections::BTreeMap;
use std::fmt;

use jiff::Timestamp;
use semba_auth::kerberos::{Entry, Key, KeyKind, Keytab, Principal};
use semba_domain::{Error, ErrorKind, Machine, Result};
use semba_nt::security::Sid;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use crate::accounts::StateFolder;
use crate::settings::Name;

pub(super) const FILE: &str = "domain.json";
/// For other programs. The server makes its keys from the passwords.
pub(super) const KEYTAB: &str = "domain.keytab";
const SIDS: &str = "domain-names.json";
pub(crate) const FILES: [&str; 3] = [FILE, KEYTAB, SIDS];

const VERSION: u32 = 1;
const MOST_PASSWORDS: usize = 3;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Membership {
    pub(crate) realm: String,
    /// The NetBIOS names.
    pub(crate) domain: String,
    pub(crate) computer: String,
    /// The current one first. The others open older tickets.
    pub(super) passwords: Vec<MachinePassword>,
    /// The next one, which a controller may or may not have.
    pub(super) pending: Option<MachinePassword>,
    /// When the current one was set, in seconds since 1970.
    pub(super) changed: i64,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct MachinePassword {
    pub(super) text: String,
    pub(super) key_version: u32,
}

impl MachinePassword {
    /// 720 random bits, in characters that every controller turns into the same keys.
    pub(super) fn generate(key_version: u32) -> Result<Self> {
        const SYMBOLS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+-";
        let bytes = Zeroizing::new(semba_domain::random::<120>()?);
        Ok(Self {
            text: bytes.iter().map(|byte| char::from(SYMBOLS[usize::from(byte % 64)])).collect(),
            key_version,
        })
    }
}

impl Drop for MachinePassword {
    fn drop(&mut self) {
        self.text.zeroize();
    }
}

impl fmt::Debug for MachinePassword {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MachinePassword").field("key_version", &self.key_version).finish_non_exhaustive()
    }
}

impl Membership {
    pub(super) fn read(folder: &StateFolder) -> Result<Option<Self>> {
        read(folder, FILE)
    }

    /// Reads, changes and writes under the folder's lock. `None` stands for no membership.
    pub(super) fn change<T>(folder: &StateFolder, change: impl FnOnce(&mut Option<Self>) -> T) -> Result<T> {
        let _lock = folder.lock().map_err(|cause| unusable(folder, FILE, cause))?;
        let mut membership = Self::read(folder)?;
        let outcome = change(&mut membership);
        if let Some(membership) = &membership {
            write(folder, FILE, membership)?;
            let written = u32::try_from(membership.changed).unwrap_or_default();
            let keytab = membership.keytab(&membership.passwords)?.encode(written);
            let keytab = keytab.map_err(|cause| unusable(folder, KEYTAB, cause))?;
            folder.replace_file(KEYTAB, &keytab).map_err(|cause| unusable(folder, KEYTAB, cause))?;
        }
        Ok(outcome)
    }

    pub(super) fn forget(folder: &StateFolder) -> Result<()> {
        let _lock = folder.lock().map_err(|cause| unusable(folder, FILE, cause))?;
        FILES
            .iter()
            .try_for_each(|name| folder.remove_file(name).map_err(|cause| unusable(folder, name, cause)))
    }

    /// Makes it the current password.
    pub(super) fn adopt(&mut self, password: MachinePassword, now: Timestamp) {
        self.passwords.insert(0, password);
        self.passwords.truncate(MOST_PASSWORDS);
        (self.pending, self.changed) = (None, now.as_second());
    }

    pub(super) fn key_version(&self) -> u32 {
        self.passwords.first().map_or(0, |password| password.key_version)
    }

    /// The newest first, since a controller takes the one before its own for a while too.
    pub(super) fn all_passwords(&self) -> impl Iterator<Item = &MachinePassword> {
        self.pending.iter().chain(&self.passwords)
    }

    pub(super) fn machine(&self) -> Machine {
        Machine { domain: self.domain.clone(), computer: self.computer.clone() }
    }

    pub(super) fn host_name(&self) -> String {
        format!("{}.{}", self.computer, self.realm).to_lowercase()
    }

    pub(super) fn keytab<'a>(
        &self,
        passwords: impl IntoIterator<Item = &'a MachinePassword>,
    ) -> Result<Keytab> {
        let (computer, host) = (&self.computer, self.host_name());
        // [MS-KILE] 3.1.1.2.
        let salt = format!("{}host{host}", self.realm);
        let names = [
            format!("{computer}$"),
            format!("host/{host}"),
            format!("cifs/{host}"),
            format!("cifs/{computer}"),
        ];
        let mut entries = Vec::new();
        for password in passwords {
            for kind in KeyKind::ALL {
                let (key, version) = (Key::from_password(kind, &password.text, &salt)?, password.key_version);
                let principals = names.iter().map(|name| Principal::new(name, &self.realm));
                entries.extend(principals.map(|principal| Entry { principal, version, key: key.clone() }));
            }
        }
        Ok(Keytab { entries })
    }

    /// Whether a client means this domain by that name.
    pub(crate) fn is_called(&self, name: &Name) -> bool {
        name.is(&self.domain) || name.is(&self.realm)
    }
}

/// The SIDs of the names in the lists, kept for a start at which no controller answers.
#[derive(Serialize, Deserialize)]
struct StoredSids {
    names: BTreeMap<Name, String>,
}

/// One that cannot be read is as good as none, since a controller knows it all.
pub(super) fn read_sids(folder: &StateFolder) -> BTreeMap<Name, Sid> {
    let stored = read::<StoredSids>(folder, SIDS).ok().flatten().map(|it| it.names).unwrap_or_default();
    stored.into_iter().filter_map(|(name, sid)| Some((name, sid.parse().ok()?))).collect()
}

pub(super) fn write_sids(folder: &StateFolder, sids: &BTreeMap<Name, Sid>) -> Result<()> {
    let _lock = folder.lock().map_err(|cause| unusable(folder, SIDS, cause))?;
    write(
        folder,
        SIDS,
        &StoredSids { names: sids.iter().map(|(name, sid)| (name.clone(), sid.to_string())).collect() },
    )
}

#[derive(Serialize, Deserialize)]
struct Document<T> {
    version: u32,
    #[serde(flatten)]
    content: T,
}

/// The parser's message is left out, since it may quote a password.
fn read<T: DeserializeOwned>(folder: &StateFolder, name: &str) -> Result<Option<T>> {
    #[derive(Deserialize)]
    struct Nothing {}
    let Some(bytes) = folder.read_file(name).map_err(|cause| unusable(folder, name, cause))? else {
        return Ok(None);
    };
    if serde_json::from_slice::<Document<Nothing>>(&bytes).is_ok_and(|document| document.version > VERSION) {
        return Err(unusable(folder, name, "it was written by a newer semba; use that version"));
    }
    let damaged =
        "it is damaged; restore it from a backup, or run `semba domain leave --local` and join again";
    let document =
        serde_json::from_slice::<Document<T>>(&bytes).map_err(|_| unusable(folder, name, damaged))?;
    Ok(Some(document.content))
}

fn write(folder: &StateFolder, name: &str, content: &impl Serialize) -> Result<()> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(4096));
    let encoded = serde_json::to_writer_pretty(&mut *bytes, &Document { version: VERSION, content });
    let written = encoded.map_err(Into::into).and_then(|()| folder.replace_file(name, &bytes));
    written.map_err(|cause| unusable(folder, name, cause))
}

fn unusable(folder: &StateFolder, name: &str, cause: impl fmt::Display) -> Error {
    Error::new(ErrorKind::Input, format_args!("cannot use {}: {cause}", folder.path_of(name).display()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Accounts;

    const FIRST_FORMAT: &str = r#"{"version": 1, "realm": "CORP.TEST", "domain": "CORP", "computer": "NAS",
        "passwords": [{"text": "secret-two", "key_version": 2}], "pending": null, "changed": 1700000000}"#;

    fn read_back(text: &str) -> Result<Option<Membership>> {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join(FILE), text).unwrap();
        Membership::read(Accounts::open(folder.path()).unwrap().folder())
    }

    #[test]
    fn the_first_format_stays_readable_and_no_message_shows_a_password() {
        let membership = read_back(FIRST_FORMAT).unwrap().unwrap();
        assert_eq!((membership.host_name().as_str(), membership.key_version()), ("nas.corp.test", 2));
        assert!(!format!("{membership:?}").contains("secret"));
        let fault = |from, to| read_back(&FIRST_FORMAT.replace(from, to)).unwrap_err().to_string();
        assert!(fault(r#""version": 1"#, r#""version": 2"#).contains("a newer semba"));
        let damaged = fault(r#"{"text": "secret-two", "key_version": 2}"#, r#""secret-two""#);
        assert!(damaged.contains("is damaged") && !damaged.contains("secret"), "{damaged}");
    }

    #[test]
    fn two_former_passwords_are_kept_and_a_pending_one_is_tried_first() {
        let mut membership = read_back(FIRST_FORMAT).unwrap().unwrap();
        for version in 3..6 {
            membership.adopt(MachinePassword::generate(version).unwrap(), Timestamp::UNIX_EPOCH);
        }
        membership.pending = Some(MachinePassword::generate(6).unwrap());
        assert_eq!(membership.all_passwords().map(|it| it.key_version).collect::<Vec<_>>(), [6, 5, 4, 3]);
    }
}
