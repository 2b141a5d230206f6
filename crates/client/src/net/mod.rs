//! Reaching a server, and moving frames to and from it. Nothing here knows a dialect.

mod buffer;
mod dial;
mod link;
mod transport;

pub(crate) use buffer::Buffer;
pub(crate) use dial::{dial, dial_direct};
pub(crate) use link::{
    Call, LARGEST_NOTICE, Link, Machine, Messages, Order, Orders, Patience, Ticket, Waiter, Watchdog,
    withdraw,
};
pub(crate) use transport::{Event, LARGEST_PAYLOAD, Transport};
