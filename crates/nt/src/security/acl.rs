//! Access control lists, [MS-DTYP] 2.4.4 and 2.4.5.

use super::Sid;
use crate::AccessMask;
use crate::codec::{DecodeError, Reader, Writer};

crate::code! {
    pub struct AceKind(u8) {
        ALLOW = 0x00,
        DENY = 0x01,
        AUDIT = 0x02,
        /// Denies on a condition that follows the SID.
        DENY_IF = 0x0A,
        MANDATORY_LABEL = 0x11,
    }
}

crate::flags! {
    pub struct AceFlags: u8 {
        /// Files inherit the entry.
        const OBJECT_INHERIT = 0x01;
        /// Folders inherit the entry.
        const CONTAINER_INHERIT = 0x02;
        const NO_PROPAGATE = 0x04;
        const INHERIT_ONLY = 0x08;
        const INHERITED = 0x10;
    }
}

/// One entry. The kinds for directory objects have another layout, and no use on a file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct Ace {
    pub kind: AceKind,
    pub flags: AceFlags,
    pub mask: AccessMask,
    pub sid: Sid,
    /// What follows the SID, such as a condition.
    pub extra: Vec<u8>,
}

impl Ace {
    pub fn allow(sid: Sid, mask: AccessMask, flags: AceFlags) -> Self {
        Self { kind: AceKind::ALLOW, flags, mask, sid, extra: Vec::new() }
    }

    fn read(list: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let size: u16 = list.at(list.position() + 2)?.get()?;
        let mut entry = Reader::new(list.bytes(size)?);
        let (kind, flags) = (entry.get()?, entry.get()?);
        entry.skip(2)?;
        Ok(Self {
            kind,
            flags,
            mask: entry.get()?,
            sid: Sid::read(&mut entry)?,
            extra: entry.rest().to_vec(),
        })
    }

    fn write(&self, writer: &mut Writer<'_>) {
        writer.nested(|writer| {
            let size = writer.put(self.kind).put(self.flags).slot::<u16>();
            self.sid.write(writer.put(self.mask));
            writer.bytes(&self.extra).point_here(size);
        });
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct Acl {
    pub revision: u8,
    pub entries: Vec<Ace>,
}

impl Acl {
    pub fn new(entries: Vec<Ace>) -> Self {
        Self { revision: 2, entries }
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let size: u16 = reader.at(reader.position() + 2)?.get()?;
        let mut list = Reader::new(reader.bytes(size)?);
        let ([revision, ..], count): ([u8; 4], u16) = (list.get()?, list.get()?);
        list.skip(2)?;
        Ok(Self { revision, entries: (0..count).map(|_| Ace::read(&mut list)).collect::<Result<_, _>>()? })
    }

    pub(super) fn write(&self, writer: &mut Writer<'_>) {
        writer.nested(|writer| {
            let size = writer.put(self.revision).zeros(1).slot::<u16>();
            writer.count::<u16>(self.entries.len()).zeros(2);
            for entry in &self.entries {
                entry.write(writer);
            }
            writer.point_here(size);
        });
    }
}
