//! The list of attributes that a server sends and an NTLMv2 response repeats, [MS-NLMP] 2.2.2.1.

use semba_nt::codec::{DecodeError, Field, Reader, TooLong, Writer};

const END: u16 = 0;
pub(crate) const COMPUTER_NAME: u16 = 1;
pub(crate) const DOMAIN_NAME: u16 = 2;
pub(crate) const DNS_COMPUTER_NAME: u16 = 3;
pub(crate) const DNS_DOMAIN_NAME: u16 = 4;
pub(crate) const FLAGS: u16 = 6;
pub(crate) const TIMESTAMP: u16 = 7;
pub(crate) const TARGET_NAME: u16 = 9;

/// The bit of [`FLAGS`] that says that the AUTHENTICATE message has a MIC.
pub(crate) const HAS_MIC: u32 = 2;

#[derive(Default)]
pub(crate) struct Attributes(Vec<(u16, Vec<u8>)>);

impl Attributes {
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(bytes);
        let mut pairs = Vec::new();
        while !reader.rest().is_empty() {
            let (id, length) = (reader.get()?, reader.get::<u16>()?);
            if id == END {
                break;
            }
            pairs.push((id, reader.bytes(length)?.to_vec()));
        }
        Ok(Self(pairs))
    }

    pub(crate) fn encode(&self) -> Result<Vec<u8>, TooLong> {
        Writer::collect(|writer| {
            for (id, value) in &self.0 {
                writer.put(*id).count::<u16>(value.len()).bytes(value);
            }
            writer.put(END).put(0_u16);
        })
    }

    pub(crate) fn get<T: Field>(&self, id: u16) -> Option<T> {
        self.0.iter().find(|(other, _)| *other == id).and_then(|(_, value)| Reader::new(value).get().ok())
    }

    pub(crate) fn set(&mut self, id: u16, value: impl Into<Vec<u8>>) {
        self.0.retain(|(other, _)| *other != id);
        self.0.push((id, value.into()));
    }
}
