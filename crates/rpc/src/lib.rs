//! Remote administration calls in both directions. No I/O.
//!
//! This crate is internal to semba. Only what `semba-client` and `semba-server` re-export is a
//! stable interface.

#![forbid(unsafe_code)]

pub mod dce;
pub mod member;
pub mod ndr;
pub mod pipe;
pub mod rap;
pub mod service;
pub mod srvsvc;
