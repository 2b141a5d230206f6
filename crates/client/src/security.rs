//! Who owns a file, and who may do what to it.

use semba_nt::info::Info;
use semba_nt::security::{self, AceFlags, AceKind, Control, SecurityInformation};

use crate::{Error, Result};

/// The owner, the group and the access rules of a file, \[MS-DTYP\] 2.4.6.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SecurityDescriptor {
    bytes: Vec<u8>,
    parsed: security::SecurityDescriptor,
}

/// One entry of an access control list.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AccessRule {
    /// Whom it is for, such as `S-1-1-0`.
    pub sid: String,
    /// Whether it grants the rights without a condition.
    pub allows: bool,
    /// The rights, as in \[MS-SMB2\] 2.2.13.1.
    pub mask: u32,
    /// Whether it came from a folder above.
    pub inherited: bool,
}

impl SecurityDescriptor {
    /// Reads the self-relative form.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let parsed = Info::decode(bytes)
            .map_err(|error| Error::invalid(format_args!("this is no security descriptor: {error}")))?;
        Ok(Self { bytes: bytes.to_vec(), parsed })
    }

    /// The self-relative form, exactly as it was read.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The owner's SID, such as `S-1-5-32-544`.
    pub fn owner(&self) -> Option<String> {
        self.parsed.owner.as_ref().map(ToString::to_string)
    }

    /// The group's SID.
    pub fn group(&self) -> Option<String> {
        self.parsed.group.as_ref().map(ToString::to_string)
    }

    /// The access rules in their order. `None` lets everybody in, and an empty list nobody.
    pub fn rules(&self) -> Option<Vec<AccessRule>> {
        let rule = |entry: &security::Ace| AccessRule {
            sid: entry.sid.to_string(),
            allows: entry.kind == AceKind::ALLOW,
            mask: entry.mask.bits(),
            inherited: entry.flags.contains(AceFlags::INHERITED),
        };
        self.parsed.dacl.as_ref().map(|list| list.entries.iter().map(rule).collect())
    }

    pub(crate) fn parts(&self) -> SecurityInformation {
        let mut parts = SecurityInformation::empty();
        parts.set(SecurityInformation::OWNER, self.parsed.owner.is_some());
        parts.set(SecurityInformation::GROUP, self.parsed.group.is_some());
        parts.set(SecurityInformation::DACL, self.parsed.control.contains(Control::DACL_PRESENT));
        parts
    }
}
