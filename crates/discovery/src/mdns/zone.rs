//! The records that the server publishes on one link.

use std::net::IpAddr;

use super::{SMB, local};
use crate::Service;
use crate::dns::{Kind, Name, Question, Record};

/// In seconds, for the records with a host's name in them and for the others: RFC 6762 10.
const HOST_TTL: u32 = 120;
const OTHER_TTL: u32 = 4500;
/// It leaves room in a label for the number that settles a conflict.
const LONGEST_STEM: usize = 48;
const MOST_ADDRESSES: usize = 8;

/// What there is to say.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Offer {
    pub(crate) name: String,
    pub(crate) port: u16,
    pub(crate) addresses: Vec<IpAddr>,
    pub(crate) services: Vec<Service>,
}

/// How often each of the two names has turned out to be taken.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Losses {
    pub(super) host: u16,
    pub(super) instance: u16,
}

#[derive(Debug)]
pub(super) struct Zone {
    pub(super) host: Name,
    /// The host's name and those of its services, which nobody else may have.
    pub(super) names: Vec<Name>,
    pub(super) records: Vec<Record>,
}

impl Zone {
    pub(super) fn new(offer: &Offer, losses: Losses) -> Self {
        let stem = &offer.name[..offer.name.floor_char_boundary(LONGEST_STEM)];
        let label = stem.replace(|letter: char| !letter.is_alphanumeric() && letter != '_', "-");
        let numbers = [losses.host, losses.instance].map(|losses| u32::from(losses) + 1);
        let host = local(&[&if losses.host == 0 { label } else { format!("{label}-{}", numbers[0]) }]);
        let instance =
            if losses.instance == 0 { stem.to_owned() } else { format!("{stem} ({})", numbers[1]) };

        let mut zone = Self { names: vec![host.clone()], host, records: Vec::new() };
        zone.add_service(&instance, SMB, offer.port, &[]);
        for service in &offer.services {
            zone.add_service(&instance, service.kind, 0, &service.text);
        }
        for address in offer.addresses.iter().take(MOST_ADDRESSES) {
            let (kind, data) = match address {
                IpAddr::V4(address) => (Kind::A, address.octets().into()),
                IpAddr::V6(address) => (Kind::AAAA, address.octets().into()),
            };
            zone.add(zone.host.clone(), kind, HOST_TTL, data);
        }
        for name in zone.names.clone() {
            zone.add_list_of_types(name);
        }
        zone
    }

    /// RFC 6763 4.1, 5, 6 and 9.
    fn add_service(&mut self, instance: &str, kind: &str, port: u16, text: &[String]) {
        let (service, instance) = (local(&[kind, "_tcp"]), local(&[instance, kind, "_tcp"]));
        self.add(local(&["_services", "_dns-sd", "_udp"]), Kind::PTR, OTHER_TTL, service.to_bytes());
        self.add(service, Kind::PTR, OTHER_TTL, instance.to_bytes());
        let place = [&[0; 4][..], &port.to_be_bytes(), &self.host.to_bytes()].concat();
        self.add(instance.clone(), Kind::SRV, HOST_TTL, place);
        let item = |item: &String| Some([&[u8::try_from(item.len()).ok()?], item.as_bytes()].concat());
        let items: Vec<_> = text.iter().filter_map(item).flatten().collect();
        self.add(instance.clone(), Kind::TXT, OTHER_TTL, if items.is_empty() { vec![0] } else { items });
        self.names.push(instance);
    }

    /// Says which types a name has, so that nobody waits for the others: RFC 6762 6.1.
    fn add_list_of_types(&mut self, name: Name) {
        let mut bits = Vec::new();
        for Kind(number) in self.records.iter().filter(|record| record.name == name).map(|record| record.kind)
        {
            let index = usize::from(number / 8);
            bits.resize(bits.len().max(index + 1), 0);
            bits[index] |= 0x80 >> (number % 8);
        }
        let data = [&name.to_bytes()[..], &crate::dns::count(&bits).to_be_bytes(), &bits].concat();
        self.add(name, Kind::NSEC, HOST_TTL, data);
    }

    fn add(&mut self, name: Name, kind: Kind, ttl: u32, data: Vec<u8>) {
        self.records.push(Record { name, kind, is_unique: kind != Kind::PTR, ttl, data });
    }

    /// All but those that only say what is missing.
    pub(super) fn published(&self) -> impl Iterator<Item = &Record> {
        self.records.iter().filter(|record| record.kind != Kind::NSEC)
    }

    /// The indexes of the records that answer a question.
    pub(super) fn answers(&self, question: &Question) -> Vec<usize> {
        let find = |fits: &dyn Fn(Kind) -> bool| -> Vec<_> {
            let indexes = 0..self.records.len();
            indexes
                .filter(|&it| self.records[it].name == question.name && fits(self.records[it].kind))
                .collect()
        };
        let found = find(&|kind| kind == question.kind || (question.kind == Kind::ANY && kind != Kind::NSEC));
        if found.is_empty() { find(&|kind| kind == Kind::NSEC) } else { found }
    }

    /// What the asker would ask for next, RFC 6763 12.
    pub(super) fn additionals(&self, answers: &[Record]) -> Vec<Record> {
        let instances: Vec<_> =
            answers.iter().filter_map(Record::target).filter(|target| self.names.contains(target)).collect();
        let needs_host = !instances.is_empty() || answers.iter().any(|answer| answer.name == self.host);
        let is_wanted = |record: &&Record| {
            let is_related =
                if record.name == self.host { needs_host } else { instances.contains(&record.name) };
            is_related && !answers.iter().any(|answer| answer.is_same(record))
        };
        self.published().filter(is_wanted).cloned().collect()
    }
}
