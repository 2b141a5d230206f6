//! The table `[discovery]`.

use semba_server::{Discovery, Settings};

use super::document::{Fault, Value};
use super::keys::Reader;

pub(super) const KEYS: &[&str] = &[];

impl Reader<'_, '_> {
    pub(super) fn discovery(
        &mut self,
        settings: Settings,
        table: Option<&Value<'_>>,
    ) -> Result<Settings, Fault> {
        let Some(table) = table else { return Ok(settings) };
        table.table(KEYS)?;
        Ok(settings.discovery(Discovery::default()))
    }
}
