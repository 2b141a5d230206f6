//! Keytabs, in the format that MIT, Heimdal and `ktpass` write. Its numbers are big-endian.

use semba_nt::codec::{DecodeError, Reader, TooLong};
use zeroize::Zeroizing;

use super::{FileFault, Key, Principal};

const MAGIC: [u8; 2] = [5, 2];

/// Long-term keys.
#[derive(Clone, Debug, Default)]
pub struct Keytab {
    /// Those with AES keys. The others are left out.
    pub entries: Vec<Entry>,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub principal: Principal,
    pub version: u32,
    pub key: Key,
}

impl Keytab {
    pub fn decode(bytes: &[u8]) -> Result<Self, FileFault> {
        let mut reader = match bytes {
            [] => return Err(FileFault::Empty),
            [5, 3 | 4, ..] => return Err(FileFault::IsCache),
            _ => Reader::new(bytes.strip_prefix(&MAGIC).ok_or(FileFault::OtherFormat)?),
        };
        let mut entries = Vec::new();
        while !reader.rest().is_empty() {
            match i32::from_be_bytes(reader.get()?) {
                0 => break,
                // An entry that was removed.
                size @ ..0 => reader.skip(size.unsigned_abs())?,
                size => entries.extend(Entry::read(&mut Reader::new(reader.bytes(size)?))?),
            }
        }
        Ok(Self { entries })
    }

    /// `written` is in seconds since 1970.
    pub fn encode(&self, written: u32) -> Result<Zeroizing<Vec<u8>>, TooLong> {
        const USER: u32 = 1;
        let short = |length: usize| u16::try_from(length).map(u16::to_be_bytes).map_err(|_| TooLong);
        let mut file = Zeroizing::new(MAGIC.to_vec());
        for Entry { principal, version, key } in &self.entries {
            let mut entry = Zeroizing::new(short(principal.parts.len())?.to_vec());
            for text in [&principal.realm].into_iter().chain(&principal.parts) {
                entry.extend(short(text.len())?.into_iter().chain(text.bytes()));
            }
            entry.extend([USER, written].into_iter().flat_map(u32::to_be_bytes));
            entry.push(version.to_le_bytes()[0]);
            entry.extend((key.kind() as u16).to_be_bytes().into_iter().chain(short(key.as_bytes().len())?));
            entry.extend(key.as_bytes().iter().copied().chain(version.to_be_bytes()));
            file.extend(u32::try_from(entry.len()).map_err(|_| TooLong)?.to_be_bytes());
            file.extend_from_slice(&entry);
        }
        Ok(file)
    }
}

impl Entry {
    fn read(reader: &mut Reader<'_>) -> Result<Option<Self>, DecodeError> {
        fn counted<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8], DecodeError> {
            let length = u16::from_be_bytes(reader.get()?);
            reader.bytes(length)
        }
        let text =
            |reader: &mut Reader<'_>| counted(reader).map(|it| String::from_utf8_lossy(it).into_owned());
        let (count, realm) = (u16::from_be_bytes(reader.get()?), text(reader)?);
        let parts = (0..count).map(|_| text(reader)).collect::<Result<_, _>>()?;
        let (_name_type_and_time, short_version): ([u8; 8], u8) = (reader.get()?, reader.get()?);
        let key = Key::new(u16::from_be_bytes(reader.get()?).into(), counted(reader)?);
        let long_version = reader.get().ok().map(u32::from_be_bytes).filter(|version| *version != 0);
        let version = long_version.unwrap_or(short_version.into());
        Ok(key.map(|key| Self { principal: Principal { parts, realm }, version, key }))
    }
}
