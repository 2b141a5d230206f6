//! Every check of the project. `cargo xtask ci` runs them all, on a laptop as in CI.

#![forbid(unsafe_code)]

mod dependencies;
mod python;
mod shell;
mod tools;
mod torture;

use anyhow::Result;
use clap::Parser;
use shell::{cargo, is_root, run};

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Install the missing tools, and run every check
    Ci,
    /// Install the missing Debian packages and Rust components
    Tools,
    /// Check formatting, lints, documentation, crate boundaries and licences
    Lint,
    /// Run smbtorture, and fail on any outcome that `xtask/torture` does not expect
    Torture(torture::Torture),
    /// Run the tests, through sudo unless this is root
    Test {
        /// Arguments for `cargo test`
        #[arg(allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
}

fn main() -> Result<()> {
    std::env::set_current_dir(shell::workspace())?;
    match Task::parse() {
        Task::Ci => {
            tools::install()?;
            lint()?;
            test(&[])?;
            torture::Torture::quick().run()
        }
        Task::Tools => tools::install(),
        Task::Torture(torture) => torture.run(),
        Task::Lint => lint(),
        Task::Test { arguments } => test(&arguments),
    }
}

fn lint() -> Result<()> {
    run(&mut cargo(&["fmt", "--all", "--check"]))?;
    dependencies::check()?;
    python::check()?;
    run(&mut cargo(&["clippy", "--locked", "--workspace", "--all-targets", "--", "-D", "warnings"]))?;
    run(cargo(&["doc", "--locked", "--workspace", "--keep-going", "--no-deps", "--document-private-items"])
        .env("RUSTDOCFLAGS", "-D warnings"))
}

/// Samba's server and the tests of confinement need root. The build does not get it.
fn test(arguments: &[String]) -> Result<()> {
    let mut command = cargo(&["test", "--locked", "--workspace", "--no-fail-fast"]);
    if !is_root() {
        command.args(["--config", r#"target."cfg(unix)".runner = ["sudo", "--preserve-env"]"#]);
    }
    run(command.args(arguments))
}
