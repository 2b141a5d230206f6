//! RPC, DFS, and what a share can add to its folder.

mod rpc;

use semba_testkit::{Semba, Site};

const BINARY: &str = env!("CARGO_BIN_EXE_semba");

/// A server whose configuration ends in the keys of `share` and then `more`. `tester` may write there.
fn server_with(more: &str) -> Semba {
    Site::new(BINARY).serve_config(&config("", more))
}

/// SMB1 is admitted from 127.0.0.1.
fn config(server: &str, more: &str) -> String {
    format!(
        "[server]\nname = 'NAS'\n{server}\n\
         [users.tester]\npassword_env = 'SEMBA_PASSWORD'\ngroups = ['staff']\n\
         [devices.old]\nfrom = ['127.0.0.1']\nshares = ['*']\noldest_dialect = 'nt1'\npasswords = 'ntlmv1'\n\
         [shares.share]\npath = 'share'\nwrite = ['tester']\n{more}"
    )
}

#[track_caller]
fn assert_holds(text: &str, parts: &[&str]) {
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in: {text}");
    }
}
