//! The kit's own checks, with Samba on both sides.

#![cfg(test)]

use semba_testkit::{Direction, Proxy, Smbclient, Smbd};

#[test]
fn samba_copies_through_the_proxy_and_tshark_reads_the_capture() {
    let server = Smbd::start();
    let proxy = Proxy::start(server.address());
    for dialect in ["NT1", "SMB2_10"] {
        Smbclient::new(proxy.address()).dialect(dialect).round_trip("a.bin", 200_000);
    }
    assert_eq!(
        proxy.capture().tshark("smb2.cmd == 9 && smb2.flags.response == 0", &["smb2.write_length"]),
        ["200000"]
    );
    proxy.capture().assert_well_formed(Direction::ToClient);
}

#[test]
#[should_panic(expected = "Malformed")]
fn a_cut_message_is_found_malformed() {
    let server = Smbd::start();
    let proxy = Proxy::changing(server.address(), |direction, message| {
        if direction == Direction::ToClient {
            message.truncate(80);
        }
    });
    Smbclient::new(proxy.address()).run("ls").failure("NT_STATUS_");
    proxy.capture().assert_well_formed(Direction::ToClient);
}
