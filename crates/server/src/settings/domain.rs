//! The domain that decides logins.

use super::{Settings, SettingsError};

/// The domain that decides logins.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Domain {}

impl Settings {
    /// The domain that decides logins.
    pub fn domain(self, domain: Domain) -> Self {
        Self { domain: Some(domain), ..self }
    }

    pub(super) fn validate_domain(&self) -> Result<(), SettingsError> {
        Ok(())
    }
}
