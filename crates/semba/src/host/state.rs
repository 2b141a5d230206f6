//! Where the server keeps what it must remember.

use std::env;
use std::path::PathBuf;

use semba_server::AccountError;

use crate::failure::Failure;

/// `SEMBA_STATE_DIR`, else the configured folder, else the system's place for root and XDG's for others.
pub(super) fn location(configured: Option<PathBuf>) -> Option<PathBuf> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    variable("SEMBA_STATE_DIR").or(configured).or_else(|| {
        let base = if rustix::process::geteuid().is_root() {
            "/var/lib".into()
        } else {
            let xdg = variable("XDG_STATE_HOME").filter(|path| path.is_absolute());
            xdg.or_else(|| Some(env::home_dir()?.join(".local/state")))?
        };
        Some(base.join("semba"))
    })
}

pub(super) fn missing() -> Failure {
    Failure::new("there is no home folder to keep the accounts in; name a folder in SEMBA_STATE_DIR")
}

impl From<AccountError> for Failure {
    fn from(error: AccountError) -> Self {
        Self::new(error)
    }
}
