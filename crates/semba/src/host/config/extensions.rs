//! The table `[cifs_extensions]`.

use std::net::IpAddr;

use semba_server::{CifsExtensions, Settings};

use super::document::{Fault, Value};
use super::keys::{Reader, with_each};

pub(super) const KEYS: &[&str] = &["refer_to"];

impl Reader<'_, '_> {
    pub(super) fn extensions(
        &mut self,
        settings: Settings,
        table: Option<&Value<'_>>,
    ) -> Result<Settings, Fault> {
        let Some(table) = table else { return Ok(settings) };
        let extensions =
            with_each(CifsExtensions::new(), table.table(KEYS)?.get("refer_to"), CifsExtensions::refer_to)?;
        for (host, port) in extensions.endpoints() {
            self.plan.connects.push(port);
            self.plan.resolves_names |= host.parse::<IpAddr>().is_err();
        }
        Ok(settings.cifs_extensions(extensions))
    }
}
