//! What particular old devices send and need, from public bug reports.

use std::fs;

use semba_nt::{CodePage, Dialect, FileAttributes, NtStatus};
use semba_testkit::SHARE;
use semba_wire::smb1::*;

use super::raw::{self, Raw};
use super::{NO_LOGIN, device_server, legacy_server};

fn write_and_read_back(client: &mut Raw, name: &str) {
    let create =
        CreateRequest { attributes: DosAttributes::empty(), time: UnixTime::UNSET, path: name.into() };
    let fid: Fid = client.call(&create).body();
    assert_eq!(client.call(&WriteRequest { fid, length: 5, offset: 0, data: b"G0 X1" }).body::<u16>(), 5);
    assert_eq!(client.call(&ReadRequest { fid, length: 100, offset: 3 }).body::<ReadResponse>().data, b"X1");
    client.call(&CloseRequest { fid, last_write: UnixTime::UNSET }).success();
}

pub(super) fn search(client: &mut Raw, pattern: &str) -> Vec<SearchEntry> {
    let mut request =
        SearchRequest { max_count: 2, search: DosAttributes::empty(), pattern: pattern.into(), resume: None };
    let mut found = Vec::<SearchEntry>::new();
    loop {
        let reply = client.call(&request);
        if reply.header().nt_status() == NtStatus::NO_MORE_FILES {
            found.sort_by(|a, b| a.name.cmp(&b.name));
            return found;
        }
        found.extend(reply.body::<SearchResponse>().entries);
        request = SearchRequest { pattern: "".into(), resume: Some(found.last().unwrap().key), ..request };
    }
}

fn names(entries: &[SearchEntry]) -> Vec<String> {
    entries.iter().map(|entry| entry.name.to_string()).collect()
}

#[test]
fn every_dialect_string_gets_its_own_layouts() {
    let server = device_server(NO_LOGIN, "");
    for name in DialectName::ALL {
        let mut client = Raw::connect(server.address());
        let reply = client.negotiate(&["XENIX 9", name.text, "NT LM 0.13"]);
        let words = match name.dialect {
            Dialect::Core => 1,
            Dialect::Nt1 => 17,
            _ => 13,
        };
        assert_eq!(
            (reply.message[32], reply.body::<NegotiateResponse>().dialect_index),
            (words, 1),
            "{name:?}"
        );
        if name.dialect < Dialect::Lanman1 {
            client.connect_core_tree(SHARE, b"").success();
        } else {
            let credentials = Credentials::Lanman { password: b"", user: "".into(), domain: "".into() };
            client.header.uid = client.call(&raw::session_setup(credentials)).header().uid;
            let has_support = client.connect_tree(SHARE).body::<TreeConnectResponse>().support.is_some();
            assert_eq!(has_support, name.text.ends_with("2.1") || name.dialect == Dialect::Nt1, "{name:?}");
        }
        write_and_read_back(&mut client, "PART.NC");
    }
    let refusal = Raw::connect(server.address()).negotiate(&["XENIX 9"]);
    assert_eq!(refusal.body::<NegotiateResponse>().dialect_index, NegotiateResponse::NO_DIALECT);
}

#[test]
fn a_machine_with_no_login_gets_the_best_dialect_that_is_known() {
    let server = device_server(NO_LOGIN, "");
    let mut machine = Raw::connect(server.address());
    let offer = [
        "PC NETWORK PROGRAM 1.0",
        "MICROSOFT NETWORKS 1.03",
        "MICROSOFT NETWORKS 3.0",
        "MICROSOFT NETWORKS DEC",
    ];
    let reply = machine.negotiate(&offer);
    let terms: NegotiateResponse = reply.body();
    assert_eq!((terms.dialect_index, terms.form), (2, NegotiateForm::Lanman));
    machine.connect_core_tree("SHARE", b"").success();
    write_and_read_back(&mut machine, r"\PART.NC");
    assert_eq!(fs::read(server.share().join("PART.NC")).unwrap(), b"G0 X1");
}

#[test]
fn a_second_circuit_zero_from_one_address_leaves_the_first_alone() {
    let server = legacy_server();
    let mut first = Raw::nt1(server.address());
    let fid = first.open("kept");
    let _second = Raw::nt1(server.address());
    first.call(&FlushRequest { fid }).success();
}

#[test]
fn a_scanner_finds_a_name_free_that_a_local_program_removed() {
    let server = device_server("oldest_dialect = 'nt1'\npasswords = 'ntlmv1'", "");
    let mut scanner = Raw::nt1(server.address());
    for _ in 0..3 {
        let query = QueryInformationRequest { path: "SCN_0001.pdf".into() };
        assert_eq!(scanner.call(&query).status(), NtStatus::OBJECT_NAME_NOT_FOUND);
        write_and_read_back(&mut scanner, "SCN_0001.pdf");
        fs::remove_file(server.share().join("SCN_0001.pdf")).unwrap();
    }
}

