//! The message format of RFC 1035 4.1, which multicast DNS and the NetBIOS name service share. Numbers are
//! big-endian.

use std::fmt;
use std::net::IpAddr;

use semba_nt::Printable;
use semba_nt::codec::{DecodeError, Reader};

const LONGEST_LABEL: u8 = 63;
/// Without the zero at its end.
const LONGEST_NAME: usize = 254;
const POINTER: u8 = 0xC0;
const MOST_POINTERS: usize = 32;
const MOST_ENTRIES: usize = 512;
const INTERNET: u16 = 1;
const ANY_CLASS: u16 = 255;
/// The top bit of a class, RFC 6762 18.12 and 18.13.
const MARK: u16 = 0x8000;
/// The priority, the weight and the port of a SRV record.
const SERVICE_FIELDS: usize = 6;

pub(crate) const RESPONSE: u16 = 0x8000;
pub(crate) const AUTHORITATIVE: u16 = 0x0400;

pub(crate) fn read_u16(reader: &mut Reader<'_>) -> Result<u16, DecodeError> {
    reader.get().map(u16::from_be_bytes)
}

/// Labels, each after its length. Names that differ only by the case of ASCII letters are equal.
#[derive(Clone, Debug, Default)]
pub(crate) struct Name(Vec<u8>);

impl Name {
    /// `None` if a label is empty or too long, or the whole is.
    pub(crate) fn new(labels: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Option<Self> {
        let mut name = Self::default();
        labels.into_iter().try_for_each(|label| name.push(label.as_ref()))?;
        Some(name)
    }

    fn push(&mut self, label: &[u8]) -> Option<()> {
        self.0.push(u8::try_from(label.len()).ok().filter(|length| (1..=LONGEST_LABEL).contains(length))?);
        self.0.extend(label);
        (self.0.len() <= LONGEST_NAME).then_some(())
    }

    pub(crate) fn labels(&self) -> impl Iterator<Item = &[u8]> {
        self.tails().filter_map(|tail| tail.get(1..=usize::from(*tail.first()?)))
    }

    /// The whole name, then all after its first label, and so on.
    fn tails(&self) -> impl Iterator<Item = &[u8]> {
        std::iter::successors(Some(&self.0[..]), |tail| tail.get(1 + usize::from(*tail.first()?)..))
            .filter(|tail| !tail.is_empty())
    }

    pub(crate) fn first_label(&self) -> String {
        String::from_utf8_lossy(self.labels().next().unwrap_or_default()).into_owned()
    }

    /// The length of the name and the count of its pointers both have a limit, so a loop ends in an error.
    pub(crate) fn read(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let (mut name, mut cursor, mut pointers) = (Self::default(), reader.clone(), 0);
        loop {
            let first = cursor.get::<u8>()?;
            let target = match first {
                0 => None,
                POINTER.. => Some(u16::from_be_bytes([first - POINTER, cursor.get()?])),
                length => {
                    name.push(cursor.bytes(length)?).ok_or(DecodeError::Invalid("length of a name"))?;
                    continue;
                }
            };
            if pointers == 0 {
                *reader = cursor.clone();
            }
            let Some(target) = target else { return Ok(name) };
            pointers += 1;
            if pointers > MOST_POINTERS {
                return Err(DecodeError::Invalid("chain of pointers in a name"));
            }
            cursor = cursor.at(target)?;
        }
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        [&self.0[..], &[0]].concat()
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.0.eq_ignore_ascii_case(&other.0)
    }
}

impl Eq for Name {}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Printable(self.labels().map(String::from_utf8_lossy).collect::<Vec<_>>().join(".")).fmt(f)
    }
}

/// The type of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Kind(pub(crate) u16);

impl Kind {
    pub(crate) const A: Self = Self(1);
    pub(crate) const NULL: Self = Self(10);
    pub(crate) const PTR: Self = Self(12);
    pub(crate) const TXT: Self = Self(16);
    pub(crate) const AAAA: Self = Self(28);
    pub(crate) const NB: Self = Self(32);
    /// The same number as [`SRV`](Self::SRV), which came later.
    pub(crate) const NBSTAT: Self = Self(33);
    pub(crate) const SRV: Self = Self(33);
    pub(crate) const NSEC: Self = Self(47);
    pub(crate) const ANY: Self = Self(255);
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Question {
    pub(crate) name: Name,
    pub(crate) kind: Kind,
    pub(crate) wants_unicast: bool,
}

impl Question {
    pub(crate) fn new(name: Name, kind: Kind) -> Self {
        Self { name, kind, wants_unicast: false }
    }

