//! Real clients copy files in every dialect, with every form of login.

use std::fs;

use semba_testkit::{Direction, PASSWORD, Proxy, SHARE, Smbclient, USER, impacket};
use semba_wire::smb1::{Command, Header};

use super::{NO_LOGIN, device_server, legacy_server, site};

/// Does everyday work through a proxy, and has tshark check what the server sent.
fn work(server: &semba_testkit::Semba, client: impl Fn(Smbclient) -> Smbclient) -> Proxy {
    let proxy = Proxy::start(server.address());
    let client = client(Smbclient::new(proxy.address()));
    client.round_trip("copy.bin", 300_001);
    let listing = client.run("mkdir sub; rename copy.bin sub/moved.bin; ls sub/*").success().to_lowercase();
    assert!(listing.contains("moved.bin") && listing.contains("300001"), "{listing}");
    assert!(listing.contains("blocks available"), "{listing}");
    client.run("rm sub/*.bin; rmdir sub").success();
    assert_eq!(fs::read_dir(server.share()).unwrap().count(), 0);
    proxy.capture().assert_well_formed(Direction::ToClient);
    proxy
}

#[test]
fn smbclient_works_in_the_core_dialects_as_a_device() {
    let server = device_server(NO_LOGIN, "");
    for dialect in ["CORE", "COREPLUS"] {
        work(&server, |client| client.dialect(dialect).user("", ""));
    }
}

#[test]
fn smbclient_works_in_the_lan_manager_dialects() {
    let server = legacy_server();
    for dialect in ["LANMAN1", "LANMAN2"] {
        work(&server, |client| {
            client.dialect(dialect).option("client lanman auth", "yes").option("client ntlmv2 auth", "no")
        });
    }
}

#[test]
fn smbclient_works_in_nt1_signed_and_unsigned() {
    let server = legacy_server();
    for (signing, signed) in [("required", "1"), ("disabled", "0")] {
        let proxy = work(&server, |client| client.dialect("NT1").option("client signing", signing));
        let flags =
            proxy.capture().tshark("smb.cmd == 0x2e && smb.flags.response == 1", &["smb.flags2.sec_sig"]);
        assert!(!flags.is_empty() && flags.iter().all(|flag| flag == signed), "{flags:?}");
    }
}

#[test]
fn smbclient_signs_after_each_login_without_extended_security() {
    let server = legacy_server();
    for (ntlmv2, lanman) in [("yes", "no"), ("no", "no"), ("no", "yes")] {
        let client = server.smbclient().dialect("NT1").option("client use spnego", "no");
        let client = client.option("client ntlmv2 auth", ntlmv2).option("client lanman auth", lanman);
        client.clone().option("client signing", "required").round_trip("signed", 70_000);
        client.user(USER, "wrong").run("ls").failure("NT_STATUS_LOGON_FAILURE");
    }
}

#[test]
fn smbclient_uses_the_passwords_of_a_share() {
    let site = site();
    site.write("read", "look");
    site.write("write", "touch");
    let terms = "oldest_dialect = 'core'\npasswords = 'lm'\nsecurity = 'share'";
    let server = site.serve_config(&super::device_config(
        terms,
        "read_password_file = 'read'\nwrite_password_file = 'write'",
    ));
    for dialect in ["LANMAN2", "NT1"] {
        let client = |password| {
            let client = server.smbclient().dialect(dialect).user("anyone", password);
            client.option("client lanman auth", "yes").option("client ntlmv2 auth", "no")
        };
        client("touch").round_trip("file", 5000);
        assert!(client("look").run("ls; rm file").text().contains("NT_STATUS_ACCESS_DENIED"));
        assert!(!client("wrong").run("ls").succeeded());
        assert!(server.share().join("file").exists());
    }
}

#[test]
fn impacket_copies_a_file_and_lists_it() {
    let server = legacy_server();
    let output =
        impacket(include_str!("copy_and_list.py"), server.address(), &[USER, PASSWORD, SHARE]).success();
    assert_eq!(output.trim(), "True [('größe.bin', 251000)]");
    assert_eq!(fs::metadata(server.share().join("größe.bin")).unwrap().len(), 251_000);
}

#[test]
fn a_changed_byte_in_a_signed_request_is_refused() {
    let server = legacy_server();
    let proxy = Proxy::changing(server.address(), |direction, message| {
        let command = Header::decode(message).unwrap().command;
        if direction == Direction::ToServer && command == Command::CREATE_DIRECTORY {
            let last_letter = message.len() - 4;
            message[last_letter] ^= 1;
        }
    });
    let client = Smbclient::new(proxy.address()).dialect("NT1");
    client.clone().option("client signing", "required").run("mkdir b");
    assert_eq!(fs::read_dir(server.share()).unwrap().count(), 0);
    client.option("client signing", "disabled").run("mkdir b").success();
    assert!(server.share().join("c").is_dir(), "unsigned, the same change goes through");
}
