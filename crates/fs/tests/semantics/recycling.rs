//! The recycle bin.

use std::fs;
use std::os::unix::fs::symlink;
use std::time::SystemTime;

use semba_fs::Features;
use semba_nt::security::{Ace, AceFlags, Acl, Control, SecurityDescriptor, SecurityInformation};

use super::*;

const DAY: Duration = Duration::from_hours(24);

fn share_with_bin() -> Share {
    let share = Share::new();
    share.volume.set_features(Features { recycle_bin: Some(7 * DAY), ..Features::default() });
    share
}

/// The paths in the bin, from their day on. A test may run at midnight.
fn binned(share: &Share, folder: &str) -> Vec<String> {
    let in_day = |day: WideString| {
        let folder = format!(r".recycle\{day}\{folder}");
        share.list(&folder).into_iter().map(move |name| format!(r"{folder}\{name}"))
    };
    share.list(".recycle").into_iter().flat_map(in_day).collect()
}

#[test]
fn each_version_of_a_name_is_kept_but_no_empty_file() {
    let (share, long) = (share_with_bin(), "n".repeat(251) + ".txt");
    for (name, text) in [("a.txt", "1"), ("a.txt", "2"), ("empty", ""), (&long, "3"), (&long, "4")] {
        share.write_locally(name, text);
        share.delete(name);
    }
    let mut texts: Vec<_> = binned(&share, "").iter().map(|path| share.text(&**path)).collect();
    texts.sort();
    assert_eq!((texts.concat(), share.list("").len()), ("1234".into(), 1));
}

#[test]
fn a_day_goes_with_its_streams_once_it_is_old_and_no_link_is_followed() {
    let share = share_with_bin();
    share.write_locally("kept/file", "kept");
    share.write_locally("a", "a");
    share.create("a:large").unwrap().write(&[7; 5000], 0, LockKey::default(), false).unwrap();
    let before = SystemTime::now();
    share.delete("a");
    let day = share.path(".recycle").join(share.list(".recycle")[0].to_string());
    symlink(share.path("kept"), day.join("link")).unwrap();
    symlink(share.path("kept"), share.path(".recycle/2001-01-01")).unwrap();
    share.write_locally(".recycle/notes", "not a day");

    share.volume.empty_recycle_bin(before + 7 * DAY);
    assert_eq!(
        content(&share.open(&*format!(r".recycle\{}\a:large", share.list(".recycle")[0])).unwrap()).len(),
        5000
    );
    share.volume.empty_recycle_bin(SystemTime::now() + 8 * DAY);
    assert_eq!(share.list(".recycle"), ["notes".into()]);
    assert_eq!(fs::read_dir(share.path(".semba-streams")).unwrap().count(), 0);
    assert_eq!(share.text(r"kept\file"), "kept");
}

#[test]
fn a_link_in_the_place_of_the_bin_is_not_followed() {
    let share = share_with_bin();
    symlink(share.temporary.path(), share.path(".recycle")).unwrap();
    share.write_locally("a", "a");
    share.delete("a");
    assert_eq!(
        (share.temporary.path().read_dir().unwrap().count(), share.list(".recycle (2)").len()),
        (1, 1)
    );
}

#[test]
fn the_bin_hides_the_names_that_their_folder_hid() {
    let mut share = share_with_bin();
    share.write_locally("private/a", "a");
    let only_owner = Ace::allow(share.caller.user.clone(), AccessMask::FILE_ALL, AceFlags::empty());
    let dacl = Some(Acl::new(vec![only_owner]));
    let descriptor =
        SecurityDescriptor { control: Control::DACL_PRESENT, owner: None, group: None, sacl: None, dacl };
    share.open("private").unwrap().set_security(SecurityInformation::DACL, &descriptor).unwrap();
    share.delete(r"private\a");
    assert_eq!(binned(&share, "private").len(), 1);

    share.caller = user(2, AccessMask::FILE_ALL);
    let listing = share.open(&*binned(&share, "")[0]).and_then(|folder| folder.list(Pattern::new(&[])?));
    assert_eq!(listing.err(), Some(NtStatus::ACCESS_DENIED));
}
