//! The calls that a domain's member makes to a controller, over TCP.
//!
//! A member asks the endpoint mapper for a port with [`FindPort`], opens a secure channel with the two first
//! calls of [`netlogon`], and makes every other call over a [`Binding`] that the channel seals.

mod binding;
mod endpoint;
mod logon;
mod lookup;
pub mod netlogon;

pub use binding::{Binding, Error, Seal};
pub use endpoint::FindPort;
pub use logon::Logon;
pub use lookup::LookUpNames;
use semba_nt::codec::{DecodeError, Reader, Writer};

use crate::dce::Syntax;

/// The arguments of one operation.
pub trait Call {
    const INTERFACE: Syntax;
    const OPERATION: u16;
    type Reply;

    fn write(&self, writer: &mut Writer<'_>);
    fn read(reader: &mut Reader<'_>) -> Result<Self::Reply, DecodeError>;
}
