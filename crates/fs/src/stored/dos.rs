//! DOS attributes, the creation time and a change time that a client set.
//!
//! We read all five versions of Samba's record and write the fifth, so a share can move either way. A change
//! time follows the record, where Samba does not look: a version byte, that time, and the write time that it
//! goes with.

use semba_nt::codec::{DecodeError, Reader, Writer};
use semba_nt::{FileAttributes, FileTime};

use super::Stored;
use crate::storage::Result;

pub(super) const NAME: &[u8] = b"user.DOSATTRIB";
const VERSION: u16 = 5;
const HAS_ATTRIBUTES: u32 = 0x01;
const HAS_CREATION: u32 = 0x10;
const TRAILER_VERSION: u8 = 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct DosRecord {
    pub(crate) attributes: FileAttributes,
    pub(crate) creation: Option<FileTime>,
    /// POSIX cannot set this time. The second is the write time then: once that moves, the first is void.
    pub(crate) change: Option<(FileTime, FileTime)>,
}

impl DosRecord {
    fn decode(bytes: &[u8]) -> std::result::Result<Self, DecodeError> {
        let text = bytes.split(|&byte| byte == 0).next().unwrap_or_default();
        if bytes.len() <= text.len() + 1 {
            let digits = str::from_utf8(text).ok().and_then(|text| text.strip_prefix("0x"));
            let bits = digits.and_then(|digits| u32::from_str_radix(digits, 16).ok());
            let attributes =
                bits.map(FileAttributes::from_bits_retain).ok_or(DecodeError::Invalid("DOS attributes"))?;
            return Ok(Self { attributes, ..Self::default() });
        }
        let mut reader = Reader::new(bytes).at((text.len() + 1).next_multiple_of(2))?;
        let (version, _repeated): (u16, u16) = (reader.get()?, reader.get()?);
        reader.align(4);
        let (valid, before_creation) = match version {
            1 => (HAS_CREATION, 20),
            2 => (reader.skip(4).map(|()| HAS_CREATION)?, 20),
            3 => (reader.get()?, 20),
            4 => (reader.get()?, 8),
            VERSION => (reader.get()?, 0),
            _ => return Err(DecodeError::Invalid("version of the DOS attributes")),
        };
        let attributes = reader.get()?;
        reader.skip(before_creation)?;
        let creation = Some(reader.get()?).filter(|time: &FileTime| valid & HAS_CREATION != 0 && time.0 > 0);
        let has_trailer = version == VERSION && reader.get() == Ok(TRAILER_VERSION);
        let change = if has_trailer { Some((reader.get()?, reader.get()?)) } else { None };
        Ok(Self { attributes, creation, change })
    }

    fn encode(&self, writer: &mut Writer<'_>) {
        let valid = HAS_ATTRIBUTES | self.creation.map_or(0, |_| HAS_CREATION);
        writer.zeros(2).put(VERSION).put(VERSION).zeros(2).put(valid);
        writer.put(self.attributes).put(self.creation.unwrap_or_default());
        if let Some((change, write)) = self.change {
            writer.put(TRAILER_VERSION).put(change).put(write);
        }
    }
}

impl Stored<'_> {
    /// A damaged record counts as none: it must not keep anybody from the file.
    pub(crate) fn dos_record(&self) -> Result<Option<DosRecord>> {
        Ok(self.get(NAME)?.and_then(|bytes| DosRecord::decode(&bytes).ok()))
    }

    pub(crate) fn set_dos_record(&mut self, record: &DosRecord) -> Result<()> {
        self.set(NAME, Some(&Writer::collect(|writer| record.encode(writer))?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_never_changes() {
        let record = DosRecord {
            attributes: FileAttributes::HIDDEN,
            creation: Some(FileTime(7)),
            change: Some((FileTime(8), FileTime(9))),
        };
        let time = |ticks: u64| ticks.to_le_bytes();
        let bytes =
            [&b"\0\0\x05\0\x05\0\0\0\x11\0\0\0\x02\0\0\0"[..], &time(7), &[1], &time(8), &time(9)].concat();
        assert_eq!(Writer::collect(|writer| record.encode(writer)).unwrap(), bytes);
        assert_eq!(DosRecord::decode(&bytes), Ok(record));
    }

    #[test]
    fn older_records_of_samba_are_read() {
        let read =
            |bytes: &[u8]| DosRecord::decode(bytes).map(|record| (record.attributes.bits(), record.creation));
        let time = 7_u64.to_le_bytes();
        assert_eq!(read(b"0x22\0"), Ok((0x22, None)));
        let third = [&b"0x22\0\0\x03\0\x03\0\0\0\x11\0\0\0\x22\0\0\0"[..], &[0; 20], &time, &[0; 8]].concat();
        let fourth = [&b"\0\0\x04\0\x04\0\0\0\x51\0\0\0\x22\0\0\0"[..], &[9; 8], &time].concat();
        assert_eq!([read(&third), read(&fourth)], [Ok((0x22, Some(FileTime(7)))); 2]);
    }
}
