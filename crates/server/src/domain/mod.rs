//! The server as a member of a domain. What a login makes of all this is in `access::domain`.
//!
//! | Module | Job |
//! |---|---|
//! | `membership` | The machine's account and passwords, as they are stored |
//! | `knowledge` | The keys and the SIDs at one moment |
//! | `controllers` | The one secure channel, and fail-over |
//! | `upkeep` | Looks up the names of the lists, and renews the password |
//! | `enrollment` | Joining and leaving |
//! | `replays` | The tickets that were shown lately |
//! | `relay` | Pass-through to another SMB server, which needs no domain |

mod controllers;
mod enrollment;
mod knowledge;
mod membership;
mod relay;
mod replays;
mod upkeep;

pub(crate) use controllers::Controllers;
pub use enrollment::{DomainError, DomainStatus, Enrollment};
pub(crate) use knowledge::Knowledge;
pub(crate) use membership::{FILES, Membership};
pub(crate) use relay::{Relay, Relays, Ruling};
pub(crate) use replays::{Replays, Sighting};
pub(crate) use upkeep::maintain;
