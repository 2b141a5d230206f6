//! Little-endian reading and writing. Every offset and length from a peer is resolved by [`Reader`],
//! and every one that we send is filled in by [`Writer`].

use std::marker::PhantomData;

use crate::{NtStatus, WideString};

/// Why bytes from a peer make no sense.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    #[error("a field lies outside the message")]
    OutOfBounds,
    /// The named field holds a value that the specification rules out.
    #[error("invalid {0}")]
    Invalid(&'static str),
}

impl From<DecodeError> for NtStatus {
    fn from(_: DecodeError) -> Self {
        Self::INVALID_PARAMETER
    }
}

/// A length or an offset does not fit the field that has to carry it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a value is too long for its field")]
pub struct TooLong;

impl From<TooLong> for NtStatus {
    fn from(_: TooLong) -> Self {
        Self::INVALID_PARAMETER
    }
}

/// A value of fixed size on the wire.
pub trait Field: Sized {
    const SIZE: usize;

    fn read(reader: &mut Reader<'_>) -> Result<Self, DecodeError>;
    fn write(&self, writer: &mut Writer<'_>);
}

/// A cursor that cannot leave its bytes. Offsets count from the first of them.
#[derive(Clone, Debug)]
pub struct Reader<'a> {
    whole: &'a [u8],
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { whole: bytes, rest: bytes }
    }

    /// A second cursor over the same bytes, standing at `offset`.
    #[inline]
    pub fn at(&self, offset: impl TryInto<usize>) -> Result<Self, DecodeError> {
        let mut reader = Self::new(self.whole);
        reader.skip(offset)?;
        Ok(reader)
    }

    /// What an offset and a length point to. Peers leave the offset of an empty field at any value.
    #[inline]
    pub fn slice(
        &self,
        offset: impl TryInto<usize>,
        length: impl TryInto<usize>,
    ) -> Result<&'a [u8], DecodeError> {
        match to_usize(length)? {
            0 => Ok(&[]),
            length => self.at(offset)?.bytes(length),
        }
    }

    #[inline]
    pub fn get<T: Field>(&mut self) -> Result<T, DecodeError> {
        T::read(self)
    }

    /// `count` values in a row. Nothing is allocated for values that are not there.
    pub fn list<T: Field>(&mut self, count: impl TryInto<usize>) -> Result<Vec<T>, DecodeError> {
        let count = to_usize(count)?;
        let mut items = Self::new(self.bytes(count.saturating_mul(T::SIZE))?);
        (0..count).map(|_| items.get()).collect()
    }

    #[inline]
    pub fn bytes(&mut self, length: impl TryInto<usize>) -> Result<&'a [u8], DecodeError> {
        let (taken, rest) = self.rest.split_at_checked(to_usize(length)?).ok_or(DecodeError::OutOfBounds)?;
        self.rest = rest;
        Ok(taken)
    }

    /// UTF-16 text of `length` bytes.
    pub fn wide(&mut self, length: impl TryInto<usize>) -> Result<WideString, DecodeError> {
        WideString::from_le_bytes(self.bytes(length)?)
    }

    #[inline]
    pub fn skip(&mut self, length: impl TryInto<usize>) -> Result<(), DecodeError> {
        self.bytes(length).map(drop)
    }

    /// Moves on to a multiple of `boundary`, or to the end: peers often leave out the last padding.
    #[inline]
    pub fn align(&mut self, boundary: usize) {
        let padding = self.position().next_multiple_of(boundary) - self.position();
        self.rest = self.rest.get(padding..).unwrap_or_default();
    }

    #[inline]
    pub fn position(&self) -> usize {
        self.whole.len() - self.rest.len()
    }

    /// The bytes not yet read.
    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }
}

#[inline]
fn to_usize(value: impl TryInto<usize>) -> Result<usize, DecodeError> {
    value.try_into().map_err(|_| DecodeError::OutOfBounds)
}

/// Appends one structure to a buffer. Offsets and alignment count from where the structure began.
#[derive(Debug)]
pub struct Writer<'a> {
    buffer: &'a mut Vec<u8>,
    origin: usize,
    overflowed: bool,
}

/// The place of a length or an offset that is not known yet.
#[derive(Debug)]
#[must_use = "a slot stays zero until it is filled"]
pub struct Slot<T> {
    index: usize,
    field: PhantomData<T>,
}

