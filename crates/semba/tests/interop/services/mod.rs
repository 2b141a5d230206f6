//! RPC, DFS, and what a share can add to its folder.

mod apple;
mod dfs;
mod posix;
mod rpc;
mod undo;

use semba_nt::NtStatus;
use semba_nt::info::FileInfoClass;
use semba_testkit::{Semba, Site};
use semba_wire::smb2::{
    ControlCode, FileId, IoctlFlags, IoctlRequest, IoctlResponse, OutputResponse, QueryDirectoryFlags,
    QueryDirectoryRequest,
};

use crate::smb2::raw::Raw;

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

fn control(client: &mut Raw, file_id: FileId, code: ControlCode, input: &[u8]) -> Result<Vec<u8>, NtStatus> {
    let flags = IoctlFlags::IS_FSCTL;
    let answer = client.call(&IoctlRequest { code, file_id, input, max_input: 0, max_output: 4096, flags });
    answer.body().map(|response: IoctlResponse<'_>| response.output.to_vec())
}

fn list(client: &mut Raw, file_id: FileId, FileInfoClass(class): FileInfoClass, pattern: &str) -> Vec<u8> {
    let (flags, pattern) = (QueryDirectoryFlags::REOPEN, pattern.into());
    let answer = client.call(&QueryDirectoryRequest {
        class,
        flags,
        file_index: 0,
        file_id,
        pattern,
        max_output: 4096,
    });
    answer.body::<OutputResponse<'_>>().unwrap().output.to_vec()
}
