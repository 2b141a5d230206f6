//! Where a client's tickets come from.

use std::path::PathBuf;

use semba_auth::kerberos::{Initiator, Purpose};
use semba_domain::{Applicant, Config, Proof};

use super::Login;
use crate::{Error, ErrorKind, Result};

/// How to log in with Kerberos, for [`Options::kerberos`](crate::Options::kerberos).
///
/// The user proves itself with the [`keytab`](Self::keytab) if there is one, else with the password of the
/// [`Credentials`](crate::Credentials) if they have one, and else with the tickets that `kinit` has got. The
/// user may be left empty but for a password. The files are read for each login, and never written.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Kerberos {
    config: Option<PathBuf>,
    cache: Option<String>,
    keytab: Option<PathBuf>,
}

impl Kerberos {
    /// With the files that MIT's tools would use.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads this file in place of `KRB5_CONFIG` and `/etc/krb5.conf`.
    pub fn config(self, path: impl Into<PathBuf>) -> Self {
        Self { config: Some(path.into()), ..self }
    }

    /// Reads this ticket cache in place of `KRB5CCNAME`: a path, `FILE:path` or `DIR:path`.
    pub fn cache(self, name: &str) -> Self {
        Self { cache: Some(name.to_owned()), ..self }
    }

    /// Logs in with the keys in this file.
    pub fn keytab(self, path: impl Into<PathBuf>) -> Self {
        Self { keytab: Some(path.into()), ..self }
    }

    /// Gets a ticket for the server, and gives the first token.
    pub(super) async fn start(&self, login: &Login<'_>) -> Result<(Initiator, Vec<u8>)> {
        let credentials = login.credentials;
        let proof = match (&self.keytab, credentials.password()) {
            (Some(keytab), _) => Proof::Keytab(keytab),
            (None, Some(password)) => Proof::Password(password),
            (None, None) => Proof::Cache(self.cache.as_deref()),
        };
        // A short name of a domain says nothing of its realm.
        let user = &match (credentials.user(), credentials.domain()) {
            (user, domain) if domain.contains('.') && !user.contains('@') => format!("{user}@{domain}"),
            (user, _) => user.to_owned(),
        };
        let start = async {
            let config = &Config::load(self.config.as_deref())?;
            let applicant = Applicant { config, user, proof, patience: login.options.timeout };
            applicant.ticket_for("cifs", &login.host.name).await?.present(Purpose::SessionKey)
        };
        start.await.map_err(|error| Error::new(ErrorKind::Kerberos, error))
    }
}
