//! A real client on SMB1 and one on SMB3 see each other, whichever comes first.

use semba_testkit::{PASSWORD, SHARE, USER, impacket};

use super::legacy_server;

#[track_caller]
fn both_ways(scenario: &str, outcome: &str) {
    let server = legacy_server();
    let output =
        impacket(include_str!("beside_smb3.py"), server.address(), &[USER, PASSWORD, SHARE, scenario]);
    assert_eq!(output.success().lines().collect::<Vec<_>>(), [outcome; 2]);
}

#[test]
fn share_modes_hold_across_dialects() {
    both_ways("sharing", "STATUS_SHARING_VIOLATION");
}

#[test]
fn locks_hold_across_dialects() {
    both_ways("lock", "STATUS_FILE_LOCK_CONFLICT");
}

#[test]
fn an_open_breaks_the_oplock_of_the_other_dialect() {
    both_ways("break", "told, and gave way");
}

#[test]
fn a_watch_sees_the_changes_of_the_other_dialect() {
    both_ways("watch", "saw the new file");
}
