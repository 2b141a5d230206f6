//! Where the password comes from, the forms in which it is sent, and the client's refusals.

use std::net::SocketAddr;

use semba_testkit::{Direction, PASSWORD, Proxy, Semba, Site, Smbd, USER, run};
use semba_wire::smb1::{self, SecurityMode};

use super::mock::{Mock, smb1_welcome};
use super::{Desk, assert_one_line, plant};

const AWKWARD: &str = "a/b#c%d@e:f,g = h ";

fn server_with_an_awkward_password() -> Semba {
    let site = Site::new(env!("CARGO_BIN_EXE_semba"));
    let mut command = site.serve_command(&[]);
    site.start(command.env("SEMBA_PASSWORD", AWKWARD))
}

#[test]
fn an_awkward_password_works_from_every_source_and_is_never_shown() {
    let server = server_with_an_awkward_password();
    let (desk, address) = (Desk::new(server.address(), ""), server.address());
    desk.run(&format!("ls smb://{USER}:a%2Fb%23c%25d%40e%3Af,g%20=%20h%20@{address}/share")).success();
    run(desk.command("ls @").env("SEMBA_PASSWORD", AWKWARD)).success();

    let unencoded = desk.run(&format!("ls smb://{USER}:a/b#c%d@e:f,g@{address}/share"));
    assert_one_line(&unencoded, 2, &["%2F"]);
    let wrong = desk.run(&format!("ls smb://{USER}:b%23c@{address}/share"));
    assert_one_line(&wrong, 1, &["password is wrong"]);
    let misplaced = desk.run(&format!("get @/file smb://{USER}:b%23c@{address}/share"));
    assert!(
        [unencoded, wrong, misplaced]
            .iter()
            .all(|outcome| ["b#c", "b%23c", "f,g"].iter().all(|part| !outcome.stderr.contains(part)))
    );
}

#[test]
fn a_credentials_file_works_however_it_was_saved() {
    let server = server_with_an_awkward_password();
    let desk = Desk::new(server.address(), "--credentials file");
    let text = format!("username={USER}\npassword={AWKWARD}\n");
    let utf16 = |text: String| text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let windows = text.replace('\n', "\r\n");
    let forms: [Vec<u8>; 5] = [
        text.clone().into(),
        windows.clone().into(),
        format!("\u{FEFF}{text}").into(),
        text.trim_end_matches('\n').into(),
        utf16(format!("\u{FEFF}{windows}")),
    ];
    for form in forms {
        desk.site.write("file", form);
        run(desk.command("ls @").env("USER", "someone-else")).success();
    }
    desk.site.write("file", text.replace('\n', " \n"));
    assert_one_line(&desk.run("ls @"), 1, &["spaces around the password"]);
    desk.site.write("file", text.replace("a/b", "a/\u{7}b"));
    assert_one_line(&desk.run("ls @"), 1, &["file: line 2", "U+0007"]);
}

#[test]
fn a_user_is_split_only_at_a_backslash() {
    let mock = Mock::smb2(|_| false);
    let proxy = Proxy::start(mock.address);
    let desk = Desk::new(proxy.address(), "--signing offered");
    for line in [
        r"ls @ --user HOME\ann",
        "ls @ --user ann@corp.example",
        &format!("ls smb://HOME;ann@{}/share", proxy.address()),
    ] {
        desk.run(line).success();
    }
    let sent =
        proxy.capture().tshark("ntlmssp.messagetype == 3", &["ntlmssp.auth.domain", "ntlmssp.auth.username"]);
    assert_eq!(sent, ["HOME\tann", "NULL\tann@corp.example", "HOME\tann"]);
}

/// Asserts a refusal that names `flag`, and that nothing but NEGOTIATE was sent.
#[track_caller]
fn assert_refused_at_once(server: SocketAddr, flags: &str, words: &[&str]) {
    let proxy = Proxy::start(server);
    assert_one_line(&Desk::new(proxy.address(), flags).run("ls @"), 1, words);
    assert_eq!(proxy.capture().messages(Direction::ToServer).count(), 1);
}

fn old_server(mode: SecurityMode) -> Mock {
    Mock::start(move |request, line| {
        if !smb1_welcome(request, line, mode) {
            line.reply(request, semba_nt::NtStatus::SUCCESS, &smb1::Empty);
        }
    })
}

