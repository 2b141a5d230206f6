//! The CIFS Extensions draft, and the renewal of logins on standard NT LM 0.12.

mod bad_input;
mod fallback;
mod peer;
mod referral;
mod renewal;
mod sequences;
mod standard;
mod tickets;
mod transfer;

use std::net::SocketAddr;
use std::time::Duration;

use semba_client::{Client, Credentials, Options, Result, Share};
use semba_testkit::{Direction, Outcome, PASSWORD, Proxy, SHARE, Semba, Site, USER, run};
use semba_wire::smb1::Header;

const BINARY: &str = env!("CARGO_BIN_EXE_semba");
const TABLE: &str = "[cifs_extensions]\n";
/// Lets loopback speak NT LM 0.12.
const DEVICE: &str =
    "[devices.near]\nfrom = ['127.0.0.1']\nshares = ['*']\noldest_dialect = 'nt1'\nsigning = 'required'\n";
const SHORT_LOGINS: &str = "[server]\nlogin_lifetime = '1s'\n";
const NEW_PASSWORD: &str = "Another-pw2";

/// The tester and `other` may write to the share.
fn config(tables: &[&str]) -> String {
    let base = "[users.tester]\npassword_file = 'secret'\n[users.other]\npassword_env = 'SEMBA_PASSWORD'\n\
                [shares.share]\npath = 'share'\nwrite = ['tester', 'other']\n";
    [base, &tables.concat()].concat()
}

fn serve(tables: &[&str]) -> Semba {
    let site = Site::new(BINARY);
    site.write("secret", PASSWORD);
    site.serve_config(&config(tables))
}

/// Gives the tester [`NEW_PASSWORD`].
fn change_password(server: &Semba, tables: &[&str]) {
    server.site().write("secret", NEW_PASSWORD);
    server.reload(&config(tables));
}

/// Runs `semba VERB URL` on a path of the share.
fn semba(verb: &str, server: SocketAddr, path: &str, flags: &[&str]) -> Outcome {
    let url = format!("smb://{server}/{SHARE}/{path}");
    run(Site::new(BINARY).command(&[verb, &url, "--user", USER]).args(flags))
}

fn ordinary_options() -> Options {
    Options::new().credentials(Credentials::new(USER).with_password(PASSWORD)).timeout(Duration::from_mins(1))
}

fn options() -> Options {
    ordinary_options().cifs_extensions(true)
}

async fn connect(server: SocketAddr, options: Options) -> Result<Share> {
    Client::new(options).connect(&format!("smb://{server}/{SHARE}").parse().unwrap()).await
}

/// Those of the SMB1 messages that have gone one way.
fn headers(proxy: &Proxy, direction: Direction) -> Vec<Header> {
    proxy.capture().messages(direction).filter_map(|message| Header::decode(message).ok()).collect()
}
