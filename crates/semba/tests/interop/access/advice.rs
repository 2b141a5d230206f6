//! Following the log admits the client that was refused.

use semba_testkit::{PASSWORD, Semba, Site, Smbclient, USER, run};

use super::{BASE, BINARY, serve};

/// The last entry in the log, with the share filled in.
fn advised_entry(server: &Semba) -> String {
    let log = server.log();
    let entry = &log[log.rfind("    [devices.").expect("the log should advise")..];
    let lines: Vec<_> = entry.lines().take_while(|line| line.starts_with("    ")).collect();
    lines.join("\n").replace("shares = []", "shares = [\"share\"]")
}

/// Pastes the advice until the client gets in. Returns the entries that it took.
fn follow(server: &Semba, base: &str, client: &Smbclient) -> Vec<String> {
    let mut entries = Vec::new();
    while !client.run("ls").succeeded() {
        let entry = advised_entry(server);
        assert!(!entries.contains(&entry), "this did not help:\n{entry}");
        assert!(server.reload(&format!("{base}\n{entry}")).contains("configuration reloaded"));
        entries.push(entry);
    }
    entries
}

fn weak(client: Smbclient) -> Smbclient {
    client
        .option("client ntlmv2 auth", "no")
        .option("client lanman auth", "yes")
        .option("client plaintext auth", "yes")
}

#[test]
fn one_entry_admits_a_client_of_each_old_dialect() {
    for (dialect, keys) in [
        ("NT1", "oldest_dialect = \"nt1\"\n    passwords = \"ntlmv1\""),
        ("LANMAN2", "oldest_dialect = \"lanman2\"\n    passwords = \"lm\""),
        ("LANMAN1", "oldest_dialect = \"lanman1\"\n    passwords = \"lm\""),
        ("SMB2_10", "passwords = \"ntlmv1\""),
    ] {
        let server = serve(BASE);
        let entries = follow(&server, BASE, &weak(server.smbclient().dialect(dialect)));
        assert!(matches!(&entries[..], [entry] if entry.ends_with(keys)), "{entries:?}");
    }
}

#[test]
fn a_core_client_is_advised_a_share_password() {
    let site = Site::new(BINARY);
    site.write("secret", PASSWORD);
    let base = format!("{BASE}write_password_file = \"secret\"\n");
    let server = site.serve_config(&base);
    let entries = follow(&server, &base, &weak(server.smbclient().dialect("CORE")));
    assert!(entries[0].ends_with("passwords = \"plaintext\"\n    security = \"share\""), "{entries:?}");
}

#[test]
fn a_client_that_cannot_encrypt_is_advised_an_exemption() {
    let base = format!("[server]\nencryption = \"required\"\n{BASE}");
    for dialect in ["SMB2_10", "NT1"] {
        let server = serve(&base);
        let entries = follow(&server, &base, &server.smbclient().dialect(dialect));
        assert!(entries[0].ends_with("encryption = \"offered\""), "{entries:?}");
    }
}

#[test]
fn a_later_refusal_corrects_the_guess_and_asks_for_the_password_again() {
    use super::handshake::{Form, Handshake, NT1};
    let base = BASE.replace("password_env = \"SEMBA_PASSWORD\"", "");
    let server = serve(&base);
    let set_password = || run(&mut server.site().command(&["user", "passwd", USER])).success();
    let admitted = || {
        let client = Handshake::negotiate(super::LOOPBACK, server.address(), &[NT1]);
        client.is_some_and(|mut client| client.log_in(USER, PASSWORD, Form::Lm).is_ok())
    };
    set_password();
    for passwords in ["passwords = \"ntlmv1\"", "passwords = \"lm\""] {
        assert!(!admitted());
        let entry = advised_entry(&server);
        assert!(entry.ends_with(passwords), "{entry}");
        server.reload(&format!("{base}\n{entry}"));
    }
    assert!(!admitted());
    server.expect_log("if the password was right, run `semba user passwd tester` again");
    set_password();
    assert!(admitted());
}

#[test]
fn a_client_that_keeps_trying_gets_one_line() {
    let server = serve(BASE);
    for _ in 0..3 {
        assert!(
            !server.smbclient().dialect("NT1").option("client min protocol", "LANMAN1").run("ls").succeeded()
        );
    }
    let line =
        "client refused from=127.0.0.1 dialect=nt1 reason=old-dialect: it offered lanman1, lanman2, nt1,";
    assert_eq!(server.log().matches(line).count(), 1);
}
