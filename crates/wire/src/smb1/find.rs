//! Listing a folder with `TRANSACTION2`, [MS-CIFS] 2.2.6.2, 2.2.6.3 and 2.2.8.1.

use semba_nt::codec::{DecodeError, Reader, Writer};
use semba_nt::info::{DirectoryClass, DirectoryEntry};
use semba_nt::{WideString, code, flags, record};

use super::layout::{Text, layout};
use super::message::requests;
use super::{Charset, Decoder, DosAttributes, DosInfo, Empty, Encoder, FeaList, Layout, Zone, unix};

requests! {
    FIND_CLOSE2: FindCloseRequest => Empty,
}

code! {
    pub struct SearchId(u16) {}
}

code! {
    /// The layout of a listing's entries.
    pub struct FindLevel(u16) {
        STANDARD = 0x001,
        EA_SIZE = 0x002,
        /// The request's data is a [`GeaList`](super::GeaList).
        EAS_FROM_LIST = 0x003,
        DIRECTORY = 0x101,
        FULL = 0x102,
        NAMES = 0x103,
        BOTH = 0x104,
        ID_FULL = 0x105,
        ID_BOTH = 0x106,
        UNIX = 0x202,
    }
}

impl FindLevel {
    /// Whether the entries are those of LAN Manager, which are not linked.
    pub fn is_lanman(self) -> bool {
        (Self::STANDARD..=Self::EAS_FROM_LIST).contains(&self)
    }

    fn class(self) -> Option<DirectoryClass> {
        match self {
            Self::DIRECTORY => Some(DirectoryClass::Directory),
            Self::FULL => Some(DirectoryClass::Full),
            Self::NAMES => Some(DirectoryClass::Names),
            Self::BOTH => Some(DirectoryClass::Both),
            Self::ID_FULL => Some(DirectoryClass::IdFull),
            Self::ID_BOTH => Some(DirectoryClass::IdBoth),
            _ => None,
        }
    }
}

flags! {
    pub struct FindFlags: u16 {
        const CLOSE = 0x01;
        const CLOSE_AT_END = 0x02;
        const RESUME_KEYS = 0x04;
        /// Go on after the last response, whatever the name and the key say.
        const CONTINUE = 0x08;
    }
}

layout! {
    pub struct FindFirstRequest {
        search: DosAttributes,
        max_count: u16,
        flags: FindFlags,
        level: FindLevel => pad 4,
        pattern: WideString as Text,
    }

    pub struct FindFirstResponse {
        id: SearchId,
        page: FindPage,
    }

    pub struct FindNextRequest {
        id: SearchId,
        max_count: u16,
        level: FindLevel,
        resume_key: u32,
        flags: FindFlags,
        last_name: WideString as Text,
    }

    /// [MS-CIFS] 2.2.4.48.
    pub struct FindCloseRequest {
        id: SearchId,
    }
}

record! {
    /// The parameters of the response to `FIND_NEXT2`.
    pub struct FindPage {
        count: u16,
        end: bool => pad 3,
        /// Where in the data the last entry starts.
        last_offset: u16,
    }
}

/// An entry with what only some levels have. Its resume key is the `file_index`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct FindEntry {
    pub entry: DirectoryEntry,
    pub eas: FeaList,
    pub unix: unix::FileInfo,
}

/// All that decides how the entries of one response are written.
#[derive(Clone, Copy, Debug)]
pub struct FindFormat {
    pub level: FindLevel,
    /// Whether the request had [`FindFlags::RESUME_KEYS`].
    pub resume_keys: bool,
    pub charset: Charset,
    pub zone: Zone,
}

impl FindFormat {
    /// The levels of LAN Manager count a name in one byte.
    pub fn fits(self, name: &WideString) -> bool {
        !self.level.is_lanman() || self.charset.encode(name).len() <= u8::MAX.into()
    }

    pub fn decode(self, data: &[u8], count: u16) -> Result<Vec<FindEntry>, DecodeError> {
        let mut from = Decoder::new(data, self.charset);
        let mut entry = || {
            if self.level.is_lanman() {
                return self.read_lanman(&mut from);
            }
            let length = Some(from.reader.clone().get::<u32>()? as usize).filter(|&next| next != 0);
            let length = length.unwrap_or(usize::MAX).min(from.rest().len());
            self.read_linked(from.bytes(length)?)
        };
        (0..count).map(|_| entry()).collect()
    }

    fn read_lanman(self, from: &mut Decoder<'_>) -> Result<FindEntry, DecodeError> {
        let (file_index, info): (u32, DosInfo) =
            (if self.resume_keys { from.get()? } else { 0 }, from.get()?);
        let ea_size = if self.level == FindLevel::EA_SIZE { from.get()? } else { 0 };
        let eas =
            if self.level == FindLevel::EAS_FROM_LIST { FeaList::read(from)? } else { FeaList::default() };
        let (length, unit) = (from.get::<u8>()?, self.lanman_unit());
        from.align(unit);
        let name = from.counted_text(length)?;
        _ = from.skip(unit);
        let entry = DirectoryEntry {
            name,
            file_index,
            times: info.times.to_file_times(self.zone),
            end_of_file: info.size.into(),
            allocation_size: info.allocation_size.into(),
            attributes: info.attributes.into(),
            ea_size,
            ..DirectoryEntry::default()
        };
        Ok(FindEntry { entry, eas, ..FindEntry::default() })
    }

