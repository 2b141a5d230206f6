//! Logins that a domain decides, against MIT's KDC, Samba's controller, smbd and smbclient.

mod active_directory;
mod client;
mod pass_through;
mod settings;
mod tickets;

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use semba_testkit::domain::{Kdc, Realm};
use semba_testkit::{Lan, Outcome, PASSWORD, Semba, Site, pattern, run};

const HOST: &str = "nas.mit.test";

fn site() -> Site {
    Site::new(env!("CARGO_BIN_EXE_semba"))
}

/// Runs a test on a machine of its own, with a KDC that knows `ann`, `bob` and the file service of [`HOST`].
/// The service's keys are in `nas.keytab` of the site.
fn with_kdc(test: impl FnOnce(&Kdc, Site) + Send) {
    let lan = Lan::new();
    lan.machine(1).enter(|| {
        let site = site();
        let kdc = Kdc::start(&format!(
            "addprinc -pw {PASSWORD} +requires_preauth ann\naddprinc -pw {PASSWORD} bob\n\
             addprinc -randkey cifs/{HOST}\nktadd -k {} cifs/{HOST}",
            site.path("nas.keytab").display()
        ));
        test(&kdc, site);
    });
}

/// A user at a client machine, with a ticket cache.
struct Visitor<'a> {
    realm: &'a Realm,
    /// The server, by its name and by its address.
    host: String,
    server: SocketAddr,
    home: Site,
}

impl<'a> Visitor<'a> {
    fn new(realm: &'a Realm, host: &str, server: SocketAddr) -> Self {
        Self { realm, host: host.to_owned(), server, home: site() }
    }

    /// Gets a ticket for the server.
    fn log_on(self, user: &str) -> Self {
        self.tool(&format!("kinit {user}")).success();
        self.tool(&format!("kvno cifs/{}", self.host)).success();
        self
    }

    fn cache(&self) -> PathBuf {
        self.home.path("cache")
    }

    fn tool(&self, line: &str) -> Outcome {
        self.realm.tool(&self.cache(), line)
    }

    /// Changes the cached ticket, as only the holder of the service's keys could. See `forge.py`.
    fn forge(self, keytab: &Path, change: &str) -> Self {
        let mut python = Command::new("/usr/bin/python3");
        run(python
            .args(["-c", include_str!("forge.py")])
            .arg(self.cache())
            .arg(keytab)
            .args(change.split(' ')))
        .success();
        self
    }

    fn smbclient(&self, share: &str, flags: &[&str], commands: &str) -> Outcome {
        let mut command = Command::new("smbclient");
        command.arg(format!("//{}/{share}", self.host)).args([
            "--configfile=/dev/null",
            "--timeout=90",
            "--no-pass",
        ]);
        command.arg("--use-kerberos=required").arg(format!("--use-krb5-ccache={}", self.cache().display()));
        command
            .arg(format!("--ip-address={}", self.server.ip()))
            .arg(format!("--port={}", self.server.port()));
        run(self
            .realm
            .prepare(command.args(flags).args(["--command", commands]), &self.cache())
            .current_dir(self.home.path("")))
    }

    /// Copies a file there and back with smbclient.
    #[track_caller]
    fn round_trip(&self, share: &str, flags: &[&str]) {
        self.home.write("sent", pattern(70_000));
        _ = fs::remove_file(self.home.path("back"));
        let outcome = self.smbclient(share, flags, "put sent file; get file back");
        assert!(fs::read(self.home.path("back")).is_ok_and(|back| back == pattern(70_000)), "{outcome:?}");
    }

    /// Our own client, with no password. `@` at the start of a word stands for the server's URL.
    fn command(&self, line: &str) -> Command {
        let url = format!("smb://{}:{}", self.host, self.server.port());
        let words = line
            .split(' ')
            .map(|word| word.strip_prefix('@').map_or(word.to_owned(), |path| format!("{url}{path}")));
        let mut command = self.home.command(&[]);
        command
            .args(words)
            .arg(format!("--resolve={}={}", self.host, self.server.ip()))
            .env_remove("SEMBA_PASSWORD");
        self.realm.prepare(&mut command, &self.cache());
        command
    }

    fn semba(&self, line: &str) -> Outcome {
        run(&mut self.command(line))
    }
}

/// Asserts that `attempt` fails with `answer`, and that the server logs each of `words` for it.
#[track_caller]
fn assert_refused(server: &Semba, answer: &str, words: &[&str], attempt: impl FnOnce() -> Outcome) {
    let before = server.log().len();
    attempt().failure(answer);
    let news = server.log().split_off(before);
    assert!(
        words.iter().all(|it| news.contains(it)) && !news.contains("login accepted"),
        "{words:?} in {news}"
    );
}

/// For a file that holds `still here`.
async fn assert_still_open(file: &semba_client::File) {
    let mut buffer = [0; 64];
    let length = file.read_at(&mut buffer, 0).await.unwrap();
    assert_eq!(&buffer[..length], b"still here");
}
