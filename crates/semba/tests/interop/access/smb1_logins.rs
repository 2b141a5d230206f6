//! The rules of the CIFS authentication draft, and sessions on one connection.

use std::collections::HashSet;

use semba_nt::NtStatus;
use semba_testkit::{PASSWORD, SHARE, Semba, Site, USER};
use semba_wire::smb1::{Capabilities, Flags2, LogoffRequest, SecurityMode};

use super::handshake::{Form, Handshake, NT1};
use super::{BASE, BINARY, LOOPBACK, device, serve};

/// Beside the tester, who may write, there are `reader` and guests.
fn two_users(keys: &str) -> Semba {
    let more = "read = [\"guest\"]\n[users.reader]\npassword_env = \"SEMBA_PASSWORD\"\n";
    serve(&format!("{BASE}{more}{}", device(&format!("oldest_dialect = \"nt1\"\n{keys}"))))
}

fn share_level(passwords: &str) -> Semba {
    let site = Site::new(BINARY);
    site.write("look", "look\r\n");
    site.write("touch", b"\xFF\xFEt\0o\0u\0c\0h\0");
    let keys = format!("oldest_dialect = \"core\"\nsecurity = \"share\"\npasswords = \"{passwords}\"");
    site.serve_config(&format!(
        "{BASE}read_password_file = \"look\"\nwrite_password_file = \"touch\"{}",
        device(&keys)
    ))
}

fn nt1(server: &Semba) -> Handshake {
    Handshake::negotiate(LOOPBACK, server.address(), &[NT1]).unwrap()
}

#[test]
fn several_users_share_a_connection_and_log_off_alone() {
    let server = two_users("");
    let mut client = nt1(&server);
    let [writer, reader] = [USER, "reader"].map(|user| {
        client.log_in(user, PASSWORD, Form::NtlmV2).unwrap();
        client.header.uid
    });
    assert_eq!(client.connect(), Ok(false));
    client.header.uid = writer;
    assert_eq!(client.connect(), Ok(true));
    client.call(&LogoffRequest).unwrap();
    assert!(client.connect().is_err());
    client.header.uid = reader;
    assert_eq!(client.connect(), Ok(false));
}

#[test]
fn the_first_real_login_fixes_the_key_of_the_mac() {
    let server = two_users("");
    let mut client = nt1(&server);
    assert_eq!(client.log_in_signed("guest", "", Form::NtlmV2), Ok(false));
    assert_eq!(client.log_in_signed(USER, PASSWORD, Form::NtlmV2), Ok(true));
    // Each reply from here on is checked with the tester's key.
    client.log_in("reader", PASSWORD, Form::NtlmV2).unwrap();
    assert_eq!(client.connect(), Ok(false));

    client.signer = Some(client.answer("reader", "", PASSWORD, Form::NtlmV2).signer);
    assert_eq!(client.connect(), Err(NtStatus::ACCESS_DENIED));
}

#[test]
fn an_unsigned_request_is_refused_once_signing_is_on() {
    let server = two_users("");
    let mut client = nt1(&server);
    assert_eq!(client.log_in_signed(USER, PASSWORD, Form::NtlmV2), Ok(true));
    client.signer = None;
    client.header.flags2 -= Flags2::SIGNED;
    assert_eq!(client.connect(), Err(NtStatus::ACCESS_DENIED));
}

#[test]
fn raw_mode_is_not_offered_with_required_signing() {
    let client = nt1(&two_users("signing = \"required\""));
    assert!(client.mode.contains(SecurityMode::SIGNING_ENABLED | SecurityMode::SIGNING_REQUIRED));
    assert!(!client.capabilities.contains(Capabilities::RAW_MODE));
}

#[test]
fn a_response_is_of_no_use_on_another_connection() {
    let server = two_users("");
    let clients = [(); 20].map(|()| nt1(&server));
    assert_eq!(clients.iter().map(|client| client.challenge).collect::<HashSet<_>>().len(), clients.len());
    let answer = clients[0].answer(USER, "", PASSWORD, Form::NtlmV2);
    assert_eq!(nt1(&server).send_answer(USER, "", &answer), Err(NtStatus::LOGON_FAILURE));
}

#[test]
fn a_share_password_decides_between_reading_and_writing() {
    for (passwords, mode, forms) in [
        ("plaintext", SecurityMode::empty(), &[Form::Plaintext][..]),
        ("lm", SecurityMode::CHALLENGE, &[Form::Lm, Form::NtlmV1]),
    ] {
        let server = share_level(passwords);
        let mut client = nt1(&server);
        assert_eq!(client.mode, mode);
        assert_eq!(client.log_in_signed(USER, PASSWORD, Form::NtlmV1), Ok(false));
        for &form in forms {
            let outcomes = ["look", "touch", PASSWORD].map(|password| {
                let answer = client.answer("", "", password, form);
                client.connect_to(SHARE, &answer.oem)
            });
            assert_eq!(outcomes, [Ok(false), Ok(true), Err(NtStatus::WRONG_PASSWORD)], "{form:?}");
        }
    }
}

#[test]
fn smbclient_gives_a_share_password_on_every_old_dialect() {
    for (passwords, dialects) in
        [("plaintext", &["CORE", "COREPLUS", "LANMAN1", "NT1"][..]), ("lm", &["LANMAN2", "NT1"])]
    {
        let server = share_level(passwords);
        for dialect in dialects {
            let client = server.smbclient().dialect(dialect).option("client ntlmv2 auth", "no");
            let client = client.option("client lanman auth", "yes").option("client plaintext auth", "yes");
            client.clone().user("", "touch").round_trip("a.txt", 5000);
            client.user("", "look").run("mkdir new; ls");
            assert!(!server.share().join("new").exists());
        }
    }
}

#[test]
fn smbclient_logs_in_with_plaintext_where_it_is_allowed() {
    let server = two_users("passwords = \"plaintext\"");
    let client = server
        .smbclient()
        .dialect("NT1")
        .option("client use spnego", "no")
        .option("client ntlmv2 auth", "no");
    let client = client.option("client lanman auth", "yes").option("client plaintext auth", "yes");
    for unicode in ["yes", "no"] {
        client.clone().option("unicode", unicode).round_trip("a.txt", 5000);
    }
    assert_eq!(server.log().matches("user=\"tester\" password=plaintext device=\"old\"").count(), 2);
}

#[test]
fn a_device_with_no_login_is_its_user_on_every_dialect() {
    let server = serve(&format!("{BASE}{}", device("oldest_dialect = \"core\"\nuser = \"tester\"")));
    for dialect in ["CORE", "LANMAN2", "NT1", "SMB2_10", "SMB3_11"] {
        server.smbclient().dialect(dialect).user("", "").round_trip("a.txt", 5000);
    }
    server.smbclient().user("someone", "anything").round_trip("a.txt", 5000);
}
