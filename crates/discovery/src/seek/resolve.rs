//! From a name to its addresses, and from an address to its names.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::time::{Instant, timeout_at};

use super::crowd::Crowd;
use super::{on_link_of, random_id};
use crate::context::Port;
use crate::dns::{Family, Kind, Message, Question, Record};
use crate::link::Link;
use crate::netbios::{BROADCAST_WAIT, NAME_PORT, Opcode, Outcome, Packet, TRIES, UNICAST_WAIT, flag};
use crate::{NetbiosName, Scope, Suffix, mdns};

const MOST_ADDRESSES: usize = 25;

/// Asks every subnet, RFC 1002 5.1.1.3. The first answer counts.
pub async fn by_broadcast(name: NetbiosName, scope: &Scope) -> Vec<SocketAddr> {
    let crowd = Crowd::broadcast(&Link::all().unwrap_or_default());
    let query =
        Packet::request(random_id(), Opcode::QUERY, flag::BROADCAST | flag::RECURSION_DESIRED, name, scope);
    let judge =
        |bytes: &[u8], _| Some(addresses(&reply_to(&query, bytes)?, name)).filter(|found| !found.is_empty());
    ask_crowd(&crowd, &query.encode(), judge).await.unwrap_or_default()
}

/// Asks one server after the other until one answers, yes or no: \[MS-NBTE\] 3.1.4.2.
pub async fn by_wins(servers: &[Ipv4Addr], name: NetbiosName, scope: &Scope) -> Vec<SocketAddr> {
    for server in servers {
        let query = Packet::request(random_id(), Opcode::QUERY, flag::RECURSION_DESIRED, name, scope);
        if let Some(reply) = ask_one((*server, NAME_PORT).into(), &query, UNICAST_WAIT).await {
            return addresses(&reply, name);
        }
    }
    Vec::new()
}

/// Asks for `label.local` with a one-shot query, RFC 6762 5.1.
pub async fn by_mdns(label: &str) -> Vec<SocketAddr> {
    let (crowd, name) =
        (Crowd::multicast(&Link::all().unwrap_or_default(), Port::Mdns), mdns::local(&[label]));
    let questions = [Kind::A, Kind::AAAA].map(|kind| Question::new(name.clone(), kind)).into();
    let query = Message { id: random_id(), questions, ..Message::default() };
    let judge = |bytes: &[u8], from| {
        let reply =
            Message::decode(bytes, Family::Dns).ok().filter(|it| it.is_response() && it.id == query.id)?;
        let addresses = reply.records().filter(|record| record.name == name).filter_map(Record::address);
        let found: Vec<_> = addresses.filter_map(|it| on_link_of(from, it)).take(MOST_ADDRESSES).collect();
        (!found.is_empty()).then_some(found)
    };
    ask_crowd(&crowd, &query.encode(), judge).await.unwrap_or_default()
}

/// The names under which a machine serves files, by its node status. It may well not answer.
pub async fn server_names(machine: SocketAddr, scope: &Scope, wait: Duration) -> Vec<NetbiosName> {
    let reply = ask_one(machine, &Packet::status_request(random_id(), scope), wait).await;
    let names = reply.and_then(|reply| reply.node_names().ok()).unwrap_or_default().into_iter();
    names.filter(|it| !it.is_group && it.name.suffix == Suffix::FILE_SERVER).map(|it| it.name).collect()
}

/// The socket is connected, so that a closed port costs no time. NetBIOS has no IPv6.
async fn ask_one(target: SocketAddr, query: &Packet, wait: Duration) -> Option<Packet> {
    let local = if target.ip().is_loopback() { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED };
    let socket = UdpSocket::bind((local, 0)).await.ok()?;
    socket.connect(target).await.ok()?;
    let mut buffer = vec![0; Port::Names.longest()];
    for _ in 0..TRIES {
        socket.send(&query.encode()).await.ok()?;
        let until = Instant::now() + wait;
        while let Ok(received) = timeout_at(until, socket.recv(&mut buffer)).await {
            if let Some(reply) = reply_to(query, &buffer[..received.ok()?]) {
                return Some(reply);
            }
        }
    }
    None
}

async fn ask_crowd<T>(
    crowd: &Crowd,
    query: &[u8],
    judge: impl Fn(&[u8], SocketAddr) -> Option<T>,
) -> Option<T> {
    for _ in (0..TRIES).filter(|_| !crowd.is_empty()) {
        crowd.ask_all(query).await;
        let until = Instant::now() + BROADCAST_WAIT;
        while let Some((bytes, from)) = crowd.hear(until).await {
            if let Some(answer) = judge(&bytes, from) {
                return Some(answer);
            }
        }
    }
    None
}

fn reply_to(query: &Packet, bytes: &[u8]) -> Option<Packet> {
    let reply = Packet::decode(bytes).ok()?;
    (reply.has(flag::RESPONSE) && (reply.id, reply.opcode) == (query.id, query.opcode)).then_some(reply)
}

fn addresses(reply: &Packet, name: NetbiosName) -> Vec<SocketAddr> {
    let owners = reply.owners().filter(|_| reply.outcome == Outcome::SUCCESS && reply.name.matches(name));
    let machines = owners.map(|owner| owner.address).filter(|it| !it.is_unspecified() && !it.is_broadcast());
    machines.take(MOST_ADDRESSES).map(|address| SocketAddr::new(IpAddr::V4(address), 0)).collect()
}
