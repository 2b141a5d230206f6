//! The client with the extensions on, against servers that lack them.

use semba_client::{Dialect, ErrorKind, Refusal};
use semba_testkit::{Direction, Proxy, Smbd, pattern};
use semba_wire::smb1::{Command, status};

use super::{DEVICE, TABLE, connect, headers, options, serve};

/// The dialect in which a file goes there and back, and the number of connections that it took.
async fn round_trip(proxy: &Proxy) -> (Dialect, usize) {
    let share = connect(proxy.address(), options()).await.unwrap();
    share.write("file", pattern(100_000)).await.unwrap();
    assert!(share.read("file").await.unwrap() == pattern(100_000));
    assert_eq!(headers(proxy, Direction::ToServer)[0].command, Command::SESSION_REQUEST_ANDX);
    let protection = share.protection().await.unwrap();
    assert!(protection.signed);
    let mut ports = proxy.capture().tshark("tcp.dstport == 445", &["tcp.srcport"]);
    ports.dedup();
    (protection.dialect, ports.len())
}

#[tokio::test]
async fn samba_hangs_up_and_the_client_connects_again() {
    for (newest, dialect) in [("SMB3_11", Dialect::Smb311), ("NT1", Dialect::Nt1)] {
        let smbd = Smbd::with(&format!("server max protocol = {newest}"));
        assert_eq!(round_trip(&Proxy::start(smbd.address())).await, (dialect, 2));
    }
}

#[tokio::test]
async fn after_an_unknown_command_the_client_carries_on_over_the_same_connection() {
    for tables in [DEVICE, TABLE] {
        let server = serve(&[tables]);
        assert_eq!(round_trip(&Proxy::start(server.address())).await, (Dialect::Smb311, 1));
    }
}

#[tokio::test]
async fn old_servers_say_unknown_as_a_dos_error() {
    let server = serve(&[DEVICE]);
    for error in [status::BAD_COMMAND, status::NO_SUPPORT, status::INVALID_SMB] {
        let proxy = Proxy::changing(server.address(), move |direction, message| {
            if direction == Direction::ToClient && message.starts_with(b"\xFFSMB\x76") {
                message[5..9].copy_from_slice(&error.0.to_le_bytes());
            }
        });
        connect(proxy.address(), options()).await.unwrap();
        let sent: Vec<_> = headers(&proxy, Direction::ToServer).iter().map(|header| header.command).collect();
        assert_eq!(sent, [Command::SESSION_REQUEST_ANDX, Command::NEGOTIATE]);
    }
}

#[tokio::test]
async fn falling_back_admits_nothing_older_and_nothing_unsigned() {
    for (setting, refusal) in [
        ("server max protocol = LANMAN2", Refusal::Dialect),
        ("server max protocol = NT1\nserver signing = disabled", Refusal::Unsigned),
    ] {
        let smbd = Smbd::with(setting);
        assert_eq!(connect(smbd.address(), options()).await.unwrap_err().kind(), ErrorKind::Refused(refusal));
    }
}

#[tokio::test]
async fn a_client_that_must_encrypt_or_has_another_dialect_does_not_ask() {
    let server = serve(&[TABLE, DEVICE]);
    for options in [options().encrypt(true), options().dialect(Dialect::Smb311)] {
        let share = connect(server.address(), options).await.unwrap();
        assert_eq!(share.protection().await.unwrap().dialect, Dialect::Smb311);
    }
    assert!(!server.log().contains("session accepted"));
}
