//! Listing a folder in the Core protocol, [MS-CIFS] 2.2.4.58 to 2.2.4.61.

use semba_nt::codec::{DecodeError, Field};
use semba_nt::{WideString, record};

use super::layout::{Tagged, form, layout, tag};
use super::message::requests;
use super::{Decoder, DosAttributes, DosTime, Encoder, Layout};

requests! {
    SEARCH: SearchRequest => SearchResponse,
}

record! {
    /// The place after an entry. There is no other handle on a search.
    #[derive(Default)]
    pub struct ResumeKey {
        reserved: u8,
        /// By custom the entry's name as in a file control block, which DOS reads.
        name: [u8; 11],
        server_state: [u8; 5],
        /// Comes back unchanged in each entry.
        client_state: [u8; 4],
    }
}

form! {
    KeyBlock for Option<ResumeKey>,
    |from| {
        let length = from.skip(1).and_then(|()| from.get::<u16>()).unwrap_or_default();
        (length > 0).then(|| from.get()).transpose()
    },
    |key, to| to.put(tag::VARIABLE).count::<u16>(key.map_or(0, |_| ResumeKey::SIZE)).list(key.as_slice())
}

layout! {
    /// `FIND`, `FIND_UNIQUE` and `FIND_CLOSE` have the same layout.
    pub struct SearchRequest {
        max_count: u16,
        search: DosAttributes,
    } bytes {
        /// Empty when the search goes on.
        pattern: WideString as Tagged,
        resume: Option<ResumeKey> as KeyBlock,
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct SearchEntry {
    pub key: ResumeKey,
    pub attributes: DosAttributes,
    pub last_write: DosTime,
    pub size: u32,
    /// An 8.3 name. What passes 12 bytes is cut off.
    pub name: WideString,
}

impl SearchEntry {
    pub const SIZE: usize = 43;
    const NAME_SIZE: usize = 13;
}

impl Layout<'_> for SearchEntry {
    fn read(from: &mut Decoder<'_>) -> Result<Self, DecodeError> {
        let (key, attributes, time, date): (_, u8, _, _) =
            (from.get()?, from.get()?, from.get()?, from.get()?);
        let (size, name) = (from.get()?, from.bytes(Self::NAME_SIZE)?);
        let mut name = from.charset.oem().decode(name);
        while name.0.pop_if(|unit| *unit == u16::from(b' ')).is_some() {}
        let attributes = DosAttributes::from_bits_retain(attributes.into());
        Ok(Self { key, attributes, last_write: DosTime { date, time }, size, name })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        let mut name = to.charset.oem().encode(&self.name);
        name.resize(Self::NAME_SIZE - 1, 0);
        to.put(self.key).put(self.attributes.bits().to_le_bytes()[0]);
        to.put(self.last_write.time).put(self.last_write.date).put(self.size).bytes(&name).zeros(1);
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct SearchResponse {
    pub entries: Vec<SearchEntry>,
}

impl SearchResponse {
    /// The size of the block without the entries.
    pub const OVERHEAD: usize = 8;
}

impl Layout<'_> for SearchResponse {
    fn read(from: &mut Decoder<'_>) -> Result<Self, DecodeError> {
        let count: u16 = from.get()?;
        from.begin_bytes().skip(if count > 0 { 3 } else { 0 })?;
        Ok(Self { entries: (0..count).map(|_| SearchEntry::read(from)).collect::<Result<_, _>>()? })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        to.count::<u16>(self.entries.len());
        to.begin_bytes().put(tag::VARIABLE).count::<u16>(self.entries.len() * SearchEntry::SIZE);
        for entry in &self.entries {
            entry.write(to);
        }
    }
}
