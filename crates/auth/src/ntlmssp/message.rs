//! The three messages of NTLMSSP, [MS-NLMP] 2.2.1.

use std::ops::Range;

use semba_nt::codec::{DecodeError, Reader, Slot, TooLong, Writer};
use semba_nt::{CodePage, WideString};

use super::Flags;
use crate::{Challenge, Key, crypto};

pub(crate) const MAGIC: [u8; 8] = *b"NTLMSSP\0";
/// Where an AUTHENTICATE message keeps its MIC.
pub(crate) const MIC: Range<usize> = 72..88;

pub(crate) struct NegotiateMessage {
    pub(crate) flags: Flags,
}

impl NegotiateMessage {
    const TYPE: u32 = 1;

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        Ok(Self { flags: open(bytes, Self::TYPE)?.get()? })
    }

    pub(crate) fn encode(&self) -> Result<Vec<u8>, TooLong> {
        Writer::collect(|writer| {
            writer.put(MAGIC).put(Self::TYPE).put(self.flags);
            let domain_and_workstation = [Payload::announce(writer, &[]), Payload::announce(writer, &[])];
            writer.put(version(self.flags));
            Payload::append(writer, domain_and_workstation);
        })
    }
}

pub(crate) struct ChallengeMessage<'a> {
    pub(crate) target_name: &'a [u8],
    pub(crate) flags: Flags,
    pub(crate) challenge: Challenge,
    pub(crate) attributes: &'a [u8],
}

impl<'a> ChallengeMessage<'a> {
    const TYPE: u32 = 2;

    pub(crate) fn decode(bytes: &'a [u8]) -> Result<Self, DecodeError> {
        let mut reader = open(bytes, Self::TYPE)?;
        let target_name = read_payload(&mut reader)?;
        let (flags, challenge): (Flags, _) = (reader.get()?, reader.get()?);
        let mut attributes = &[][..];
        if flags.contains(Flags::TARGET_INFO) {
            reader.skip(8)?;
            attributes = read_payload(&mut reader)?;
        }
        Ok(Self { target_name, flags, challenge, attributes })
    }

    pub(crate) fn encode(&self) -> Result<Vec<u8>, TooLong> {
        Writer::collect(|writer| {
            writer.put(MAGIC).put(Self::TYPE);
            let target_name = Payload::announce(writer, self.target_name);
            writer.put(self.flags).put(self.challenge).zeros(8);
            let attributes = Payload::announce(writer, self.attributes);
            writer.put(version(self.flags));
            Payload::append(writer, [target_name, attributes]);
        })
    }
}

pub(crate) struct AuthenticateMessage<'a> {
    pub(crate) lm_response: &'a [u8],
    pub(crate) nt_response: &'a [u8],
    pub(crate) domain: &'a [u8],
    pub(crate) user: &'a [u8],
    pub(crate) encrypted_key: &'a [u8],
    pub(crate) flags: Flags,
}

impl<'a> AuthenticateMessage<'a> {
    const TYPE: u32 = 3;
    const END_OF_FLAGS: usize = 64;

    /// The flags of the result are those of `offered` that the client kept.
    pub(crate) fn decode(bytes: &'a [u8], offered: Flags) -> Result<Self, DecodeError> {
        let mut reader = open(bytes, Self::TYPE)?;
        let mut start_of_payload = bytes.len();
        let mut fields = [&[][..]; 5];
        for field in &mut fields {
            *field = read_payload(&mut reader)?;
            start_of_payload = start_of_payload
                .min(field.first().and_then(|byte| bytes.element_offset(byte)).unwrap_or(usize::MAX));
        }
        let [lm_response, nt_response, domain, user, _workstation] = fields;
        // The oldest clients start the payload where the key and the flags belong.
        let (encrypted_key, flags) = if start_of_payload < Self::END_OF_FLAGS {
            (&[][..], offered - Flags::KEY_EXCHANGE)
        } else {
            (read_payload(&mut reader)?, offered & reader.get()?)
        };
        Ok(Self { lm_response, nt_response, domain, user, encrypted_key, flags })
    }

    /// The MIC is left zero.
    pub(crate) fn encode(&self) -> Result<Vec<u8>, TooLong> {
        Writer::collect(|writer| {
            writer.put(MAGIC).put(Self::TYPE);
            let [lm, nt, domain, user, workstation, key] =
                [self.lm_response, self.nt_response, self.domain, self.user, &[], self.encrypted_key]
                    .map(|bytes| Payload::announce(writer, bytes));
            writer.put(self.flags).put(version(self.flags)).zeros(MIC.len());
            // Text comes first, where it is sure to be aligned.
            Payload::append(writer, [domain, user, workstation, lm, nt, key]);
        })
    }
}

/// The MIC of a whole exchange, [MS-NLMP] 3.1.5.1.2. `None` if `authenticate` has no room for one.
pub(crate) fn mic(session_key: &Key, earlier_messages: &[u8], authenticate: &[u8]) -> Option<Key> {
    let (before, after) = (authenticate.get(..MIC.start)?, authenticate.get(MIC.end..)?);
    Some(crypto::hmac_md5(session_key, &[earlier_messages, before, &[0; 16], after]))
}

/// The character set that a pair of peers agreed on.
#[derive(Clone, Copy)]
pub(crate) struct Charset(Option<CodePage>);

impl Charset {
    pub(crate) fn new(flags: Flags, code_page: CodePage) -> Self {
        Self((!flags.contains(Flags::UNICODE)).then_some(code_page))
    }

    pub(crate) fn decode(self, bytes: &[u8]) -> Result<WideString, DecodeError> {
        self.0.map_or_else(|| WideString::from_le_bytes(bytes), |code_page| Ok(code_page.decode(bytes)))
    }

    pub(crate) fn encode(self, text: &WideString) -> Vec<u8> {
        self.0.map_or_else(|| text.to_le_bytes(), |code_page| code_page.encode_lossy(text))
    }
}

fn open(bytes: &[u8], message_type: u32) -> Result<Reader<'_>, DecodeError> {
    let mut reader = Reader::new(bytes);
    let expected = (reader.get()?, reader.get()?) == (MAGIC, message_type);
    expected.then_some(reader).ok_or(DecodeError::Invalid("NTLMSSP message type"))
}

/// [MS-NLMP] 2.2.2.10: a product version that is for debugging only, and the revision of NTLMSSP.
fn version(flags: Flags) -> [u8; 8] {
    if flags.contains(Flags::VERSION) { [6, 1, 0, 0, 0, 0, 0, 15] } else { [0; 8] }
}

fn read_payload<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8], DecodeError> {
    let (length, _capacity, offset) = (reader.get::<u16>()?, reader.get::<u16>()?, reader.get::<u32>()?);
    reader.slice(offset, length)
}

/// Bytes whose length is written already, and which follow the fixed part of the message.
struct Payload<'a>(Slot<u32>, &'a [u8]);

impl<'a> Payload<'a> {
    fn announce(writer: &mut Writer<'_>, bytes: &'a [u8]) -> Self {
        Self(writer.count::<u16>(bytes.len()).count::<u16>(bytes.len()).slot(), bytes)
    }

    fn append(writer: &mut Writer<'_>, payloads: impl IntoIterator<Item = Self>) {
        for Self(offset, bytes) in payloads {
            writer.point_here(offset).bytes(bytes);
        }
    }
}
