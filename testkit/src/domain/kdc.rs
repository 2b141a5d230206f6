//! MIT's KDC.

use std::fs;
use std::net::{Ipv4Addr, TcpStream};
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use super::Realm;
use crate::{Daemon, run, run_with_input};

/// The realm [`Kdc::REALM`] on the loopback of the machine that it is started on.
#[derive(Debug)]
pub struct Kdc {
    _daemon: Daemon,
    pub realm: Realm,
    root: TempDir,
}

impl Kdc {
    pub const REALM: &str = "MIT.TEST";

    /// `commands` are lines for `kadmin`.
    pub fn start(commands: &str) -> Self {
        Self::start_realm(Self::REALM, Ipv4Addr::LOCALHOST, "", commands)
    }

    /// Another realm, on another address of the loopback. `referrals` are lines of `[domain_realm]`.
    pub fn start_realm(name: &str, address: Ipv4Addr, referrals: &str, commands: &str) -> Self {
        let root = tempfile::tempdir().unwrap();
        let (realm, folder) = (Realm::new(root.path(), name, address), root.path().display());
        let profile = format!(
            "[kdcdefaults]\nkdc_listen = {address}:88\nkdc_tcp_listen = {address}:88\n[realms]\n{name} = {{\n\
             database_name = {folder}/principals\nkey_stash_file = {folder}/stash\nacl_file = {folder}/acl\n}}\n\
             [logging]\ndefault = STDERR\n[domain_realm]\n{referrals}\n"
        );
        fs::write(root.path().join("kdc.conf"), profile).unwrap();
        run(command(root.path(), "kdb5_util").args(["create", "-s", "-P", "master"])).success();
        administer(root.path(), commands);
        let mut daemon = Daemon::start(command(root.path(), "krb5kdc").arg("-n"), root.path().join("log"));
        daemon.until(|_| TcpStream::connect((address, 88)).ok()).expect("the KDC should start");
        Self { _daemon: daemon, realm, root }
    }

    /// Runs lines of `kadmin`.
    pub fn administer(&self, commands: &str) {
        administer(self.root.path(), commands);
    }
}

fn command(root: &Path, program: &str) -> Command {
    let mut command = Command::new(Path::new("/usr/sbin").join(program));
    command.env("KRB5_CONFIG", root.join("krb5.conf")).env("KRB5_KDC_PROFILE", root.join("kdc.conf"));
    command
}

fn administer(root: &Path, commands: &str) {
    let outcome = run_with_input(&mut command(root, "kadmin.local"), format!("{commands}\n").as_bytes());
    // Its exit status is that of the session, and not of the commands.
    assert!(outcome.succeeded() && !outcome.stderr.contains(" while "), "{outcome:?}");
}
