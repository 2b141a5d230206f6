//! The everyday commands on every dialect and with every kind of login.

use std::fs;
use std::path::Path;

use semba_client::Dialect;
use semba_testkit::{Direction, Proxy, Smbd};

use super::{Desk, LONG_AGO, moment, plant, time_of, tree};

/// More than the largest request, and no multiple of any.
const LENGTH: usize = 2_500_001;

pub(super) fn everyday_work(desk: &Desk, share: &Path) {
    let lower = |names: Vec<String>| names.iter().map(|name| name.to_lowercase()).collect::<Vec<_>>();
    desk.round_trip(share, LENGTH);
    assert_eq!(time_of(&desk.path("down.bin")), moment(LONG_AGO), "{}", desk.flags);
    // This one replaces the file, and the next is empty.
    desk.round_trip(share, 10);
    desk.round_trip(share, 0);

    desk.run("mkdir -r @/a/b").success();
    desk.run("mv @/trip.bin @/a/b").success();
    plant(&desk.path("tree"), &["one.txt", "sub/two.txt", "void/"]);
    desk.run("put -r tree @/a").success();
    desk.run("cp @/a/tree/one.txt @/a/copy.txt").success();
    assert_eq!(desk.run("cat @/a/copy.txt").success(), "one.txt");
    assert_eq!(lower(desk.column("ls @/a", "name")), ["b", "copy.txt", "tree"]);
    desk.run("get -r @/a back").success();
    assert_eq!(
        lower(tree(&desk.path("back"))),
        ["b/trip.bin", "copy.txt", "tree/one.txt", "tree/sub/two.txt", "tree/void/"]
    );
    desk.run("rm @/a").failure("semba: ");
    desk.run("rm -r @/a").success();
    assert_eq!(tree(share), [""; 0]);

    let names: Vec<_> = (0..1500).map(|number| format!("f{number:04}.txt")).collect();
    plant(&share.join("many"), &names.iter().map(String::as_str).collect::<Vec<_>>());
    assert!(lower(desk.column("ls @/many", "name")) == names, "{}", desk.flags);
    fs::remove_dir_all(share.join("many")).unwrap();
    desk.run("ls @/missing").failure("check the path");
}

#[test]
fn samba_on_every_dialect_from_lanman1() {
    let smbd = Smbd::start();
    for dialect in Dialect::ALL.iter().filter(|dialect| **dialect >= Dialect::Lanman1) {
        let passwords = if *dialect < Dialect::Nt1 { "lm" } else { "ntlmv2" };
        let proxy = Proxy::start(smbd.address());
        everyday_work(
            &Desk::new(proxy.address(), &format!("--dialect {dialect} --passwords {passwords}")),
            smbd.share(),
        );
        proxy.capture().assert_well_formed(Direction::ToServer);
    }
}

#[test]
fn the_newest_dialect_that_both_allow_is_chosen() {
    for (newest, expected) in [
        ("SMB3_11", Dialect::Smb311),
        ("SMB3_00", Dialect::Smb300),
        ("SMB2_02", Dialect::Smb202),
        ("NT1", Dialect::Nt1),
    ] {
        let smbd = Smbd::with(&format!("server max protocol = {newest}"));
        for legacy in [true, false] {
            let credentials = semba_client::Credentials::new(super::USER).with_password(super::PASSWORD);
            let client = semba_client::blocking::Client::new(
                semba_client::Options::new().credentials(credentials).legacy(legacy),
            );
            let chosen = client
                .unwrap()
                .connect(&super::url(smbd.address(), super::SHARE))
                .and_then(|share| share.protection());
            assert_eq!(
                chosen.ok().map(|protection| protection.dialect),
                Some(expected).filter(|_| legacy || !expected.is_smb1())
            );
        }
    }
}

#[test]
fn a_code_page_carries_names_where_there_is_no_unicode() {
    let smbd = Smbd::with("dos charset = CP866");
    let desk = Desk::new(smbd.address(), "--dialect lanman2 --passwords lm --code-page 866");
    plant(&desk.path("."), &["привет.txt", "größe.txt"]);
    desk.run("put привет.txt @").success();
    desk.run("put größe.txt @").failure("outside code page 866");
    assert_eq!(tree(smbd.share()), ["привет.txt"]);
    assert_eq!(desk.column("ls @", "name"), ["привет.txt"]);
}
