//! Reading and writing.

use semba_nt::codec::{DecodeError, TooLong};
use semba_nt::{choice, flags, record};

use super::layout::{DataBlock, from_halves, halves, layout};
use super::message::requests;
use super::{Decoder, Encoder, Fid, Layout, UnixTime};

requests! {
    READ: ReadRequest => ReadResponse<'r>,
    WRITE: WriteRequest<'a> => u16,
    SEEK: SeekRequest => u32,
    WRITE_AND_CLOSE: WriteAndCloseRequest<'a> => u16,
    READ_ANDX: ReadAndXRequest => ReadAndXResponse<'r>,
    WRITE_ANDX: WriteAndXRequest<'a> => WriteAndXResponse,
    WRITE_RAW: WriteRawRequest<'a> => u16,
    IOCTL: IoctlRequest => IoctlResponse<'r>,
}

/// What a response says is left to read from a file, which is no pipe.
pub const NOT_A_PIPE: u16 = 0xFFFF;

choice! {
    pub enum SeekOrigin: u16 {
        Start = 0,
        Current = 1,
        End = 2,
    }
}

layout! {
    /// [MS-CIFS] 2.2.4.11. `LOCK_AND_READ` has the same layout.
    pub struct ReadRequest {
        fid: Fid,
        length: u16,
        offset: u32 => pad 2,
    }

    pub struct ReadResponse<'a> {
        /// The length of the data, once more.
        length: u16 => pad 8,
    } bytes {
        data: &'a [u8] as DataBlock,
    }

    /// [MS-CIFS] 2.2.4.12. With no data it sets the size. `WRITE_AND_UNLOCK` has the same layout.
    pub struct WriteRequest<'a> {
        fid: Fid,
        /// The length of the data, once more.
        length: u16,
        offset: u32 => pad 2,
    } bytes {
        data: &'a [u8] as DataBlock,
    }

    /// [MS-CIFS] 2.2.4.19. The response is the new position.
    pub struct SeekRequest {
        fid: Fid,
        origin: SeekOrigin,
        distance: i32,
    }
}

impl ReadResponse<'_> {
    /// The size of the block without the data.
    pub const OVERHEAD: usize = 16;
}

impl WriteRequest<'_> {
    /// The size of the block without the data.
    pub const OVERHEAD: usize = 16;
}

/// [MS-CIFS] 2.2.4.40.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct WriteAndCloseRequest<'a> {
    pub fid: Fid,
    pub offset: u32,
    pub last_write: UnixTime,
    pub data: &'a [u8],
}

impl<'a> Layout<'a> for WriteAndCloseRequest<'a> {
    fn read(from: &mut Decoder<'a>) -> Result<Self, DecodeError> {
        let (fid, length, offset, last_write): (_, u16, _, _) =
            (from.get()?, from.get()?, from.get()?, from.get()?);
        let pad = from.begin_bytes().position();
        let data = from.slice(pad + 1, length)?;
        Ok(Self { fid, offset, last_write, data })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        to.put(self.fid).count::<u16>(self.data.len()).put(self.offset).put(self.last_write);
        to.begin_bytes().zeros(1).bytes(self.data);
    }
}

/// Only the longer form of a request has the high half of the offset, and old servers know only the
/// shorter.
fn write_high_offset(to: &mut Encoder<'_, '_>, offset: u64) {
    if let [_, high @ (1..)] = halves(offset) {
        to.put(high);
    }
}

/// [MS-CIFS] 2.2.4.42 and [MS-SMB] 2.2.4.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct ReadAndXRequest {
    pub fid: Fid,
    pub offset: u64,
    /// The high half counts only with large reads. Otherwise it is part of a time-out.
    pub length: u32,
}

impl Layout<'_> for ReadAndXRequest {
    fn read(from: &mut Decoder<'_>) -> Result<Self, DecodeError> {
        let (fid, low, length, _minimum): (_, _, u16, u16) =
            (from.get()?, from.get()?, from.get()?, from.get()?);
        // All ones is a time-out that never ends.
        let high_length = Some(from.get::<u32>()?).filter(|&high| high != u32::MAX).unwrap_or_default();
        from.skip(2)?;
        Ok(Self {
            fid,
            offset: from_halves(low, from.optional()),
            length: high_length << 16 | u32::from(length),
        })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        let [a, b, c, d] = self.length.to_le_bytes();
        to.put(self.fid).put(halves(self.offset)[0]).put([a, b, a, b, c, d]).zeros(4);
        write_high_offset(to, self.offset);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct ReadAndXResponse<'a> {
    /// What a pipe still holds, or [`NOT_A_PIPE`].
    pub available: u16,
    pub data: &'a [u8],
}

impl ReadAndXResponse<'_> {
    /// The size of the block without the data.
    pub const OVERHEAD: usize = 28;

    /// Gives a response that was written with no data the `length` bytes that follow it. `head` ends
    /// where the data starts.
    pub fn set_length(head: &mut [u8], length: usize) -> Result<(), TooLong> {
        let block = head.last_chunk_mut::<{ ReadAndXResponse::OVERHEAD }>().ok_or(TooLong)?;
        let [a, b, c, d] = u32::try_from(length).map_err(|_| TooLong)?.to_le_bytes();
        block[11..13].copy_from_slice(&[a, b]);
        block[15..17].copy_from_slice(&[c, d]);
        block[25..27].copy_from_slice(&u16::from_le_bytes([a, b]).wrapping_add(1).to_le_bytes());
        Ok(())
    }
}

