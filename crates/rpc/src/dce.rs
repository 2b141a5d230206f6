//! Connection-oriented DCE/RPC without authentication, as it runs over a named pipe, [MS-RPCE] 2.2.2.
//! Only little-endian peers are understood.

use semba_nt::codec::{DecodeError, Reader, TooLong, Writer};
use semba_nt::{flags, record};

const VERSION: [u8; 2] = [5, 0];
const LITTLE_ENDIAN: u8 = 0x10;
const LENGTH_OFFSET: usize = 8;

/// The largest fragment that Windows sends on a pipe.
pub const FRAGMENT_SIZE: u16 = 4280;

record! {
    /// An interface or an encoding.
    #[derive(Default)]
    pub struct Syntax {
        uuid: [u8; 16],
        major: u16,
        minor: u16,
    }
}

impl Syntax {
    pub const NDR: Self = Self::new(0x8A88_5D04_1CEB_11C9_9FE8_0800_2B10_4860, 2, 0);

    /// From a UUID as it is written. On the wire its first three groups are little-endian.
    pub const fn new(uuid: u128, major: u16, minor: u16) -> Self {
        let mut uuid = uuid.to_be_bytes();
        uuid.swap(0, 3);
        uuid.swap(1, 2);
        uuid.swap(4, 5);
        uuid.swap(6, 7);
        Self { uuid, major, minor }
    }
}

flags! {
    pub struct FragmentFlags: u8 {
        const FIRST = 1;
        const LAST = 2;
    }
}

record! {
    /// What both sides of a bind state.
    pub struct Association {
        max_send: u16,
        max_receive: u16,
        group: u32,
    }
}

/// An interface that a client wants, with the encodings that it knows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Context {
    pub id: u16,
    pub interface: Syntax,
    pub encodings: Vec<Syntax>,
}

record! {
    /// The answer to one [`Context`].
    pub struct Verdict {
        /// Zero accepts.
        result: u16,
        reason: u16,
        encoding: Syntax,
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body<'a> {
    Request {
        context: u16,
        operation: u16,
        stub: &'a [u8],
    },
    Response {
        context: u16,
        stub: &'a [u8],
    },
    Fault {
        context: u16,
        status: u32,
    },
    Bind {
        association: Association,
        contexts: Vec<Context>,
    },
    /// `address` is the name of the pipe, with its terminator.
    BindAccepted {
        association: Association,
        address: &'a [u8],
        verdicts: Vec<Verdict>,
    },
    BindRefused {
        reason: u16,
    },
    /// Adds contexts to those of the bind.
    Alter {
        association: Association,
        contexts: Vec<Context>,
    },
    AlterAccepted {
        association: Association,
        verdicts: Vec<Verdict>,
    },
    /// The client has no more use for the call.
    Abandon,
}

/// One fragment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pdu<'a> {
    pub flags: FragmentFlags,
    pub call: u32,
    pub body: Body<'a>,
}

mod kind {
    pub(super) const REQUEST: u8 = 0;
    pub(super) const RESPONSE: u8 = 2;
    pub(super) const FAULT: u8 = 3;
    pub(super) const BIND: u8 = 11;
    pub(super) const BIND_ACCEPTED: u8 = 12;
    pub(super) const BIND_REFUSED: u8 = 13;
    pub(super) const ALTER: u8 = 14;
    pub(super) const ALTER_ACCEPTED: u8 = 15;
    pub(super) const CANCEL: u8 = 18;
    pub(super) const ORPHANED: u8 = 19;
}

impl<'a> Pdu<'a> {
    /// A call that takes one fragment.
    pub fn whole(call: u32, body: Body<'a>) -> Self {
        Self { flags: FragmentFlags::all(), call, body }
    }

    /// The first fragment of a stream of them, once all of it is there.
    pub fn first_in(stream: &[u8]) -> Option<&[u8]> {
        let length: u16 = Reader::new(stream).at(LENGTH_OFFSET).and_then(|mut reader| reader.get()).ok()?;
        stream.get(..length.into())
    }

    /// The number of the call, if the fragment is a bind that asks for authentication.
    pub fn authenticated_bind(fragment: &[u8]) -> Option<u32> {
        let mut reader = Reader::new(fragment).at(LENGTH_OFFSET + 2).ok()?;
        let (authentication, call): (u16, _) = (reader.get().ok()?, reader.get().ok()?);
        (fragment.get(2) == Some(&kind::BIND) && authentication > 0).then_some(call)
    }

    pub fn decode(fragment: &'a [u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(fragment);
        let (version, kind, flags, [representation, ..]): ([u8; 2], u8, _, [u8; 4]) =
            (reader.get()?, reader.get()?, reader.get()?, reader.get()?);
        let (length, authentication, call): (u16, u16, _) = (reader.get()?, reader.get()?, reader.get()?);
        if (version, representation, usize::from(length), authentication)
            != (VERSION, LITTLE_ENDIAN, fragment.len(), 0)
        {
            return Err(DecodeError::Invalid("RPC header"));
        }
        Ok(Self { flags, call, body: Body::read(kind, &mut reader)? })
    }

    pub fn encode(&self) -> Result<Vec<u8>, TooLong> {
        Writer::collect(|writer| {
            let kind = writer.put(VERSION).slot::<u8>();
            let length = writer.put(self.flags).put([LITTLE_ENDIAN, 0, 0, 0]).slot::<u16>();
            let written = self.body.write(writer.zeros(2).put(self.call));
            writer.fill(kind, written.into()).point_here(length);
        })
    }
}

