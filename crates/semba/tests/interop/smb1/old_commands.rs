//! The commands that smbclient never sends.

use std::fs;
use std::time::{Duration, UNIX_EPOCH};

use semba_nt::NtStatus;
use semba_testkit::{SHARE, pattern};
use semba_wire::smb1::*;

use super::devices::search;
use super::raw::{self, Raw};
use super::{NO_LOGIN, device_server, legacy_server, site};

#[test]
fn errors_come_in_the_form_that_each_request_asks_for() {
    let server = legacy_server();
    let mut client = Raw::nt1(server.address());
    let missing = QueryInformationRequest { path: "missing".into() };
    assert_eq!(client.call(&missing).status(), NtStatus::OBJECT_NAME_NOT_FOUND);
    client.header.flags2 = Flags2::empty();
    assert_eq!(client.call(&missing).message[5..9], [1, 0, 2, 0]);
    assert_eq!(client.call_as(Command(0x29), &Empty).header().nt_status(), NtStatus::NOT_IMPLEMENTED);
}

#[test]
fn dos_gets_local_times_and_sizes_that_fit() {
    let site = site();
    let mut command = site.serve_command(&["--legacy", "--guest"]);
    let server = site.start(command.env("TZ", "JST-9"));
    let file = fs::File::create(server.share().join("BIG")).unwrap();
    file.set_len(5 << 30).unwrap();
    // 2001-02-03 04:05:06 UTC.
    file.set_modified(UNIX_EPOCH + Duration::from_secs(981_173_106)).unwrap();

    let mut dos = Raw::core(server.address(), SHARE);
    let info: CoreInfo = dos.call(&QueryInformationRequest { path: "BIG".into() }).body();
    assert_eq!((info.last_write, info.size), (UnixTime(981_173_106 + 9 * 3600), u32::MAX));
    assert_eq!(
        search(&mut dos, "BIG")[0].last_write,
        DosTime { date: 21 << 9 | 2 << 5 | 3, time: 13 << 11 | 5 << 5 | 3 }
    );
    let disk: DiskInfo = dos.call(&QueryDiskRequest).body();
    let bytes = u64::from(disk.total_units) * u64::from(disk.blocks_per_unit) * u64::from(disk.block_size);
    assert!((1..1 << 31).contains(&bytes) && disk.free_units <= disk.total_units, "{disk:?}");
}

#[test]
fn delete_and_rename_take_wildcards() {
    let server = device_server(NO_LOGIN, "");
    for name in ["A.TXT", "BC.TXT", "D.OLD", ".hidden.txt"] {
        fs::write(server.share().join(name), name).unwrap();
    }
    let mut dos = Raw::core(server.address(), SHARE);
    let search = DosAttributes::empty();
    dos.call(&RenameRequest { search, from: "????????.TXT".into(), to: "?X??????.BAK".into() }).success();
    dos.call(&DeleteRequest { search, path: "*.OLD".into() }).success();
    assert_eq!(dos.call(&DeleteRequest { search, path: "*.TXT".into() }).message[5..9], [1, 0, 2, 0]);
    let mut left: Vec<_> = fs::read_dir(server.share()).unwrap().map(|it| it.unwrap().file_name()).collect();
    left.sort();
    assert_eq!(left, [".hidden.txt", "AX.BAK", "BX.BAK"]);
}

#[test]
fn raw_mode_moves_bare_frames() {
    let server = legacy_server();
    let mut client = Raw::nt1(server.address());
    let (fid, data) = (client.open("raw"), pattern(60_000));
    for mode in [WriteMode::WRITE_THROUGH, WriteMode::empty()] {
        let offset = if mode.is_empty() { 60_000 } else { 0 };
        client
            .call(&WriteRawRequest { fid, total_length: 60_000, offset, mode, data: &data[..100] })
            .success();
        client.send_frame(&data[100..]);
        if !mode.is_empty() {
            let done = client.receive();
            assert_eq!((done.header().command, done.body::<u16>()), (Command::WRITE_COMPLETE, 60_000));
        }
    }
    let read = ReadRawRequest { fid, offset: 60_000, length: u16::MAX };
    assert!(client.call_as(Command::READ_RAW, &read).message == data);
    assert_eq!(client.call_as(Command::READ_RAW, &ReadRawRequest { fid: Fid(0), ..read }).message, b"");
}

