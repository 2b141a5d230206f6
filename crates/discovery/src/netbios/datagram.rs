//! A write to a browser's mailslot ([MS-MAIL] 2.2.1) in a NetBIOS datagram (RFC 1002 4.4).

use std::net::Ipv4Addr;

use semba_nt::codec::{DecodeError, Reader, TooLong, Writer};

use super::DATAGRAM_PORT;
use crate::{NetbiosName, Scope, dns};

const TO_UNIQUE: u8 = 0x10;
const TO_GROUP: u8 = 0x11;
const TO_ALL: u8 = 0x12;
const MORE_FRAGMENTS: u8 = 0x01;
const FIRST_FRAGMENT: u8 = 0x02;

/// The start of an `SMB_COM_TRANSACTION`, whose header has nothing else that counts.
const TRANSACTION: [u8; 5] = *b"\xFFSMB\x25";
const SMB_HEADER: usize = 32;
const WORD_COUNT: u8 = 17;
const DATA_COUNT_AT: usize = 55;
const WRITE: u16 = 1;
/// The operation, its priority, and the class without a guarantee of delivery.
const SETUP: [u16; 3] = [WRITE, 1, 2];
/// [MS-BRWS] 2.1.
const MAILSLOTS: [&[u8]; 2] = [b"\\MAILSLOT\\BROWSE\0", b"\\MAILSLOT\\LANMAN\0"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Mail<'a> {
    pub(crate) from: NetbiosName,
    pub(crate) to: NetbiosName,
    pub(crate) scope: Scope,
    pub(crate) data: &'a [u8],
}

impl<'a> Mail<'a> {
    /// No browser frame needs fragments, so they are refused and nothing is held for them.
    pub(crate) fn decode(bytes: &'a [u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(bytes);
        let [kind, flags] = reader.get::<[u8; 2]>()?;
        if !(TO_UNIQUE..=TO_ALL).contains(&kind)
            || flags & (FIRST_FRAGMENT | MORE_FRAGMENTS) != FIRST_FRAGMENT
        {
            return Err(DecodeError::Invalid("kind of datagram"));
        }
        // The id, the length, the offset, and an address and a port that need not be the sender's.
        reader.skip(12)?;
        let (from, _) = NetbiosName::from_dns(&dns::Name::read(&mut reader)?)?;
        let (to, scope) = NetbiosName::from_dns(&dns::Name::read(&mut reader)?)?;

        let mut smb = Reader::new(reader.rest());
        if smb.get::<[u8; 5]>()? != TRANSACTION || smb.at(SMB_HEADER)?.get::<u8>()? != WORD_COUNT {
            return Err(DecodeError::Invalid("mailslot write"));
        }
        smb = smb.at(DATA_COUNT_AT)?;
        let (length, offset, _setup_count): (u16, u16, u16) = (smb.get()?, smb.get()?, smb.get()?);
        // After the operation come the priority, the class and the count of bytes.
        let (operation, _, mailslot) = (smb.get::<u16>()?, smb.bytes(6)?, smb.bytes(MAILSLOTS[0].len())?);
        if operation != WRITE || !MAILSLOTS.iter().any(|known| known.eq_ignore_ascii_case(mailslot)) {
            return Err(DecodeError::Invalid("mailslot"));
        }
        Ok(Self { from, to, scope, data: smb.slice(offset, length)? })
    }

    pub(crate) fn encode(&self, id: u16, source: Ipv4Addr, is_broadcast: bool) -> Result<Vec<u8>, TooLong> {
        let smb = Writer::collect(|writer| {
            writer.bytes(&TRANSACTION).zeros(SMB_HEADER - TRANSACTION.len()).put(WORD_COUNT);
            writer.put(0u16).count::<u16>(self.data.len()).zeros(DATA_COUNT_AT - SMB_HEADER - 5);
            let offset = writer.count::<u16>(self.data.len()).slot::<u16>();
            let byte_count = writer.count::<u16>(SETUP.len()).list(&SETUP).slot::<u16>();
            writer.measure(byte_count, |writer| {
                _ = writer.bytes(MAILSLOTS[0]).point_here(offset).bytes(self.data);
            });
        })?;
        let body = [self.from.encode(&self.scope), self.to.encode(&self.scope), smb].concat();
        let start = [if is_broadcast { TO_GROUP } else { TO_UNIQUE }, FIRST_FRAGMENT];
        let end = [DATAGRAM_PORT, dns::count(&body), 0].map(u16::to_be_bytes).concat();
        Ok([&start[..], &id.to_be_bytes(), &source.octets(), &end, &body].concat())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_mail_to_a_browser_is_read() {
        let scope = Scope::new("lab").unwrap();
        let mail = Mail { from: NetbiosName::WILDCARD, to: NetbiosName::ALL_MASTERS, scope, data: b"frame" };
        let wire = mail.encode(7, Ipv4Addr::LOCALHOST, true).unwrap();
        assert_eq!(Mail::decode(&wire), Ok(mail));
        assert!((0..wire.len()).all(|length| Mail::decode(&wire[..length]).is_err()));
        for (index, byte) in [(1, FIRST_FRAGMENT | MORE_FRAGMENTS), (wire.len() - 7, b'X')] {
            let mut other = wire.clone();
            other[index] = byte;
            assert!(Mail::decode(&other).is_err());
        }
    }
}
