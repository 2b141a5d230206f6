//! Key distribution centres and domain controllers. Each runs on a [`Machine`](crate::Machine), on its usual
//! ports, and reads none of the real machine's configuration.

mod controller;
mod kdc;

use std::path::{Path, PathBuf};
use std::process::Command;

pub use controller::Controller;
pub use kdc::Kdc;

use crate::{Outcome, PASSWORD, run_with_input};

/// The client's half of a realm: its `krb5.conf`, and MIT's tools.
#[derive(Debug)]
pub struct Realm {
    config: PathBuf,
}

impl Realm {
    fn new(folder: &Path, name: &str, kdc: std::net::Ipv4Addr) -> Self {
        let text = format!(
            "[libdefaults]\ndefault_realm = {name}\ndns_lookup_kdc = false\ndns_lookup_realm = false\n\
             dns_canonicalize_hostname = false\nrdns = false\n[realms]\n{name} = {{\nkdc = {kdc}\n}}\n"
        );
        let config = folder.join("krb5.conf");
        std::fs::write(&config, text).unwrap();
        Self { config }
    }

    pub fn config(&self) -> &Path {
        &self.config
    }

    /// Points a program at this realm, and at a ticket cache.
    pub fn prepare<'a>(&self, command: &'a mut Command, cache: &Path) -> &'a mut Command {
        command.env("KRB5_CONFIG", &self.config).env("KRB5CCNAME", format!("FILE:{}", cache.display()))
    }

    /// Runs one of MIT's tools, such as `kinit ann`, with [`PASSWORD`] for its prompt.
    pub fn tool(&self, cache: &Path, line: &str) -> Outcome {
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().unwrap());
        run_with_input(self.prepare(command.args(words), cache), format!("{PASSWORD}\n").as_bytes())
    }
}
