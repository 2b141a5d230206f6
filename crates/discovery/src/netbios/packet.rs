//! The packets of the name service, RFC 1002 4.2. Each is about one name.

use std::net::Ipv4Addr;

use semba_nt::codec::{DecodeError, Reader};

use crate::dns::{self, Family, Kind, Message, Question, Record};
use crate::{NetbiosName, Scope};

/// RFC 1002 4.2.1.1.
pub(crate) mod flag {
    pub(crate) use crate::dns::{AUTHORITATIVE, RESPONSE};
    /// In a query, it asks a WINS server for what it knows of others.
    pub(crate) const RECURSION_DESIRED: u16 = 0x0100;
    pub(crate) const RECURSION_AVAILABLE: u16 = 0x0080;
    pub(crate) const BROADCAST: u16 = 0x0010;
}

const OPCODE_SHIFT: u32 = 11;
const FOUR_BITS: u16 = 0xF;
const GROUP: u16 = 0x8000;
/// The owner uses WINS as well as broadcasts.
const HYBRID: u16 = 0x6000;
const ACTIVE: u16 = 0x0400;
const CONFLICT: u16 = 0x0800;
/// The hardware address and the counters that end a node status. We leave them zero.
const STATISTICS: usize = 46;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Opcode(u16);

impl Opcode {
    pub(crate) const QUERY: Self = Self(0);
    pub(crate) const REGISTER: Self = Self(5);
    pub(crate) const RELEASE: Self = Self(6);
    pub(crate) const WAIT: Self = Self(7);
    pub(crate) const REFRESH: Self = Self(8);
    /// RFC 1002 has 8 in its table and 9 in its picture, and both are in use.
    pub(crate) const OTHER_REFRESH: Self = Self(9);
    /// [MS-NBTE] 2.2.2.
    pub(crate) const REGISTER_MULTIHOMED: Self = Self(15);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Outcome(u16);

impl Outcome {
    pub(crate) const SUCCESS: Self = Self(0);
    pub(crate) const SERVER_FAILURE: Self = Self(2);
    pub(crate) const NO_SUCH_NAME: Self = Self(3);
    pub(crate) const REFUSED: Self = Self(5);
    pub(crate) const TAKEN: Self = Self(6);
}

/// An address that has a name, RFC 1002 4.2.1.3.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Owner {
    flags: u16,
    pub(crate) address: Ipv4Addr,
}

impl Owner {
    pub(crate) fn new(address: Ipv4Addr, is_group: bool, uses_wins: bool) -> Self {
        Self { flags: if is_group { GROUP } else { 0 } | if uses_wins { HYBRID } else { 0 }, address }
    }

    pub(crate) fn is_group(self) -> bool {
        self.flags & GROUP != 0
    }
}

/// One of a machine's names, RFC 1002 4.2.18.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NodeName {
    pub(crate) name: NetbiosName,
    pub(crate) is_group: bool,
    pub(crate) in_conflict: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Packet {
    pub(crate) id: u16,
    pub(crate) opcode: Opcode,
    pub(crate) flags: u16,
    pub(crate) outcome: Outcome,
    pub(crate) name: NetbiosName,
    pub(crate) scope: Scope,
    pub(crate) kind: Kind,
    /// In seconds.
    pub(crate) ttl: u32,
    /// That of its one record. A query has none.
    data: Vec<u8>,
}

impl Packet {
    pub(crate) fn request(id: u16, opcode: Opcode, flags: u16, name: NetbiosName, scope: &Scope) -> Self {
        let (outcome, scope) = (Outcome::SUCCESS, scope.clone());
        Self { id, opcode, flags, outcome, name, scope, kind: Kind::NB, ttl: 0, data: Vec::new() }
    }

    pub(crate) fn status_request(id: u16, scope: &Scope) -> Self {
        Self { kind: Kind::NBSTAT, ..Self::request(id, Opcode::QUERY, 0, NetbiosName::WILDCARD, scope) }
    }

    pub(crate) fn with_owners(self, ttl: u32, owners: impl IntoIterator<Item = Owner>) -> Self {
        let entry = |owner: Owner| owner.flags.to_be_bytes().into_iter().chain(owner.address.octets());
        Self { ttl, data: owners.into_iter().flat_map(entry).collect(), ..self }
    }

    /// It repeats the request's record. Every way to register is answered as a registration.
    pub(crate) fn reply(&self, outcome: Outcome) -> Self {
        let recursion = flag::RECURSION_DESIRED | flag::RECURSION_AVAILABLE;
        let (opcode, flags, kind) = match self.opcode {
            Opcode::QUERY if self.kind == Kind::NBSTAT => (Opcode::QUERY, 0, Kind::NBSTAT),
            Opcode::QUERY if outcome == Outcome::SUCCESS => {
                (Opcode::QUERY, flag::RECURSION_DESIRED, Kind::NB)
            }
            Opcode::QUERY => (Opcode::QUERY, flag::RECURSION_DESIRED, Kind::NULL),
            Opcode::RELEASE => (Opcode::RELEASE, 0, Kind::NB),
            _ => (Opcode::REGISTER, recursion, Kind::NB),
        };
        Self { opcode, flags: flags | flag::RESPONSE | flag::AUTHORITATIVE, outcome, kind, ..self.clone() }
    }

