//! Other people's clients copy a file there and back. tshark says what was really on the wire.

use std::io::Write;

use semba_nt::NtStatus;
use semba_testkit::{
    Capture, Direction, PASSWORD, Proxy, SHARE, Semba, Site, Smbclient, USER, impacket, read_frame,
};

use super::raw::Raw;
use super::{BINARY, server};

/// More than two of the largest transfers, and no round number.
const LENGTH: usize = 2_500_001;

fn round_trip(server: &Semba, configure: impl FnOnce(Smbclient) -> Smbclient) -> Capture {
    let proxy = Proxy::start(server.address());
    configure(Smbclient::new(proxy.address())).round_trip("größe 日本語.bin", LENGTH);
    proxy.capture().assert_well_formed(Direction::ToClient);
    proxy.capture()
}

/// A field of the last NEGOTIATE response.
fn negotiated(capture: &Capture, field: &str) -> String {
    capture.tshark("smb2.cmd == 0 && smb2.flags.response == 1", &[field]).pop().unwrap()
}

/// Whether the responses to READ were signed.
fn signed_reads(capture: &Capture) -> Vec<String> {
    let mut flags = capture.tshark("smb2.cmd == 8 && smb2.flags.response == 1", &["smb2.flags.signature"]);
    flags.dedup();
    flags
}

#[test]
fn every_dialect_is_signed_by_default() {
    let server = server();
    for (name, revision) in [
        ("SMB2_02", "0x0202"),
        ("SMB2_10", "0x0210"),
        ("SMB3_00", "0x0300"),
        ("SMB3_02", "0x0302"),
        ("SMB3_11", "0x0311"),
    ] {
        let capture = round_trip(&server, |client| client.dialect(name));
        assert_eq!(
            (negotiated(&capture, "smb2.dialect"), signed_reads(&capture)),
            (revision.into(), vec!["1".into()])
        );
    }
}

#[test]
fn unsigned_where_that_is_allowed() {
    let capture = round_trip(&Semba::serve(BINARY, &["--legacy"]), |client| {
        client.option("client signing", "disabled")
    });
    assert_eq!(signed_reads(&capture), ["0"]);
}

#[test]
fn every_signing_algorithm() {
    let server = server();
    for (name, id) in [("HMAC-SHA256", "0x0000"), ("AES-128-CMAC", "0x0001"), ("AES-128-GMAC", "0x0002")] {
        let capture = round_trip(&server, |client| client.option("client smb3 signing algorithms", name));
        assert_eq!(negotiated(&capture, "smb2.negotiate_context.signing_id"), id);
    }
}

#[test]
fn every_cipher() {
    let server = server();
    let encrypted = |client: Smbclient| client.option("client smb encrypt", "required");
    for (name, id) in [
        ("AES-128-CCM", "0x0001"),
        ("AES-128-GCM", "0x0002"),
        ("AES-256-CCM", "0x0003"),
        ("AES-256-GCM", "0x0004"),
    ] {
        let capture =
            round_trip(&server, |client| encrypted(client).option("client smb3 encryption algorithms", name));
        assert_eq!(
            (negotiated(&capture, "smb2.negotiate_context.cipher_id"), signed_reads(&capture)),
            (id.into(), vec![])
        );
    }
    for dialect in ["SMB3_00", "SMB3_02"] {
        assert_eq!(signed_reads(&round_trip(&server, |client| encrypted(client).dialect(dialect))), [""; 0]);
    }
}

#[test]
fn an_offer_in_smb1_leads_to_smb2() {
    let server = server();
    for (newest, revision) in [("SMB2_02", "0x0202"), ("SMB3_00", "0x0300"), ("SMB3_11", "0x0311")] {
        let capture = round_trip(&server, |client| {
            client.option("client min protocol", "NT1").option("client max protocol", newest)
        });
        assert!(capture.messages(Direction::ToServer).next().unwrap().starts_with(b"\xFFSMB"));
        assert_eq!(negotiated(&capture, "smb2.dialect"), revision);
    }
}

#[test]
fn impacket_copies_a_file() {
    let server = server();
    for (asked, used) in [("0x202", "0x202"), ("0x210", "0x210"), ("0x300", "0x300"), ("any", "0x300")] {
        let outcome =
            impacket(include_str!("round_trip.py"), server.address(), &[asked, USER, PASSWORD, SHARE]);
        assert_eq!(outcome.success().trim(), used);
    }
}

#[test]
fn over_ipv6() {
    let site = Site::new(BINARY);
    let mut command = site.command(&["serve", SHARE, "--listen", "[::1]:0", "--user", USER]);
    let server = site.start(&mut command);
    assert!(server.address().is_ipv6());
    server.smbclient().round_trip("a", LENGTH);
}

#[test]
fn the_netbios_session_service_takes_any_name_and_keep_alives() {
    let server = server();
    let mut raw = Raw::dial(server.address());
    let name = [&b"\x20"[..], &b"EB".repeat(16), b"\0"].concat();
    raw.stream.write_all(&[&b"\x81\0\0\x44"[..], &name, &name].concat()).unwrap();
    assert_eq!(read_frame(&mut raw.stream).unwrap(), (0x82, vec![]));
    raw.stream.write_all(b"\x85\0\0\0").unwrap();
    assert_eq!(raw.log_in(USER, PASSWORD), NtStatus::SUCCESS);
    raw.stream.write_all(b"\x85\0\0\0").unwrap();
    assert_eq!(raw.connect_tree(SHARE).header.status, NtStatus::SUCCESS);
}

#[test]
fn everyday_work_is_well_formed() {
    let server = server();
    let proxy = Proxy::start(server.address());
    std::fs::write(server.share().join("a"), "text").unwrap();
    let commands = "mkdir d; scopy a d/copy; hardlink a d/link; rename a d/moved; setmode d/copy +h; setea d/copy note hello; \
                    utimes d/copy -1 -1 2001:02:03-04:05:06 -1; geteas d/copy; allinfo d/copy; volume; du; ls d/*; deltree d; ls";
    let output = Smbclient::new(proxy.address()).run(commands).success();
    for expected in [
        "note (0)",
        "attributes: HA",
        "Feb  3 04:05:06 2001",
        "Volume: |share|",
        "  moved  ",
        "  link  ",
        "blocks available",
    ] {
        assert!(output.contains(expected), "{expected}: {output}");
    }
    assert_eq!(std::fs::read_dir(server.share()).unwrap().count(), 0);
    proxy.capture().assert_well_formed(Direction::ToClient);
}
