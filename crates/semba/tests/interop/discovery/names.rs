//! The NetBIOS name service and WINS, against nmblookup and nmbd.

use semba_testkit::{Lan, Nmbd, Site, wait_for};

use super::*;

#[test]
fn nmblookup_resolves_the_server_and_reads_its_status_in_its_scope() {
    let lan = Lan::new();
    let (host, desk) = (lan.machine(1), lan.machine(2));
    let mut tap = host.tap();
    let mut server = serve(&host, &config("Nas", "workgroup = 'Home'", ""));
    expect_lookup(&desk, "nas", "10.77.0.1 nas<00>");
    expect_lookup(&desk, "-U 10.77.0.1 nas#20", "10.77.0.1 nas<20>");
    expect_lookup(&host, "-U 10.77.0.1 home", "10.77.0.1 home<00>");
    let status =
        expect_lookup(&desk, "-A 10.77.0.1", "<1e>").split_whitespace().collect::<Vec<_>>().join(" ");
    assert_has(
        &status,
        &["NAS <00> - B <ACTIVE>", "NAS <20> - B <ACTIVE>", "HOME <00> - <GROUP> B <ACTIVE>"],
    );
    assert_has(&nmblookup(&desk, "-U 10.77.0.1 other"), &["failed to find name other"]);

    server.reload(&config("Nas", "", "[discovery]\nscope = 'lab.example'\nmdns = false"));
    expect_lookup(&desk, "--netbios-scope=lab.example -U 10.77.0.1 nas", "10.77.0.1 nas<00>");
    assert_has(&nmblookup(&desk, "nas"), &["failed to find name nas"]);
    for line in ["shares smb://nas.lab.example", "shares smb://nas --scope Lab.Example"] {
        wait_for(line, || semba(&desk, line).text().contains("share").then_some(()));
    }

    assert!(server.terminate().success());
    let sent = dissect(&mut tap, "ip.src == 10.77.0.1");
    assert_has(
        &sent,
        &["Registration NB NAS<20>\n", "Release NB NAS<20>\n", "Release NB NAS<20>.LAB.EXAMPLE"],
    );
}

#[test]
fn nmbd_and_the_server_are_each_others_wins_client_and_keep_their_names() {
    let lan = Lan::new();
    let [ours, theirs, our_client, their_client, rival, desk] =
        [1, 2, 3, 4, 5, 6].map(|number| lan.machine(number));
    let mut taps = [ours.tap(), our_client.tap(), desk.tap()];
    let _wins = Nmbd::start(&theirs, "SAMBA", "wins support = yes\nlocal master = no");
    let _server = serve(&ours, &config("NAS", "", "[discovery]\nwins_server = true"));
    expect_lookup(&desk, "-U 10.77.0.1 nas", "10.77.0.1 nas<00>");
    let _client = Nmbd::start(&their_client, "PC", "wins server = 10.77.0.1\nlocal master = no");
    let impostor = Nmbd::start(&rival, "NAS", "local master = no");
    expect_lookup(&desk, "-U 10.77.0.2 --recursion samba", "10.77.0.2 samba<00>");
    let _second = serve(&our_client, &config("SECOND", "", "[discovery]\nwins = ['10.77.0.2']"));

    expect_lookup(&desk, "-U 10.77.0.1 --recursion pc#20", "10.77.0.4 pc<20>");
    expect_lookup(&desk, "-U 10.77.0.2 --recursion second#20", "10.77.0.3 second<20>");
    wait_for("nmbd to be refused our name", || {
        impostor.log().contains("Failed to register my name NAS").then_some(())
    });

    // Nothing serves files beside nmbd, so to be refused there is to have found it.
    for flags in
        ["samba", "samba --name-order wins --wins 10.77.0.2", "pc --name-order wins --wins 10.77.0.1"]
    {
        let line = format!("probe smb://{flags}");
        wait_for(&line, || semba(&desk, &line).text().contains("connection refused").then_some(()));
    }
    let late = serve(&desk, &config("SAMBA", "", ""));
    late.expect_log("10.77.0.2 has the NetBIOS name SAMBA<20>");

    let [ours, second, desk] = &mut taps;
    assert_has(
        &dissect(ours, "ip.src == 10.77.0.1"),
        &["Registration response NB 10.77.0.4", "owned by another node"],
    );
    assert_has(&dissect(second, "ip.src == 10.77.0.3"), &["Multi-homed registration NB SECOND<20>"]);
    assert_has(&dissect(desk, "ip.src == 10.77.0.6"), &["Name query NB SAMBA<20>"]);
}

#[test]
fn the_client_asks_its_sources_in_the_stated_order() {
    let lan = Lan::new();
    let (host, desk, site) = (lan.machine(1), lan.machine(2), Site::new(BINARY));
    let _server = serve(&host, &config("NAS", "", ""));
    let file = "\u{FEFF}# Saved by Notepad\r\n10.77.0.2  Nas  #PRE\r\n10.77.0.1  alias\r\n\r\nbad line\r\n";
    let lmhosts = site.write("lmhosts", file.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let shares = |rest: &str| semba(&desk, &format!("shares --lmhosts {} smb://{rest}", lmhosts.display()));
    let mut tap = desk.tap();

    assert_has(&shares("ALIAS").success(), &["share"]);
    shares("nas").failure("connection refused");
    shares("missing --name-order dns,lmhosts").failure("name missing (asked dns, lmhosts; ");
    shares("missing --name-order lmhosts").failure("lmhosts, line 5: it does not start with an address");
    shares("nas --name-order dns,netbios").failure("dns, lmhosts, wins and broadcast");
    assert!(!has_seen(&mut tap, &[10, 77, 0, 2, 10, 77, 0, 255]), "the client has broadcast");
    for rest in ["nas --name-order broadcast,lmhosts", "nas.local"] {
        wait_for(rest, || shares(rest).succeeded().then_some(()));
    }
    assert!(has_seen(&mut tap, &[10, 77, 0, 2, 10, 77, 0, 255]));
}