    /// Tells the sender of a request how long to wait for the answer, RFC 1002 4.2.16.
    pub(crate) fn reply_wait(&self, seconds: u32) -> Self {
        let (flags, data) = (flag::RESPONSE | flag::AUTHORITATIVE, self.flag_word().to_be_bytes().into());
        Self { opcode: Opcode::WAIT, flags, ttl: seconds, data, ..self.clone() }
    }

    pub(crate) fn reply_status(&self, names: &[NodeName], uses_wins: bool) -> Self {
        let entry = |node: &NodeName| {
            let Owner { flags, .. } = Owner::new(Ipv4Addr::UNSPECIFIED, node.is_group, uses_wins);
            node.name
                .plain()
                .chain((flags | ACTIVE | if node.in_conflict { CONFLICT } else { 0 }).to_be_bytes())
        };
        let count = u8::try_from(names.len()).unwrap_or(u8::MAX);
        let data = [count].into_iter().chain(names.iter().flat_map(entry)).chain([0; STATISTICS]).collect();
        Self { data, ..self.reply(Outcome::SUCCESS) }
    }

    pub(crate) fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }

    pub(crate) fn owners(&self) -> impl Iterator<Item = Owner> {
        let entries = self.data.as_chunks::<6>().0.iter().filter(|_| self.kind == Kind::NB);
        entries.map(|&[high, low, address @ ..]| Owner {
            flags: u16::from_be_bytes([high, low]),
            address: address.into(),
        })
    }

    /// The names in the answer to a [`status_request`](Self::status_request).
    pub(crate) fn node_names(&self) -> Result<Vec<NodeName>, DecodeError> {
        if self.kind != Kind::NBSTAT {
            return Err(DecodeError::Invalid("type of a record"));
        }
        let mut reader = Reader::new(&self.data);
        (0..reader.get::<u8>()?)
            .map(|_| {
                let (name, flags) = (NetbiosName::read_plain(&mut reader)?, dns::read_u16(&mut reader)?);
                Ok(NodeName { name, is_group: flags & GROUP != 0, in_conflict: flags & CONFLICT != 0 })
            })
            .collect()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let message = Message::decode(bytes, Family::Netbios)?;
        let record = message.records().next();
        let ((name, scope), kind) = match (message.is_response(), &message.questions[..], record) {
            (false, [question], _) => (NetbiosName::from_dns(&question.name)?, question.kind),
            (false, ..) => return Err(DecodeError::Invalid("count of questions")),
            (true, _, Some(record)) if record.name != dns::Name::default() => {
                (NetbiosName::from_dns(&record.name)?, record.kind)
            }
            // A refusal may come without a record, and a request to wait without a name.
            (true, _, record) => {
                ((NetbiosName::WILDCARD, Scope::default()), record.map_or(Kind::NULL, |record| record.kind))
            }
        };
        Ok(Self {
            id: message.id,
            opcode: Opcode(message.flags >> OPCODE_SHIFT & FOUR_BITS),
            flags: message.flags & !(FOUR_BITS << OPCODE_SHIFT | FOUR_BITS),
            outcome: Outcome(message.flags & FOUR_BITS),
            name,
            scope,
            kind,
            ttl: record.map_or(0, |record| record.ttl),
            data: record.map(|record| record.data.clone()).unwrap_or_default(),
        })
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let (name, kind) = (self.name.to_dns(&self.scope), self.kind);
        let record =
            Record { name: name.clone(), kind, is_unique: false, ttl: self.ttl, data: self.data.clone() };
        let mut message = Message { id: self.id, flags: self.flag_word(), ..Message::default() };
        if message.is_response() {
            message.answers.push(record);
        } else {
            message.questions.push(Question::new(name, kind));
            message.additionals.extend((!self.data.is_empty()).then_some(record));
        }
        message.encode()
    }

    fn flag_word(&self) -> u16 {
        self.opcode.0 << OPCODE_SHIFT | self.flags | self.outcome.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Suffix;

    #[test]
    fn a_registration_points_back_at_its_question() {
        let name = NetbiosName::from_bytes(b"FRED", Suffix::FILE_SERVER).unwrap();
        let flags = flag::RECURSION_DESIRED | flag::BROADCAST;
        let packet = Packet::request(0x0102, Opcode::REGISTER, flags, name, &Scope::default())
            .with_owners(9, [Owner::new(Ipv4Addr::new(10, 0, 0, 1), true, false)]);
        let wire = b"\x01\x02\x29\x10\0\x01\0\0\0\0\0\x01\x20EGFCEFEECACACACACACACACACACACACA\0\0\x20\0\x01\
                     \xC0\x0C\0\x20\0\x01\0\0\0\x09\0\x06\x80\0\x0A\0\0\x01";
        assert_eq!(packet.encode(), wire);
        assert_eq!(Packet::decode(wire), Ok(packet));
        assert!((0..wire.len()).all(|length| Packet::decode(&wire[..length]).is_err()));
    }

    #[test]
    fn a_node_status_gives_its_names() {
        let request = Packet::status_request(0x0102, &Scope::default());
        let wire = b"\x01\x02\0\0\0\x01\0\0\0\0\0\0\x20CKAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA\0\0\x21\0\x01";
        assert_eq!(request.encode(), wire);
        let names = [NodeName { name: NetbiosName::ALL_MASTERS, is_group: true, in_conflict: false }];
        let reply = Packet::decode(&request.reply_status(&names, false).encode()).unwrap();
        assert_eq!(reply.node_names().unwrap(), names);
    }
}
