//! SMB messages in both directions, with their framing, signing, encryption and credits. No I/O.
//!
//! This crate is internal to semba. Only what `semba-client` and `semba-server` re-export is a
//! stable interface.

#![forbid(unsafe_code)]

pub mod dfs;
pub mod frame;
pub mod smb1;
pub mod smb2;