#[test]
fn dos_patterns_match_short_names_and_names_with_no_dot() {
    let server = device_server(NO_LOGIN, "");
    let all = ["A", "AB.C", "ABCDEFG.HI"];
    for name in all {
        fs::write(server.share().join(name), "").unwrap();
    }
    assert_eq!(names(&search(&mut Raw::core(server.address(), SHARE), r"\???????.??")), all);

    let mut windows_98 = Raw::connect(server.address());
    windows_98.header.flags2 = Flags2::LONG_NAMES;
    windows_98.negotiate(&["NT LM 0.12"]).success();
    windows_98.log_in(2920, Capabilities::empty()).success();
    windows_98.connect_tree(SHARE).success();
    let request =
        FindFirstRequest { search: DosAttributes::empty(), ..raw::find_first(r"\*.*", FindLevel::BOTH, 10) };
    let found = windows_98.trans2(Trans2Function::FIND_FIRST2, &request, 2000).unwrap();
    assert_eq!(
        FindFirstResponse::from_buffer(&found.parameters, windows_98.charset()).unwrap().page.count,
        3
    );
}

#[test]
fn windows_95_gets_listings_that_its_shell_survives() {
    let server = legacy_server();
    fs::create_dir(server.share().join("Music 🎵日本")).unwrap();
    for number in 0..87 {
        fs::write(server.share().join(format!("a long name {number}.text")), "x").unwrap();
    }
    let mut client = Raw::connect(server.address());
    client.header.flags2 = Flags2::LONG_NAMES;
    client.negotiate(&["NT LM 0.12"]).success();
    client.log_in(2920, Capabilities::empty()).success();
    client.connect_tree(SHARE).success();
    let charset = client.charset();
    let format = FindFormat { level: FindLevel::BOTH, resume_keys: false, charset, zone: Zone(0) };

    let first = raw::find_first(r"\*", FindLevel::BOTH, 6);
    let mut payload = client.trans2(Trans2Function::FIND_FIRST2, &first, 1000).unwrap();
    let FindFirstResponse { id, mut page } = Layout::from_buffer(&payload.parameters, charset).unwrap();
    assert_eq!(page.count, 6);
    let mut entries = Vec::new();
    loop {
        assert!(payload.data.len() <= 1000);
        let mut entry = &payload.data[..];
        for _ in 0..page.count {
            let (next, name_length) = (usize::from(entry[0]), usize::from(entry[60]));
            assert_eq!((next % 4, &entry[68..94]), (0, &[0; 26][..]), "aligned, and with no short name");
            assert_eq!(entry[94..].iter().position(|&byte| byte == 0), Some(name_length - 1));
            entry = &entry[next..];
        }
        entries.extend(format.decode(&payload.data, page.count).unwrap().into_iter().map(|it| it.entry));
        if page.end {
            break;
        }
        let last_name = entries.last().unwrap().name.clone();
        let next = FindNextRequest {
            id,
            max_count: 50,
            level: first.level,
            resume_key: 0,
            flags: first.flags,
            last_name,
        };
        payload = client.trans2(Trans2Function::FIND_NEXT2, &next, 1000).unwrap();
        page = Layout::from_buffer(&payload.parameters, charset).unwrap();
    }
    assert_eq!(entries.len(), 90);
    let folder = entries[2..].iter().find(|it| it.attributes.contains(FileAttributes::DIRECTORY)).unwrap();
    assert!(
        folder.end_of_file == 0 && folder.name.iter().all(|unit| (0x21..0x7F).contains(unit)),
        "{folder:?}"
    );
    client.call(&CheckDirectoryRequest { path: folder.name.clone() }).success();
}

#[test]
fn dos_sees_and_opens_long_names_by_their_short_ones() {
    let server = device_server(NO_LOGIN, "");
    fs::write(server.share().join("A long name.text"), "long").unwrap();
    fs::write(server.share().join("lower.txt"), "").unwrap();
    let mut dos = Raw::core(server.address(), SHARE);
    let found = names(&search(&mut dos, "????????.???"));
    assert!(found[0].contains('~') && found[0].len() <= 12 && found[1] == "LOWER.TXT", "{found:?}");
    assert_eq!(
        dos.call(&QueryInformationRequest { path: found[0].as_str().into() }).body::<CoreInfo>().size,
        4
    );
}

#[test]
fn names_go_in_the_code_page_of_the_device() {
    // In Shift JIS the second byte of the first letter is that of a backslash.
    for (number, name) in [(932, "表示.TXT"), (866, "ДА.TXT"), (850, "GRÖßE.TXT")] {
        let server = device_server(&format!("{NO_LOGIN}\ncode_page = {number}"), "");
        let mut dos = Raw::core(server.address(), SHARE);
        dos.code_page = CodePage::new(number).unwrap();
        write_and_read_back(&mut dos, name);
        assert!(server.share().join(name).exists(), "{name}");
        let found = search(&mut dos, "*.TXT").pop().unwrap();
        assert_eq!(dos.call(&QueryInformationRequest { path: found.name }).body::<CoreInfo>().size, 5);
    }
}
