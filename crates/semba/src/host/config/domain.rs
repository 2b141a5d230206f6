//! The table `[domain]`.

use semba_server::{Domain, Settings};

use super::document::{Fault, Value};
use super::keys::Reader;

pub(super) const KEYS: &[&str] = &[];

impl Reader<'_, '_> {
    pub(super) fn domain(
        &mut self,
        settings: Settings,
        table: Option<&Value<'_>>,
    ) -> Result<Settings, Fault> {
        let Some(table) = table else { return Ok(settings) };
        table.table(KEYS)?;
        Ok(settings.domain(Domain::default()))
    }
}
