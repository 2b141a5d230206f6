//! Where discovery runs: interfaces, addresses that come and go, ports and privileges.

use std::fs;
use std::net::{TcpListener, UdpSocket};

use semba_testkit::Lan;
use serde_json::json;

use super::*;

/// The ports of the machine's UDP sockets.
fn udp_ports(machine: &Machine) -> Vec<u16> {
    let table = machine.enter(|| fs::read_to_string("/proc/thread-self/net/udp")).unwrap();
    let port = |line: &str| u16::from_str_radix(line.split_whitespace().nth(1)?.split_once(':')?.1, 16).ok();
    let mut ports: Vec<_> = table.lines().filter_map(port).collect();
    ports.sort_unstable();
    ports
}

#[test]
fn a_confined_server_follows_interfaces_and_addresses() {
    let (first, second) = (Lan::new(), Lan::new());
    let (host, desk) = (first.machine(1), second.machine(9));
    host.ip("link delete eth0");
    let server = serve(&host, &config("NAS", "", ""));
    second.plug(&host, "eth1", "10.77.0.1/24");
    server.expect_log("announcing NAS on eth1 by NetBIOS, WS-Discovery, mDNS");
    let is_at = |address: &str, servers: &[Value]| {
        let is_whole = |server: &Value| {
            let ipv4 = server["addresses"]
                .as_array()
                .unwrap()
                .iter()
                .filter(|it| it.as_str().unwrap().contains('.'));
            ipv4.eq([address]) && server["found_by"] == json!(["netbios", "ws_discovery", "mdns"])
        };
        servers.first().is_some_and(is_whole)
    };
    servers(&desk, "discover", |servers| is_at("10.77.0.1", servers));
    host.ip("address delete 10.77.0.1/24 dev eth1\naddress add 10.77.0.5/24 dev eth1");
    servers(&desk, "discover", |servers| is_at("10.77.0.5", servers));

    // With only a link-local address left, the URL has to name the interface.
    host.ip("address delete 10.77.0.5/24 dev eth1");
    let found = servers(&desk, "discover", |servers| {
        servers.first().is_some_and(|server| server["url"].as_str().unwrap().starts_with("smb://[fe80::"))
    });
    assert_has(&semba(&desk, &format!("ls {}", found[0]["url"].as_str().unwrap())).success(), &["share"]);
}

#[test]
fn only_the_interfaces_that_the_server_listens_on_hear_of_it() {
    let (inside, outside) = (Lan::new(), Lan::new());
    let (host, desk, stranger) = (inside.machine(1), inside.machine(2), outside.machine(3));
    outside.plug(&host, "eth1", "10.88.0.1/24");
    stranger.ip("address add 10.88.0.3/24 dev eth0");
    let private = serve(&host, &config("PRIVATE", "listen = ['127.0.0.1:0', '[::1]:0']", ""));
    host.enter(|| private.smbclient().run("ls").success());
    assert_eq!(udp_ports(&host), [0u16; 0]);

    let mut tap = stranger.tap();
    let server = serve(&host, &config("HIDDEN", "listen = ['10.77.0.1:445']", ""));
    expect_lookup(&desk, "hidden", "10.77.0.1 hidden<00>");
    assert_eq!(semba(&stranger, "discover --json").success(), "[]\n");
    assert!(!has_seen(&mut tap, &[10, 88, 0, 1]), "the server has sent something");

    assert_eq!(udp_ports(&host), [137, 138, 3702, 5353]);
    server.reload(&config(
        "HIDDEN",
        "listen = ['10.77.0.1:445']",
        "[discovery]\nnetbios = false\nmdns = false",
    ));
    wait_for("ports to close", || (udp_ports(&host) == [3702]).then_some(()));
    server.reload(&config("HIDDEN", "listen = ['10.77.0.1:445']", ""));
    server.expect_log("without NetBIOS: UDP port 137 needs a restart");
    wait_for("a port to open", || (udp_ports(&host) == [3702, 5353]).then_some(()));
}

#[test]
fn a_port_that_another_program_has_is_reported_once() {
    let lan = Lan::new();
    let host = lan.machine(1);
    let _taken = host.enter(|| {
        let datagrams = [137, 5353].map(|port| UdpSocket::bind(("0.0.0.0", port)).unwrap());
        (datagrams, TcpListener::bind("0.0.0.0:5357").unwrap())
    });
    let mut server = serve(&host, &config("NAS", "", ""));
    server.expect_log("without mDNS");
    server.reload(&config("OTHER", "", ""));
    host.enter(|| smbclient(Ipv4Addr::LOCALHOST).run("ls").success());
    assert!(server.terminate().success());
    for words in ["such as nmbd, has UDP port 137", "such as wsdd, has TCP port 5357", "has UDP port 5353"] {
        assert_eq!(server.log().matches(words).count(), 1, "{words}");
    }
}

#[test]
fn serving_a_folder_is_all_that_it_takes_even_without_root() {
    let lan = Lan::new();
    let (user, root, desk) = (lan.machine(1), lan.machine(2), lan.machine(9));
    let site = Site::new(BINARY);
    let inner = site.command(&["serve", "share", "--user", USER]);
    let mut command = Command::new("setpriv");
    command.args(["--bounding-set=-all", BINARY]).args(inner.get_args()).current_dir(site.path(""));
    command.envs(inner.get_envs().filter_map(|(key, value)| Some((key, value?))));
    let server = user.enter(|| site.start(&mut command));
    server.expect_log("without NetBIOS: UDP port 137 needs root");
    let found = servers(&desk, "discover", |servers| {
        servers.first().is_some_and(|server| server["found_by"] == json!(["ws_discovery", "mdns"]))
    });
    assert_eq!(found[0]["url"], "smb://10.77.0.1:4450");
    drop(server);

    let site = Site::new(BINARY);
    let mut command = site.command(&["serve", "share", "--legacy", "--guest"]);
    let server = root.enter(|| site.start(&mut command));
    server.expect_log("listening on 0.0.0.0:139");
    expect_lookup(&desk, "-A 10.77.0.2", "<20>");
}

#[test]
fn a_fault_in_the_table_names_its_line_and_the_fix() {
    let site = Site::new(BINARY);
    for (keys, line, fix) in [
        ("scope = 'a..b'", 2, "like a DNS name"),
        ("wins = ['wins.example']", 2, "write an IPv4 address"),
        ("wins = ['127.0.0.1']", 2, "set `wins_server = true`"),
        ("wins_server = true\nwins = ['10.0.0.1']", 3, "remove one of the keys"),
        ("netbios = false\nwins_server = true", 3, "a part of NetBIOS"),
        ("browser_rank = 256", 2, "from 0 to 255"),
        ("answer = ['10.0.0.7/24']", 2, "\"10.0.0.0/24\" for the range"),
        ("wsdiscovery = false", 2, "Did you mean `ws_discovery`?"),
    ] {
        site.write("semba.toml", format!("[discovery]\n{keys}\n{}", config("NAS", "", "")));
        let outcome = run(&mut site.command(&["check", "--config", "semba.toml"]));
        outcome.failure(&format!("semba.toml, line {line}: "));
        outcome.failure(fix);
    }
}