#[test]
fn raw_mode_ends_when_signing_starts() {
    let server = legacy_server();
    let mut client = Raw::connect(server.address());
    client.header.flags2 = Flags2::SIGNED | Flags2::NT_STATUS;
    client.negotiate(&["NT LM 0.12"]).success();
    let login = client.log_in(4356, Capabilities::RAW_MODE);
    let signer = Signer::new(client.responses().session_key.as_bytes(), &client.responses().unicode);
    signer.verify(&login.message, Sequence(1)).unwrap();

    let mut sequence = Sequence(1);
    let mut ask = |client: &mut Raw, mut message: Vec<u8>| {
        signer.sign(&mut message, sequence.next());
        sequence = sequence.next().next();
        let reply = client.exchange(&message);
        assert!(reply.message.is_empty() || signer.verify(&reply.message, sequence).is_ok());
        reply
    };
    let message = client.message(Command::TREE_CONNECT_ANDX, &raw::tree_connect(SHARE));
    client.header.tid = ask(&mut client, message).header().tid;
    fs::write(server.share().join("a"), "content").unwrap();
    let message =
        client.message(Command::OPEN_ANDX, &raw::open("a", AccessMode::READ_WRITE, OpenFunction::OPEN));
    let fid = ask(&mut client, message).body::<OpenAndXResponse>().file.fid;
    let message = client.message(Command::READ_RAW, &ReadRawRequest { fid, offset: 0, length: 7 });
    assert_eq!(ask(&mut client, message).message, b"");
    let write = WriteRawRequest { fid, total_length: 7, offset: 0, mode: WriteMode::empty(), data: b"" };
    let message = client.message(Command::WRITE_RAW, &write);
    assert_eq!(ask(&mut client, message).status(), status::USE_STANDARD);
}

#[test]
fn echo_answers_as_often_as_it_is_asked() {
    let server = legacy_server();
    let mut client = Raw::nt1(server.address());
    client.send(Command::ECHO, &Echo { number: 0, data: b"none" });
    client.send(Command::ECHO, &Echo { number: 3, data: b"three" });
    for number in 1..=3 {
        assert_eq!(client.receive().body::<Echo>(), Echo { number, data: b"three" });
    }
}

#[test]
fn one_chain_logs_in_connects_opens_reads_and_closes() {
    let server = legacy_server();
    fs::write(server.share().join("a"), "odd").unwrap();
    let mut client = Raw::connect(server.address());
    client.negotiate(&["LANMAN2.1"]).success();
    let (password, charset, mut out) = (client.responses().oem, client.charset(), Vec::new());
    let login = raw::session_setup(Credentials::Lanman {
        password: &password,
        user: "TESTER".into(),
        domain: "".into(),
    });
    let open = raw::open("A", AccessMode::READ.with(AccessMode::DENY_ALL), OpenFunction::OPEN);
    let mut chain = Chain::begin(&Header { command: Command::SESSION_SETUP_ANDX, ..client.header }, &mut out);
    chain.push(Command::SESSION_SETUP_ANDX, charset, &login, &mut out).unwrap();
    chain.push(Command::TREE_CONNECT_ANDX, charset, &raw::tree_connect(SHARE), &mut out).unwrap();
    chain.push(Command::OPEN_ANDX, charset, &open, &mut out).unwrap();
    chain
        .push(
            Command::READ_ANDX,
            charset,
            &ReadAndXRequest { fid: Fid::ALL, offset: 0, length: 99 },
            &mut out,
        )
        .unwrap();
    chain
        .push(Command::CLOSE, charset, &CloseRequest { fid: Fid::ALL, last_write: UnixTime::UNSET }, &mut out)
        .unwrap();

    let reply = client.exchange(&out);
    reply.success();
    let blocks: Vec<_> =
        std::iter::successors(Block::first(&reply.message).ok(), |it| it.next().unwrap()).collect();
    assert_eq!((blocks.len(), blocks[3].decode::<ReadAndXResponse>(charset).unwrap().data), (5, &b"odd"[..]));
    (client.header.uid, client.header.tid) = (reply.header().uid, reply.header().tid);
    client.call(&open).success();
}

#[test]
fn no_reply_is_larger_than_the_client_can_take() {
    let server = legacy_server();
    for number in 0..40 {
        fs::write(server.share().join(format!("FILE{number}")), pattern(5000)).unwrap();
    }
    let mut client = Raw::connect(server.address());
    client.negotiate(&["NT LM 0.12"]).success();
    client.log_in(1024, Capabilities::empty()).success();
    client.connect_tree(SHARE).success();
    let fid = client.open("FILE0");
    let search =
        SearchRequest { max_count: 100, search: DosAttributes::empty(), pattern: "*.*".into(), resume: None };
    for reply in [
        client.call(&ReadRequest { fid, length: 5000, offset: 0 }),
        client.call(&ReadAndXRequest { fid, length: 5000, offset: 0 }),
        client.call(&search),
    ] {
        assert!((960..=1024).contains(&reply.message.len()), "{:?}", reply.header());
    }

    // The long pattern takes secondaries, and the listing several responses.
    let request = raw::find_first(&format!(r"{}FILE*", r"a\..\".repeat(300)), FindLevel::BOTH, 100);
    let request =
        Transaction::trans2(Trans2Function::FIND_FIRST2, &request, Vec::new(), 8000, client.charset())
            .unwrap();
    let found = client.transact(&request, 1024).unwrap();
    assert_eq!(FindFirstResponse::from_buffer(&found.parameters, client.charset()).unwrap().page.count, 40);
}
