//! Security descriptors in their self-relative form, [MS-DTYP] 2.4.6.

use super::{Acl, Sid};
use crate::codec::{DecodeError, Reader, Slot, Writer};
use crate::info::Info;

const REVISION: u8 = 1;

crate::flags! {
    /// The parts of a descriptor that a request is about, [MS-DTYP] 2.4.7.
    pub struct SecurityInformation: u32 {
        const OWNER = 0x01;
        const GROUP = 0x02;
        const DACL = 0x04;
        const SACL = 0x08;
        const LABEL = 0x10;
    }
}

crate::flags! {
    pub struct Control: u16 {
        const OWNER_DEFAULTED = 0x0001;
        const GROUP_DEFAULTED = 0x0002;
        const DACL_PRESENT = 0x0004;
        const DACL_DEFAULTED = 0x0008;
        const SACL_PRESENT = 0x0010;
        const SACL_DEFAULTED = 0x0020;
        const DACL_AUTO_INHERIT_REQUESTED = 0x0100;
        const DACL_AUTO_INHERITED = 0x0400;
        const SACL_AUTO_INHERITED = 0x0800;
        const DACL_PROTECTED = 0x1000;
        const SACL_PROTECTED = 0x2000;
        const SELF_RELATIVE = 0x8000;
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct SecurityDescriptor {
    /// Never has `SELF_RELATIVE`, which is a matter of the encoding.
    pub control: Control,
    pub owner: Option<Sid>,
    pub group: Option<Sid>,
    /// What is audited.
    pub sacl: Option<Acl>,
    /// Who has access. No list lets everybody in, and an empty one nobody.
    pub dacl: Option<Acl>,
}

impl Info for SecurityDescriptor {
    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        fn part<T>(
            reader: &mut Reader<'_>,
            read: fn(&mut Reader<'_>) -> Result<T, DecodeError>,
        ) -> Result<Option<T>, DecodeError> {
            let offset: u32 = reader.get()?;
            (offset != 0).then(|| read(&mut reader.at(offset)?)).transpose()
        }
        let mut reader = Reader::new(bytes);
        let [REVISION, _] = reader.get::<[u8; 2]>()? else {
            return Err(DecodeError::Invalid("security descriptor"));
        };
        Ok(Self {
            control: reader.get::<Control>()? - Control::SELF_RELATIVE,
            owner: part(&mut reader, Sid::read)?,
            group: part(&mut reader, Sid::read)?,
            sacl: part(&mut reader, Acl::read)?,
            dacl: part(&mut reader, Acl::read)?,
        })
    }

    fn encode(&self, writer: &mut Writer<'_>) {
        writer.nested(|writer| {
            writer.put([REVISION, 0]).put(self.control | Control::SELF_RELATIVE);
            let [owner, group, sacl, dacl]: [Slot<u32>; 4] = std::array::from_fn(|_| writer.slot());
            for (offset, sid) in [(owner, &self.owner), (group, &self.group)] {
                if let Some(sid) = sid {
                    sid.write(writer.point_here(offset));
                }
            }
            for (offset, list) in [(sacl, &self.sacl), (dacl, &self.dacl)] {
                if let Some(list) = list {
                    list.write(writer.point_here(offset));
                }
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::property;

    #[test]
    fn survives_encoding_and_decoding() {
        property::check(|source| {
            let mut descriptor: SecurityDescriptor = source.arbitrary()?;
            descriptor.control -= Control::SELF_RELATIVE;
            let bytes = descriptor.to_bytes().unwrap();
            assert_eq!(SecurityDescriptor::decode(&bytes), Ok(descriptor));
            property::damage(&bytes, |damaged| _ = SecurityDescriptor::decode(damaged));
            Ok(())
        });
    }

    #[test]
    fn identifiers_show_in_the_usual_form() {
        assert_eq!(Sid::USERS.to_string(), "S-1-5-32-545");
        assert_eq!(Sid::account([1, 2, 3], 1000).to_string(), "S-1-5-21-1-2-3-1000");
    }
}
