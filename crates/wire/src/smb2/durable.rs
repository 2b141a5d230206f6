//! What lets an open outlive its connection, and a request be sent twice.

use std::time::Duration;

use semba_nt::{NtStatus, code, flags, record};

use super::{CreateContext, FileId, Header};

/// Chosen by a client, for itself or for one of its opens.
pub type Guid = [u8; 16];

/// [MS-SMB2] 2.2.13.2.
impl CreateContext<'_> {
    pub const DURABLE: &'static [u8] = b"DHnQ";
    pub const DURABLE_V2: &'static [u8] = b"DH2Q";
    pub const DURABLE_RECONNECT: &'static [u8] = b"DHnC";
    pub const DURABLE_RECONNECT_V2: &'static [u8] = b"DH2C";
    pub const APP_INSTANCE_ID: &'static [u8] = &0x45BC_A66A_EFA7_F74A_9008_FA46_2E14_4D74_u128.to_be_bytes();
    pub const APP_INSTANCE_VERSION: &'static [u8] =
        &0xB982_D0B7_3B56_074F_A07B_524A_8116_A010_u128.to_be_bytes();
}

code! {
    pub struct Milliseconds(u32) {}
}

impl Milliseconds {
    /// `None` for zero, which leaves the choice to the server.
    pub fn wished(self) -> Option<Duration> {
        (self.0 != 0).then(|| Duration::from_millis(self.0.into()))
    }
}

impl From<Duration> for Milliseconds {
    fn from(duration: Duration) -> Self {
        Self(duration.as_millis().try_into().unwrap_or(u32::MAX))
    }
}

flags! {
    pub struct DurableFlags: u32 {
        const PERSISTENT = 2;
    }
}

record! {
    /// [MS-SMB2] 2.2.13.2.11.
    pub struct DurableRequest {
        timeout: Milliseconds,
        flags: DurableFlags => pad 8,
        create_guid: Guid,
    }
}

record! {
    /// [MS-SMB2] 2.2.14.2.12. The first version has eight reserved bytes in its place.
    #[derive(Default)]
    pub struct DurableResponse {
        timeout: Milliseconds,
        flags: DurableFlags,
    }
}

record! {
    /// [MS-SMB2] 2.2.13.2.12. The first version has only the id.
    pub struct DurableReconnect {
        file_id: FileId,
        create_guid: Guid,
        flags: DurableFlags,
    }
}

record! {
    /// [MS-SMB2] 2.2.31.3.
    pub struct ResiliencyRequest {
        timeout: Milliseconds => pad 4,
    }
}

record! {
    /// [MS-SMB2] 2.2.13.2.13.
    pub struct AppInstanceId {
        structure_size: u16 => pad 2,
        id: Guid,
    }
}

record! {
    /// [MS-SMB2] 2.2.13.2.15.
    pub struct AppInstanceVersion {
        structure_size: u16 => pad 6,
        high: u64,
        low: u64,
    }
}

code! {
    /// Tells a LOCK that is sent again from a new one, [MS-SMB2] 2.2.26.
    pub struct LockSequence(u32) {
        NONE = 0,
    }
}

impl LockSequence {
    pub const SLOTS: usize = 64;

    /// Only the lowest four bits of the number count.
    pub fn new(slot: u8, number: u8) -> Self {
        Self((u32::from(slot) + 1) << 4 | u32::from(number & 0xF))
    }

    /// Counted from zero. `None` if the request has no sequence.
    pub fn slot(self) -> Option<usize> {
        (self.0 as usize >> 4).checked_sub(1).filter(|slot| *slot < Self::SLOTS)
    }

    pub fn number(self) -> u8 {
        self.0.to_le_bytes()[0] & 0xF
    }
}

code! {
    /// Counts the channels that a client has lost, [MS-SMB2] 2.2.1.
    pub struct ChannelSequence(u16) {}
}

impl ChannelSequence {
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }

    /// [MS-SMB2] 3.3.5.2.10.
    pub fn is_before(self, other: Self) -> bool {
        self.0.wrapping_sub(other.0) > 0x7FFF
    }
}

impl Header {
    /// Of a request in SMB 3.
    pub fn channel_sequence(&self) -> ChannelSequence {
        let [low, high, ..] = self.status.0.to_le_bytes();
        ChannelSequence(u16::from_le_bytes([low, high]))
    }

    pub fn set_channel_sequence(&mut self, sequence: ChannelSequence) {
        self.status = NtStatus(sequence.0.into());
    }
}
