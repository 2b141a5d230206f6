//! Names, browsing, WS-Discovery and mDNS, each test on a network of its own.

mod bad_input;
mod browsing;
mod desktops;
mod names;
mod process;

use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;

use semba_testkit::{Machine, Outcome, Semba, Site, Smbclient, Tap, USER, run, wait_for};
use serde_json::Value;

const BINARY: &str = env!("CARGO_BIN_EXE_semba");
/// A device entry for the whole test network, and a share for guests.
const FOR_OLD_MACHINES: &str = "read = ['guest']\n[devices.old]\nfrom = ['10.77.0.0/24']\nshares = ['*']\noldest_dialect = 'lanman1'\n\
     passwords = 'lm'\n";

/// `server` goes on in `[server]`, and `more` in the share's table.
fn config(name: &str, server: &str, more: &str) -> String {
    let listen =
        if server.contains("listen") { "" } else { "listen = ['0.0.0.0:445', '[::]:445', '0.0.0.0:139']" };
    format!(
        "[server]\nname = '{name}'\nrun_as = '65534:65534'\n{listen}\n{server}\n\
         [users.{USER}]\npassword_env = 'SEMBA_PASSWORD'\n[shares.share]\npath = 'share'\nwrite = ['{USER}']\n{more}"
    )
}

/// The server drops its privileges and confines itself, as it does for its users.
fn serve(machine: &Machine, config: &str) -> Semba {
    machine.enter(|| Site::new(BINARY).serve_config(config))
}

/// Runs `semba` with its usual order of names, which broadcasts.
fn semba(machine: &Machine, line: &str) -> Outcome {
    let (site, arguments) = (Site::new(BINARY), line.split_whitespace().collect::<Vec<_>>());
    machine.enter(|| run(site.command(&arguments).env_remove("SEMBA_NAME_ORDER").env("USER", USER)))
}

/// Runs a command that lists servers until `is_whole` holds: on a busy machine an answer may come too late.
#[track_caller]
fn servers(machine: &Machine, line: &str, is_whole: impl Fn(&[Value]) -> bool) -> Vec<Value> {
    wait_for(&format!("the whole list from `{line}`"), || {
        let outcome = semba(machine, &format!("{line} --json"));
        eprintln!("{outcome:?}");
        serde_json::from_slice::<Vec<Value>>(&outcome.stdout).ok().filter(|servers| is_whole(servers))
    })
}

fn nmblookup(machine: &Machine, arguments: &str) -> String {
    let mut command = Command::new("nmblookup");
    machine.enter(|| run(command.arg("--configfile=/dev/null").args(arguments.split_whitespace())).text())
}

/// Waits until nmblookup prints `words`, and gives all that it has printed.
#[track_caller]
fn expect_lookup(machine: &Machine, arguments: &str, words: &str) -> String {
    let what = format!("{words:?} from nmblookup {arguments}");
    wait_for(&what, || Some(nmblookup(machine, arguments)).filter(|text| text.contains(words)))
}

fn smbclient(server: Ipv4Addr) -> Smbclient {
    Smbclient::new(SocketAddr::from((server, 139)))
}

/// Asserts that tshark finds nothing wrong with the frames that `sender` matches, and gives its summary of
/// each.
#[track_caller]
fn dissect(tap: &mut Tap, sender: &str) -> String {
    let filter = format!("({sender}) && !icmp && !icmpv6 && (udp || http || smb || _ws.malformed)");
    let lines = tap.tshark(&filter, &["_ws.malformed", "_ws.col.Protocol", "_ws.col.Info"]);
    let malformed: Vec<_> = lines.iter().filter(|line| !line.starts_with('\t')).collect();
    assert!(malformed.is_empty(), "{malformed:#?}");
    lines.join("\n")
}

#[track_caller]
fn assert_has(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "no {word:?} in:\n{text}");
    }
}

/// Whether a frame so far has these bytes in it.
fn has_seen(tap: &mut Tap, bytes: &[u8]) -> bool {
    tap.frames().iter().any(|frame| frame.windows(bytes.len()).any(|window| window == bytes))
}