#[test]
fn plaintext_is_sent_only_when_allowed() {
    for mode in [SecurityMode::USER_LEVEL, SecurityMode::empty()] {
        let mock = old_server(mode);
        assert_refused_at_once(
            mock.address,
            "--legacy --passwords lm",
            &["plain text", "--passwords plaintext"],
        );
        mock.desk("--legacy --passwords plaintext").run("mkdir @/a").success();
        assert!(mock.seen().concat().windows(PASSWORD.len()).any(|bytes| bytes == PASSWORD.as_bytes()));
    }
    // Allowed is not preferred.
    let mock = old_server(SecurityMode::USER_LEVEL | SecurityMode::CHALLENGE);
    mock.desk("--legacy --passwords plaintext").run("mkdir @/a").success();
    assert!(!mock.seen().concat().windows(PASSWORD.len()).any(|bytes| bytes == PASSWORD.as_bytes()));
}

#[test]
fn lm_is_sent_only_when_allowed() {
    let smbd = Smbd::with("server max protocol = LANMAN2");
    assert_refused_at_once(smbd.address(), "", &["--legacy"]);
    assert_refused_at_once(smbd.address(), "--legacy --passwords ntlmv1", &["LM response", "--passwords lm"]);
    Desk::new(smbd.address(), "--legacy --passwords lm").run("ls @").success();
}

#[test]
fn a_server_that_cannot_sign_is_refused() {
    let smbd = Smbd::with("server signing = disabled");
    assert_refused_at_once(smbd.address(), "--dialect nt1", &["cannot sign", "--signing offered"]);
    assert_refused_at_once(
        smbd.address(),
        "--dialect lanman2 --passwords lm --signing required",
        &["cannot sign"],
    );
    Desk::new(smbd.address(), "--dialect nt1 --signing offered").run("ls @").success();
}

#[test]
fn a_share_level_server_gets_no_response_while_signing_is_required() {
    let mock = old_server(SecurityMode::CHALLENGE | SecurityMode::SIGNING_ENABLED);
    assert_refused_at_once(
        mock.address,
        "--dialect nt1 --passwords lm",
        &["passwords for shares", "--signing offered"],
    );
    mock.desk("--dialect nt1").run("mkdir @/a").success();
}

#[test]
fn a_server_that_only_claims_to_sign_is_refused() {
    let mock = old_server(SecurityMode::USER_LEVEL | SecurityMode::CHALLENGE | SecurityMode::SIGNING_ENABLED);
    assert_one_line(
        &Desk::new(mock.address, "--dialect nt1").run("mkdir @/a"),
        1,
        &["did not sign", "--signing offered"],
    );
    assert_eq!(mock.seen().len(), 2);
}

#[test]
fn nobody_is_made_a_guest_unasked() {
    let smbd = Smbd::with("map to guest = bad user\n[share]\nguest ok = yes");
    plant(smbd.share(), &["file"]);
    for dialect in ["lanman2 --passwords lm", "nt1", "2.1", "3.1.1"] {
        let desk = Desk::new(smbd.address(), &format!("--dialect {dialect}"));
        assert_one_line(&desk.run("cat @/file --user stranger"), 1, &["made it a guest", "--guest"]);
        assert_eq!(desk.run("cat @/file --user stranger --guest").success(), "file");
        assert_eq!(desk.run("cat @/file --guest").success(), "file");
        assert_one_line(
            &desk.run("cat @/file --guest --signing required"),
            1,
            &["sign", "--signing offered"],
        );
    }
    // This one knows no guest account, and takes only an anonymous login.
    let smbd = Smbd::with("[share]\nguest ok = yes");
    for flags in ["--guest", "--guest --dialect nt1"] {
        Desk::new(smbd.address(), flags).run("ls @").success();
    }
}

