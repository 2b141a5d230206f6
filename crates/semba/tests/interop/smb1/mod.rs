//! The SMB1 server, against smbclient, impacket and raw messages.

mod bad_input;
mod beside_smb3;
mod copying;
mod devices;
mod old_commands;
mod pipes;
mod playstation;
mod printing;
pub(crate) mod raw;
mod unix;

use semba_testkit::{Semba, Site};

fn site() -> Site {
    Site::new(env!("CARGO_BIN_EXE_semba"))
}

fn legacy_server() -> Semba {
    Semba::serve(env!("CARGO_BIN_EXE_semba"), &["--legacy"])
}

/// A server on which loopback is a device with these `terms`. `rest` follows the user and the share.
fn device_server(terms: &str, rest: &str) -> Semba {
    site().serve_config(&device_config(terms, rest))
}

fn device_config(terms: &str, rest: &str) -> String {
    format!(
        "[users.tester]\npassword_env = 'SEMBA_PASSWORD'\n\
         [shares.share]\npath = 'share'\nwrite = ['tester']\n{rest}\n\
         [devices.old]\nfrom = ['127.0.0.1']\nshares = ['*']\n{terms}\n"
    )
}

/// The terms of a device that has nowhere to enter a user or a password.
const NO_LOGIN: &str = "oldest_dialect = 'core'\nuser = 'tester'";
