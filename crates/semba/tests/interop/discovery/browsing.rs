//! Elections against nmbd, and browse lists.

use std::net::UdpSocket;
use std::time::Duration;

use hex_literal::hex;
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

/// A browser frame from `PC<00>` to `WORKGROUP<1D>`: RFC 1002 4.4.2 and [MS-MAIL] 2.2.1.
fn to_master(frame: &[u8]) -> Vec<u8> {
    let length = |more| u16::try_from(frame.len() + more).unwrap();
    let parts: [&[u8]; 13] = [
        &hex!("11 02 0001 0a4d0009 008a"),
        &length(154).to_be_bytes(),
        b"\0\0 FAEDCACACACACACACACACACACACACAAA\0 FHEPFCELEHFCEPFFFACACACACACACABN\0\xFFSMB\x25",
        &[0; 27],
        &hex!("11 0000"),
        &length(0).to_le_bytes(),
        &[0; 18],
        &length(0).to_le_bytes(),
        &hex!("5600 03 00 0100 0100 0200"),
        &length(17).to_le_bytes(),
        br"\MAILSLOT\BROWSE",
        &[0],
        frame,
    ];
    parts.concat()
}

fn broadcaster(desk: &Machine) -> UdpSocket {
    let socket = desk.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    socket
        .set_broadcast(true)
        .and_then(|()| socket.set_read_timeout(Some(Duration::from_millis(200))))
        .unwrap();
    socket
}

/// The frame that answers a request for the backup list, [MS-BRWS] 2.2.4.
fn backup_list(socket: &UdpSocket) -> Vec<u8> {
    let (request, mut reply) = (to_master(&hex!("09 04 78563412")), [0; 576]);
    let length = wait_for("a backup list", || {
        socket.send_to(&request, (Lan::BROADCAST, 138)).and_then(|_| socket.recv(&mut reply)).ok()
    });
    reply[to_master(&[]).len()..length].to_vec()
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
    assert_eq!(backup_list(&broadcaster(&desk)), b"\x0A\x01\x78\x56\x34\x12NAS\0");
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
fn a_list_that_is_too_long_for_one_answer_is_resumed() {
    const HOSTS: usize = 1100;
    let lan = Lan::new();
    let (host, desk) = (lan.machine(1), lan.machine(9));
    let _server = serve(&host, &config("NAS", "", FOR_OLD_MACHINES));
    let (socket, mut tap) = (broadcaster(&desk), desk.tap());
    for number in 0..HOSTS {
        // The first is a backup browser too.
        let roles = [3, 0, if number == 0 { 2 } else { 0 }, 0];
        let (name, comment) = (format!("PC{number:04}\0\0\0\0\0\0\0\0\0\0"), format!("{number:42}\0"));
        let frame = [
            &hex!("01 00 80fc0a00")[..],
            name.as_bytes(),
            &[4, 0],
            &roles,
            &hex!("0f01 55aa"),
            comment.as_bytes(),
        ];
        socket.send_to(&to_master(&frame.concat()), (Lan::BROADCAST, 138)).unwrap();
        // Waiting for an answer now and then keeps the server's queue from overflowing.
        if number % 50 == 0 {
            assert_eq!(backup_list(&broadcaster(&desk)), b"\x0A\x02\x78\x56\x34\x12NAS\0PC0000\0");
        }
    }
    backup_list(&socket);
    assert_eq!(listing(&desk, host.address(), "NT1").matches("Server|PC").count(), HOSTS);
    let listed = servers(&desk, "ls smb://workgroup --legacy", |servers| servers.len() == HOSTS + 1);
    assert_eq!(
        (&listed[HOSTS]["url"], &listed[HOSTS]["found_by"]),
        (&json!("smb://PC1099"), &json!(["browse_list"]))
    );
    assert_has(&dissect(&mut tap, "tcp"), &["NetServerEnum3 Response"]);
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
