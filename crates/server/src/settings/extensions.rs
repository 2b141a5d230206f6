//! The CIFS Extensions draft.

use super::{Settings, SettingsError};

/// The CIFS Extensions draft.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CifsExtensions {}

impl Settings {
    /// The CIFS Extensions draft.
    pub fn cifs_extensions(self, cifs_extensions: CifsExtensions) -> Self {
        Self { cifs_extensions: Some(cifs_extensions), ..self }
    }

    pub(super) fn validate_extensions(&self) -> Result<(), SettingsError> {
        Ok(())
    }
}
