//! Our client, as a command and as a library, against Samba, impacket, our own server and scripted peers.

mod bad_servers;
mod commands;
mod dfs;
mod dialects;
mod library;
mod logins;
mod mock;
mod odd_servers;
mod other_servers;
mod protection;
mod resuming;
mod surviving;
mod terminal;

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime};

use semba_client::{Client, Credentials, Dialect, Options, PasswordForm, Share, Url};
use semba_testkit::{Outcome, PASSWORD, SHARE, Site, USER, pattern, run};
use serde_json::Value;

/// A user in an empty folder, who is [`USER`] and has [`PASSWORD`] in the environment.
struct Desk {
    site: Site,
    server: SocketAddr,
    flags: String,
}

impl Desk {
    /// Every command gets `flags`.
    fn new(server: SocketAddr, flags: &str) -> Self {
        Self { site: Site::new(env!("CARGO_BIN_EXE_semba")), server, flags: flags.to_owned() }
    }

    /// In the words of `line`, `@` at the start stands for the URL of the share and `^` for the server's.
    fn command(&self, line: &str) -> Command {
        let expand = |word: &str| match (word.strip_prefix('@'), word.strip_prefix('^')) {
            (Some(path), _) => format!("smb://{}/{SHARE}{path}", self.server),
            (_, Some(path)) => format!("smb://{}{path}", self.server),
            _ => word.to_owned(),
        };
        let mut command = self.site.command(&[]);
        command
            .args(line.split_whitespace().chain(self.flags.split_whitespace()).map(expand))
            .env("USER", USER);
        command
    }

    fn run(&self, line: &str) -> Outcome {
        run(&mut self.command(line))
    }

    #[track_caller]
    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{line} --json")).success()).unwrap()
    }

    /// One field of each item of a JSON list.
    #[track_caller]
    fn column(&self, line: &str, field: &str) -> Vec<String> {
        self.json(line)
            .as_array()
            .unwrap()
            .iter()
            .map(|item| item[field].as_str().unwrap().to_owned())
            .collect()
    }

    fn path(&self, name: &str) -> PathBuf {
        self.site.path(name)
    }

    /// Copies a file there and back, and looks at it on the server's disk in between.
    #[track_caller]
    fn round_trip(&self, share: &Path, length: usize) {
        let content = pattern(length);
        set_time(&self.site.write("up.bin", &content), LONG_AGO);
        self.run("put up.bin @/trip.bin").success();
        let stored = fs::read_dir(share)
            .unwrap()
            .flatten()
            .find(|entry| entry.file_name().eq_ignore_ascii_case("trip.bin"));
        assert!(fs::read(stored.unwrap().path()).unwrap() == content, "{}", self.flags);
        self.run("get @/trip.bin down.bin").success();
        assert!(fs::read(self.path("down.bin")).unwrap() == content, "{}", self.flags);
    }
}

/// Seconds since 1970, even, so that every dialect can hold them.
const LONG_AGO: u64 = 1_000_000_000;

fn moment(seconds: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)
}

fn set_time(path: &Path, seconds: u64) {
    fs::File::open(path).unwrap().set_modified(moment(seconds)).unwrap();
}

fn time_of(path: &Path) -> SystemTime {
    fs::metadata(path).unwrap().modified().unwrap()
}

/// Makes files, each holding its own path, and the folders above them. A path that ends in `/` is a folder.
fn plant(root: &Path, paths: &[&str]) {
    for path in paths {
        let (folder, file) = path.rsplit_once('/').unwrap_or(("", path));
        fs::create_dir_all(root.join(folder)).unwrap();
        if !file.is_empty() {
            fs::write(root.join(path), path).unwrap();
        }
    }
}

/// All below `root`, sorted, in the form that [`plant`] takes.
fn tree(root: &Path) -> Vec<String> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(root).unwrap().flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        match entry.file_type().unwrap().is_dir().then(|| tree(&entry.path())) {
            Some(below) if below.is_empty() => paths.push(format!("{name}/")),
            Some(below) => paths.extend(below.iter().map(|path| format!("{name}/{path}"))),
            None => paths.push(name),
        }
    }
    paths.sort();
    paths
}

/// Asserts an exit status, and one line on standard error that has all of `words`.
#[track_caller]
fn assert_one_line(outcome: &Outcome, status: i32, words: &[&str]) {
    let line = outcome.stderr.strip_prefix("semba: ").filter(|line| line.lines().count() == 1);
    assert!(
        outcome.code == Some(status) && line.is_some_and(|line| words.iter().all(|word| line.contains(word))),
        "{words:?}: {outcome:?}"
    );
}

/// For exactly one dialect, with the strongest password that it can have.
fn options(dialect: Dialect) -> Options {
    let passwords = if dialect < Dialect::Nt1 { PasswordForm::Plaintext } else { PasswordForm::NtlmV2 };
    let credentials = Credentials::new(USER).with_password(PASSWORD);
    Options::new()
        .credentials(credentials)
        .dialect(dialect)
        .passwords(passwords)
        .timeout(Duration::from_mins(1))
}

fn url(server: SocketAddr, share: &str) -> Url {
    format!("smb://{server}/{share}").parse().unwrap()
}

async fn connect(server: SocketAddr, options: Options) -> Share {
    Client::new(options).connect(&url(server, SHARE)).await.unwrap()
}
