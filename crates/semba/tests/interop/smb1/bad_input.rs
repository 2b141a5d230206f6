//! Malformed and excessive requests get an error, and the connection goes on.

use std::fs;

use semba_nt::NtStatus;

use semba_wire::smb1::*;

use super::legacy_server;
use super::raw::{self, Raw};

/// The start of a query whose eight bytes of parameters never all come.
fn start_transaction(client: &mut Raw) -> NtStatus {
    let call = Call {
        setup: vec![Trans2Function::QUERY_FS_INFORMATION.0],
        ..Call::new(TransactionKind::Trans2, 100)
    };
    client.call_as(Command::TRANSACTION2, &Primary { call, fragment: fragment(0) }).status()
}

fn fragment(displacement: usize) -> Fragment<'static> {
    Fragment { parameters: Piece { total: 8, displacement, bytes: &[1, 0, 0, 0] }, ..Fragment::default() }
}

#[test]
fn a_chain_that_points_backwards_is_refused_before_any_of_it_runs() {
    let server = legacy_server();
    let mut client = Raw::nt1(server.address());
    let mut message =
        client.message(Command::OPEN_ANDX, &raw::open("new", AccessMode::WRITE, OpenFunction::CREATE));
    message[33..37].copy_from_slice(&[Command::OPEN_ANDX.0, 0, 32, 0]);
    assert_eq!(client.exchange(&message).status(), status::INVALID_SMB);
    assert!(!server.share().join("new").exists());
    client.open("other");
}

#[test]
fn transaction_parts_that_overlap_end_the_transaction() {
    let server = legacy_server();
    let mut client = Raw::nt1(server.address());
    for (displacement, status) in
        [(3, NtStatus::INVALID_PARAMETER), (5, NtStatus::INVALID_PARAMETER), (4, NtStatus::SUCCESS)]
    {
        assert_eq!(start_transaction(&mut client), NtStatus::SUCCESS);
        let secondary = Secondary { kind: TransactionKind::Trans2, fragment: fragment(displacement) };
        let reply = client.call_as(Command::TRANSACTION2_SECONDARY, &secondary);
        assert_eq!((reply.header().command, reply.status()), (Command::TRANSACTION2, status));
    }
}

#[test]
fn transactions_that_never_finish_give_way_to_newer_ones() {
    let server = legacy_server();
    let mut client = Raw::nt1(server.address());
    for mid in 0..100 {
        client.header.mid = Mid(mid);
        assert_eq!(start_transaction(&mut client), NtStatus::SUCCESS);
    }
    for (mid, status) in [(0, NtStatus::INVALID_PARAMETER), (99, NtStatus::SUCCESS)] {
        client.header.mid = Mid(mid);
        let secondary = Secondary { kind: TransactionKind::Trans2, fragment: fragment(4) };
        assert_eq!(client.call_as(Command::TRANSACTION2_SECONDARY, &secondary).status(), status);
    }
}

#[test]
fn abandoned_searches_give_way_to_newer_ones() {
    let server = legacy_server();
    let mut client = Raw::nt1(server.address());
    let first = raw::find_first("*", FindLevel::NAMES, 1);
    let start = |client: &mut Raw| {
        let found = client.trans2(Trans2Function::FIND_FIRST2, &first, 1000).unwrap();
        FindFirstResponse::from_buffer(&found.parameters, client.charset()).unwrap().id
    };
    let ids: Vec<_> = (0..1000).map(|_| start(&mut client)).collect();
    let descriptors = fs::read_dir(format!("/proc/{}/fd", server.process_id())).unwrap().count();
    assert!(descriptors < 700, "{descriptors}");
    for (id, status) in [(ids[0], Some(NtStatus::INVALID_HANDLE)), (ids[999], None)] {
        let flags = FindFlags::CONTINUE;
        let next = FindNextRequest {
            id,
            max_count: 1,
            level: first.level,
            resume_key: 0,
            flags,
            last_name: "".into(),
        };
        assert_eq!(client.trans2(Trans2Function::FIND_NEXT2, &next, 1000).err(), status);
    }
}

#[test]
fn no_path_leads_out_of_the_share() {
    let server = legacy_server();
    server.site().write("secret", "");
    std::os::unix::fs::symlink("..", server.share().join("up")).unwrap();
    let mut client = Raw::nt1(server.address());
    for path in [r"..\secret", r"a\..\..\secret", "../secret", r"up\secret"] {
        assert!(client.try_open(path, AccessMode::READ, OpenFunction::OPEN).status().is_error(), "{path}");
        assert!(
            client
                .call(&DeleteRequest { search: DosAttributes::empty(), path: path.into() })
                .status()
                .is_error()
        );
    }
    assert!(server.site().path("secret").exists());
}

#[test]
fn damaged_messages_never_stop_the_server() {
    let server = legacy_server();
    let mut client = Raw::nt1(server.address());
    let fid = client.open("file");
    let range = LockRange { pid: 0, offset: 1, length: 2 };
    let listing = raw::find_first("*", FindLevel::EA_SIZE, 9);
    let listing =
        Transaction::trans2(Trans2Function::FIND_FIRST2, &listing, Vec::new(), 500, client.charset())
            .unwrap();
    let search =
        SearchRequest { max_count: 1, search: DosAttributes::EVERYTHING, pattern: "*".into(), resume: None };
    let messages = [
        client.message(Command::OPEN_ANDX, &raw::open("other", AccessMode::DENY_NONE, OpenFunction::all())),
        client.message(Command::READ_ANDX, &ReadAndXRequest { fid, offset: 1 << 32, length: 9 }),
        client.message(
            Command::WRITE_ANDX,
            &WriteAndXRequest { fid, offset: 0, mode: WriteMode::empty(), data: b"ab" },
        ),
        client.message(
            Command::LOCKING_ANDX,
            &LockingRequest { fid, unlocks: vec![range], ..LockingRequest::default() },
        ),
        client.message(Command::SEARCH, &search),
        // Last, since one of its flags disconnects the tree.
        listing.messages(&client.header, client.charset(), 4000, 0).unwrap().remove(0),
    ];
    for valid in messages {
        for at in Header::SIZE..valid.len() {
            let with = |byte: u8| [&valid[..at], &[byte], &valid[at + 1..]].concat();
            for damaged in [valid[..at].to_vec(), with(0xFD), with(0x80), with(0)] {
                assert_eq!(client.exchange(&damaged).message[4], valid[4]);
            }
        }
    }
    client.connect_tree(semba_testkit::SHARE).success();
    client.open("still there");
}
