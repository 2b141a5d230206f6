//! How the server makes itself known.

use super::{Settings, SettingsError};

/// How the server makes itself known.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Discovery {}

impl Settings {
    /// How the server makes itself known.
    pub fn discovery(self, discovery: Discovery) -> Self {
        Self { discovery: Some(discovery), ..self }
    }

    pub(super) fn validate_discovery(&self) -> Result<(), SettingsError> {
        Ok(())
    }
}
