//! What particular clients are known to send, from public bug reports.

use semba_nt::NtStatus;
use semba_testkit::{Direction, PASSWORD, Proxy, Semba, Smbclient, USER};
use semba_wire::smb1::{Flags2, LogoffRequest};

use super::handshake::{Form, Handshake, NT1};
use super::{BASE, BINARY, LOOPBACK, device, peer, serve};

const SONOS: [&str; 3] = ["LM1.2X002", "LANMAN2.1", NT1];

fn legacy() -> (Semba, Handshake) {
    let server = Semba::serve(BINARY, &["--legacy"]);
    let client = Handshake::negotiate(LOOPBACK, server.address(), &[NT1]).unwrap();
    (server, client)
}

#[test]
fn open_ps2_loader_logs_in_whatever_its_domain_field_holds() {
    let (_server, mut client) = legacy();
    for domain in ["", "W", "WORKGROUP"] {
        let answer = client.answer(USER, domain, PASSWORD, Form::NtlmV1);
        assert_eq!(client.send_answer(USER, domain, &answer).and_then(|()| client.connect()), Ok(true));
    }
}

#[test]
fn sonos_gets_its_dialect_or_a_prompt_refusal_with_advice() {
    let (server, _) = legacy();
    assert_eq!(Handshake::negotiate(LOOPBACK, server.address(), &SONOS).unwrap().dialect_index, 2);

    let server = Semba::serve(BINARY, &[]);
    assert!(Handshake::negotiate(LOOPBACK, server.address(), &SONOS).is_none());
    server.expect_log("from = [\"127.0.0.1\"]");
    server.expect_log("oldest_dialect = \"nt1\"");
}

#[test]
fn sonos_needs_ntlmv1_too_and_its_stale_logoffs_are_not_logged() {
    let log_in = |server: &Semba| {
        let mut client = Handshake::negotiate(LOOPBACK, server.address(), &SONOS).unwrap();
        client.log_in(USER, PASSWORD, Form::NtlmV1).map(|()| client)
    };
    let server = serve(&format!("{BASE}{}", device("oldest_dialect = \"nt1\"")));
    assert_eq!(log_in(&server).err(), Some(NtStatus::LOGON_FAILURE));
    server.expect_log("NTLMv1 not allowed");

    server.reload(&format!("{BASE}{}", device("oldest_dialect = \"nt1\"\npasswords = \"ntlmv1\"")));
    let mut client = log_in(&server).unwrap();
    client.call(&LogoffRequest).unwrap();
    let log = server.log();
    assert!((0..5).all(|_| client.call(&LogoffRequest).is_err()));
    assert_eq!(server.log(), log);
    assert_eq!(client.log_in(USER, PASSWORD, Form::NtlmV1), Ok(()));
}

#[test]
fn a_canon_printer_meets_encryption_on_the_share_and_not_on_the_session() {
    let server = serve(&format!("{BASE}encryption = \"required\""));
    let proxy = Proxy::start(server.address());
    peer(proxy.address(), &["3.0", "create_without_encryption"]).failure("STATUS_ACCESS_DENIED");
    assert!(!server.share().join("plain.txt").exists());
    let field = |command, name| {
        let filter = format!("smb2.cmd == {command} && smb2.flags.response == 1 && smb2.nt_status == 0");
        proxy.capture().tshark(&filter, &[name])
    };
    assert_eq!(
        [field(1, "smb2.ses_flags.encrypt"), field(3, "smb2.share_flags.encrypt_data")],
        [["0"], ["1"]]
    );
    server.smbclient().round_trip("scan.pdf", 100_000);
}

#[test]
fn windows_xp_may_set_the_signature_flag_on_a_session_that_is_not_signed() {
    let (server, mut client) = legacy();
    client.log_in(USER, PASSWORD, Form::NtlmV1).unwrap();
    client.header.flags2 |= Flags2::SIGNED;
    assert_eq!(client.connect(), Ok(true));

    for ntlmv2 in ["yes", "no"] {
        let client = server.smbclient().dialect("NT1").option("client ntlmv2 auth", ntlmv2);
        client.option("client signing", "required").round_trip("a.bin", 100_000);
    }
}

#[test]
fn android_file_managers_log_in_with_13_words_and_list_with_generic_rights() {
    let (server, mut client) = legacy();
    assert_eq!(client.log_in(USER, PASSWORD, Form::NtlmV1), Ok(()));
    std::fs::write(server.share().join("a.txt"), "a").unwrap();
    peer(server.address(), &["2.1", "list_with_generic_rights"]).success();
}

#[test]
fn windows_11_cannot_sign_as_a_guest_and_the_log_says_so() {
    let server = Semba::serve(BINARY, &["--guest"]);
    let signing = server.smbclient().argument("--client-protection=sign");
    signing.run("ls").success();
    assert!(!server.log().contains("cannot be signed"));
    assert!(!signing.user("guest", "any").run("ls").succeeded());
    server.expect_log("a guest session cannot be signed; if it fails to connect, give it an account");
}

#[test]
fn linux_gets_smb1_login_replies_whose_lengths_are_true() {
    let (server, _) = legacy();
    let proxy = Proxy::start(server.address());
    assert!(
        Smbclient::new(proxy.address())
            .dialect("NT1")
            .run("ls")
            .success()
            .trim_end()
            .ends_with("blocks available")
    );

    let capture = proxy.capture();
    let replies: Vec<_> = capture.messages(Direction::ToClient).filter(|reply| reply[4] == 0x73).collect();
    assert_eq!(replies.len(), 2);
    for reply in replies {
        let word = |offset: usize| usize::from(u16::from_le_bytes([reply[offset], reply[offset + 1]]));
        let (token_length, byte_count, bytes) = (word(39), word(41), &reply[43..]);
        assert_eq!(byte_count, bytes.len());
        let der_length = match bytes[1] {
            0x81 => 3 + usize::from(bytes[2]),
            0x82 => 4 + usize::from(u16::from_be_bytes([bytes[2], bytes[3]])),
            short => 2 + usize::from(short),
        };
        assert!(token_length == der_length && token_length <= byte_count);
    }
}

#[test]
fn smbclient_gets_its_mech_list_mic_back_on_every_dialect() {
    let server = Semba::serve(BINARY, &[]);
    let proxy = Proxy::start(server.address());
    let dialects = ["SMB2_02", "SMB2_10", "SMB3_00", "SMB3_02", "SMB3_11"];
    for dialect in dialects {
        Smbclient::new(proxy.address())
            .dialect(dialect)
            .argument("--client-protection=sign")
            .run("ls")
            .success();
    }
    assert_eq!(
        proxy.capture().tshark("smb2.flags.response == 1 && spnego.mechListMIC", &[]).len(),
        dialects.len()
    );
}

#[test]
fn a_user_may_type_a_domain_in_any_way() {
    let server = Semba::serve(BINARY, &[]);
    for [user, domain] in
        [["tester", "OFFICE"], ["Tester", "my-pc"], ["tester@example.com", ""], [r"PC\tester", ""]]
    {
        peer(server.address(), &["2.1", "names", user, domain]).success();
    }
}
