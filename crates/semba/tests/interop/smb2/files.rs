//! What particular programs do to files.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use semba_nt::info::{
    FileInfoClass, FsAttributeInfo, FsCapabilities, FsInfoClass, Info, RenameInfo, StreamList,
};
use semba_nt::{AccessMask, Caching, NtStatus, ShareAccess};
use semba_testkit::{SHARE, Site, USER, pattern};
use semba_wire::smb2::*;

use super::bad_input::wrapped;
use super::raw::{Raw, close, create, write};
use super::{BINARY, server};

#[test]
fn a_workbook_is_saved_through_a_temporary_file_while_it_is_open() {
    let server = server();
    let mut raw = Raw::connect(server.address());
    let to = |path: &str| RenameInfo { replace: false, root_directory: 0, path: path.into() };
    let editing = CreateRequest {
        access: AccessMask::GENERIC_READ | AccessMask::GENERIC_WRITE,
        share_access: ShareAccess::READ | ShareAccess::DELETE,
        ..create("a.xlsx")
    };
    let held = raw.open(&editing).unwrap();
    let old = raw.open(&CreateRequest { access: AccessMask::DELETE, ..create("a.xlsx") }).unwrap();
    let new = raw.open(&create("new.tmp")).unwrap();
    let steps = [
        raw.status(&write(held, 0, b"old")),
        raw.status(&write(new, 0, b"new")),
        raw.set(new, FileInfoClass::ALLOCATION, &4096_u64),
        raw.set(old, FileInfoClass::RENAME, &to("old.tmp")),
        raw.set(new, FileInfoClass::RENAME, &to("a.xlsx")),
        raw.set(old, FileInfoClass::DISPOSITION, &true),
        raw.status(&close(old)),
        raw.status(&close(new)),
    ];
    assert_eq!(steps, [NtStatus::SUCCESS; 8]);
    let reopened = raw.open(&CreateRequest { share_access: ShareAccess::empty(), ..editing }).unwrap();
    assert_eq!([raw.content(held), raw.content(reopened)], [b"old", b"new"]);
    raw.call(&close(held));
    assert_eq!(std::fs::read_dir(server.share()).unwrap().count(), 1);
}

#[test]
fn named_streams_are_on_by_default_and_may_be_large() {
    let server = server();
    let mut raw = Raw::connect(server.address());
    let file_id = raw.open(&CreateRequest { access: AccessMask::FILE_READ, ..create("a.jpg") }).unwrap();
    let volume: FsAttributeInfo = raw.query(file_id, InfoType::FileSystem, FsInfoClass::ATTRIBUTE.0);
    assert!(volume.capabilities.contains(FsCapabilities::NAMED_STREAMS));
    server.smbclient().round_trip("a.jpg:test", 20);
    server.smbclient().round_trip("a.jpg:fork", 2_000_000);
    let StreamList(streams) = raw.query(file_id, InfoType::File, FileInfoClass::STREAM.0);
    let listed = streams.iter().map(|stream| format!("{} {}", stream.name, stream.size)).collect::<Vec<_>>();
    assert_eq!(listed, ["::$DATA 0", ":fork:$DATA 2000000", ":test:$DATA 20"]);
}

/// macOS keeps each folder open for as long as its lease lets it.
#[test]
fn a_walk_that_keeps_leased_folders_open_outlasts_the_limit_on_opens() {
    let site = Site::new(BINARY);
    (0..200).for_each(|number| drop(site.folder(&format!("{SHARE}/{number}"))));
    let mut command = wrapped(&site, &["prlimit", "--nofile=128"]);
    let server = site.start(command.args(["serve", SHARE, "--listen", "127.0.0.1:0", "--user", USER]));
    let (mut raw, mut kept, mut most_kept) = (Raw::connect(server.address()), Vec::new(), 0);
    for number in 0..200 {
        let (state, v2) = (Caching::READ | Caching::HANDLE, Some(LeaseV2 { parent_key: [0; 16], epoch: 0 }));
        let wish =
            LeaseContext { key: [number; 16], state, flags: LeaseFlags::empty(), v2 }.to_bytes().unwrap();
        let contexts = vec![CreateContext { name: CreateContext::LEASE, data: &wish }];
        let answer =
            raw.call(&CreateRequest { oplock: OplockLevel::LEASE, contexts, ..create(&number.to_string()) });
        let response: CreateResponse<'_> = answer.body().unwrap();
        kept.push((response.file_id, LeaseContext::decode(response.contexts[0].data).unwrap()));
        most_kept = most_kept.max(kept.len());
        let broken =
            raw.breaks.drain(..).map(|notice| notice.body::<LeaseBreak>().unwrap().key).collect::<Vec<_>>();
        for (file_id, _) in
            kept.extract_if(.., |(_, lease)| lease.state != state || broken.contains(&lease.key))
        {
            assert_eq!(raw.status(&close(file_id)), NtStatus::SUCCESS);
        }
    }
    assert!((48..=64).contains(&most_kept), "{most_kept}");
    server.expect_log("is asked to close those that it only caches");
}

#[test]
fn a_local_write_breaks_the_oplock_of_a_client() {
    let server = server();
    let mut raw = Raw::connect(server.address());
    let file_id = raw.open(&CreateRequest { oplock: OplockLevel::LEVEL_II, ..create("a") }).unwrap();
    std::fs::write(server.share().join("a"), pattern(10)).unwrap();
    let notice = semba_testkit::wait_for("the break", || {
        raw.call(&EchoRequest);
        raw.breaks.pop()
    });
    assert_eq!(notice.body(), Ok(OplockBreak { level: OplockLevel::NONE, file_id }));
    assert_eq!(raw.content(file_id), pattern(10));
}

#[test]
fn smbclient_uses_odd_names_as_they_are_listed() {
    let server = server();
    let names: [&[u8]; 6] =
        [b"11:05.jpg", b"a*b", b"a?b", b"V\xEDdeo", "a\u{308}".as_bytes(), "\u{E4}".as_bytes()];
    for name in names {
        std::fs::write(server.share().join(OsStr::from_bytes(name)), name).unwrap();
    }
    let listing = server.smbclient().run("ls").success();
    let listed =
        listing.lines().filter_map(|line| line.split_whitespace().next().filter(|_| line.contains("  A  ")));
    let local = server.site().path("local");
    let fetch = |name| {
        server
            .smbclient()
            .run(&format!("rename {name} x{name}; get x{name} {}; rm x{name}", local.display()))
            .success();
        std::fs::read(&local).unwrap()
    };
    assert_eq!(listed.map(fetch).collect::<BTreeSet<_>>(), names.map(<[u8]>::to_vec).into());
    assert_eq!(std::fs::read_dir(server.share()).unwrap().count(), 0);
}
