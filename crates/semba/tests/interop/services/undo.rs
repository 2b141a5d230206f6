//! Getting files back: Previous Versions and the recycle bin.

use std::fs;
use std::os::unix::fs::symlink;

use semba_nt::info::{FileInfoClass, Info, RenameInfo};
use semba_nt::{AccessMask, CreateDisposition, CreateOptions, FileTime, NtStatus};
use semba_testkit::{Direction, Proxy, Site, Smbclient, run, wait_for};
use semba_wire::smb2::{ControlCode, CreateContext, CreateRequest};

use super::{BINARY, assert_holds, config, control, server_with};
use crate::smb2::raw::{Raw, create};

const TOKEN: &str = "@GMT-2024.03.09-14.17.00";
const TIME: i64 = 1_709_993_820;

fn plant(site: &Site, path: &str, content: &str) {
    site.folder(path.rsplit_once('/').unwrap().0);
    site.write(path, content);
}

#[test]
fn smbclient_lists_and_reads_an_earlier_version_in_each_layout() {
    let site = Site::new(BINARY);
    plant(&site, "share/.snapshots/7/info.xml", "<snapshot>\n<date>2024-03-09 14:17:00</date></snapshot>");
    let layouts = [
        ("share", "share", "share/.snapshots/7/snapshot"),
        ("zfs", "tank/photos", "tank/.zfs/snapshot/autosnap_2024-03-09_14:17:00_hourly/photos"),
        ("btrfs", "volume", "snaps/volume.20240309T1417"),
    ];
    for (share, now, then) in layouts {
        plant(&site, &format!("{now}/folder/a"), "new");
        plant(&site, &format!("{then}/folder/a"), &format!("old in {share}"));
        plant(&site, &format!("{then}/folder/gone"), "");
    }
    let more = "[shares.zfs]\npath = 'tank/photos'\nread = ['tester']\nsnapshots = 'tank/.zfs/snapshot'\n\
        [shares.btrfs]\npath = 'volume'\nread = ['tester']\nsnapshots = 'snaps'";
    let server = site.serve_config(&config("", more));
    let proxy = Proxy::start(server.address());
    for ((share, ..), dialect) in layouts.into_iter().flat_map(|it| [(it, "NT1"), (it, "SMB3_11")]) {
        let client = Smbclient::new(proxy.address()).share(share).dialect(dialect);
        let said =
            client.run(&format!("allinfo folder/a; get {TOKEN}/folder/a -; ls {TOKEN}/folder/*")).text();
        assert_holds(&said, &[&format!("{TOKEN} create_time"), &format!("old in {share}"), "gone"]);
    }
    proxy.capture().assert_well_formed(Direction::ToClient);
}

#[test]
fn a_snapshot_cannot_be_changed_or_left() {
    let server = server_with("");
    let (site, then) = (server.site(), "share/.zfs/snapshot/2024-03-09-1417");
    plant(site, &format!("{then}/a"), "old");
    plant(site, "elsewhere/a", "secret");
    symlink("../../../live", site.path(then).join("up")).unwrap();
    symlink(site.path("elsewhere"), site.path("share/.zfs/snapshot/2024-03-09-1418")).unwrap();
    site.write("share/live", "new");
    let mut client = Raw::connect(server.address());
    let mut open = |seconds, request: CreateRequest<'_>| {
        let data = &FileTime::from_unix(seconds, 0).to_bytes().unwrap();
        client.open(&CreateRequest {
            contexts: vec![CreateContext { name: CreateContext::TIMEWARP, data }],
            ..request
        })
    };
    let reading = |path| CreateRequest { access: AccessMask::READ_DATA, ..create(path) };
    for (seconds, request, status) in [
        (TIME, create("a"), NtStatus::ACCESS_DENIED),
        (TIME, reading("new"), NtStatus::ACCESS_DENIED),
        (
            TIME,
            CreateRequest { disposition: CreateDisposition::Overwrite, ..reading("a") },
            NtStatus::ACCESS_DENIED,
        ),
        (TIME, reading("up"), NtStatus::ACCESS_DENIED),
        (TIME, reading(r"..\..\..\live"), NtStatus::OBJECT_PATH_SYNTAX_BAD),
        (TIME + 60, reading("a"), NtStatus::OBJECT_NAME_NOT_FOUND),
        (TIME + 1, reading("a"), NtStatus::OBJECT_NAME_NOT_FOUND),
        (i64::MAX, reading("a"), NtStatus::OBJECT_NAME_NOT_FOUND),
    ] {
        let path = request.path.clone();
        assert_eq!(open(seconds, request), Err(status), "{path}");
    }
    let (access, options) = (AccessMask::MAXIMUM_ALLOWED, CreateOptions::DELETE_ON_CLOSE);
    assert_eq!(open(TIME, CreateRequest { access, options, ..create("a") }), Err(NtStatus::ACCESS_DENIED));
    let old = open(TIME, CreateRequest { access, ..create("a") }).unwrap();
    let other = RenameInfo { replace: false, root_directory: 0, path: "b".into() };
    for class in [FileInfoClass::RENAME, FileInfoClass::LINK] {
        assert_eq!(client.set(old, class, &other), NtStatus::ACCESS_DENIED);
    }
    assert_eq!(client.content(old), b"old");

    // A client could make this link, so it is not taken for the folder of snapshots.
    fs::rename(site.path("share/.zfs"), site.path("moved")).unwrap();
    symlink(site.path("moved"), site.path("share/.zfs")).unwrap();
    let root = client.open(&create("")).unwrap();
    assert_eq!(
        control(&mut client, root, ControlCode::ENUMERATE_SNAPSHOTS, &[]),
        Err(NtStatus::INVALID_DEVICE_REQUEST)
    );
}

#[test]
fn deleted_files_wait_in_the_bin_and_old_days_go() {
    let site = Site::new(BINARY);
    plant(&site, "share/.recycle/2001-01-01/folder/old", "old");
    let server = site.serve_config(&config("", "recycle_bin = '30d'"));
    let bin = server.share().join(".recycle");
    wait_for("the old day to go", || (!bin.join("2001-01-01").exists()).then_some(()));
    for dialect in ["NT1", "SMB3_11"] {
        plant(server.site(), "share/folder/a.txt", dialect);
        server.smbclient().dialect(dialect).run("del folder/a.txt; rmdir folder").success();
        assert!(!server.share().join("folder").exists());

        let day = fs::read_dir(&bin).unwrap().map(|day| day.unwrap().file_name()).max().unwrap();
        let kept = format!(".recycle/{}/folder/a.txt", day.display());
        assert_eq!(fs::read_to_string(server.share().join(&kept)).unwrap(), dialect);
        server.smbclient().dialect(dialect).run(&format!("del {kept}")).success();
        assert_eq!(fs::read_dir(bin.join(day).join("folder")).unwrap().count(), 0);
    }
}

#[test]
fn keys_that_cannot_work_are_refused() {
    for (keys, words) in [
        ("recycle_bin = true", "such as \"90s\""),
        ("recycle_bin = '0d'", "keeps nothing"),
        ("snapshots = 'none'", "there is no folder"),
        ("time_machine_limit = '1TB'", "needs time_machine = true"),
        ("[shares.lp]\nprint_folder = 'share'\nrecycle_bin = '1d'", "is a printer"),
    ] {
        let site = Site::new(BINARY);
        site.write_config(&config("", keys));
        run(&mut site.command(&["check", "--config", "semba.toml"])).failure(words);
    }
}