impl Writer<'_> {
    /// Runs `build` at the end of `buffer`, which is left as it was if a length did not fit its field.
    #[inline]
    pub fn append<T>(buffer: &mut Vec<u8>, build: impl FnOnce(&mut Writer<'_>) -> T) -> Result<T, TooLong> {
        let origin = buffer.len();
        let mut writer = Writer { buffer, origin, overflowed: false };
        let result = build(&mut writer);
        if writer.overflowed {
            buffer.truncate(origin);
            return Err(TooLong);
        }
        Ok(result)
    }

    /// Runs `build` on a new buffer.
    pub fn collect(build: impl FnOnce(&mut Writer<'_>)) -> Result<Vec<u8>, TooLong> {
        let mut buffer = Vec::new();
        Self::append(&mut buffer, build)?;
        Ok(buffer)
    }

    /// Writes an inner structure whose offsets count from its own start.
    #[inline]
    pub fn nested<T>(&mut self, build: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::replace(&mut self.origin, self.buffer.len());
        let result = build(self);
        self.origin = outer;
        result
    }

    #[inline]
    #[expect(clippy::needless_pass_by_value, reason = "nearly every field is a small `Copy` value")]
    pub fn put<T: Field>(&mut self, value: T) -> &mut Self {
        value.write(self);
        self
    }

    pub fn list<T: Field>(&mut self, values: &[T]) -> &mut Self {
        for value in values {
            value.write(self);
        }
        self
    }

    /// A length, a count or an offset, in a field of type `T`.
    #[inline]
    pub fn count<T: Field + TryFrom<usize>>(&mut self, value: usize) -> &mut Self {
        if let Ok(value) = T::try_from(value) {
            return self.put(value);
        }
        self.overflowed = true;
        self.zeros(T::SIZE)
    }

    #[inline]
    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.buffer.extend_from_slice(bytes);
        self
    }

    /// UTF-16 text, with no terminator.
    #[inline]
    pub fn wide(&mut self, units: &[u16]) -> &mut Self {
        self.buffer.extend(units.iter().flat_map(|unit| unit.to_le_bytes()));
        self
    }

    #[inline]
    pub fn zeros(&mut self, count: usize) -> &mut Self {
        self.buffer.resize(self.buffer.len() + count, 0);
        self
    }

    #[inline]
    pub fn align(&mut self, boundary: usize) -> &mut Self {
        self.zeros(self.position().next_multiple_of(boundary) - self.position())
    }

    #[inline]
    pub fn position(&self) -> usize {
        self.buffer.len() - self.origin
    }

    #[inline]
    pub fn slot<T: Field + Into<u64>>(&mut self) -> Slot<T> {
        let index = self.buffer.len();
        self.zeros(T::SIZE);
        Slot { index, field: PhantomData }
    }

    #[inline]
    #[expect(clippy::needless_pass_by_value, reason = "a slot is filled once")]
    pub fn fill<T: Field + TryFrom<usize>>(&mut self, slot: Slot<T>, value: usize) -> &mut Self {
        self.overflowed |= T::try_from(value).is_err();
        self.buffer[slot.index..][..T::SIZE].copy_from_slice(&(value as u64).to_le_bytes()[..T::SIZE]);
        self
    }

    /// Makes `slot` the offset of whatever is written next.
    #[inline]
    pub fn point_here<T: Field + TryFrom<usize>>(&mut self, slot: Slot<T>) -> &mut Self {
        self.fill(slot, self.position())
    }

    /// Makes `slot` the length of whatever `build` writes.
    #[inline]
    pub fn measure<T: Field + TryFrom<usize>>(
        &mut self,
        slot: Slot<T>,
        build: impl FnOnce(&mut Self),
    ) -> &mut Self {
        let start = self.position();
        build(self);
        self.fill(slot, self.position() - start)
    }
}

impl<const N: usize> Field for [u8; N] {
    const SIZE: usize = N;

    #[inline]
    fn read(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        reader.bytes(N)?.try_into().map_err(|_| DecodeError::OutOfBounds)
    }

    #[inline]
    fn write(&self, writer: &mut Writer<'_>) {
        writer.bytes(self);
    }
}

impl Field for bool {
    const SIZE: usize = 1;

    #[inline]
    fn read(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(reader.get::<u8>()? != 0)
    }

    #[inline]
    fn write(&self, writer: &mut Writer<'_>) {
        writer.put(u8::from(*self));
    }
}

macro_rules! integer_fields {
    ($($integer:ty),*) => {$(
        impl Field for $integer {
            const SIZE: usize = size_of::<Self>();

            #[inline]
            fn read(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
                reader.get().map(Self::from_le_bytes)
            }

            #[inline]
            fn write(&self, writer: &mut Writer<'_>) {
                writer.bytes(&self.to_le_bytes());
            }
        }
    )*};
}
integer_fields!(u8, u16, u32, u64, i16, i32, i64);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn offsets_and_counts_cannot_leave_the_message() {
        let mut reader = Reader::new(&[1, 0, 2, 0]);
        assert_eq!(reader.slice(2, 2), Ok(&[2, 0][..]));
        assert_eq!(reader.slice(3, 2), Err(DecodeError::OutOfBounds));
        assert_eq!(reader.slice(u64::MAX, u64::MAX), Err(DecodeError::OutOfBounds));
        assert_eq!(reader.slice(u64::MAX, 0), Ok(&[][..]));
        assert_eq!(reader.list::<u64>(u64::MAX), Err(DecodeError::OutOfBounds));
        assert_eq!(reader.list::<u16>(2), Ok(vec![1, 2]));
    }

    #[test]
    fn slots_count_from_the_start_of_the_structure() {
        let mut buffer = vec![0xAA];
        let written = Writer::append(&mut buffer, |writer| {
            let (offset, length) = (writer.slot::<u8>(), writer.slot::<u16>());
            writer.align(4).point_here(offset).measure(length, |writer| _ = writer.bytes(b"hi"));
        });
        assert_eq!((written, buffer), (Ok(()), vec![0xAA, 4, 2, 0, 0, b'h', b'i']));
    }

    #[test]
    fn a_length_that_does_not_fit_fails_and_writes_nothing() {
        let mut buffer = vec![0xAA];
        assert_eq!(Writer::append(&mut buffer, |writer| _ = writer.count::<u8>(256)), Err(TooLong));
        let filled = Writer::append(&mut buffer, |writer| {
            let slot = writer.slot::<u16>();
            writer.fill(slot, 0x1_0000);
        });
        assert_eq!((filled, buffer), (Err(TooLong), vec![0xAA]));
    }
}
