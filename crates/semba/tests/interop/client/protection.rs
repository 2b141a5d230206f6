//! Signing and encryption: that they are used, and that they catch a change.

use std::fs;

use semba_testkit::{Direction, Proxy, Smbd, pattern};
use semba_wire::frame::Protocol;
use semba_wire::smb1;
use semba_wire::smb2::{Command, Header, HeaderFlags};

use super::{Desk, assert_one_line, tree};

const SIGNING: [&str; 3] = ["HMAC-SHA256", "AES-128-CMAC", "AES-128-GMAC"];
const CIPHERS: [&str; 4] = ["AES-128-CCM", "AES-128-GCM", "AES-256-CCM", "AES-256-GCM"];
const LENGTH: usize = 200_001;

fn is_signed(message: &[u8]) -> bool {
    match smb1::Header::decode(message) {
        Ok(header) => header.flags2.contains(smb1::Flags2::SIGNED),
        Err(_) => Header::decode(message).is_ok_and(|header| header.flags.contains(HeaderFlags::SIGNED)),
    }
}

fn is_encrypted(message: &[u8]) -> bool {
    Protocol::of(message) == Some(Protocol::Smb2Encrypted)
}

fn is_login(message: &[u8]) -> bool {
    let smb1 = [smb1::Command::NEGOTIATE, smb1::Command::SESSION_SETUP_ANDX];
    smb1::Header::decode(message).is_ok_and(|header| smb1.contains(&header.command))
        || Header::decode(message)
            .is_ok_and(|header| matches!(header.command, Command::Negotiate | Command::SessionSetup))
}

/// A round trip in which every request after the login is protected, and then a download with one bit changed.
fn check(smbd: &Smbd, flags: &str, is_protected: fn(&[u8]) -> bool) {
    let proxy = Proxy::start(smbd.address());
    Desk::new(proxy.address(), flags).round_trip(smbd.share(), LENGTH);
    let capture = proxy.capture();
    assert!(
        capture.messages(Direction::ToServer).all(|message| is_login(message) || is_protected(message)),
        "{flags}"
    );

    refuses(smbd, flags, |message| {
        if message.len() > 10_000 {
            message[5000] ^= 1;
        }
    });
}

/// A download through `change` must fail, and leave the old file as it was.
fn refuses(smbd: &Smbd, flags: &str, mut change: impl FnMut(&mut Vec<u8>) + Send + 'static) {
    let proxy = Proxy::changing(smbd.address(), move |direction, message| {
        if direction == Direction::ToClient {
            change(message);
        }
    });
    let desk = Desk::new(proxy.address(), flags);
    fs::write(smbd.share().join("file"), pattern(LENGTH)).unwrap();
    desk.site.write("share/old", "old");
    assert_one_line(&desk.run("get @/file share/old"), 1, &["do not trust the network"]);
    assert_eq!(
        (tree(&desk.path("share")), fs::read(desk.path("share/old")).unwrap()),
        (vec!["old".into()], b"old".into())
    );
}

#[test]
fn every_dialect_from_nt1_is_signed_by_default() {
    let smbd = Smbd::start();
    for dialect in ["nt1", "2.0.2", "2.1", "3.0", "3.0.2", "3.1.1"] {
        check(&smbd, &format!("--dialect {dialect}"), is_signed);
    }
}

#[test]
fn every_signing_algorithm() {
    for (algorithm, name) in SIGNING.into_iter().zip(["HMAC_SHA256", "AES_CMAC", "AES_GMAC"]) {
        let smbd = Smbd::with(&format!(
            "server smb3 signing algorithms = {algorithm}\nserver min protocol = SMB3_11"
        ));
        assert_eq!(Desk::new(smbd.address(), "").column("probe ^", "signing_algorithm"), [name]);
        check(&smbd, "", is_signed);
    }
}

#[test]
fn every_cipher_and_every_dialect_that_encrypts() {
    for cipher in CIPHERS {
        let smbd = Smbd::with(&format!("server smb3 encryption algorithms = {cipher}"));
        check(&smbd, "--encrypt", is_encrypted);
    }
    let smbd = Smbd::start();
    for dialect in ["3.0", "3.0.2"] {
        check(&smbd, &format!("--encrypt --dialect {dialect}"), is_encrypted);
    }
}

#[test]
fn what_the_server_requires_is_done_unasked() {
    check(&Smbd::with("server signing = mandatory"), "--signing offered", is_signed);
    check(&Smbd::with("server signing = mandatory"), "--signing offered --dialect nt1", is_signed);

    let smbd = Smbd::with("[share]\nserver smb encrypt = required");
    let proxy = Proxy::start(smbd.address());
    Desk::new(proxy.address(), "").round_trip(smbd.share(), LENGTH);
    assert!(
        proxy
            .capture()
            .messages(Direction::ToServer)
            .filter(|message| message.len() > 1000)
            .all(is_encrypted)
    );
}

#[test]
fn a_server_that_requires_encryption_gets_it_or_is_explained() {
    let smbd = Smbd::with("server smb encrypt = required");
    check(&smbd, "", is_encrypted);
    let outcome = Desk::new(smbd.address(), "--dialect 2.1").run("ls @");
    assert_one_line(&outcome, 1, &["may require encryption", "SMB 3.0"]);
    assert_one_line(
        &Desk::new(smbd.address(), "--dialect 2.1 --encrypt").run("ls @"),
        1,
        &["cannot encrypt", "--encrypt"],
    );
}

#[test]
fn a_signature_cannot_be_stripped() {
    let smbd = Smbd::start();
    refuses(&smbd, "", |message| {
        if let Ok(mut header) = Header::decode(message)
            && header.command == Command::Read
        {
            header.flags -= HeaderFlags::SIGNED;
            message[..Header::SIZE].copy_from_slice(&header.to_bytes());
        }
    });
    refuses(&smbd, "--dialect nt1", |message| {
        let mut header = smb1::Header::decode(message).unwrap();
        if header.command == smb1::Command::READ_ANDX {
            header.flags2 -= smb1::Flags2::SIGNED;
            message[..smb1::Header::SIZE].copy_from_slice(&header.to_bytes());
        }
    });
}

#[test]
fn a_changed_negotiation_is_noticed() {
    const FIRST_BYTE_OF_THE_GUID: usize = Header::SIZE + 8;
    let smbd = Smbd::start();
    for dialect in ["3.0", "3.0.2", "3.1.1"] {
        refuses(&smbd, &format!("--dialect {dialect} --signing offered"), |message| {
            if Header::decode(message).unwrap().command == Command::Negotiate {
                message[FIRST_BYTE_OF_THE_GUID] ^= 1;
            }
        });
    }
}

#[test]
fn a_downgrade_is_noticed() {
    const DIALECT_COUNT: usize = Header::SIZE + 2;
    let smbd = Smbd::start();
    for kept in 1..=4 {
        let proxy = Proxy::changing(smbd.address(), move |direction, message| {
            if direction == Direction::ToServer
                && Header::decode(message).unwrap().command == Command::Negotiate
            {
                message[DIALECT_COUNT] = kept;
            }
        });
        assert_one_line(
            &Desk::new(proxy.address(), "").run("ls @"),
            1,
            &["negotiation may have been changed"],
        );
    }
}