    /// `None` for another class than the Internet's.
    fn read(reader: &mut Reader<'_>) -> Result<Option<Self>, DecodeError> {
        let (name, kind, class) = (Name::read(reader)?, Kind(read_u16(reader)?), read_u16(reader)?);
        let is_ours = matches!(class & !MARK, INTERNET | ANY_CLASS);
        Ok(is_ours.then_some(Self { name, kind, wants_unicast: class & MARK != 0 }))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Record {
    pub(crate) name: Name,
    pub(crate) kind: Kind,
    /// In multicast DNS: nobody else has records of this name and type.
    pub(crate) is_unique: bool,
    /// In seconds.
    pub(crate) ttl: u32,
    /// No name in it is compressed.
    pub(crate) data: Vec<u8>,
}

impl Record {
    fn read(reader: &mut Reader<'_>, family: Family) -> Result<Option<Self>, DecodeError> {
        let head = Question::read(reader)?;
        let (ttl, length) = (u32::from_be_bytes(reader.get()?), read_u16(reader)?);
        let (mut inside, raw) = (reader.clone(), reader.bytes(length)?);
        let Some(Question { name, kind, wants_unicast: is_unique }) = head else { return Ok(None) };
        let data = match (family, kind) {
            (Family::Dns, Kind::PTR) => Name::read(&mut inside)?.to_bytes(),
            (Family::Dns, Kind::SRV) => {
                [inside.bytes(SERVICE_FIELDS)?, &Name::read(&mut inside)?.to_bytes()].concat()
            }
            _ => raw.to_vec(),
        };
        Ok(Some(Self { name, kind, is_unique, ttl, data }))
    }

    /// Whether the two say the same, for however long.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        (&self.name, self.kind, &self.data) == (&other.name, other.kind, &other.data)
    }

    /// The name that a PTR or a SRV record leads to.
    pub(crate) fn target(&self) -> Option<Name> {
        let data = match self.kind {
            Kind::PTR => &self.data,
            Kind::SRV => self.data.get(SERVICE_FIELDS..)?,
            _ => return None,
        };
        Name::read(&mut Reader::new(data)).ok()
    }

    pub(crate) fn port(&self) -> Option<u16> {
        match (self.kind, &self.data[..]) {
            (Kind::SRV, &[_, _, _, _, high, low, ..]) => Some(u16::from_be_bytes([high, low])),
            _ => None,
        }
    }

    pub(crate) fn address(&self) -> Option<IpAddr> {
        match self.kind {
            Kind::A => <[u8; 4]>::try_from(&self.data[..]).ok().map(IpAddr::from),
            Kind::AAAA => <[u8; 16]>::try_from(&self.data[..]).ok().map(IpAddr::from),
            _ => None,
        }
    }
}

/// Whose record types a message has.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Family {
    Dns,
    Netbios,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Message {
    pub(crate) id: u16,
    pub(crate) flags: u16,
    pub(crate) questions: Vec<Question>,
    pub(crate) answers: Vec<Record>,
    pub(crate) authorities: Vec<Record>,
    pub(crate) additionals: Vec<Record>,
}

impl Message {
    pub(crate) fn decode(bytes: &[u8], family: Family) -> Result<Self, DecodeError> {
        let reader = &mut Reader::new(bytes);
        let (id, flags) = (read_u16(reader)?, read_u16(reader)?);
        let counts = [read_u16(reader)?, read_u16(reader)?, read_u16(reader)?, read_u16(reader)?];
        if counts.into_iter().map(usize::from).sum::<usize>() > MOST_ENTRIES {
            return Err(DecodeError::Invalid("count of records"));
        }
        let questions = (0..counts[0]).filter_map(|_| Question::read(reader).transpose());
        let questions = questions.collect::<Result<_, _>>()?;
        let mut records = |count| -> Result<Vec<_>, _> {
            (0..count).filter_map(|_| Record::read(reader, family).transpose()).collect()
        };
        let (answers, authorities) = (records(counts[1])?, records(counts[2])?);
        Ok(Self { id, flags, questions, answers, authorities, additionals: records(counts[3])? })
    }

