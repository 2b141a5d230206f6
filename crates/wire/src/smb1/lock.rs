//! Byte-range locks and oplock breaks, [MS-CIFS] 2.2.4.13 and 2.2.4.32.

use semba_nt::codec::DecodeError;
use semba_nt::{flags, record};

use super::layout::{from_halves, halves};
use super::message::requests;
use super::{Decoder, Empty, Encoder, Fid, Layout};

requests! {
    LOCK_BYTE_RANGE: LockRequest => Empty,
    LOCKING_ANDX: LockingRequest => Empty,
}

record! {
    /// `UNLOCK_BYTE_RANGE` has the same layout.
    pub struct LockRequest {
        fid: Fid,
        length: u32,
        offset: u32,
    }
}

flags! {
    pub struct LockFlags: u8 {
        const SHARED = 0x01;
        /// From the server: break the oplock. From the client: it is broken.
        const OPLOCK_RELEASE = 0x02;
        const CHANGE_TYPE = 0x04;
        /// Give up waiting for these locks.
        const CANCEL = 0x08;
        /// The ranges have 64 bits. Without it they are cut to 32.
        const LARGE_FILES = 0x10;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct LockRange {
    /// The low half of the owner's process id.
    pub pid: u16,
    pub offset: u64,
    pub length: u64,
}

impl LockRange {
    fn read(from: &mut Decoder<'_>, large: bool) -> Result<Self, DecodeError> {
        let pid = from.get()?;
        from.skip(if large { 2 } else { 0 })?;
        let mut number = || {
            let high = if large { from.get()? } else { 0 };
            from.get().map(|low| from_halves(low, high))
        };
        Ok(Self { pid, offset: number()?, length: number()? })
    }

    fn write(&self, to: &mut Encoder<'_, '_>, large: bool) {
        let ([offset, high_offset], [length, high_length]) = (halves(self.offset), halves(self.length));
        if large {
            to.put(self.pid).zeros(2).list(&[high_offset, offset, high_length, length]);
        } else {
            to.put(self.pid).list(&[offset, length]);
        }
    }
}

/// The one request that a server sends too, to break an oplock.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct LockingRequest {
    pub fid: Fid,
    pub flags: LockFlags,
    /// In an oplock break: whether a level II oplock remains.
    pub keeps_level_ii: bool,
    /// How long to wait, in milliseconds, or [`FOR_EVER`](Self::FOR_EVER).
    pub timeout: u32,
    pub unlocks: Vec<LockRange>,
    pub locks: Vec<LockRange>,
}

impl LockingRequest {
    pub const FOR_EVER: u32 = u32::MAX;

    /// Whether it is only about an oplock, and so gets no response.
    pub fn is_oplock_release(&self) -> bool {
        self.flags.contains(LockFlags::OPLOCK_RELEASE) && self.unlocks.is_empty() && self.locks.is_empty()
    }
}

impl Layout<'_> for LockingRequest {
    fn read(from: &mut Decoder<'_>) -> Result<Self, DecodeError> {
        let (fid, flags, keeps_level_ii): (_, LockFlags, _) = (from.get()?, from.get()?, from.get()?);
        let (timeout, unlocks, locks): (_, u16, u16) = (from.get()?, from.get()?, from.get()?);
        let large = flags.contains(LockFlags::LARGE_FILES);
        from.begin_bytes();
        let mut ranges = |count| (0..count).map(|_| LockRange::read(from, large)).collect::<Result<_, _>>();
        Ok(Self { fid, flags, keeps_level_ii, timeout, unlocks: ranges(unlocks)?, locks: ranges(locks)? })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        to.put(self.fid).put(self.flags).put(self.keeps_level_ii).put(self.timeout);
        to.count::<u16>(self.unlocks.len()).count::<u16>(self.locks.len());
        to.begin_bytes();
        for range in self.unlocks.iter().chain(&self.locks) {
            range.write(to, self.flags.contains(LockFlags::LARGE_FILES));
        }
    }
}
