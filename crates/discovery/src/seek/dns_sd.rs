//! Finds the instances of `_smb._tcp` with one-shot queries, RFC 6762 5.1.

use std::net::SocketAddr;

use tokio::time::Instant;

use super::crowd::Crowd;
use super::{MOST_SERVERS, Protocol, ROUND, ROUNDS, Sighting, on_link_of, random_id, without_port};
use crate::context::Port;
use crate::dns::{Family, Kind, Message, Name, Question, Record};
use crate::link::Link;
use crate::mdns::{SMB, local};

/// So many names of full length fit one Ethernet frame.
const QUESTIONS_IN_A_QUERY: usize = 16;

struct Instance {
    name: Name,
    /// Who has named it, which is most often the server itself.
    sender: SocketAddr,
    host: Option<Name>,
    sighting: Sighting,
}

pub(super) async fn survey(links: &[Link]) -> Vec<Sighting> {
    let (crowd, service, id) = (Crowd::multicast(links, Port::Mdns), local(&[SMB, "_tcp"]), random_id());
    let mut instances = Vec::<Instance>::new();
    for _ in (0..ROUNDS).filter(|_| !crowd.is_empty()) {
        let missing = instances.iter().filter_map(Instance::next_question);
        let questions: Vec<_> =
            [Question::new(service.clone(), Kind::PTR)].into_iter().chain(missing).collect();
        for questions in questions.chunks(QUESTIONS_IN_A_QUERY) {
            crowd.ask_all(&Message { id, questions: questions.into(), ..Message::default() }.encode()).await;
        }
        let until = Instant::now() + ROUND;
        while let Some((bytes, sender)) = crowd.hear(until).await {
            let Some(reply) = Message::decode(&bytes, Family::Dns).ok().filter(Message::is_response) else {
                continue;
            };
            let pointers =
                reply.records().filter(|it| it.kind == Kind::PTR && it.name == service && it.ttl > 0);
            for name in pointers.filter_map(Record::target) {
                if instances.len() < MOST_SERVERS && !instances.iter().any(|known| known.name == name) {
                    let sighting = Sighting {
                        name: name.first_label(),
                        protocols: vec![Protocol::Mdns],
                        ..Sighting::default()
                    };
                    instances.push(Instance { name, sender, host: None, sighting });
                }
            }
            for instance in &mut instances {
                instance.learn(&reply, sender);
            }
        }
    }
    instances.into_iter().map(Instance::finish).collect()
}

impl Instance {
    fn next_question(&self) -> Option<Question> {
        match &self.host {
            None => Some(Question::new(self.name.clone(), Kind::SRV)),
            Some(host) => self.sighting.addresses.is_empty().then(|| Question::new(host.clone(), Kind::A)),
        }
    }

    fn learn(&mut self, reply: &Message, sender: SocketAddr) {
        if let Some(place) =
            reply.records().find(|record| record.kind == Kind::SRV && record.name == self.name)
        {
            (self.host, self.sighting.port) = (place.target(), place.port().filter(|port| *port != 0));
        }
        let records = reply.records().filter(|record| Some(&record.name) == self.host.as_ref());
        for address in records.filter_map(|record| on_link_of(sender, record.address()?)) {
            self.sighting.add_address(address);
        }
    }

    fn finish(mut self) -> Sighting {
        if self.sighting.addresses.is_empty() {
            self.sighting.add_address(without_port(self.sender));
        }
        self.sighting
    }
}
