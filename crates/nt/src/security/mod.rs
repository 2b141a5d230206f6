//! Who may do what to a file: identifiers, access control lists and descriptors, [MS-DTYP] 2.4.

mod acl;
mod descriptor;
mod sid;

pub use acl::{Ace, AceFlags, AceKind, Acl};
pub use descriptor::{Control, SecurityDescriptor, SecurityInformation};
pub use sid::Sid;
