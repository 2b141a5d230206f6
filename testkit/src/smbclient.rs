//! Samba's command-line client.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use crate::{Outcome, PASSWORD, SHARE, USER, pattern, run};

/// A call of smbclient. By default it logs in to [`SHARE`] as [`USER`], and reads no `smb.conf`.
#[derive(Clone, Debug)]
#[must_use]
pub struct Smbclient {
    server: SocketAddr,
    share: String,
    login: String,
    arguments: Vec<String>,
}

impl Smbclient {
    pub fn new(server: SocketAddr) -> Self {
        Self { server, share: SHARE.to_owned(), login: format!("{USER}%{PASSWORD}"), arguments: Vec::new() }
    }

    pub fn share(self, share: &str) -> Self {
        Self { share: share.to_owned(), ..self }
    }

    /// Two empty strings make it anonymous.
    pub fn user(self, user: &str, password: &str) -> Self {
        Self { login: format!("{user}%{password}"), ..self }
    }

    /// Offers only this one: `CORE`, `COREPLUS`, `LANMAN1`, `LANMAN2`, `NT1`, `SMB2_02`, `SMB2_10`,
    /// `SMB3_00`, `SMB3_02` or `SMB3_11`.
    pub fn dialect(self, dialect: &str) -> Self {
        self.option("client min protocol", dialect).option("client max protocol", dialect)
    }

    /// A parameter of `smb.conf`.
    pub fn option(self, name: &str, value: &str) -> Self {
        self.argument(&format!("--option={name}={value}"))
    }

    pub fn argument(mut self, argument: &str) -> Self {
        self.arguments.push(argument.to_owned());
        self
    }

    /// The command line, for a test that drives it through its standard input.
    pub fn command(&self) -> Command {
        let mut command = Command::new("smbclient");
        command.arg(format!("//semba/{}", self.share)).arg("--configfile=/dev/null");
        command.args(["--use-kerberos=off", "--timeout=90", "--user", &self.login]);
        command
            .arg(format!("--ip-address={}", self.server.ip()))
            .arg(format!("--port={}", self.server.port()));
        command.args(&self.arguments).env("LC_ALL", "C.UTF-8");
        command
    }

    /// Runs commands separated by `;`. The exit status misses many failures of single commands, so check
    /// their effect or the output.
    pub fn run(&self, commands: &str) -> Outcome {
        run(self.command().args(["--command", commands]))
    }

    /// Copies `length` bytes to the file `name` and back, and asserts that they are the same.
    #[track_caller]
    pub fn round_trip(&self, name: &str, length: usize) {
        let (local, sent) = (tempfile::tempdir().unwrap(), pattern(length));
        fs::write(local.path().join("sent"), &sent).unwrap();
        let commands = format!("put sent \"{name}\"; get \"{name}\" back");
        let outcome = run(self.command().current_dir(&local).args(["--command", &commands]));
        outcome.success();
        assert!(
            fs::read(local.path().join("back")).is_ok_and(|back| back == sent),
            "the copy differs: {outcome:?}"
        );
    }
}