    fn write_lanman(self, FindEntry { entry, eas, .. }: &FindEntry, to: &mut Encoder<'_, '_>) {
        if self.resume_keys {
            to.put(entry.file_index);
        }
        to.put(DosInfo::new(
            entry.times,
            entry.end_of_file,
            entry.allocation_size,
            entry.attributes,
            self.zone,
        ));
        match self.level {
            FindLevel::EA_SIZE => _ = to.put(entry.ea_size),
            FindLevel::EAS_FROM_LIST => eas.write(to),
            _ => {}
        }
        let name = self.charset.encode(&entry.name);
        to.count::<u8>(name.len());
        to.pad_to(self.lanman_unit()).bytes(&name).zeros(self.lanman_unit());
    }

    /// The alignment of a name, and the size of its terminator. Only the first level heeds Unicode.
    fn lanman_unit(self) -> usize {
        if self.level == FindLevel::STANDARD { self.charset.unit() } else { 1 }
    }

    fn read_linked(self, bytes: &[u8]) -> Result<FindEntry, DecodeError> {
        let mut from = Decoder::new(bytes, self.charset);
        let Some(class) = self.level.class() else {
            let (_link, file_index, unix): (u32, _, _) = (from.get()?, from.get()?, from.get()?);
            let entry = DirectoryEntry { name: from.text(), file_index, ..DirectoryEntry::default() };
            return Ok(FindEntry { entry, unix, ..FindEntry::default() });
        };
        // The class knows only UTF-16 names, so it gets an entry with none.
        let mut fixed = from.bytes(class.fixed_size())?.to_vec();
        let name_length: u32 = Reader::new(&fixed[name_length_field(class)]).get()?;
        fixed[name_length_field(class)].fill(0);
        fixed[..4].fill(0);
        let entry = class.decode_list(&fixed)?.pop().unwrap_or_default();
        let entry = DirectoryEntry { name: from.counted_text(name_length)?, ..entry };
        Ok(FindEntry { entry, ..FindEntry::default() })
    }
}

fn name_length_field(class: DirectoryClass) -> std::ops::Range<usize> {
    if class == DirectoryClass::Names { 8..12 } else { 60..64 }
}

/// Collects the entries of one response, for as long as they fit.
#[derive(Debug)]
pub struct FindWriter {
    format: FindFormat,
    limit: usize,
    data: Vec<u8>,
    count: u16,
    last: usize,
}

impl FindWriter {
    pub fn new(format: FindFormat, limit: u16) -> Self {
        Self { format, limit: limit.into(), data: Vec::new(), count: 0, last: 0 }
    }

    pub fn count(&self) -> u16 {
        self.count
    }

    /// Returns false, and leaves the list as it was, if there is no room.
    #[must_use]
    pub fn push(&mut self, found: &FindEntry) -> bool {
        let (end, linked) = (self.data.len(), !self.format.level.is_lanman());
        let start = if linked { end.next_multiple_of(4) } else { end };
        self.data.resize(start, 0);
        if self.append(found).is_none() || self.data.len() > self.limit {
            self.data.truncate(end);
            return false;
        }
        if linked && self.count > 0 {
            self.data[self.last..][..4].copy_from_slice(&((start - self.last) as u64).to_le_bytes()[..4]);
        }
        (self.last, self.count) = (start, self.count + 1);
        true
    }

    fn append(&mut self, found: &FindEntry) -> Option<()> {
        let (format @ FindFormat { level, charset, .. }, start) = (self.format, self.data.len());
        let written = Writer::append(&mut self.data, |writer| {
            let to = &mut Encoder::new(writer, start, charset);
            match level.class() {
                Some(class) => class.encode(&found.entry, to.put(0u32)),
                None if level.is_lanman() => format.write_lanman(found, to),
                None => {
                    to.put(0u32).put(found.entry.file_index).put(found.unix);
                    to.text(&found.entry.name);
                }
            }
        });
        written.ok()?;
        if let Some(class) = level.class().filter(|_| !charset.unicode) {
            // Windows 95 takes the length of an OEM name to count its terminator.
            self.data.truncate(start + class.fixed_size());
            self.data.extend(charset.encode(&found.entry.name).into_iter().chain([0]));
            let length = u32::try_from(self.data.len() - start - class.fixed_size()).ok()?;
            self.data[start..][name_length_field(class)].copy_from_slice(&length.to_le_bytes());
        }
        Some(())
    }

    /// The parameters and the data of the response.
    pub fn finish(self, end: bool) -> (FindPage, Vec<u8>) {
        let last_offset = u16::try_from(self.last).unwrap_or_default();
        (FindPage { count: self.count, end, last_offset }, self.data)
    }
}
