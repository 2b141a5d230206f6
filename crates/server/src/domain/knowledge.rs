//! What the server knows of its domain at one moment. A login with a ticket needs nothing else.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use semba_auth::kerberos::Keytab;
use semba_domain::{Error, ErrorKind, Result};
use semba_nt::security::Sid;

use super::membership::{self, Membership};
use crate::accounts::Revision;
use crate::settings::{DomainTrustee, Name};
use crate::{Accounts, Domain, Settings, SettingsError};

#[derive(Clone, Debug)]
pub(crate) struct Knowledge {
    pub(crate) domain: Domain,
    pub(crate) membership: Option<Arc<Membership>>,
    /// Those of the keytab and those of the membership.
    pub(crate) keys: Arc<Keytab>,
    /// Of the names in the lists, as far as a controller knew them.
    pub(crate) sids: BTreeMap<Name, Sid>,
    supplied_keys: Arc<Keytab>,
    keytab_stamp: Option<Stamp>,
    revision: Arc<Revision>,
}

type Stamp = (u64, u64, i64, i64);

impl Knowledge {
    /// A file that `earlier` has read and that cannot be read again stays as it was: the server may have
    /// dropped the right, and a tool may be half way through writing it.
    pub(crate) fn load(settings: &Settings, earlier: Option<&Self>) -> Result<Option<Self>, SettingsError> {
        let Some(domain) = &settings.domain else { return Ok(None) };
        let earlier = earlier.filter(|it| it.domain.realm == domain.realm);
        let folder = settings.accounts.as_ref().map(Accounts::folder);
        let (keytab_stamp, revision) = (domain.keytab.as_deref().and_then(stamp), revision(settings));

        let read = domain.keytab.as_deref().map(|path| read_keytab(path, &domain.realm)).transpose();
        let kept =
            earlier.filter(|it| it.domain.keytab == domain.keytab).map(|it| Arc::clone(&it.supplied_keys));
        let supplied_keys =
            or_kept(read.map(Option::unwrap_or_default).map(Arc::new), kept, &["domain", "keytab"])?;

        let read = folder.map_or(Ok(None), Membership::read).map(|read| read.map(Arc::new));
        let membership = or_kept(read, earlier.map(|it| it.membership.clone()), &[])?;
        let membership = membership.filter(|membership| membership.realm == domain.realm);
        let own = membership.as_ref().map(|it| it.keytab(it.all_passwords())).transpose();
        let mut keys = or_kept(own, None, &[])?.unwrap_or_default();
        keys.entries.extend(supplied_keys.entries.iter().cloned());

        let sids = match (earlier.filter(|it| it.membership.is_some()), folder) {
            _ if membership.is_none() => BTreeMap::new(),
            (Some(earlier), _) => earlier.sids.clone(),
            (None, folder) => folder.map(membership::read_sids).unwrap_or_default(),
        };
        let (domain, keys, revision) = (domain.clone(), Arc::new(keys), Arc::new(revision));
        Ok(Some(Self { domain, membership, keys, sids, supplied_keys, keytab_stamp, revision }))
    }

    /// Whether its files are as they were.
    pub(crate) fn is_current(&self, settings: &Settings) -> bool {
        let stamp = self.domain.keytab.as_deref().and_then(stamp);
        (stamp.is_none() || stamp == self.keytab_stamp) && revision(settings) == *self.revision
    }

    /// Logs what keeps the settings from doing what they say.
    pub(crate) fn warn(&self, settings: &Settings) {
        let realm = &self.domain.realm;
        if self.keys.entries.is_empty() {
            tracing::warn!(
                "no user of {realm} can log in yet; run `semba domain join`, or give [domain] a `keytab`"
            );
        } else if self.membership.is_none() {
            for who in settings.domain_trustees() {
                if let DomainTrustee::Group(name) = who {
                    tracing::warn!(
                        "only a member can look up the group {name}; join {realm}, or write its SID"
                    );
                }
            }
        }
    }
}

fn or_kept<T>(read: Result<T>, kept: Option<T>, place: &[&str]) -> Result<T, SettingsError> {
    read.or_else(|error| {
        let kept = kept.ok_or_else(|| SettingsError::new(place, error.to_string()))?;
        tracing::warn!("the keys stay as they were: {error}");
        Ok(kept)
    })
}

pub(super) fn read_keytab(path: &Path, realm: &str) -> Result<Keytab> {
    let keytab = semba_domain::read_keytab(path)?;
    if keytab.file_service_keys(realm).is_empty() {
        let path = path.display();
        let cause = format_args!(
            "the keytab {path} has no AES key of cifs/HOST@{realm}; see `klist -ke`, and add one"
        );
        return Err(Error::new(ErrorKind::Input, cause));
    }
    Ok(keytab)
}

fn stamp(path: &Path) -> Option<Stamp> {
    path.metadata().ok().map(|it| (it.ino(), it.len(), it.ctime(), it.ctime_nsec()))
}

fn revision(settings: &Settings) -> Revision {
    settings.accounts.as_ref().map(|it| it.folder().revision_of(membership::FILE)).unwrap_or_default()
}
