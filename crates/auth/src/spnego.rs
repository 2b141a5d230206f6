//! SPNEGO tokens, RFC 4178 4.2 and [MS-SPNG] 2.2.1. They are read as BER and written as DER.

#![expect(clippy::redundant_closure_for_method_calls, reason = "as paths, yasna's methods fix a lifetime")]

use semba_nt::codec::DecodeError;
use yasna::models::ObjectIdentifier;
use yasna::tags::{TAG_BITSTRING, TAG_GENERALSTRING};
use yasna::{ASN1Error, ASN1ErrorKind, ASN1Result, BERReader, BERReaderSeq, DERWriter, DERWriterSeq, Tag};

const SPNEGO: &[u64] = &[1, 3, 6, 1, 5, 5, 2];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mechanism {
    Ntlm,
    Kerberos,
    /// The same under a number that Windows 2000 cut short, [MS-SPNG] 3.1.5.2.
    TruncatedKerberos,
}

impl Mechanism {
    /// In the order in which Windows lists them.
    pub(crate) const KERBEROS: [Self; 2] = [Self::TruncatedKerberos, Self::Kerberos];

    fn identifier(self) -> &'static [u64] {
        match self {
            Self::Ntlm => &[1, 3, 6, 1, 4, 1, 311, 2, 2, 10],
            Self::Kerberos => &[1, 2, 840, 113_554, 1, 2, 2],
            Self::TruncatedKerberos => &[1, 2, 840, 48018, 1, 2, 2],
        }
    }

    fn of(identifier: &ObjectIdentifier) -> Option<Self> {
        Self::KERBEROS.into_iter().chain([Self::Ntlm]).find(|it| identifier.components() == it.identifier())
    }
}

/// `NegTokenInit`: the mechanisms of the initiator, and perhaps a token for the first of them.
pub(crate) struct Offer {
    /// The list as it was encoded, which is what the mechListMIC signs.
    pub(crate) mechanisms: Vec<u8>,
    /// The same list, with `None` for each that we do not know.
    pub(crate) choices: Vec<Option<Mechanism>>,
    pub(crate) token: Option<Vec<u8>>,
}

impl Offer {
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        parse(bytes, |reader| {
            reader.read_tagged_implicit(Tag::application(0), |reader| {
                reader.read_sequence(|outer| {
                    if outer.next().read_oid()?.components() != SPNEGO {
                        return Err(ASN1Error::new(ASN1ErrorKind::Invalid));
                    }
                    outer.next().read_tagged(Tag::context(0), |reader| reader.read_sequence(Self::read))
                })
            })
        })
    }

    fn read(fields: &mut BERReaderSeq<'_, '_>) -> ASN1Result<Self> {
        let (list, mechanisms) = fields.next().read_tagged(Tag::context(0), |reader| {
            reader.read_with_buffer(|reader| reader.collect_sequence_of(|reader| reader.read_oid()))
        })?;
        let _requested_flags = read_field(fields, 1, |reader| {
            reader.read_tagged_implicit(TAG_BITSTRING, |bits| bits.read_bytes())
        })?;
        let token = read_bytes(fields, 2)?;
        let _early_mic = read_bytes(fields, 3)?;
        Ok(Self { mechanisms: mechanisms.to_vec(), choices: list.iter().map(Mechanism::of).collect(), token })
    }
}

/// A list of mechanisms, encoded.
pub(crate) fn list(mechanisms: &[Mechanism]) -> Vec<u8> {
    yasna::construct_der(|writer| {
        writer
            .write_sequence(|list| mechanisms.iter().for_each(|it| write_oid(list.next(), it.identifier())));
    })
}

/// The list of a client that speaks NTLM.
pub(crate) fn mechanisms() -> Vec<u8> {
    list(&[Mechanism::Ntlm])
}

/// `NegTokenInit` with `token` for the first of `mechanisms`.
pub(crate) fn offer(mechanisms: &[u8], token: &[u8]) -> Vec<u8> {
    initial_token(mechanisms, |fields| write_field(fields, 2, |writer| writer.write_bytes(token)))
}

/// `NegTokenInit2`, with which a server lists its mechanisms unasked, [MS-SPNG] 3.2.5.2.
pub(crate) fn hint(mechanisms: &[Mechanism]) -> Vec<u8> {
    let name = |writer: DERWriter<'_>| {
        writer.write_tagged_implicit(TAG_GENERALSTRING, |writer| {
            writer.write_bytes(b"not_defined_in_RFC4178@please_ignore");
        });
    };
    initial_token(&list(mechanisms), |fields| {
        write_field(fields, 3, |writer| writer.write_sequence(|hints| write_field(hints, 0, name)));
    })
}

