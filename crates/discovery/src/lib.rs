//! How machines are named and found on a local network.
//!
//! This crate is internal to semba. Only what `semba-client` and `semba-server` re-export is a
//! stable interface.

#![forbid(unsafe_code)]

mod name;
pub mod node_status;

pub use name::{NetbiosName, Scope, Suffix};
