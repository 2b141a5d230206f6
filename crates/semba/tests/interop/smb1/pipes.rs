//! Listing shares through `IPC$`.

use hex_literal::hex;
use semba_nt::NtStatus;
use semba_testkit::{Direction, Proxy, Smbclient};
use semba_wire::smb1::*;

use super::raw::Raw;
use super::{device_server, legacy_server};

/// A bind to `srvsvc` with NDR.
const BIND: [u8; 72] = hex!(
    "05000b03 10000000 48000000 01000000 b810b810 00000000 01000000 00000100"
    "c84f324b 7016d301 12785a47 bf6ee188 03000000 045d888a eb1cc911 9fe80800 2b104860 02000000"
);

#[test]
fn smbclient_lists_the_shares_in_every_family() {
    let more = "comment = 'Größe'\n[shares.secret]\npath = 'share'\nwrite = ['tester']\nhidden = true";
    let server = device_server("oldest_dialect = 'lanman1'\npasswords = 'lm'", more);
    for dialect in ["LANMAN2", "NT1", "SMB3_11"] {
        let proxy = Proxy::start(server.address());
        let client = Smbclient::new(proxy.address()).dialect(dialect).option("client lanman auth", "yes");
        let client = client.option("client ntlmv2 auth", "no").option("disable netbios", "yes");
        let listing = client.argument("-gL127.0.0.1").run("").text();
        assert!(listing.contains("Disk|share|Größe") && listing.contains("IPC|IPC$|"), "{listing}");
        assert!(!listing.contains("secret"), "{listing}");
        proxy.capture().assert_well_formed(Direction::ToClient);
    }
}

#[test]
fn every_subcommand_works_on_a_pipe() {
    let server = legacy_server();
    let mut client = Raw::nt1(server.address());
    client.connect_tree("IPC$").success();
    let fid = client.open(r"\PIPE\srvsvc");
    let mut ask = |function: PipeFunction, parameters: &[u8], data: &[u8], max_data| {
        let call = Call {
            name: r"\PIPE\srvsvc".into(),
            setup: vec![function.0, fid.0],
            ..Call::new(TransactionKind::Named, max_data)
        };
        client.transact(
            &Transaction { call, payload: Payload { parameters: parameters.into(), data: data.into() } },
            4096,
        )
    };
    ask(PipeFunction::WAIT, &[], &[], 0).unwrap();
    let accepted = ask(PipeFunction::CALL, &[], &BIND, 999).unwrap().data;
    assert_eq!((accepted[2], usize::from(accepted[8])), (12, accepted.len()));
    assert_eq!(ask(PipeFunction::TRANSACT, &[], &BIND, 999).unwrap().data, accepted);

    assert_eq!(ask(PipeFunction::WRITE, &[], &BIND, 0).unwrap().parameters, [72, 0]);
    let peeked = ask(PipeFunction::PEEK, &[], &[], 999).unwrap();
    assert_eq!((peeked.parameters, &peeked.data), (vec![accepted[8], 0, 0, 0, 3, 0], &accepted));
    assert_eq!(ask(PipeFunction::READ, &[], &[], 10), Err(NtStatus::BUFFER_OVERFLOW));
    assert_eq!(ask(PipeFunction::RAW_READ, &[], &[], 999).unwrap().data, accepted[10..]);
    assert_eq!(ask(PipeFunction::READ, &[], &[], 999), Err(NtStatus::PIPE_EMPTY));

    assert_eq!(ask(PipeFunction::QUERY_STATE, &[], &[], 0).unwrap().parameters, [0xFF, 0x05]);
    ask(PipeFunction::SET_STATE, &[0, 0x80], &[], 0).unwrap();
    assert_eq!(ask(PipeFunction::QUERY_STATE, &[], &[], 0).unwrap().parameters, [0xFF, 0x84]);
    ask(PipeFunction::RAW_WRITE, &[], &BIND, 0).unwrap();
    assert_eq!(ask(PipeFunction::READ, &[], &[], 10).unwrap().data, accepted[..10], "in byte mode");
    let info = ask(PipeFunction::QUERY_INFO, &[1, 0], &[], 999).unwrap().data;
    assert_eq!(client.charset().decode(&info[8..]), r"\PIPE\srvsvc".into());
}