impl<'a> Body<'a> {
    fn read(kind: u8, reader: &mut Reader<'a>) -> Result<Self, DecodeError> {
        let count = |reader: &mut Reader<'_>| reader.get().map(|[count, ..]: [u8; 4]| count);
        Ok(match kind {
            kind::REQUEST | kind::RESPONSE | kind::FAULT => {
                let (_size_hint, context, operation): (u32, _, _) =
                    (reader.get()?, reader.get()?, reader.get()?);
                match kind {
                    kind::REQUEST => Self::Request { context, operation, stub: reader.rest() },
                    kind::RESPONSE => Self::Response { context, stub: reader.rest() },
                    _ => Self::Fault { context, status: reader.get()? },
                }
            }
            kind::BIND | kind::ALTER => {
                let (association, count) = (reader.get()?, count(reader)?);
                let contexts = (0..count).map(|_| {
                    let (id, [count, _]): (_, [u8; 2]) = (reader.get()?, reader.get()?);
                    Ok(Context { id, interface: reader.get()?, encodings: reader.list(count)? })
                });
                let contexts = contexts.collect::<Result<_, _>>()?;
                match kind {
                    kind::BIND => Self::Bind { association, contexts },
                    _ => Self::Alter { association, contexts },
                }
            }
            kind::BIND_ACCEPTED | kind::ALTER_ACCEPTED => {
                let (association, length): (_, u16) = (reader.get()?, reader.get()?);
                let address = reader.bytes(length)?;
                reader.align(4);
                let verdicts = count(reader).and_then(|count| reader.list(count))?;
                match kind {
                    kind::BIND_ACCEPTED => Self::BindAccepted { association, address, verdicts },
                    _ => Self::AlterAccepted { association, verdicts },
                }
            }
            kind::CANCEL | kind::ORPHANED => Self::Abandon,
            kind::BIND_REFUSED => Self::BindRefused { reason: reader.get()? },
            _ => return Err(DecodeError::Invalid("kind of RPC message")),
        })
    }

    /// Gives the kind for the header.
    fn write(&self, writer: &mut Writer<'_>) -> u8 {
        match self {
            Self::Request { context, operation, stub } => {
                writer.count::<u32>(stub.len()).put(*context).put(*operation).bytes(stub);
                kind::REQUEST
            }
            Self::Response { context, stub } => {
                writer.count::<u32>(stub.len()).put(*context).zeros(2).bytes(stub);
                kind::RESPONSE
            }
            Self::Fault { context, status } => {
                writer.zeros(4).put(*context).zeros(2).put(*status).zeros(4);
                kind::FAULT
            }
            Self::Bind { association, contexts } | Self::Alter { association, contexts } => {
                writer.put(*association).count::<u8>(contexts.len()).zeros(3);
                for Context { id, interface, encodings } in contexts {
                    writer.put(*id).count::<u8>(encodings.len()).zeros(1).put(*interface).list(encodings);
                }
                if matches!(self, Self::Bind { .. }) { kind::BIND } else { kind::ALTER }
            }
            Self::BindAccepted { association, address, verdicts } => {
                writer.put(*association).count::<u16>(address.len()).bytes(address).align(4);
                writer.count::<u8>(verdicts.len()).zeros(3).list(verdicts);
                kind::BIND_ACCEPTED
            }
            Self::AlterAccepted { association, verdicts } => {
                writer.put(*association).zeros(4).count::<u8>(verdicts.len()).zeros(3).list(verdicts);
                kind::ALTER_ACCEPTED
            }
            Self::Abandon => kind::ORPHANED,
            Self::BindRefused { reason } => {
                writer.put(*reason).put(1u8).put(VERSION);
                kind::BIND_REFUSED
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_uuid_is_partly_little_endian() {
        assert_eq!(Syntax::NDR.uuid, *b"\x04\x5D\x88\x8A\xEB\x1C\xC9\x11\x9F\xE8\x08\x00\x2B\x10\x48\x60");
    }

    #[test]
    fn every_kind_survives_and_is_found_in_a_stream() {
        let association = Association { max_send: FRAGMENT_SIZE, max_receive: 2048, group: 7 };
        let context = Context { id: 1, interface: Syntax::new(5, 3, 0), encodings: vec![Syntax::NDR; 2] };
        let verdicts = vec![Verdict { result: 0, reason: 0, encoding: Syntax::NDR }];
        for body in [
            Body::Request { context: 1, operation: 15, stub: b"in" },
            Body::Response { context: 1, stub: b"out" },
            Body::Fault { context: 1, status: 5 },
            Body::Bind { association, contexts: vec![context.clone()] },
            Body::Alter { association, contexts: vec![context] },
            Body::AlterAccepted { association, verdicts: verdicts.clone() },
            Body::Abandon,
            Body::BindAccepted { association, address: b"\\PIPE\\srvsvc\0", verdicts },
            Body::BindRefused { reason: 4 },
        ] {
            let pdu = Pdu::whole(9, body);
            let bytes = pdu.encode().unwrap();
            assert_eq!(Pdu::decode(&bytes), Ok(pdu));
            assert_eq!(Pdu::first_in(&bytes.repeat(2)), Some(&bytes[..]));
            assert_eq!(Pdu::first_in(&bytes[..bytes.len() - 1]), None);
        }
    }
}
