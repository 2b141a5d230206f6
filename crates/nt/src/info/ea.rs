//! Extended attributes, [MS-FSCC] 2.4.16.

use super::{Info, chain};
use crate::codec::{DecodeError, Reader, Writer};

/// One extended attribute. To set an empty value is to remove it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct ExtendedAttribute {
    pub flags: u8,
    /// ASCII, without the terminator.
    pub name: Vec<u8>,
    pub value: Vec<u8>,
}

impl ExtendedAttribute {
    /// Entries of a list start at multiples of this.
    pub const ALIGNMENT: usize = 4;
    /// The one valid flag: the file makes no sense without this attribute.
    pub const NEEDED: u8 = 0x80;

    /// Writes all but the link, for a [`ListWriter`](super::ListWriter).
    pub fn encode(&self, writer: &mut Writer<'_>) {
        writer.put(self.flags).count::<u8>(self.name.len()).count::<u16>(self.value.len());
        writer.bytes(&self.name).zeros(1).bytes(&self.value);
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let (flags, name_length, value_length): (u8, u8, u16) = (reader.get()?, reader.get()?, reader.get()?);
        let name = terminated(reader, name_length)?;
        Ok(Self { flags, name, value: reader.bytes(value_length)?.to_vec() })
    }
}

fn terminated(reader: &mut Reader<'_>, length: u8) -> Result<Vec<u8>, DecodeError> {
    let name = reader.bytes(length)?;
    reader.skip(1)?;
    Ok(name.to_vec())
}

/// Extended attributes with their values.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct EaList(pub Vec<ExtendedAttribute>);

impl Info for EaList {
    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        chain::read(bytes, ExtendedAttribute::decode).map(Self)
    }

    fn encode(&self, writer: &mut Writer<'_>) {
        chain::write(writer, ExtendedAttribute::ALIGNMENT, &self.0, ExtendedAttribute::encode);
    }
}

/// The names of the extended attributes that a query asks for, [MS-FSCC] 2.4.16.1.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct EaNames(pub Vec<Vec<u8>>);

impl Info for EaNames {
    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        chain::read(bytes, |reader| reader.get().and_then(|length| terminated(reader, length))).map(Self)
    }

    fn encode(&self, writer: &mut Writer<'_>) {
        chain::write(writer, ExtendedAttribute::ALIGNMENT, &self.0, |name, writer| {
            writer.count::<u8>(name.len()).bytes(name).zeros(1);
        });
    }
}
