//! WS-Discovery against wsdd, multicast DNS against python-zeroconf, and `semba discover`.

use semba_testkit::{Daemon, Lan, Nmbd};
use serde_json::json;

use super::*;

fn wsdd(machine: &Machine, site: &Site, arguments: &str) -> Daemon {
    let mut command = Command::new("/usr/sbin/wsdd");
    command.args(["--verbose", "--shortlog", "--interface", "eth0"]).args(arguments.split(' '));
    machine.enter(|| Daemon::start(&mut command, site.path(&format!("wsdd-{}", machine.address()))))
}

fn zeroconf(machine: &Machine, site: &Site, instance: &str) -> Daemon {
    let mut command = Command::new("/usr/bin/python3");
    command.args(["-c", include_str!("zeroconf_peer.py"), &machine.address().to_string(), instance]);
    machine.enter(|| Daemon::start(&mut command, site.path("zeroconf")))
}

#[track_caller]
fn expect(daemon: &Daemon, words: &str) {
    wait_for(words, || daemon.log().contains(words).then_some(()));
}

#[test]
fn wsdd_and_zeroconf_list_the_server_and_it_lists_them() {
    let (lan, site) = (Lan::new(), Site::new(BINARY));
    let [host, windows, mac, samba, desk] = [1, 2, 3, 4, 9].map(|number| lan.machine(number));
    let mut tap = host.tap();
    let _nmbd = Nmbd::start(&samba, "SAMBA", "workgroup = SHOP\nlocal master = no");
    let mut server = serve(&host, &config("R&D", "workgroup = 'Home'", "time_machine = true"));
    // The others then have to ask, since the server has long said hello.
    expect_lookup(&desk, "-U 10.77.0.1 R&D", "10.77.0.1 R&D<00>");
    let explorer = wsdd(&desk, &site, "--discovery --no-host");
    let _windows = wsdd(&windows, &site, "--hostname windows --workgroup HOME");
    let finder = zeroconf(&mac, &site, "Ann’s Mac");

    expect(&explorer, "discovered R&D in Workgroup:Home on 10.77.0.1%eth0");
    expect(&explorer, "discovered R&D in Workgroup:Home on [fe80::");
    expect(&finder, "found R&D._smb._tcp.local. R-D.local. 445 10.77.0.1 {}");
    expect(&finder, "found R&D._device-info._tcp.local. R-D.local. 0 10.77.0.1 {b'model': b'RackMac'}");
    expect(&finder, "b'dk0': b'adVN=share,adVF=0x82'");

    let found = servers(&desk, "discover", |servers| {
        servers.len() == 4 && servers[1]["found_by"] == json!(["netbios", "ws_discovery", "mdns"])
    });
    let row =
        |server: &Value| json!([server["name"], server["workgroup"], server["url"], server["found_by"][0]]);
    let expected = [
        json!(["Ann’s Mac", null, "smb://10.77.0.3:4450", "mdns"]),
        json!(["R&D", "HOME", "smb://10.77.0.1", "netbios"]),
        json!(["SAMBA", "SHOP", "smb://10.77.0.4", "netbios"]),
        json!(["WINDOWS", "HOME", "smb://10.77.0.2", "ws_discovery"]),
    ];
    assert_eq!(found.iter().map(row).collect::<Vec<_>>(), expected);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let line = "SAMBA            SHOP             smb://10.77.0.4        netbios\n";
            wait_for(line, || semba(&desk, "ls smb://").success().contains(line).then_some(()));
        });
        scope.spawn(|| semba(&desk, "ls smb://nowhere").failure("no address is known for the name nowhere"));
        let home = servers(&desk, "ls smb://home", |servers| servers.len() == 2);
        assert_eq!([&home[0]["name"], &home[1]["name"]], ["R&D", "WINDOWS"]);
    });

    server.reload(&config("New", "", ""));
    expect(&finder, "gone R&D._smb._tcp.local.");
    expect(&finder, "found New._smb._tcp.local. New.local. 445");
    expect(&explorer, "discovered New in Workgroup:WORKGROUP");
    assert!(server.terminate().success());
    expect(&finder, "gone New._smb._tcp.local.");
    assert!(has_seen(&mut tap, b"discovery/Bye"));
    let sent = dissect(&mut tap, "ip || ipv6");
    assert_has(&sent, &["MDNS\tStandard query response", "HTTP/XML\tHTTP/1.1 200 OK", "HTTP/XML\tPOST"]);
}

#[test]
fn a_name_that_zeroconf_has_is_left_to_it() {
    let (lan, site) = (Lan::new(), Site::new(BINARY));
    let (host, mac) = (lan.machine(1), lan.machine(2));
    let finder = zeroconf(&mac, &site, "NAS");
    expect(&finder, "published");
    let server = serve(&host, &config("NAS", "", ""));
    server.expect_log("the mDNS name NAS._smb._tcp.local is taken on eth0");
    expect(&finder, "found NAS (2)._smb._tcp.local. NAS.local. 445 10.77.0.1");
}
