//! The table `[domain]`.

use semba_server::{Domain, Settings};

use super::document::{Fault, Value};
use super::keys::{Reader, with, with_each};

pub(super) const KEYS: &[&str] =
    &["realm", "keytab", "controllers", "ntlm", "clock_skew", "timeout", "password_lifetime"];

impl Reader<'_, '_> {
    pub(super) fn domain(
        &mut self,
        settings: Settings,
        entry: Option<&Value<'_>>,
    ) -> Result<Settings, Fault> {
        let Some(entry) = entry else { return Ok(settings) };
        let table = entry.table(KEYS)?;
        let realm = table
            .get("realm")
            .ok_or_else(|| entry.fault("the domain has no name; add realm = \"CORP.EXAMPLE\""));
        let mut domain =
            with_each(Domain::new(realm?.text()?), table.get("controllers"), Domain::controller)?;
        domain = with(domain, table.get("ntlm").map(Value::flag), Domain::ntlm)?;
        domain = with(domain, table.get("clock_skew").map(Value::duration), Domain::clock_skew)?;
        domain = with(domain, table.get("timeout").map(Value::duration), Domain::timeout)?;
        domain =
            with(domain, table.get("password_lifetime").map(Value::duration), Domain::password_lifetime)?;
        let keytab = table.get("keytab").map(|value| self.path(value)).transpose()?;

        // The server may join while it runs.
        (self.plan.connects_anywhere, self.plan.resolves_names) = (true, true);
        self.plan.files.extend(keytab.clone());
        Ok(settings.domain(keytab.into_iter().fold(domain, Domain::keytab)))
    }
}
