//! Any name on the disk can be used, and none leads out of the share.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;

use super::*;

#[test]
fn every_name_is_listed_opened_renamed_and_deleted_as_itself() {
    let names: [&[u8]; 14] = [
        b"11:05.jpg",
        b"a*b",
        b"a?b",
        "a\u{F021}b".as_bytes(),
        br"back\slash",
        b"dot.",
        b"space ",
        b"line\nbreak",
        b"V\xEDdeo",
        b"V\xECdeo",
        b"case",
        b"CASE",
        "a\u{308}".as_bytes(),
        "\u{E4}".as_bytes(),
    ];
    let share = Share::new();
    for (number, name) in names.iter().enumerate() {
        share.write_locally(OsStr::from_bytes(name), &number.to_string());
    }
    let mut numbers = Vec::new();
    for name in share.list("") {
        let number: usize = share.text(name.clone()).parse().unwrap();
        let moved = WideString([&*WideString::from(format!("{number} ").as_str()), &*name].concat());
        share.open(name).unwrap().rename(&moved, false).unwrap();
        let on_disk = [format!("{number} ").as_bytes(), names[number]].concat();
        assert_eq!(fs::read_to_string(share.path(OsStr::from_bytes(&on_disk))).unwrap(), number.to_string());
        share.delete(moved);
        numbers.push(number);
    }
    numbers.sort_unstable();
    assert_eq!(numbers, (0..names.len()).collect::<Vec<_>>());
    assert_eq!(share.list(""), []);
}

#[test]
fn a_folder_whose_name_is_not_utf_8_can_be_entered() {
    let share = Share::new();
    share.write_locally(OsStr::from_bytes(b"V\xEDdeo/film"), "text");
    assert_eq!(share.text(format!(r"{}\film", share.list("")[0]).as_str()), "text");
}

#[test]
fn a_name_opens_in_another_normal_form_and_letter_case() {
    let share = Share::new();
    share.write_locally("Gro\u{308}n/a\u{308}", "decomposed");
    assert_eq!(share.text("GR\u{D6}N\\\u{E4}"), "decomposed");
    assert_eq!(share.list("gr\u{F6}n"), ["a\u{308}".into()]);
}

#[test]
fn a_short_name_opens_its_file_and_keeps_the_long_one_through_a_save() {
    let share = Share::new();
    share.write_locally("Long folder/Quarterly report.xlsx", "old");
    let folder = share.open("Long folder").unwrap().short_name().unwrap();
    let path = format!(r"{folder}\qu~vbiyi.xls");
    let born = share.open(&*path).unwrap().metadata().unwrap().times.creation;
    share.delete(&*path);
    assert_eq!(share.create(&path).unwrap().metadata().unwrap().times.creation, born);
    assert_eq!(share.list("Long folder"), ["Quarterly report.xlsx".into()]);
}

#[test]
fn a_link_inside_the_share_works_and_a_delete_takes_only_the_link() {
    let share = Share::new();
    share.write_locally("real/deep/a", "text");
    symlink("real/deep", share.path("relative")).unwrap();
    symlink(share.path("real/deep/a").canonicalize().unwrap(), share.path("absolute")).unwrap();
    symlink("../../relative/../deep/./a", share.path("real/deep/winding")).unwrap();
    for path in [r"relative\a", "absolute", r"RELATIVE\winding"] {
        assert_eq!(share.text(path), "text");
    }
    share.delete("relative");
    share.delete("absolute");
    assert_eq!((share.list(""), share.text(r"real\deep\a")), (vec!["real".into()], "text".to_owned()));
}

#[test]
fn no_link_leads_out() {
    let share = Share::new();
    share.write_locally("../outside/secret", "text");
    share.write_locally("a", "");
    let targets = [
        ("up", "..".into()),
        ("relative", "../outside".into()),
        ("absolute", share.temporary.path().join("outside")),
    ];
    for (name, target) in
        targets.into_iter().chain([("loop", "loop".into()), ("file", PathBuf::from("../outside/secret"))])
    {
        symlink(target, share.path(name)).unwrap();
        for rest in ["secret", r"outside\secret"] {
            assert_eq!(share.open(&*format!(r"{name}\{rest}")).err(), Some(NtStatus::OBJECT_PATH_NOT_FOUND));
        }
        let (inside, new) = (share.open("a").unwrap(), WideString::from(&*format!(r"{name}\new")));
        assert_eq!(status(inside.rename(&new, true)), Err(NtStatus::OBJECT_PATH_NOT_FOUND));
        assert_eq!(status(inside.link(&new, true)), Err(NtStatus::OBJECT_PATH_NOT_FOUND));
        let overwrite = share.open_with(name, |request| request.disposition = CreateDisposition::OverwriteIf);
        assert_eq!(status(overwrite).err(), Some(NtStatus::ACCESS_DENIED));
        assert_eq!(
            share.open(name).unwrap().read(&mut Vec::new(), 0, 4, LockKey::default()),
            Err(NtStatus::ACCESS_DENIED)
        );
        share.delete(name);
    }
    assert_eq!(fs::read_to_string(share.path("../outside/secret")).unwrap(), "text");
    assert_eq!(fs::read_dir(share.path("../outside")).unwrap().count(), 1);
}

#[test]
fn a_fifo_is_listed_and_deleted_and_never_waited_for() {
    let share = Share::new();
    rustix::fs::mknodat(rustix::fs::CWD, share.path("pipe"), rustix::fs::FileType::Fifo, 0o666.into(), 0)
        .unwrap();
    let read = share.open_with("pipe", |request| request.access = AccessMask::READ_DATA);
    assert_eq!((status(read).err(), share.list("")), (Some(NtStatus::ACCESS_DENIED), vec!["pipe".into()]));
    share.delete("pipe");
    assert_eq!(share.list(""), []);
}