#[test]
fn weaker_forms_are_tried_only_after_stronger_ones_and_only_if_allowed() {
    let forms_sent = |flags| {
        let mock = Mock::start(|request, line| {
            if smb1::Header::decode(request).unwrap().command == smb1::Command::SESSION_SETUP_ANDX {
                return line.reply(request, semba_nt::NtStatus::LOGON_FAILURE, &smb1::Empty);
            }
            smb1_welcome(request, line, SecurityMode::USER_LEVEL | SecurityMode::CHALLENGE);
        });
        assert_one_line(&mock.desk(flags).run("ls @"), 1, &["password is wrong"]);
        let form = |message: &Vec<u8>| match smb1::Block::first(message)
            .unwrap()
            .decode::<smb1::SessionSetupRequest<'_>>(smb1::Charset::default())
            .ok()?
            .credentials
        {
            smb1::Credentials::Nt { unicode_password, .. } if unicode_password.len() > 24 => Some("ntlmv2"),
            smb1::Credentials::Nt { oem_password, unicode_password, .. } => {
                Some(if oem_password == unicode_password { "ntlmv1" } else { "lm" })
            }
            _ => None,
        };
        mock.seen().iter().filter_map(form).collect::<Vec<_>>()
    };
    assert_eq!(forms_sent("--legacy"), ["ntlmv2"]);
    assert_eq!(forms_sent("--legacy --passwords ntlmv1"), ["ntlmv2", "ntlmv1"]);
    assert_eq!(forms_sent("--legacy --passwords plaintext"), ["ntlmv2", "ntlmv1", "lm"]);
}

/// Hides the client's wish for extended security, so that the server answers as an old one would.
fn without_extended_security(server: SocketAddr) -> Proxy {
    Proxy::changing(server, |direction, message| {
        let mut header = smb1::Header::decode(message).unwrap();
        if direction == Direction::ToServer && header.command == smb1::Command::NEGOTIATE {
            header.flags2 -= smb1::Flags2::EXTENDED_SECURITY;
            message[..smb1::Header::SIZE].copy_from_slice(&header.to_bytes());
        }
    })
}

#[test]
fn a_login_without_extended_security() {
    for (conf, passwords) in [("", "ntlmv2"), ("raw NTLMv2 auth = no", "ntlmv1")] {
        let smbd = Smbd::with(conf);
        let (proxy, flags) =
            (without_extended_security(smbd.address()), format!("--dialect nt1 --passwords {passwords}"));
        Desk::new(proxy.address(), &format!("{flags} --signing offered")).round_trip(smbd.share(), 50_000);
        assert_eq!(proxy.capture().tshark("ntlmssp", &[]), [""; 0]);
    }
    // Samba 4.17 does not sign after such a login, so the signed form is tried on our own server.
    let server = Semba::serve(env!("CARGO_BIN_EXE_semba"), &["--legacy"]);
    let proxy = without_extended_security(server.address());
    Desk::new(proxy.address(), "--dialect nt1").round_trip(server.share(), 50_000);
    assert_eq!(proxy.capture().tshark("ntlmssp", &[]), [""; 0]);
}

#[test]
fn a_share_password_in_every_form() {
    for (dialect, passwords) in [
        ("core", "plaintext"),
        ("coreplus", "plaintext"),
        ("lanman1", "plaintext"),
        ("lanman1", "lm"),
        ("lanman2", "lm"),
        ("nt1", "plaintext"),
        ("nt1", "ntlmv1"),
        ("nt1", "ntlmv2"),
    ] {
        let server = super::other_servers::for_a_device(&format!(
            "oldest_dialect = '{dialect}'\npasswords = '{passwords}'\nsecurity = 'share'"
        ));
        let desk = Desk::new(
            server.address(),
            &format!("--dialect {dialect} --passwords {passwords} --signing offered"),
        );
        desk.round_trip(server.share(), 100);
        assert_one_line(
            &run(desk.command("ls @").env("SEMBA_PASSWORD", "wrong")),
            1,
            &["share's password is wrong"],
        );
    }
}

#[test]
fn a_plain_password_for_a_user_and_no_login_at_all() {
    for dialect in ["lanman1", "lanman2"] {
        let server =
            super::other_servers::for_a_device("oldest_dialect = 'lanman1'\npasswords = 'plaintext'");
        Desk::new(server.address(), &format!("--dialect {dialect} --passwords plaintext"))
            .round_trip(server.share(), 100);
    }
    let server = super::other_servers::for_a_device(&format!("oldest_dialect = 'core'\nuser = '{USER}'"));
    for flags in ["--dialect core", "--dialect core --guest", "--dialect lanman1 --guest"] {
        run(Desk::new(server.address(), flags).command("ls @").env_remove("SEMBA_PASSWORD")).success();
    }
}
