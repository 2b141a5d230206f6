//! The name service and the datagram service of NetBIOS over TCP/IP: RFC 1001, RFC 1002 and [MS-NBTE].

mod datagram;
mod lease;
mod node;
mod packet;
mod wins;

use std::time::Duration;

pub(crate) use datagram::Mail;
pub(crate) use node::{Node, Standing};
pub(crate) use packet::{NodeName, Opcode, Outcome, Owner, Packet, flag};
pub(crate) use wins::Wins;

pub(crate) const NAME_PORT: u16 = 137;
pub(crate) const DATAGRAM_PORT: u16 = 138;

/// RFC 1002 6.
pub(crate) const TRIES: u8 = 3;
pub(crate) const BROADCAST_WAIT: Duration = Duration::from_millis(250);
/// [MS-NBTE] 3.1.2.
pub(crate) const UNICAST_WAIT: Duration = Duration::from_millis(1500);
/// How long to leave a name alone that another machine has, or a WINS server that does not answer.
const RETRY_AFTER: Duration = Duration::from_mins(5);
