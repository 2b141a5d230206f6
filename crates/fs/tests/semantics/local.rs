//! Programs that use the shared folder beside the server.

use std::fs;

use semba_nt::info::{ChangeAction, ChangeFilter};

use super::*;

const NAMES: ChangeFilter = ChangeFilter::FILE_NAME.union(ChangeFilter::DIR_NAME);

/// The changes up to the one for `last`.
fn changes_until(folder: &Open, last: &str) -> Vec<(ChangeAction, String)> {
    let mut seen: Vec<(ChangeAction, String)> = Vec::new();
    while seen.last().is_none_or(|(_, path)| path != last) {
        let mut pending = folder.watch(NAMES, true, 4096).unwrap();
        seen.extend(
            eventually(|| pending.outcome())
                .unwrap()
                .0
                .iter()
                .map(|change| (change.action, change.path.to_string())),
        );
    }
    seen
}

#[test]
fn a_name_is_free_or_taken_the_moment_that_a_local_program_makes_it_so() {
    let share = Share::new();
    for _ in 0..50 {
        drop(share.create("SCN_0001.pdf").unwrap());
        fs::remove_file(share.path("SCN_0001.pdf")).unwrap();
        assert_eq!(share.open("scn_0001.PDF").err(), Some(NtStatus::OBJECT_NAME_NOT_FOUND));
        share.write_locally("Scn_0001.pdf", "local");
        assert_eq!(share.create("SCN_0001.pdf").err(), Some(NtStatus::OBJECT_NAME_COLLISION));
        fs::remove_file(share.path("Scn_0001.pdf")).unwrap();
    }
}

#[test]
fn a_local_write_breaks_a_lease_and_the_holder_s_own_does_not() {
    let share = Share::new();
    let ((own, _, own_breaks), (_other, _, breaks)) = (share.lease("own", 1), share.lease("other", 2));
    own.write(b"new", 0, LockKey::default(), false).unwrap();
    share.write_locally("other", "new");
    assert_eq!(eventually(|| breaks.lock().pop()).to, Caching::empty());
    assert_eq!(*own_breaks.lock(), []);
}

#[test]
fn a_new_local_file_breaks_the_lease_on_its_folder() {
    let share = Share::new();
    let (_root, level, breaks) = share.lease("", 1);
    assert_eq!(level, Caching::READ | Caching::HANDLE);
    share.write_locally("a", "");
    assert_eq!(eventually(|| breaks.lock().pop()).to, Caching::empty());
}

#[test]
fn a_watch_reports_each_change_once_whoever_makes_it() {
    let share = Share::new();
    share.write_locally("old/deep/a", "");
    let root = share.open("").unwrap();
    drop(root.watch(NAMES, true, 4096).unwrap());
    drop(share.create(r"old\ours").unwrap());
    fs::rename(share.path("old/deep/a"), share.path("old/deep/b")).unwrap();
    fs::remove_file(share.path("old/deep/b")).unwrap();
    share.write_locally("end", "");
    let expected = [
        (ChangeAction::ADDED, r"old\ours"),
        (ChangeAction::RENAMED_FROM, r"old\deep\a"),
        (ChangeAction::RENAMED_TO, r"old\deep\b"),
        (ChangeAction::REMOVED, r"old\deep\b"),
        (ChangeAction::ADDED, "end"),
    ];
    let (seen, expected) =
        (changes_until(&root, "end"), expected.map(|(action, path)| (action, path.to_owned())));
    // The monitor may look between the two halves of the rename, and then sees a removal and an addition.
    let halves =
        [(ChangeAction::REMOVED, expected[1].1.clone()), (ChangeAction::ADDED, expected[2].1.clone())];
    assert!(seen == expected || seen == [&expected[..1], &halves, &expected[3..]].concat(), "{seen:?}");
}

#[test]
fn a_watch_follows_into_folders_that_are_made_later() {
    let share = Share::new();
    let root = share.open("").unwrap();
    drop(root.watch(NAMES, true, 4096).unwrap());
    share.write_locally("new/newer/a", "");
    assert_eq!(changes_until(&root, r"new\newer\a")[0], (ChangeAction::ADDED, "new".to_owned()));
}

#[test]
fn more_changes_than_fit_ask_for_a_new_listing() {
    let share = Share::new();
    let root = share.open("").unwrap();
    drop(root.watch(NAMES, false, 100).unwrap());
    (0..10).for_each(|number| drop(share.create(&format!("file {number}"))));
    assert_eq!(root.watch(NAMES, false, 100).unwrap().outcome(), Some(Err(NtStatus::NOTIFY_ENUM_DIR)));
    assert_eq!(root.watch(NAMES, false, 100).unwrap().outcome(), None);
}

#[test]
fn a_delete_finds_the_file_that_was_moved_and_spares_the_one_in_its_place() {
    let share = Share::new();
    let open = share.create("a").unwrap();
    open.set_delete_pending(true).unwrap();
    fs::rename(share.path("a"), share.path("b")).unwrap();
    share.write_locally("a", "another");
    open.close().unwrap();
    assert_eq!((share.list(""), share.text("a")), (vec!["a".into()], "another".to_owned()));
}
