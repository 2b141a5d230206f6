//! NetBIOS on one subnet: a node, and the browser that speaks through it.

use crate::browser::Browser;
use crate::context::Context;
use crate::link::Subnet;
use crate::netbios::Node;
use crate::{Netbios, NetbiosName, Scope, Suffix};

/// A station begins anew if any of this changes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Identity {
    pub(super) subnet: Subnet,
    name: NetbiosName,
    workgroup: NetbiosName,
    scope: Scope,
    wins: Vec<std::net::Ipv4Addr>,
}

impl Identity {
    pub(super) fn new(subnet: Subnet, [name, workgroup]: [NetbiosName; 2], netbios: &Netbios) -> Self {
        Self { subnet, name, workgroup, scope: netbios.scope.clone(), wins: netbios.wins.clone() }
    }
}

#[derive(Debug)]
pub(super) struct Station {
    pub(super) identity: Identity,
    pub(super) node: Node,
    pub(super) browser: Browser,
}

impl Station {
    pub(super) fn new(cx: &mut Context, identity: Identity) -> Self {
        let Identity { subnet, name, workgroup, .. } = identity;
        let mut node = Node::new(subnet, identity.scope.clone(), identity.wins.clone());
        node.claim(cx, name, false);
        node.claim(cx, name.with(Suffix::FILE_SERVER), false);
        node.claim(cx, workgroup, true);
        Self { identity, node, browser: Browser::new(cx.now, name, workgroup) }
    }

    pub(super) fn stop(mut self, cx: &mut Context) {
        self.browser.stop(cx, &mut self.node);
        self.node.release(cx, |_| true);
    }
}
