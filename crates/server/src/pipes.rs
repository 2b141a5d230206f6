//! What remote administration calls may learn of the server.

use std::sync::Arc;
use std::time::SystemTime;

use semba_rpc::rap::{self, Host, ShareKind};

use crate::access::{Gate, Peer, Principal, PrincipalKind, Resource, Share};

/// Of the caller it has only the names.
pub(crate) fn host(gate: &Gate, peer: &Peer, principal: &Principal) -> Host {
    let describe = |share: Arc<Share>| rap::Share {
        name: share.name().into(),
        comment: share.comment().into(),
        kind: match share.resource {
            Resource::Disk(_) => ShareKind::DISK,
            Resource::Printer(_) => ShareKind::PRINTER,
            Resource::Pipes => ShareKind::PIPES,
        },
    };
    let names = gate.names();
    Host {
        name: names.server.as_str().into(),
        workgroup: names.workgroup.as_str().into(),
        comment: "semba".into(),
        shares: gate.shares(peer, principal).into_iter().map(describe).collect(),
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