fn initial_token(mechanisms: &[u8], write_rest: impl FnOnce(&mut DERWriterSeq<'_>)) -> Vec<u8> {
    let body = |writer: DERWriter<'_>| {
        writer.write_sequence(|fields| {
            write_field(fields, 0, |writer| writer.write_der(mechanisms));
            write_rest(fields);
        });
    };
    yasna::construct_der(|writer| {
        writer.write_tagged_implicit(Tag::application(0), |writer| {
            writer.write_sequence(|outer| {
                write_oid(outer.next(), SPNEGO);
                write_field(outer, 0, body);
            });
        });
    })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct State(i64);

impl State {
    pub(crate) const COMPLETED: Self = Self(0);
    pub(crate) const INCOMPLETE: Self = Self(1);
    pub(crate) const REJECTED: Self = Self(2);
    pub(crate) const MIC_REQUESTED: Self = Self(3);
}

/// `NegTokenResp`: every token after the first, from either side.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Reply {
    pub(crate) state: Option<State>,
    /// The acceptor names its choice of mechanism once, in its first reply.
    pub(crate) choice: Option<Mechanism>,
    pub(crate) token: Option<Vec<u8>>,
    pub(crate) mic: Option<Vec<u8>>,
}

impl Reply {
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let read = |fields: &mut BERReaderSeq<'_, '_>| {
            let state = read_field(fields, 0, |reader| reader.read_enum())?.map(State);
            let choice = read_field(fields, 1, |reader| reader.read_oid())?.as_ref().and_then(Mechanism::of);
            Ok(Self { state, choice, token: read_bytes(fields, 2)?, mic: read_bytes(fields, 3)? })
        };
        parse(bytes, |reader| reader.read_tagged(Tag::context(1), |reader| reader.read_sequence(read)))
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let write = |fields: &mut DERWriterSeq<'_>| {
            if let Some(State(state)) = self.state {
                write_field(fields, 0, |writer| writer.write_enum(state));
            }
            if let Some(choice) = self.choice {
                write_field(fields, 1, |writer| write_oid(writer, choice.identifier()));
            }
            for (number, bytes) in [(2, &self.token), (3, &self.mic)] {
                if let Some(bytes) = bytes {
                    write_field(fields, number, |writer| writer.write_bytes(bytes));
                }
            }
        };
        yasna::construct_der(|writer| {
            writer.write_tagged(Tag::context(1), |writer| writer.write_sequence(write));
        })
    }
}

/// Reads one value, and ignores any padding after it.
pub(crate) fn parse<T>(
    bytes: &[u8],
    read: impl FnOnce(BERReader<'_, '_>) -> ASN1Result<T>,
) -> Result<T, DecodeError> {
    let mut value = None;
    _ = yasna::parse_ber(bytes, |reader| read(reader).map(|read| value = Some(read)));
    value.ok_or(DecodeError::Invalid("SPNEGO token"))
}

fn read_field<T>(
    fields: &mut BERReaderSeq<'_, '_>,
    number: u64,
    read: impl FnOnce(BERReader<'_, '_>) -> ASN1Result<T>,
) -> ASN1Result<Option<T>> {
    fields.read_optional(|reader| reader.read_tagged(Tag::context(number), read))
}

fn read_bytes(fields: &mut BERReaderSeq<'_, '_>, number: u64) -> ASN1Result<Option<Vec<u8>>> {
    read_field(fields, number, |reader| reader.read_bytes())
}

fn write_field(fields: &mut DERWriterSeq<'_>, number: u64, write: impl FnOnce(DERWriter<'_>)) {
    fields.next().write_tagged(Tag::context(number), write);
}

fn write_oid(writer: DERWriter<'_>, components: &[u64]) {
    writer.write_oid(&ObjectIdentifier::from_slice(components));
}

#[cfg(test)]
mod tests {
    use hex_literal::hex;

    use super::*;

    #[test]
    fn reads_any_spelling_of_a_length_and_writes_the_shortest() {
        let shortest = hex!("a10d 300b a003 0a0101 a204 0402 abcd");
        let reply =
            Reply { state: Some(State::INCOMPLETE), token: Some(vec![0xAB, 0xCD]), ..Reply::default() };
        assert_eq!(reply.encode(), shortest);
        for spelling in [
            &hex!("a1820013 3082000f a003 0a0101 a2820006 04820002 abcd")[..],
            &hex!("a180 3080 a003 0a0101 a204 0402 abcd 0000 0000"),
            &[&shortest[..], &[0]].concat(),
        ] {
            assert_eq!(Reply::decode(spelling).as_ref(), Ok(&reply));
        }
    }

    #[test]
    fn huge_lengths_and_deep_nesting_are_errors() {
        assert!(Reply::decode(&hex!("a180 3080 a288 ffffffffffffffff")).is_err());
        let nested = [hex!("a180 3080 a280").to_vec(), hex!("2480").repeat(30_000)].concat();
        assert!(Reply::decode(&nested).is_err());
    }

    #[test]
    fn the_hint_lists_ntlm() {
        let start = hex!("6048 06062b0601050502 a03e303c a00e300c 060a2b06010401823702020a a32a3028a0261b24");
        assert_eq!(hint(&[Mechanism::Ntlm]), [&start[..], b"not_defined_in_RFC4178@please_ignore"].concat());
    }
}
