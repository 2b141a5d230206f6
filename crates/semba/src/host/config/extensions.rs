//! The table `[cifs_extensions]`.

use semba_server::{CifsExtensions, Settings};

use super::document::{Fault, Value};
use super::keys::Reader;

pub(super) const KEYS: &[&str] = &[];

impl Reader<'_, '_> {
    pub(super) fn extensions(
        &mut self,
        settings: Settings,
        table: Option<&Value<'_>>,
    ) -> Result<Settings, Fault> {
        let Some(table) = table else { return Ok(settings) };
        table.table(KEYS)?;
        Ok(settings.cifs_extensions(CifsExtensions::default()))
    }
}
