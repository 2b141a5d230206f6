//! *CIFS Extensions*, draft 0.003 by Luke Leighton: session requests with referral, chained negotiation,
//! and security that can be renewed with files open.
//!
//! The draft leaves its numbers open, and contradicts itself in places. `docs/cifs-extensions.md` has our
//! numbers and readings.

mod blocks;
mod url;

pub use blocks::*;
use semba_nt::codec::DecodeError;
pub use url::{InvalidUrl, UrlName};

use super::{Block, Charset, Command, DialectName};

/// The only dialect for which the draft has a reply.
pub const DIALECT: &str = DialectName::NT_LM.text;

/// The draft's rules for chains. They do not speak of two standard commands, which this lets pass.
pub fn may_chain(first: Command, next: Command) -> bool {
    use Command as C;
    match first {
        C::SESSION_REQUEST_ANDX => next == C::NEGOTIATE_PROTOCOL_X,
        // Its table forbids any, but its text and Appendix A have this one.
        C::NEGOTIATE_PROTOCOL_X => next == C::SECURITY_SETUP_ANDX,
        // Its own section has only the first, and the section on sequences both.
        C::SESSION_SETUP2_ANDX => matches!(next, C::SECURITY_SETUP_ANDX | C::TREE_CONNECT_ANDX),
        C::SECURITY_SETUP_ANDX => matches!(
            next,
            C::TREE_CONNECT_ANDX
                | C::OPEN
                | C::OPEN_ANDX
                | C::CREATE
                | C::CREATE_NEW
                | C::CREATE_DIRECTORY
                | C::DELETE
                | C::DELETE_DIRECTORY
                | C::FIND
                | C::FIND_UNIQUE
                | C::COPY
                | C::RENAME
                | C::NT_RENAME
                | C::CHECK_DIRECTORY
                | C::QUERY_INFORMATION
                | C::SET_INFORMATION
                | C::OPEN_PRINT_FILE
                | C::GET_PRINT_QUEUE
                | C::TRANSACTION
        ),
        _ => !next.is_extension(),
    }
}

/// Whether a block of a request can be read, if it is one of the draft's. A server asks this of a whole
/// chain first, so that a fault in a late block leaves nothing behind of the early ones.
pub fn check_request(block: &Block<'_>) -> Result<(), DecodeError> {
    let charset = Charset::default();
    match block.command {
        Command::SESSION_REQUEST_ANDX => block.decode::<SessionRequest<'_>>(charset).map(drop),
        Command::NEGOTIATE_PROTOCOL_X => block.decode::<NegotiateXRequest<'_>>(charset).map(drop),
        Command::SESSION_SETUP2_ANDX => block.decode::<SessionSetup2Request>(charset).map(drop),
        Command::SECURITY_SETUP_ANDX => block.decode::<SecuritySetupRequest<'_>>(charset).map(drop),
        _ => Ok(()),
    }
}
