//! The four bytes before every message on TCP.
//!
//! Direct TCP ([MS-SMB2] 2.1) is the NetBIOS session service (RFC 1002 4.3) cut down to its message
//! packet, with the length widened to 24 bits. So one reader serves both, on any port.

use semba_nt::codec::{TooLong, Writer};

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

/// A whole session request frame from a workstation to a file server, RFC 1002 4.3.2.
pub fn session_request(called: &str, calling: &str) -> Result<Vec<u8>, TooLong> {
    const FILE_SERVER: u8 = 0x20;
    const WORKSTATION: u8 = 0x00;
    let names = Writer::collect(|writer| {
        write_name(writer, called, FILE_SERVER);
        write_name(writer, calling, WORKSTATION);
    })?;
    Ok([&Header { kind: Kind::SESSION_REQUEST, length: names.len() }.encode()?, &names[..]].concat())
}

/// One label of 32 letters, a letter for each half of a byte, RFC 1001 14.1.
fn write_name(writer: &mut Writer<'_>, name: &str, service: u8) {
    let padded = name.bytes().map(|byte| byte.to_ascii_uppercase()).chain(std::iter::repeat(b' ')).take(15);
    writer.put(32u8);
    for byte in padded.chain([service]) {
        writer.put([b'A' + (byte >> 4), b'A' + (byte & 0xF)]);
    }
    writer.put(0u8);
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

    #[test]
    fn a_session_request_encodes_names_as_rfc_1002_shows() {
        let frame = session_request("fred", "a").unwrap();
        assert_eq!(frame[..38], *b"\x81\0\0\x44\x20EGFCEFEECACACACACACACACACACACACA\0");
    }
}