impl<'a> Layout<'a> for ReadAndXResponse<'a> {
    fn read(from: &mut Decoder<'a>) -> Result<Self, DecodeError> {
        let available = from.get()?;
        from.skip(4)?;
        let (low, offset, high): (u16, u16, u16) = (from.get()?, from.get()?, from.get()?);
        Ok(Self { available, data: from.message.slice(offset, u32::from(high) << 16 | u32::from(low))? })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        let offset = to.put(self.available).zeros(4).count::<u16>(self.data.len() & 0xFFFF).slot::<u16>();
        to.count::<u16>(self.data.len() >> 16).zeros(8);
        to.begin_bytes().zeros(1);
        to.place(offset, self.data);
    }
}

flags! {
    pub struct WriteMode: u16 {
        const WRITE_THROUGH = 0x01;
        const RAW = 0x04;
        const MESSAGE_START = 0x08;
    }
}

/// [MS-CIFS] 2.2.4.43 and [MS-SMB] 2.2.4.3.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct WriteAndXRequest<'a> {
    pub fid: Fid,
    pub offset: u64,
    pub mode: WriteMode,
    pub data: &'a [u8],
}

impl WriteAndXRequest<'_> {
    /// The most that the block takes without the data.
    pub const OVERHEAD: usize = 32;
}

impl<'a> Layout<'a> for WriteAndXRequest<'a> {
    fn read(from: &mut Decoder<'a>) -> Result<Self, DecodeError> {
        let (fid, low, _timeout, mode): (_, _, u32, _) = (from.get()?, from.get()?, from.get()?, from.get()?);
        from.skip(2)?;
        let (high_length, length, start): (u16, u16, u16) = (from.get()?, from.get()?, from.get()?);
        // Before large writes the high half was reserved, and old clients leave anything there.
        let high_length = if from.message.rest().len() > 0xFFFF { high_length } else { 0 };
        let data = from.message.slice(start, u32::from(high_length) << 16 | u32::from(length))?;
        Ok(Self { fid, offset: from_halves(low, from.optional()), mode, data })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        to.put(self.fid).put(halves(self.offset)[0]).zeros(4).put(self.mode).zeros(2);
        let start =
            to.count::<u16>(self.data.len() >> 16).count::<u16>(self.data.len() & 0xFFFF).slot::<u16>();
        write_high_offset(to, self.offset);
        to.begin_bytes().zeros(1);
        to.place(start, self.data);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct WriteAndXResponse {
    /// The high half means something only after a write of 64 KiB or more.
    pub written: u32,
}

impl Layout<'_> for WriteAndXResponse {
    fn read(from: &mut Decoder<'_>) -> Result<Self, DecodeError> {
        let [a, b, _, _, c, d] = from.get()?;
        Ok(Self { written: u32::from_le_bytes([a, b, c, d]) })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        let [a, b, c, d] = self.written.to_le_bytes();
        to.put([a, b]).put(NOT_A_PIPE).put([c, d]).zeros(2);
    }
}

/// [MS-CIFS] 2.2.4.22. The response is a frame of bare data, and an empty frame is any failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct ReadRawRequest {
    pub fid: Fid,
    pub offset: u64,
    pub length: u16,
}

impl Layout<'_> for ReadRawRequest {
    fn read(from: &mut Decoder<'_>) -> Result<Self, DecodeError> {
        let (fid, low, length) = (from.get()?, from.get()?, from.get()?);
        from.skip(8)?;
        Ok(Self { fid, offset: from_halves(low, from.optional()), length })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        to.put(self.fid).put(halves(self.offset)[0]).put(self.length).zeros(8);
        write_high_offset(to, self.offset);
    }
}

/// [MS-CIFS] 2.2.4.25. After the interim response, the rest of the data comes in a bare frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct WriteRawRequest<'a> {
    pub fid: Fid,
    pub total_length: u16,
    pub offset: u64,
    pub mode: WriteMode,
    pub data: &'a [u8],
}

impl<'a> Layout<'a> for WriteRawRequest<'a> {
    fn read(from: &mut Decoder<'a>) -> Result<Self, DecodeError> {
        let (fid, total_length, _, low): (_, _, u16, _) =
            (from.get()?, from.get()?, from.get()?, from.get()?);
        let (_timeout, mode, _): (u32, _, u32) = (from.get()?, from.get()?, from.get()?);
        let (length, start): (u16, u16) = (from.get()?, from.get()?);
        let data = from.message.slice(start, length)?;
        Ok(Self { fid, total_length, offset: from_halves(low, from.optional()), mode, data })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        to.put(self.fid).put(self.total_length).zeros(2).put(halves(self.offset)[0]).zeros(4);
        let start = to.put(self.mode).zeros(4).count::<u16>(self.data.len()).slot::<u16>();
        write_high_offset(to, self.offset);
        to.begin_bytes().pad_to(4).place(start, self.data);
    }
}

record! {
    /// The start of [MS-CIFS] 2.2.4.35.1. The one function in use takes no input.
    pub struct IoctlRequest {
        fid: Fid,
        category: u16,
        function: u16,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct IoctlResponse<'a> {
    pub data: &'a [u8],
}

impl<'a> Layout<'a> for IoctlResponse<'a> {
    fn read(from: &mut Decoder<'a>) -> Result<Self, DecodeError> {
        from.skip(10)?;
        let (length, offset): (u16, u16) = (from.get()?, from.get()?);
        Ok(Self { data: from.message.slice(offset, length)? })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        let offset =
            to.zeros(2).count::<u16>(self.data.len()).zeros(6).count::<u16>(self.data.len()).slot::<u16>();
        to.zeros(2);
        to.begin_bytes().pad_to(4).place(offset, self.data);
    }
}
