//! Elections against nmbd, and browse lists.

use std::net::UdpSocket;
use std::time::Duration;

use semba_testkit::{Lan, Nmbd, PASSWORD};
use serde_json::json;

use super::*;

/// What `smbclient -L` prints. It asks for servers and workgroups only over SMB1, on port 139.
fn listing(desk: &Machine, server: Ipv4Addr, dialect: &str) -> String {
    let client = smbclient(server).dialect(dialect).option("client lanman auth", "yes");
    desk.enter(|| client.option("client ntlmv2 auth", "no").argument(&format!("-gL{server}")).run("").text())
}

fn masters(desk: &Machine, workgroup: &str) -> Vec<String> {
    let text = nmblookup(desk, &format!("-M {workgroup}"));
    text.lines().filter(|line| line.ends_with("<1d>")).map(|line| line.split(' ').take(1).collect()).collect()
}

/// Asks the master of `WORKGROUP` for its backup list, [MS-BRWS] 2.2.4, and gives the end of its answer.
fn backup_list(desk: &Machine) -> Vec<u8> {
    let request = hex_literal::hex!(
        "11 02 0001 0a4d0009 008a 00a0 0000"
        "20 4641454443414341434143414341434143414341434143414341434143414141 00" // PC<00>
        "20 464845504643454c4548464345504646464143414341434143414341434142 4e 00" // WORKGROUP<1D>
        "ff534d42 25 000000000000000000000000000000000000000000000000000000"
        "11 0000 0600 0000 0000 00 00 0000 00000000 0000 0000 0000 0600 5600 03 00 0100 0100 0200 1700"
        "5c4d41494c534c4f545c42524f57534500" // \MAILSLOT\BROWSE
        "09 04 78563412"
    );
    let socket = desk.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    socket.set_broadcast(true).and_then(|()| socket.set_read_timeout(Some(Duration::from_secs(1)))).unwrap();
    let mut reply = [0; 576];
    let length = wait_for("a backup list", || {
        socket.send_to(&request, (Lan::BROADCAST, 138)).and_then(|_| socket.recv(&mut reply)).ok()
    });
    reply[request.len() - 6..length].to_vec()
}

/// nmbd takes its time, so the two elections are held at once.
#[test]
fn the_server_and_nmbd_each_win_when_they_should_and_list_the_other() {
    let lan = Lan::new();
    let [strong, weak, weak_samba, strong_samba, desk] = [1, 2, 3, 4, 9].map(|number| lan.machine(number));
    let mut tap = desk.tap();
    let _loser = Nmbd::start(&weak_samba, "LOSER", "os level = 20\npreferred master = yes");
    let winner =
        Nmbd::start(&strong_samba, "WINNER", "workgroup = SHOP\nos level = 20\npreferred master = yes");
    let ranked = format!("{FOR_OLD_MACHINES}[discovery]\nbrowser_rank = 32");
    let mut master = serve(&strong, &config("NAS", "comment = 'Größe'", &ranked));
    let _smbd = winner.smbd(&strong_samba);
    let member = serve(&weak, &config("STRICT", "workgroup = 'SHOP'\ncomment = 'By default'", ""));

    expect_lookup(&desk, "-A 10.77.0.4", "<1d>");
    wait_for("one master in each workgroup", || {
        (masters(&desk, "WORKGROUP") == ["10.77.0.1"] && masters(&desk, "SHOP") == ["10.77.0.4"])
            .then_some(())
    });
    assert_eq!(backup_list(&desk), b"\x0A\x01\x78\x56\x34\x12NAS\0");
    let lines =
        ["Server|LOSER|Samba here", "Server|NAS|Größe", "Workgroup|SHOP|WINNER", "Workgroup|WORKGROUP|NAS"];
    wait_for("a whole list", || {
        let listing = listing(&desk, strong.address(), "NT1");
        lines.iter().all(|line| listing.contains(line)).then_some(())
    });
    let by_rap = listing(&desk, strong.address(), "LANMAN2");
    assert_has(&by_rap, &[&lines[..], &["Disk|share|"]].concat());
    assert!(!by_rap.contains("STRICT"), "{by_rap}");

    wait_for("nmbd to list us", || winner.browse_list().contains("\"By default\"").then_some(()));
    let listed = servers(&desk, "discover --legacy", |servers| {
        let is_whole = |server: &Value| server["comment"].is_string() && server["found_by"][0] == "netbios";
        servers.len() == 4 && servers.iter().all(is_whole)
    });
    let rows: Vec<_> = listed.iter().map(|it| json!([it["name"], it["workgroup"], it["comment"]])).collect();
    let expected = json!([
        ["LOSER", "WORKGROUP", "Samba here"],
        ["NAS", "WORKGROUP", "Größe"],
        ["STRICT", "SHOP", "By default"],
        ["WINNER", "SHOP", "Samba here"],
    ]);
    assert_eq!(Value::from(rows), expected);

    member.reload(&config("STRICT", "workgroup = 'SHOP'", "[discovery]\nbrowser_rank = 21"));
    wait_for("nmbd to be unseated", || (masters(&desk, "SHOP") == ["10.77.0.2"]).then_some(()));

    assert!(master.terminate().success());
    let sent = dissect(&mut tap, "ip.src == 10.77.0.1 || ip.src == 10.77.0.2 || ip.src == 10.77.0.9");
    let frames = [
        "Browser Election Request",
        "Local Master Announcement NAS",
        "Domain/Workgroup Announcement WORKGROUP",
        "Host Announcement STRICT",
        "Get Backup List Response",
        "NetServerEnum2 Response",
        "Release NB WORKGROUP<1d>",
    ];
    assert_has(&sent, &frames);
}

#[test]
fn a_device_is_told_of_its_own_shares_and_of_its_own_subnet() {
    let (lan, shop) = (Lan::new(), Lan::new());
    let (host, other, desk, lathe) = (lan.machine(1), lan.machine(2), lan.machine(3), shop.machine(4));
    shop.plug(&host, "eth1", "10.88.0.1/24");
    lathe.ip("address flush dev eth0\naddress add 10.88.0.4/24 dev eth0");
    let more = format!(
        "{FOR_OLD_MACHINES}[shares.jobs]\npath = 'share'\nread = ['{USER}']\n\
         [devices.lathe]\nfrom = ['10.88.0.4']\nshares = ['jobs']\noldest_dialect = 'lanman1'\npasswords = 'lm'"
    );
    let _server = serve(&host, &config("NAS", "", &more));
    expect_lookup(&lathe, "-U 10.88.0.1 nas", "10.88.0.1 nas<00>");
    let _other = serve(&other, &config("OFFICE", "", ""));
    wait_for("a list", || listing(&desk, host.address(), "NT1").contains("Server|OFFICE").then_some(()));

    let listing = listing(&lathe, Ipv4Addr::new(10, 88, 0, 1), "LANMAN2");
    assert_has(&listing, &["Disk|jobs|", "Server|NAS|"]);
    assert!(!listing.contains("Disk|share|") && !listing.contains("OFFICE"), "{listing}");

    let mut torture = Command::new("smbtorture");
    torture.args(["//10.77.0.1/share", "--configfile=/dev/null", "--option=client min protocol=NT1"]);
    torture.args(["--user", &format!("{USER}%{PASSWORD}"), "rap.basic", "rap.rpc"]);
    let folder = tempfile::tempdir().unwrap();
    let report = desk.enter(|| run(torture.current_dir(&folder))).success();
    assert_eq!(report.matches("success: ").count(), 7, "{report}");
}
