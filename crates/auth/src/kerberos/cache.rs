//! Ticket caches, in versions 3 and 4 of the file that `kinit` writes. Its numbers are big-endian.

use jiff::{SignedDuration, Timestamp};
use semba_nt::codec::{DecodeError, Reader};

use super::{Credential, FileFault, Key, Principal};

/// A user's tickets.
#[derive(Clone, Debug)]
pub struct Cache {
    pub client: Principal,
    /// How far the KDC's clock was ahead of this machine's.
    pub clock_offset: SignedDuration,
    /// Those with AES keys. The others are left out.
    pub credentials: Vec<Credential>,
}

impl Cache {
    pub fn decode(bytes: &[u8]) -> Result<Self, FileFault> {
        let (version, mut reader) = match bytes {
            [] => return Err(FileFault::Empty),
            [5, 2, ..] => return Err(FileFault::IsKeytab),
            [5, version @ (3 | 4), rest @ ..] => (*version, Reader::new(rest)),
            _ => return Err(FileFault::OtherFormat),
        };
        let clock_offset = if version == 4 { read_header(&mut reader)? } else { SignedDuration::ZERO };
        let (client, mut credentials) = (principal(&mut reader)?, Vec::new());
        while !reader.rest().is_empty() {
            credentials.extend(credential(&mut reader, version)?);
        }
        Ok(Self { client, clock_offset, credentials })
    }
}

fn read_header(reader: &mut Reader<'_>) -> Result<SignedDuration, DecodeError> {
    const CLOCK_OFFSET: u16 = 1;
    let length = short(reader)?;
    let (mut header, mut seconds) = (Reader::new(reader.bytes(length)?), 0);
    while !header.rest().is_empty() {
        let (tag, length) = (short(&mut header)?, short(&mut header)?);
        let value = header.bytes(length)?;
        if tag == CLOCK_OFFSET {
            seconds = i32::from_be_bytes(Reader::new(value).get()?);
        }
    }
    Ok(SignedDuration::from_secs(seconds.into()))
}

fn credential(reader: &mut Reader<'_>, version: u8) -> Result<Option<Credential>, DecodeError> {
    let (client, service) = (principal(reader)?, principal(reader)?);
    // Version 3 has it twice.
    reader.skip(if version == 3 { 2 } else { 0 })?;
    let key = Key::new(short(reader)?.into(), counted(reader)?);
    let [_authenticated, _start, end, _renewable] =
        [long(reader)?, long(reader)?, long(reader)?, long(reader)?];
    let (is_user_to_user, _flags): (bool, u32) = (reader.get()?, reader.get()?);
    for _addresses_then_authorization in 0..2 {
        for _ in 0..long(reader)? {
            short(reader).and_then(|_kind| counted(reader))?;
        }
    }
    let (ticket, _second_ticket) = (counted(reader)?.to_vec(), counted(reader)?);
    let end = Timestamp::from_second(end.into()).unwrap_or_default();
    Ok(key.filter(|_| !is_user_to_user).map(|key| Credential { client, service, end, key, ticket }))
}

fn principal(reader: &mut Reader<'_>) -> Result<Principal, DecodeError> {
    let text = |reader: &mut Reader<'_>| counted(reader).map(|it| String::from_utf8_lossy(it).into_owned());
    let (_kind, count, realm) = (long(reader)?, long(reader)?, text(reader)?);
    Ok(Principal { parts: (0..count).map(|_| text(reader)).collect::<Result<_, _>>()?, realm })
}

fn counted<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8], DecodeError> {
    let length = long(reader)?;
    reader.bytes(length)
}

fn short(reader: &mut Reader<'_>) -> Result<u16, DecodeError> {
    reader.get().map(u16::from_be_bytes)
}

fn long(reader: &mut Reader<'_>) -> Result<u32, DecodeError> {
    reader.get().map(u32::from_be_bytes)
}
