//! The `semba` binary against programs that we did not write. One test binary keeps rebuilds short.

#![cfg(test)]

mod access;
mod client;
mod smb1;
mod smb2;
