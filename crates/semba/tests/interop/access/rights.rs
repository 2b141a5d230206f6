//! Readers, and rights that are taken away.

use semba_testkit::{Proxy, Semba, Smbclient, USER, impacket, run, wait_for};

use super::{BASE, BINARY, device, peer, serve};

const OLD: &str = "oldest_dialect = \"nt1\"";

#[test]
fn a_reader_can_change_nothing_that_a_writer_can() {
    let reader = "read = [\"reader\"]\n[users.reader]\npassword_env = \"SEMBA_PASSWORD\"\n";
    let server = serve(&format!("{BASE}{reader}{}", device(OLD)));
    for (user, effect) in [("reader", ": unchanged"), (USER, ": changed")] {
        let folder = server.share().to_str().unwrap();
        let report = impacket(include_str!("changes.py"), server.address(), &[folder, user]).success();
        let surprises: Vec<_> = report.lines().filter(|line| !line.ends_with(effect)).collect();
        assert!(surprises.is_empty() && report.lines().count() > 40, "{user}: {surprises:#?}");
    }
}

#[test]
fn read_only_holds_for_the_user_and_for_guests() {
    let server = Semba::serve(BINARY, &["--read-only", "--guest"]);
    for client in [server.smbclient(), server.smbclient().user("", "")] {
        client.run("ls").success();
        assert!(client.run("mkdir new").text().contains("NT_STATUS_ACCESS_DENIED"));
    }
    assert!(!server.share().join("new").exists());
}

/// Asserts that `change` stops clients of both families from writing through the files that they hold.
fn ends_open_files(server: &Semba, change: impl FnOnce()) {
    let address = server.address();
    std::thread::scope(|scope| {
        let clients = ["nt1", "2.1"].map(|dialect| {
            let client = scope.spawn(move || peer(address, &[dialect, "keep_writing"]));
            let file = server.share().join(format!("held-{dialect}"));
            wait_for("a first write", || file.metadata().ok().filter(|file| file.len() > 0));
            client
        });
        change();
        for client in clients {
            client.join().unwrap().failure("in writeFile");
        }
    });
}

#[test]
fn a_reload_takes_a_right_from_those_who_are_connected() {
    let config = format!("{BASE}{}", device(OLD));
    let server = serve(&config);
    ends_open_files(&server, || _ = server.reload(&config.replace("write", "read")));
    server.smbclient().run("ls").success();
}

#[test]
fn removing_a_user_ends_its_sessions() {
    let server = serve(&format!("{}{}", BASE.replace("password_env", "# "), device(OLD)));
    let user = |action| run(&mut server.site().command(&["user", action, USER])).success();
    user("passwd");
    ends_open_files(&server, || _ = user("remove"));
}

#[test]
fn a_bad_file_keeps_the_old_configuration() {
    let server = serve(BASE);
    for (bad, message) in
        [("wrote", "line 9: unknown key `wrote`"), ("path = \"gone\"\n#", "line 9: this is not valid TOML")]
    {
        let log = server.reload(&BASE.replace("write", bad));
        assert!(log.contains("not reloaded") && log.contains(message), "{log}");
        server.smbclient().round_trip("a.txt", 100);
    }
}

#[test]
fn a_device_reaches_only_its_shares_also_by_a_mapped_address() {
    let config = format!(
        "[server]\nlisten = [\"[::ffff:127.0.0.1]:0\"]\n{BASE}
        [shares.private]\npath = \"share\"\nread = [\"tester\"]
        [devices.old]\nfrom = [\"127.0.0.2\"]\nshares = [\"SHARE\"]\n"
    );
    let server = serve(&config);
    let ipv4 = (super::LOOPBACK, server.address().port()).into();
    let proxy = Proxy::from_address([127, 0, 0, 2].into(), ipv4);
    Smbclient::new(ipv4).share("Private").run("ls").success();
    Smbclient::new(proxy.address()).run("ls").success();
    Smbclient::new(proxy.address()).share("private").run("ls").failure("NT_STATUS_BAD_NETWORK_NAME");
    server.expect_log("share refused from=127.0.0.2 dialect=3.1.1 user=\"tester\" share=\"private\" reason=not-in-device-shares");
}

#[test]
fn required_encryption_covers_all_after_the_login() {
    let server = serve(&format!("[server]\nencryption = \"required\"\n{BASE}"));
    let proxy = Proxy::start(server.address());
    Smbclient::new(proxy.address()).round_trip("a.txt", 100);
    assert_eq!(proxy.capture().tshark("smb2.cmd > 1", &[]), [""; 0]);
    server.smbclient().dialect("SMB2_10").run("ls").failure("NT_STATUS_ACCESS_DENIED");
    peer(server.address(), &["3.0", "create_without_encryption"]).failure("STATUS_ACCESS_DENIED");
    assert!(!server.share().join("plain.txt").exists());
}

#[test]
fn a_list_has_the_comments_and_no_hidden_or_closed_share() {
    let server = serve(&format!(
        r#"{BASE}comment = "Größe <1>"
        [shares]
        quiet = {{ path = "share", read = ["tester"], hidden = true }}
        closed = {{ path = "share", read = ["other"] }}
        [users.other]"#
    ));
    let list =
        run(&mut server.smbclient().argument("--list=semba").argument("--grepable").command()).success();
    let shares: Vec<_> = list.lines().filter(|line| line.contains('|')).collect();
    assert_eq!(shares, ["Disk|share|Größe <1>", "IPC|IPC$|Remote IPC"]);
    server.smbclient().share("quiet").run("ls").success();
    server.smbclient().share("closed").run("ls").failure("NT_STATUS_ACCESS_DENIED");
}
