//! What remote administration calls may learn of the server.

use std::sync::Arc;
use std::time::SystemTime;

use semba_discovery::Listing;
use semba_nt::CodePage;
use semba_rpc::rap::{self, Host, ShareKind};

use crate::access::{Peer, Principal, PrincipalKind, Resource, Share};
use crate::core::Shared;

/// Of the caller it has only the names.
pub(crate) fn host(shared: &Shared, peer: &Peer, principal: &Principal, code_page: CodePage) -> Host {
    let describe = |share: Arc<Share>| rap::Share {
        name: share.name().into(),
        comment: share.comment().into(),
        kind: match share.resource {
            Resource::Disk(_) => ShareKind::DISK,
            Resource::Printer(_) => ShareKind::PRINTER,
            Resource::Pipes => ShareKind::PIPES,
        },
    };
    // What other machines have announced is taken to be in the caller's code page, and so reaches it unchanged.
    let convert = |listing: &Listing| rap::Listing {
        name: listing.name.text(code_page).as_str().into(),
        version: listing.version.map(u32::from),
        roles: listing.roles,
        comment: code_page.decode(&listing.comment),
    };
    let (names, list) = (shared.gate.names(), shared.responder.browse_list(peer.address));
    Host {
        name: names.server.as_str().into(),
        workgroup: names.workgroup.as_str().into(),
        comment: names.comment.as_str().into(),
        shares: shared.gate.shares(peer, principal).into_iter().map(describe).collect(),
        servers: list.servers.iter().map(convert).collect(),
        workgroups: list.workgroups.iter().map(convert).collect(),
        code_page,
        caller: rap::Caller {
            user: principal.name().into(),
            is_guest: principal.kind() != PrincipalKind::User,
            computer: peer.address.to_string().as_str().into(),
            ..rap::Caller::default()
        },
        now: SystemTime::now().into(),
        ..Host::default()
    }
}
