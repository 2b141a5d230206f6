//! Apple's extensions, as the Finder and Time Machine use them.

use std::fs;

use semba_nt::info::{
    DirectoryClass, FileInfoClass, FsFullSizeInfo, FsInfoClass, Info, NameInfo, RenameInfo,
};
use semba_nt::{AccessMask, CreateOptions, NtStatus};
use semba_testkit::{Direction, Proxy, pattern};
use semba_wire::smb2::*;

use super::{control, list, server_with};
use crate::smb2::raw::{Raw, close, create, write};

/// Gives what the volume can do.
fn become_mac(client: &mut Raw) -> u64 {
    let query = AppleQuery { command: 1, topics: AppleTopics::all(), capabilities: AppleCapabilities::all() };
    let data = &query.to_bytes().unwrap();
    let contexts = vec![CreateContext { name: CreateContext::APPLE, data }];
    let answer = client.call(&CreateRequest { contexts, ..create("") });
    let response: CreateResponse<'_> = answer.body().unwrap();
    client.call(&close(response.file_id));
    u64::decode(&response.contexts[0].data[24..]).unwrap()
}

fn put(client: &mut Raw, path: &str, data: &[u8]) {
    let file = client.open(&create(path)).unwrap();
    assert_eq!(client.status(&write(file, 0, data)), NtStatus::SUCCESS);
    client.call(&close(file));
}

#[test]
fn for_a_mac_a_copy_of_no_chunks_is_one_of_the_whole_file() {
    let server = server_with("");
    fs::write(server.share().join("a"), pattern(9 << 20)).unwrap();
    fs::write(server.share().join("b"), pattern(10 << 20).repeat(2)).unwrap();
    let mut client = Raw::connect(server.address());
    put(&mut client, "a:AFP_Resource", &pattern(5000));
    let copy = |client: &mut Raw, to: &str| {
        let (source, target) = (client.open(&create("a")).unwrap(), client.open(&create(to)).unwrap());
        let key = control(client, source, ControlCode::REQUEST_RESUME_KEY, &[]).unwrap();
        let done = control(client, target, ControlCode::COPYCHUNK, &[&key[..24], &[0; 8]].concat())?;
        Ok(CopyChunkResponse::decode(&done).unwrap().total_bytes)
    };
    assert_eq!(copy(&mut client, "b"), Ok(0));
    become_mac(&mut client);
    assert_eq!(copy(&mut client, "b"), Ok(9 << 20));
    assert_eq!(copy(&mut client, "a"), Err(NtStatus::INVALID_PARAMETER));
    assert!(fs::read(server.share().join("b")).unwrap() == pattern(9 << 20));
    let fork = client.open(&create("b:AFP_Resource")).unwrap();
    assert_eq!(client.content(fork), pattern(5000));
}

#[test]
fn a_listing_has_the_finders_information_and_rights_that_are_not_generic() {
    let server = server_with("[shares.shown]\npath = 'share'\nread = ['tester']");
    let proxy = Proxy::start(server.address());
    let mut client = Raw::connect(proxy.address());
    become_mac(&mut client);
    put(&mut client, "a:AFP_Resource", b"fork");
    put(&mut client, "a:AFP_AfpInfo", &[&b"AFP\0\0\0\x01"[..], &[0; 9], b"TEXTttxt"].concat());
    for (share, rights) in [("share", AccessMask::FILE_ALL), ("shown", AccessMask::READ_ONLY)] {
        client.connect_tree(share);
        let root = client.open(&CreateRequest { access: AccessMask::READ_DATA, ..create("") }).unwrap();
        let listed = list(&mut client, root, FileInfoClass::ID_BOTH_DIRECTORY, "a");
        let entry = DirectoryClass::IdBoth.decode_list(&listed).unwrap().remove(0);
        assert_eq!(entry.ea_size, rights.bits());
        assert_eq!(entry.short_name.to_le_bytes(), [&4_u64.to_le_bytes()[..], b"TEXTttxt", &[0; 8]].concat());
    }
    proxy.capture().assert_well_formed(Direction::ToClient);
}

#[test]
fn only_a_mac_may_rename_a_folder_in_which_a_file_is_open() {
    let server = server_with("");
    server.site().folder("share/x.incomplete/bands");
    let mut client = Raw::connect(server.address());
    let file = client.open(&create(r"x.incomplete\bands\f")).unwrap();
    let rename = |client: &mut Raw| {
        let folder =
            client.open(&CreateRequest { options: CreateOptions::DIRECTORY_FILE, ..create("x.incomplete") });
        let to = RenameInfo { replace: false, root_directory: 0, path: "x".into() };
        client.set(folder.unwrap(), FileInfoClass::RENAME, &to)
    };
    assert_eq!(rename(&mut client), NtStatus::ACCESS_DENIED);
    become_mac(&mut client);
    assert_eq!(rename(&mut client), NtStatus::SUCCESS);

    client.call(&write(file, 0, b"band"));
    assert_eq!(fs::read(server.share().join("x/bands/f")).unwrap(), b"band");
    assert_eq!(client.query::<NameInfo>(file, InfoType::File, FileInfoClass::NAME.0).0, r"\x\bands\f".into());
}

#[test]
fn backups_count_against_the_size_that_the_share_claims() {
    let server = server_with("time_machine = true\ntime_machine_limit = '1MiB'");
    let site = server.site();
    site.folder("share/Mac.sparsebundle/bands");
    site.write("share/Mac.sparsebundle/Info.plist", "<key>band-size</key>\n\t<integer>409600</integer>");
    let mut client = Raw::connect(server.address());
    assert_eq!(become_mac(&mut client), 4, "full sync");
    let root = client.open(&create("")).unwrap();
    for (band, left) in [156, 56, 0].into_iter().enumerate() {
        site.write(&format!("share/Mac.sparsebundle/bands/{band}"), "");
        let space: FsFullSizeInfo = client.query(root, InfoType::FileSystem, FsInfoClass::FULL_SIZE.0);
        assert_eq!((space.total_units, space.available_units), (256, left));
    }
}
