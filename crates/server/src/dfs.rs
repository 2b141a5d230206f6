//! Stand-alone DFS roots, [MS-DFSC] 3.2: the paths that clients send into one, and referrals.
//!
//! The server's name in a path is never checked, since a client may know the server by any.

use semba_nt::info::Info;
use semba_nt::{NtStatus, WideString};
use semba_wire::dfs::{Referral, ReferralFlags, ReferralRequest, Version};

use crate::access::{Gate, Peer, Principal, Share};

/// How long clients may go on using a target that has been taken off its link.
const LIFETIME_SECONDS: u32 = 300;

fn is_separator(unit: u16) -> bool {
    unit == u16::from(b'\\') || unit == u16::from(b'/')
}

/// The first name of a path, and what follows it.
fn split_first(path: &[u16]) -> (&[u16], &[u16]) {
    let path = &path[path.iter().take_while(|&&unit| is_separator(unit)).count()..];
    path.split_at(path.iter().take_while(|&&unit| !is_separator(unit)).count())
}

fn is(name: &str, sent: &[u16]) -> bool {
    WideString::from(name).eq_ignore_case(sent)
}

/// For a request that is marked as one for DFS: what follows `server\share\`. 3.2.4.1.
///
/// Clients also mark paths that have no such start, and those stay as they are.
pub(crate) fn within<'p>(share: &Share, path: &'p [u16]) -> &'p [u16] {
    let (name, rest) = split_first(split_first(path).1);
    if share.is_dfs_root() && is(share.name(), name) { rest.get(1..).unwrap_or_default() } else { path }
}

/// The referral for a path, in at most `limit` bytes. 3.2.5.1 and 3.2.5.5.
///
/// A root that the principal cannot use is as good as none.
pub(crate) fn refer(
    gate: &Gate,
    peer: &Peer,
    principal: &Principal,
    request: &ReferralRequest,
    limit: usize,
) -> Result<Vec<u8>, NtStatus> {
    let version = Version::try_from(request.max_version.min(Version::V4 as u16))?;
    let (root, in_root) = split_first(split_first(&request.path).1);
    let (name, in_link) = split_first(in_root);
    let shares = gate.usable_shares(peer, principal);
    let share = shares.iter().find(|share| share.is_dfs_root() && is(share.name(), root));
    let links = &share.and_then(|share| share.settings()).ok_or(NtStatus::NOT_FOUND)?.links;

    let link = links.iter().find(|link| is(&link.name, name));
    let rest = if link.is_some() { in_link } else { in_root };
    let path = WideString::from(&request.path[..request.path.len() - rest.len()]);
    let mut flags = ReferralFlags::STORAGE_SERVERS;
    flags.set(ReferralFlags::REFERRAL_SERVERS, link.is_none());
    let mut referral = Referral {
        version,
        consumed: path.byte_len().try_into().map_err(|_| NtStatus::INVALID_PARAMETER)?,
        flags,
        lifetime_seconds: LIFETIME_SECONDS,
        targets: link
            .map_or_else(|| vec![path.clone()], |link| link.referrals().map(|it| (*it).into()).collect()),
        path,
    };
    while !referral.targets.is_empty() {
        match referral.to_bytes() {
            Ok(bytes) if bytes.len() <= limit => return Ok(bytes),
            _ => referral.targets.pop(),
        };
    }
    Err(NtStatus::BUFFER_OVERFLOW)
}
