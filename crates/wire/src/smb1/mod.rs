//! SMB1, from the Core protocol to NT LM 0.12, [MS-CIFS] 2.2 and [MS-SMB] 2.2.
//!
//! A *message* is a [`Header`] and one [`Block`], or several in an AndX chain. A block is some words
//! and then some bytes, and its content is a [`Layout`]. So are the parameters and the data that a
//! [`Transaction`] carries. Payloads are borrowed from the message.
//!
//! Decoding accepts the slack of real devices where the meaning is plain: extra words, a wrong byte
//! count, a missing terminator.

pub mod extensions;
mod find;
mod header;
mod info;
mod io;
mod layout;
mod lock;
mod message;
mod negotiate;
mod open;
mod path;
mod search;
mod session;
mod signing;
pub mod status;
mod subcommand;
mod time;
mod transaction;
pub mod unix;

pub use find::*;
pub use header::*;
pub use info::*;
pub use io::*;
pub use layout::{Charset, Decoder, Encoder, Layout};
pub use lock::*;
pub use message::*;
pub use negotiate::*;
pub use open::*;
pub use path::*;
pub use search::*;
pub use session::*;
pub use signing::*;
pub use subcommand::*;
pub use time::*;
pub use transaction::*;
