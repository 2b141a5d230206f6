//! SMB 2.0.2 to 3.1.1, [MS-SMB2] 3.2.

mod channel;
mod driver;
mod handle;
mod ledger;
mod login;
mod negotiate;
mod recovery;
mod request;
mod session;
mod tree;

pub(crate) use negotiate::{Negotiated, Offer};
