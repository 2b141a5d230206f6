//! The UNIX extensions.

use std::fs;
use std::os::unix::fs::MetadataExt;

use semba_nt::NtStatus;
use semba_nt::info::Info;
use semba_testkit::Semba;
use semba_wire::smb1::*;

use super::legacy_server;
use super::raw::Raw;

fn set(client: &mut Raw, path: &str, level: InfoLevel, data: Vec<u8>) -> Result<Vec<u8>, NtStatus> {
    let (function, parameters) =
        (Trans2Function::SET_PATH_INFORMATION, PathInfoRequest { level, path: path.into() });
    let request = Transaction::trans2(function, &parameters, data, 999, client.charset()).unwrap();
    client.transact(&request, 4096).map(|payload| payload.data)
}

#[test]
fn smbclient_makes_links_and_sets_modes() {
    let server = legacy_server();
    let path = |name: &str| server.share().join(name);
    fs::write(path("file"), "content").unwrap();
    let commands = "posix; symlink file soft; link file hard; chmod 4751 file; posix_mkdir folder 0750; readlink soft; stat soft";
    let output = server.smbclient().dialect("NT1").run(commands).success();
    assert!(output.contains("soft -> file") && output.contains("symbolic link"), "{output}");
    assert_eq!(fs::read_link(path("soft")).unwrap().to_str(), Some("file"));
    let (file, folder) = (fs::metadata(path("hard")).unwrap(), fs::metadata(path("folder")).unwrap());
    assert_eq!((file.nlink(), file.mode() & 0o7777, folder.mode() & 0o7777), (2, 0o751, 0o750));
}

#[test]
fn with_posix_paths_case_counts_and_no_character_is_a_wildcard() {
    let server = legacy_server();
    let mut client = Raw::nt1(server.address());
    let features =
        unix::Version { major: 1, minor: 0, features: unix::Features::POSIX_PATHS }.to_bytes().unwrap();
    let parameters = SetFsRequest { fid: Fid(0), level: FsLevel::UNIX_VERSION };
    let choice =
        Transaction::trans2(Trans2Function::SET_FS_INFORMATION, &parameters, features, 0, client.charset());
    client.transact(&choice.unwrap(), 4096).unwrap();
    for path in ["/a", "/A", "/*", r"/b:c\d."] {
        let fid = client.open(path);
        client.call(&CloseRequest { fid, last_write: UnixTime::UNSET }).success();
    }
    client.call(&DeleteRequest { search: DosAttributes::empty(), path: "/*".into() }).success();
    let mut left: Vec<_> = fs::read_dir(server.share()).unwrap().map(|it| it.unwrap().file_name()).collect();
    left.sort();
    assert_eq!(left, ["A", "a", r"b:c\d."]);
}

#[test]
fn an_unlinked_name_is_free_at_once_while_the_file_stays_open() {
    let server = legacy_server();
    fs::write(server.share().join("file"), "old").unwrap();
    let mut client = Raw::nt1(server.address());
    let (oplock, flags) = (NtCreateFlags::empty(), unix::OpenFlags::READ_ONLY);
    let open = unix::OpenRequest { oplock, flags, permissions: 0, level: InfoLevel::UNIX_BASIC };
    let opened = set(&mut client, "file", InfoLevel::POSIX_OPEN, open.to_bytes().unwrap()).unwrap();
    let fid = unix::OpenResponse::decode(&opened).unwrap().fid;
    set(&mut client, "file", InfoLevel::POSIX_UNLINK, vec![0, 0]).unwrap();
    assert!(!server.share().join("file").exists());
    client.open("file");
    assert_eq!(client.call(&ReadRequest { fid, length: 9, offset: 0 }).body::<ReadResponse>().data, b"old");
}

#[test]
fn a_link_that_a_client_makes_never_leads_out() {
    let server = legacy_server();
    let secret = server.site().write("secret", "");
    let mut client = Raw::nt1(server.address());
    let link = unix::Link { target: secret.to_str().unwrap().into() }.to_buffer(client.charset()).unwrap();
    set(&mut client, "out", InfoLevel::UNIX_LINK, link).unwrap();
    assert_eq!(
        client.try_open("out", AccessMode::READ, OpenFunction::OPEN).status(),
        NtStatus::ACCESS_DENIED
    );
}

#[test]
fn a_reader_changes_nothing() {
    let server = Semba::serve(env!("CARGO_BIN_EXE_semba"), &["--legacy", "--read-only"]);
    let file = server.share().join("file");
    fs::write(&file, "").unwrap();
    let before = fs::metadata(&file).unwrap().mode();
    let commands = "posix; symlink file soft; link file hard; chmod 0777 file; posix_mkdir folder 0750; posix_unlink file";
    let output = server.smbclient().dialect("NT1").run(commands).text();
    assert_eq!(output.matches("NT_STATUS_ACCESS_DENIED").count(), 5, "{output}");
    assert_eq!(
        (fs::read_dir(server.share()).unwrap().count(), fs::metadata(&file).unwrap().mode()),
        (1, before)
    );
}
