//! Finds servers by the NetBIOS name service alone, which needs no SMB1 and no master browser.
//!
//! Some machines answer a query for `*`, and the masters answer for their group. The node status of each
//! names its workgroup, and all members of a workgroup answer for that.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use semba_nt::CodePage;
use tokio::time::Instant;

use super::crowd::Crowd;
use super::{MOST_SERVERS, Protocol, ROUND, ROUNDS, Sighting, random_id, without_port};
use crate::dns::Kind;
use crate::link::Link;
use crate::netbios::{NAME_PORT, NodeName, Opcode, Outcome, Packet, flag};
use crate::{NetbiosName, Scope, Suffix};

const MOST_GROUPS: usize = 32;
const USUAL_WORKGROUPS: [&str; 2] = ["WORKGROUP", "MSHOME"];

pub(super) async fn survey(
    links: &[Link],
    scope: &Scope,
    workgroup: Option<&str>,
    code_page: CodePage,
) -> Vec<Sighting> {
    let (crowd, id) = (Crowd::broadcast(links), random_id());
    let status = Packet::status_request(id, scope).encode();
    let query = |name| {
        Packet::request(id, Opcode::QUERY, flag::BROADCAST | flag::RECURSION_DESIRED, name, scope).encode()
    };
    let workgroups = workgroup.into_iter().chain(USUAL_WORKGROUPS);
    let mut groups = vec![NetbiosName::WILDCARD, NetbiosName::ALL_MASTERS];
    groups.extend(workgroups.filter_map(|name| NetbiosName::new(name, Suffix::WORKSTATION, code_page)));
    groups.dedup();
    let mut nodes = BTreeMap::<SocketAddr, Option<Vec<NodeName>>>::new();

    for _ in (0..ROUNDS).filter(|_| !crowd.is_empty()) {
        for group in &groups {
            crowd.ask_all(&query(*group)).await;
        }
        for (node, _) in nodes.iter().filter(|(_, names)| names.is_none()) {
            crowd.ask_one(*node, &status).await;
        }
        let until = Instant::now() + ROUND;
        while let Some((bytes, from)) = crowd.hear(until).await {
            let is_yes = |reply: &Packet| {
                reply.id == id && reply.has(flag::RESPONSE) && reply.outcome == Outcome::SUCCESS
            };
            let Some(reply) = Packet::decode(&bytes).ok().filter(is_yes) else { continue };
            let node = SocketAddr::new(from.ip(), NAME_PORT);
            if reply.kind == Kind::NB && !nodes.contains_key(&node) && nodes.len() < MOST_SERVERS {
                nodes.insert(node, None);
                crowd.ask_one(node, &status).await;
            } else if let (Ok(names), Some(known)) = (reply.node_names(), nodes.get_mut(&node)) {
                *known = Some(names.clone());
                if let Some(new) =
                    workgroup_in(&names).filter(|it| !groups.contains(it) && groups.len() < MOST_GROUPS)
                {
                    groups.push(new);
                    crowd.ask_all(&query(new)).await;
                }
            }
        }
    }
    nodes.into_iter().filter_map(|(node, names)| describe(node, &names?, code_page)).collect()
}

fn workgroup_in(names: &[NodeName]) -> Option<NetbiosName> {
    names.iter().find(|it| it.is_group && it.name.suffix == Suffix::WORKSTATION).map(|it| it.name)
}

/// `None` for a machine that serves no files.
fn describe(node: SocketAddr, names: &[NodeName], code_page: CodePage) -> Option<Sighting> {
    let unique =
        |suffix| names.iter().filter(move |it| !it.is_group && !it.in_conflict && it.name.suffix == suffix);
    let mut servers = unique(Suffix::FILE_SERVER).map(|it| it.name.text(code_page));
    Some(Sighting {
        name: servers.next()?,
        other_names: servers.collect(),
        workgroup: workgroup_in(names).map(|name| name.text(code_page)),
        addresses: vec![without_port(node)],
        is_master_browser: unique(Suffix::MASTER_BROWSER).next().is_some(),
        protocols: vec![Protocol::Netbios],
        ..Sighting::default()
    })
}
