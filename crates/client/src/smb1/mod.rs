//! The Core protocol to NT LM 0.12, [MS-CIFS] 3.2.
//!
//! Which command does a job depends on the dialect and on the server's capabilities. Each job has its
//! ladder in one place, newest command first.

pub(crate) mod extensions;
mod handle;
mod listing;
mod lock;
mod login;
mod machine;
mod negotiate;
mod open;
mod renewal;
mod request;
mod session;
mod setup;
mod tree;

pub(crate) use login::Negotiated;
pub(crate) use negotiate::Offer;
