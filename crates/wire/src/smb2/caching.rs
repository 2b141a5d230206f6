//! Oplocks and leases: asking for them and breaking them, [MS-SMB2] 2.2.13.2.8, 2.2.13.2.10 and 2.2.23 to
//! 2.2.25.

use semba_nt::codec::{DecodeError, Reader, Writer};
use semba_nt::info::Info;
use semba_nt::{Caching, code, flags, record};

use super::body::fixed_body;
use super::{Command, FileId, Request};

code! {
    pub struct OplockLevel(u8) {
        NONE = 0x00,
        LEVEL_II = 0x01,
        EXCLUSIVE = 0x08,
        BATCH = 0x09,
        LEASE = 0xFF,
    }
}

impl OplockLevel {
    const MEANINGS: [(Self, Caching); 3] = [
        (Self::LEVEL_II, Caching::LEVEL_II),
        (Self::EXCLUSIVE, Caching::EXCLUSIVE),
        (Self::BATCH, Caching::BATCH),
    ];

    pub fn caching(self) -> Caching {
        Self::MEANINGS.into_iter().find(|pair| pair.0 == self).map_or(Caching::empty(), |pair| pair.1)
    }
}

impl From<Caching> for OplockLevel {
    fn from(caching: Caching) -> Self {
        Self::MEANINGS.into_iter().find(|pair| pair.1 == caching).map_or(Self::NONE, |pair| pair.0)
    }
}

/// A client's name for its cache of one file.
pub type LeaseKey = [u8; 16];

flags! {
    pub struct LeaseFlags: u32 {
        const BREAK_IN_PROGRESS = 2;
        const PARENT_KEY_SET = 4;
    }
}

/// The data of [`CreateContext::LEASE`](super::CreateContext::LEASE), in a request or a response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct LeaseContext {
    pub key: LeaseKey,
    pub state: Caching,
    pub flags: LeaseFlags,
    pub v2: Option<LeaseV2>,
}

record! {
    pub struct LeaseV2 {
        parent_key: LeaseKey,
        epoch: u16 => pad 2,
    }
}

impl Info for LeaseContext {
    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(bytes);
        let (key, state, flags) = (reader.get()?, reader.get()?, reader.get()?);
        reader.skip(8)?;
        let v2 = (!reader.rest().is_empty()).then(|| reader.get()).transpose()?;
        Ok(Self { key, state, flags, v2 })
    }

    fn encode(&self, writer: &mut Writer<'_>) {
        writer.put(self.key).put(self.state).put(self.flags).zeros(8).list(self.v2.as_slice());
    }
}

record! {
    /// The notification, the acknowledgement and the response to that.
    pub struct OplockBreak {
        level: OplockLevel => pad 5,
        file_id: FileId,
    }
}
fixed_body!(OplockBreak, size 24, reserved 0);

impl Request<'_> for OplockBreak {
    const COMMAND: Command = Command::OplockBreak;
    type Response<'r> = Self;
}

record! {
    pub struct LeaseBreak {
        epoch: u16,
        needs_acknowledgement: bool => pad 3,
        key: LeaseKey,
        from: Caching,
        to: Caching => pad 12,
    }
}
fixed_body!(LeaseBreak, size 44, reserved 0);

record! {
    /// The acknowledgement of a [`LeaseBreak`], and the response to that.
    pub struct LeaseAcknowledgement {
        key: LeaseKey,
        state: Caching => pad 8,
    }
}
fixed_body!(LeaseAcknowledgement, size 36, reserved 6);

impl Request<'_> for LeaseAcknowledgement {
    const COMMAND: Command = Command::OplockBreak;
    type Response<'r> = Self;
}
