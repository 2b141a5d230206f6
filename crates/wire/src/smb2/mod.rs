//! SMB 2.0.2 to 3.1.1, [MS-SMB2] 2.2.
//!
//! A *message* is one header with its body. A frame holds a chain of them, see [`compound`], and may
//! be encrypted as a whole. Bodies borrow their payloads from the message.

mod apple;
mod body;
mod caching;
pub mod compound;
mod create;
pub mod credits;
mod durable;
mod encryption;
mod file;
mod header;
mod info;
mod interface;
mod ioctl;
mod keys;
mod negotiate;
mod session;
mod signing;

pub use apple::{AppleCapabilities, AppleQuery, AppleTopics};
pub use body::*;
pub use caching::*;
pub use create::*;
pub use durable::*;
pub use encryption::*;
pub use file::*;
pub use header::*;
pub use info::*;
pub use interface::*;
pub use ioctl::*;
pub use keys::*;
pub use negotiate::*;
pub use session::*;
pub use signing::*;
