//! The privilege attribute certificate in a ticket, [MS-PAC].

use std::collections::BTreeMap;
use std::ops::Range;

use jiff::Timestamp;
use semba_nt::codec::Reader;
use semba_nt::{FileTime, WideString};

use super::der::Der;
use super::key::Usage;
use super::message::Typed;
use super::{Key, Principal, TicketFault};

/// Kinds of authorization data, RFC 4120 7.5.4.
pub(super) const IF_RELEVANT: i64 = 1;
pub(super) const PAC: i64 = 128;

/// Kinds of buffers, [MS-PAC] 2.4.
pub(super) const LOGON_INFORMATION: u32 = 1;
pub(super) const SERVER_SIGNATURE: u32 = 6;
pub(super) const KDC_SIGNATURE: u32 = 7;
pub(super) const CLIENT_INFORMATION: u32 = 10;

/// Checks the PAC of a ticket that `key` has opened, and gives its logon information, if it has any.
///
/// A client can have a KDC put anything into a ticket, so the ticket's own seal proves nothing here.
pub(super) fn logon_information(
    authorization: &[Typed],
    key: &Key,
    client: &Principal,
    authenticated: Timestamp,
) -> Result<Option<Vec<u8>>, TicketFault> {
    let containers = authorization.iter().filter(|element| element.kind == IF_RELEVANT);
    let elements = containers.map(|container| Vec::<Typed>::decode(&container.value));
    let elements = elements.collect::<Result<Vec<_>, _>>()?;
    let mut pacs = elements.iter().flatten().filter(|element| element.kind == PAC);
    let Some(Typed { value: bytes, .. }) = pacs.next() else { return Ok(None) };
    let pac = Pac::read(bytes).filter(|_| pacs.next().is_none());
    let pac = pac.filter(|pac| pac.is_signed_with(key) && pac.is_about(client, authenticated));
    Ok(pac.ok_or(TicketFault::WrongPac)?.buffer(LOGON_INFORMATION).map(<[u8]>::to_vec))
}

struct Pac<'a> {
    bytes: &'a [u8],
    /// The first of each kind.
    buffers: BTreeMap<u32, Range<usize>>,
}

impl<'a> Pac<'a> {
    /// [MS-PAC] 2.3.
    fn read(bytes: &'a [u8]) -> Option<Self> {
        let (mut reader, mut buffers) = (Reader::new(bytes), BTreeMap::new());
        let (count, 0) = (reader.get::<u32>().ok()?, reader.get::<u32>().ok()?) else { return None };
        for _ in 0..count {
            let (kind, size, offset): (u32, u32, u64) =
                (reader.get().ok()?, reader.get().ok()?, reader.get().ok()?);
            let start = usize::try_from(offset).ok()?;
            let end = start.checked_add(size as usize).filter(|end| *end <= bytes.len())?;
            buffers.entry(kind).or_insert(start..end);
        }
        Some(Self { bytes, buffers })
    }

    fn buffer(&self, kind: u32) -> Option<&'a [u8]> {
        self.bytes.get(self.buffers.get(&kind)?.clone())
    }

    /// Where a signature is, between its type and the number of a read-only controller. [MS-PAC] 2.8.
    fn signature(&self, kind: u32) -> Option<(i64, Range<usize>)> {
        const HMAC_MD5: i32 = -138;
        let (algorithm, range) =
            (Reader::new(self.buffer(kind)?).get::<i32>().ok()?, self.buffers.get(&kind)?);
        let start = range.start + size_of::<i32>();
        let end = match algorithm {
            15 | 16 => start + 12,
            HMAC_MD5 => start + 16,
            _ => range.end,
        };
        (end <= range.end).then_some((algorithm.into(), start..end))
    }

    /// [MS-PAC] 2.8.4. The KDC's own signature is with a key that only the KDC has.
    fn is_signed_with(&self, key: &Key) -> bool {
        let (Some((algorithm, ours)), Some((_, theirs))) =
            (self.signature(SERVER_SIGNATURE), self.signature(KDC_SIGNATURE))
        else {
            return false;
        };
        let mut covered = self.bytes.to_vec();
        covered[ours.clone()].fill(0);
        covered[theirs].fill(0);
        algorithm == key.kind().checksum_kind() && key.verify(Usage::Pac, &covered, &self.bytes[ours])
    }

    /// That it was not moved here from another ticket, [MS-PAC] 2.7.
    fn is_about(&self, client: &Principal, authenticated: Timestamp) -> bool {
        let mut reader = Reader::new(self.buffer(CLIENT_INFORMATION).unwrap_or_default());
        let (Ok(time), Ok(length)) = (reader.get::<FileTime>(), reader.get::<u16>()) else { return false };
        let is_client = |name: WideString| {
            // The `@` of an enterprise name may be escaped.
            let name = WideString::from(name.to_string_lossy().replace("\\@", "@").as_str());
            [client.name(), client.to_string()].iter().any(|it| name.eq_ignore_case(&WideString::from(&**it)))
        };
        time.to_unix().0 == authenticated.as_second() && reader.wide(length).is_ok_and(is_client)
    }
}
