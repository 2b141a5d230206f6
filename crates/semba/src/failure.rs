//! How a command ends when it cannot do its work.

use std::fmt::{self, Display};
use std::io::{self, Write};
use std::process::ExitCode;

/// A message that names the thing, the cause and the next step, and an exit status.
#[derive(Debug)]
pub(crate) struct Failure {
    message: String,
    status: u8,
}

impl Failure {
    /// The call was right, and the work failed.
    pub(crate) fn new(message: impl Display) -> Self {
        Self { message: message.to_string(), status: 1 }
    }

    /// The call was wrong.
    pub(crate) fn usage(message: impl Display) -> Self {
        Self { message: message.to_string(), status: 2 }
    }

    pub(crate) fn report(self) -> ExitCode {
        // With stderr gone, the status is all that is left to tell.
        _ = writeln!(io::stderr(), "semba: {}", self.message);
        ExitCode::from(self.status)
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}
