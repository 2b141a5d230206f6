//! The four bytes before every message on TCP.
//!
//! Direct TCP ([MS-SMB2] 2.1) is the NetBIOS session service (RFC 1002 4.3) cut down to its message
//! packet, with the length widened to 24 bits. So one reader serves both, on any port.

use semba_nt::codec::TooLong;

pub const HEADER_SIZE: usize = 4;
pub const MAX_LENGTH: usize = 0xFF_FFFF;

semba_nt::code! {
    /// RFC 1002 4.3.1.
    pub struct Kind(u8) {
        MESSAGE = 0x00,
        SESSION_REQUEST = 0x81,
        SESSION_ACCEPTED = 0x82,
        SESSION_REFUSED = 0x83,
        SESSION_RETARGET = 0x84,
        KEEP_ALIVE = 0x85,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub kind: Kind,
    /// Of the bytes that follow the header.
    pub length: usize,
}

impl Header {
    pub fn decode([kind, high, middle, low]: [u8; HEADER_SIZE]) -> Self {
        Self { kind: Kind(kind), length: u32::from_be_bytes([0, high, middle, low]) as usize }
    }

    pub fn encode(self) -> Result<[u8; HEADER_SIZE], TooLong> {
        match u32::try_from(self.length).map(u32::to_be_bytes) {
            Ok([0, high, middle, low]) => Ok([self.kind.0, high, middle, low]),
            _ => Err(TooLong),
        }
    }
}

/// Fills in the header for which `frame` starts with room. `trailing` more bytes will be sent after it.
pub fn finish(frame: &mut [u8], trailing: usize) -> Result<(), TooLong> {
    let (header, message) = frame.split_first_chunk_mut().ok_or(TooLong)?;
    *header = Header { kind: Kind::MESSAGE, length: message.len().saturating_add(trailing) }.encode()?;
    Ok(())
}

/// What a message starts with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Smb1,
    Smb2,
    Smb2Encrypted,
}

impl Protocol {
    pub fn of(message: &[u8]) -> Option<Self> {
        [Self::Smb2, Self::Smb2Encrypted, Self::Smb1]
            .into_iter()
            .find(|protocol| message.starts_with(&protocol.magic()))
    }

    pub const fn magic(self) -> [u8; 4] {
        match self {
            Self::Smb1 => *b"\xFFSMB",
            Self::Smb2 => *b"\xFESMB",
            Self::Smb2Encrypted => *b"\xFDSMB",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_length_has_24_bits() {
        let header = Header { kind: Kind::MESSAGE, length: 0x01_0203 };
        assert_eq!(header.encode(), Ok([0, 1, 2, 3]));
        assert_eq!(Header::decode([0, 1, 2, 3]), header);
        assert_eq!(Header { length: MAX_LENGTH + 1, ..header }.encode(), Err(TooLong));
    }
}