    pub(crate) fn is_response(&self) -> bool {
        self.flags & RESPONSE != 0
    }

    pub(crate) fn records(&self) -> impl Iterator<Item = &Record> {
        self.answers.iter().chain(&self.authorities).chain(&self.additionals)
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut encoder = Encoder::default();
        encoder.words([self.id, self.flags, count(&self.questions)]);
        encoder.words([&self.answers, &self.authorities, &self.additionals].map(|records| count(records)));
        let class = |is_marked| if is_marked { INTERNET | MARK } else { INTERNET };
        for question in &self.questions {
            encoder.name(&question.name);
            encoder.words([question.kind.0, class(question.wants_unicast)]);
        }
        for record in self.records() {
            encoder.name(&record.name);
            encoder.words([record.kind.0, class(record.is_unique)]);
            encoder.bytes.extend(record.ttl.to_be_bytes());
            encoder.words([count(&record.data)]);
            encoder.bytes.extend(&record.data);
        }
        encoder.bytes
    }
}

/// What is too long for this is too long for a datagram as well, and is never sent.
pub(crate) fn count<T>(items: &[T]) -> u16 {
    items.len().try_into().unwrap_or(u16::MAX)
}

#[derive(Default)]
struct Encoder<'a> {
    bytes: Vec<u8>,
    /// The ends of names that are already written, and their offsets.
    tails: Vec<(&'a [u8], u16)>,
}

impl<'a> Encoder<'a> {
    fn words<const N: usize>(&mut self, words: [u16; N]) {
        self.bytes.extend(words.into_iter().flat_map(u16::to_be_bytes));
    }

    fn name(&mut self, name: &'a Name) {
        const POINTER_BITS: u16 = (POINTER as u16) << 8;
        for (tail, label) in name.tails().zip(name.labels()) {
            if let Some(&(_, offset)) = self.tails.iter().find(|(known, _)| *known == tail) {
                return self.words([POINTER_BITS | offset]);
            }
            let offset = count(&self.bytes);
            self.tails.extend((offset & POINTER_BITS == 0).then_some((tail, offset)));
            self.bytes.extend(&tail[..=label.len()]);
        }
        self.bytes.push(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn query(name: &[u8]) -> Result<Message, DecodeError> {
        Message::decode(&[b"\0\0\0\0\0\x01\0\0\0\0\0\0", name, b"\0\x01\0\x01"].concat(), Family::Dns)
    }

    #[test]
    fn names_are_compressed_and_expanded() {
        let wire = b"\0\0\x84\0\0\x01\0\x01\0\0\0\0\x04_smb\x05local\0\0\x0C\0\x01\
                     \x01a\xC0\x11\0\x0C\x80\x01\0\0\0\x09\0\x06\x03NAS\xC0\x0C";
        let message = Message::decode(wire, Family::Dns).unwrap();
        let record = &message.answers[0];
        assert_eq!((record.name.to_string(), record.is_unique, record.ttl), ("a.local".into(), true, 9));
        assert_eq!(record.target(), Name::new(["nas", "_SMB", "local"]));
        assert!(message.encode().starts_with(&wire[..40]));
        assert_eq!(Message::decode(&message.encode(), Family::Dns), Ok(message));
        assert!((0..wire.len()).all(|length| Message::decode(&wire[..length], Family::Dns).is_err()));
    }

    #[test]
    fn a_name_that_loops_or_is_too_long_is_refused() {
        assert!(query(b"\x01a\0").is_ok());
        let too_long = [b"\x01a".repeat(128), vec![0]].concat();
        for name in
            [&b"\xC0\x0C"[..], b"\x01a\xC0\x0C", b"\xC0\x0E\xC0\x0C", b"\xC0\xFF", b"\x40a\0", &too_long]
        {
            assert!(query(name).is_err(), "{name:?}");
        }
    }
}
