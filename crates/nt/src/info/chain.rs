//! Lists in which each entry starts with the distance to the next, and the last with zero.

use crate::codec::{DecodeError, Field, Reader, Writer};

/// Appends entries to a buffer for as long as they fit a limit. The list is whole after each.
#[derive(Debug)]
pub struct ListWriter<'a> {
    buffer: &'a mut Vec<u8>,
    origin: usize,
    limit: usize,
    alignment: usize,
    last: Option<usize>,
}

impl<'a> ListWriter<'a> {
    /// A list of at most `limit` bytes, whose entries start at multiples of `alignment`.
    pub fn new(buffer: &'a mut Vec<u8>, limit: usize, alignment: usize) -> Self {
        Self { origin: buffer.len(), buffer, limit, alignment, last: None }
    }

    /// Adds an entry, of which `build` writes all but the link. Returns false, and leaves the list as
    /// it was, if there is no room.
    #[must_use]
    pub fn push(&mut self, build: impl FnOnce(&mut Writer<'_>)) -> bool {
        let end = self.buffer.len();
        let offset = (end - self.origin).next_multiple_of(self.alignment);
        self.buffer.resize(self.origin + offset, 0);
        let written = Writer::append(self.buffer, |writer| build(writer.put(0u32)));
        let link = u32::try_from(offset - self.last.unwrap_or(offset));
        let (Ok(()), Ok(link), true) = (written, link, self.buffer.len() - self.origin <= self.limit) else {
            self.buffer.truncate(end);
            return false;
        };
        if let Some(previous) = self.last.replace(offset) {
            self.buffer[self.origin + previous..][..u32::SIZE].copy_from_slice(&link.to_le_bytes());
        }
        true
    }

    /// Where in the list the last entry starts, if there is one.
    pub fn last_offset(&self) -> Option<usize> {
        self.last
    }
}

/// Writes a whole list, with no limit.
pub(super) fn write<T>(
    writer: &mut Writer<'_>,
    alignment: usize,
    entries: &[T],
    build: impl Fn(&T, &mut Writer<'_>),
) {
    for (index, entry) in entries.iter().enumerate() {
        writer.nested(|writer| {
            let next = writer.slot::<u32>();
            build(entry, writer);
            if index + 1 < entries.len() {
                writer.align(alignment).point_here(next);
            }
        });
    }
}

/// Reads a whole list. `parse` starts after an entry's link and cannot reach into the next entry.
pub(super) fn read<T>(
    mut bytes: &[u8],
    parse: impl Fn(&mut Reader<'_>) -> Result<T, DecodeError>,
) -> Result<Vec<T>, DecodeError> {
    let mut entries = Vec::new();
    while !bytes.is_empty() {
        let mut list = Reader::new(bytes);
        let entry = match list.clone().get::<u32>()? {
            0 => list.bytes(bytes.len())?,
            next => list.bytes(next)?,
        };
        entries.push(parse(&mut Reader::new(entry).at(u32::SIZE)?)?);
        bytes = list.rest();
    }
    Ok(entries)
}
