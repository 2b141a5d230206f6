//! NEGOTIATE and its contexts, [MS-SMB2] 2.2.3 and 2.2.4.

use semba_nt::codec::{DecodeError, Reader, Slot, Writer};
use semba_nt::{Dialect, FileTime, WideString, code, flags};

use super::body::read_short_buffer;
use super::{Body, Command, CreateContext, Request};

code! {
    /// A dialect as the wire numbers it.
    pub struct Revision(u16) {
        SMB_202 = 0x0202,
        SMB_210 = 0x0210,
        /// Answers an SMB1 NEGOTIATE: "ask again in SMB2".
        WILDCARD = 0x02FF,
        SMB_300 = 0x0300,
        SMB_302 = 0x0302,
        SMB_311 = 0x0311,
    }
}

impl Revision {
    const DIALECTS: [(Self, Dialect); 5] = [
        (Self::SMB_202, Dialect::Smb202),
        (Self::SMB_210, Dialect::Smb210),
        (Self::SMB_300, Dialect::Smb300),
        (Self::SMB_302, Dialect::Smb302),
        (Self::SMB_311, Dialect::Smb311),
    ];

    /// `None` for SMB1.
    pub fn of(dialect: Dialect) -> Option<Self> {
        Self::DIALECTS.into_iter().find(|pair| pair.1 == dialect).map(|pair| pair.0)
    }

    pub fn dialect(self) -> Option<Dialect> {
        Self::DIALECTS.into_iter().find(|pair| pair.0 == self).map(|pair| pair.1)
    }
}

flags! {
    pub struct SecurityMode: u16 {
        const SIGNING_ENABLED = 1;
        const SIGNING_REQUIRED = 2;
    }
}

flags! {
    pub struct Capabilities: u32 {
        const DFS = 0x01;
        const LEASING = 0x02;
        const LARGE_MTU = 0x04;
        const MULTI_CHANNEL = 0x08;
        const PERSISTENT_HANDLES = 0x10;
        const DIRECTORY_LEASING = 0x20;
        const ENCRYPTION = 0x40;
    }
}

code! {
    pub struct HashAlgorithm(u16) {
        SHA_512 = 1,
    }
}

code! {
    pub struct Cipher(u16) {
        /// In a response: the two sides have no cipher in common.
        NONE = 0,
        AES_128_CCM = 1,
        AES_128_GCM = 2,
        AES_256_CCM = 3,
        AES_256_GCM = 4,
    }
}

impl Cipher {
    /// Every cipher, fastest first.
    pub const PREFERRED: [Self; 4] =
        [Self::AES_128_GCM, Self::AES_256_GCM, Self::AES_128_CCM, Self::AES_256_CCM];
}

code! {
    pub struct SigningAlgorithm(u16) {
        HMAC_SHA256 = 0,
        AES_CMAC = 1,
        AES_GMAC = 2,
    }
}

impl SigningAlgorithm {
    /// Every algorithm, in the order in which we choose them.
    pub const PREFERRED: [Self; 3] = [Self::AES_GMAC, Self::AES_CMAC, Self::HMAC_SHA256];

    /// What a dialect uses when no algorithm is negotiated, [MS-SMB2] 3.1.4.1.
    pub fn default_for(dialect: Dialect) -> Self {
        if dialect >= Dialect::Smb300 { Self::AES_CMAC } else { Self::HMAC_SHA256 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct PreauthIntegrity {
    pub algorithms: Vec<HashAlgorithm>,
    pub salt: Vec<u8>,
}

/// The contexts of SMB 3.1.1 that we know, [MS-SMB2] 2.2.3.1. Decoding skips the others.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct NegotiateContexts {
    pub preauth: Option<PreauthIntegrity>,
    pub ciphers: Option<Vec<Cipher>>,
    pub signing: Option<Vec<SigningAlgorithm>>,
    pub net_name: Option<WideString>,
    /// [POSIX-SMB2] 2.2.3.1.8.
    pub posix: bool,
}

impl NegotiateContexts {
    const PREAUTH: u16 = 1;
    const CIPHERS: u16 = 2;
    const NET_NAME: u16 = 5;
    const SIGNING: u16 = 8;
    const POSIX: u16 = 0x100;

    fn read(message: &Reader<'_>, offset: u32, count: u16) -> Result<Self, DecodeError> {
        let mut contexts = Self::default();
        let mut list = message.at(if count == 0 { 0 } else { offset })?;
        for _ in 0..count {
            list.align(8);
            let (kind, length): (u16, u16) = (list.get()?, list.get()?);
            list.skip(4)?;
            let mut data = Reader::new(list.bytes(length)?);
            let repeated = match kind {
                Self::PREAUTH => {
                    let (count, salt_length): (u16, u16) = (data.get()?, data.get()?);
                    let (algorithms, salt) = (data.list(count)?, data.list(salt_length)?);
                    contexts.preauth.replace(PreauthIntegrity { algorithms, salt }).is_some()
                }
                Self::CIPHERS => {
                    contexts.ciphers.replace(data.get().and_then(|n: u16| data.list(n))?).is_some()
                }
                Self::SIGNING => {
                    contexts.signing.replace(data.get().and_then(|n: u16| data.list(n))?).is_some()
                }
                Self::NET_NAME => {
                    // Only informative, so a bad one is no reason to refuse the peer.
                    contexts.net_name = data.wide(length).ok();
                    false
                }
                Self::POSIX => {
                    contexts.posix |= data.rest() == CreateContext::POSIX;
                    false
                }
                _ => false,
            };
            if repeated {
                return Err(DecodeError::Invalid("repetition of a negotiate context"));
            }
        }
        Ok(contexts)
    }

    fn write(&self, writer: &mut Writer<'_>, offset: Slot<u32>, count: Slot<u16>) {
        if *self == Self::default() {
            return;
        }
        writer.align(8).point_here(offset);
        let mut written = 0;
        let mut context = |kind: u16, data: &dyn Fn(&mut Writer<'_>)| {
            let length = writer.align(8).put(kind).slot::<u16>();
            writer.zeros(4).measure(length, data);
            written += 1;
        };
        if let Some(PreauthIntegrity { algorithms, salt }) = &self.preauth {
            context(Self::PREAUTH, &|data| {
                data.count::<u16>(algorithms.len()).count::<u16>(salt.len()).list(algorithms).bytes(salt);
            });
        }
        if let Some(ciphers) = &self.ciphers {
            context(Self::CIPHERS, &|data| _ = data.count::<u16>(ciphers.len()).list(ciphers));
        }
        if let Some(algorithms) = &self.signing {
            context(Self::SIGNING, &|data| _ = data.count::<u16>(algorithms.len()).list(algorithms));
        }
        if let Some(name) = &self.net_name {
            context(Self::NET_NAME, &|data| _ = data.wide(name));
        }
        if self.posix {
            context(Self::POSIX, &|data| _ = data.bytes(CreateContext::POSIX));
        }
        writer.fill(count, written);
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct NegotiateRequest {
    pub security_mode: SecurityMode,
    pub capabilities: Capabilities,
    pub client_guid: [u8; 16],
    pub dialects: Vec<Revision>,
    /// Must be empty unless `dialects` has 3.1.1.
    pub contexts: NegotiateContexts,
}

impl Body<'_> for NegotiateRequest {
    const STRUCTURE_SIZE: u16 = 36;

    fn read_fields(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let (dialect_count, security_mode): (u16, _) = (reader.get()?, reader.get()?);
        reader.skip(2)?;
        let (capabilities, client_guid) = (reader.get()?, reader.get()?);
        let (offset, count) = (reader.get()?, reader.get()?);
        reader.skip(2)?;
        let dialects = reader.list(dialect_count)?;
        // Before 3.1.1 the offset and the count are the client's start time.
        let count = if dialects.contains(&Revision::SMB_311) { count } else { 0 };
        let contexts = NegotiateContexts::read(reader, offset, count)?;
        Ok(Self { security_mode, capabilities, client_guid, dialects, contexts })
    }

    fn write_fields(&self, writer: &mut Writer<'_>) {
        writer.count::<u16>(self.dialects.len()).put(self.security_mode).zeros(2);
        writer.put(self.capabilities).put(self.client_guid);
        let (offset, count) = (writer.slot(), writer.slot());
        self.contexts.write(writer.zeros(2).list(&self.dialects), offset, count);
    }
}

impl Request<'_> for NegotiateRequest {
    const COMMAND: Command = Command::Negotiate;
    type Response<'r> = NegotiateResponse<'r>;
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct NegotiateResponse<'a> {
    pub security_mode: SecurityMode,
    pub dialect: Revision,
    pub server_guid: [u8; 16],
    pub capabilities: Capabilities,
    pub max_transact_size: u32,
    pub max_read_size: u32,
    pub max_write_size: u32,
    pub system_time: FileTime,
    pub token: &'a [u8],
    /// Must be empty unless `dialect` is 3.1.1.
    pub contexts: NegotiateContexts,
}

impl<'a> Body<'a> for NegotiateResponse<'a> {
    const STRUCTURE_SIZE: u16 = 65;

    fn read_fields(reader: &mut Reader<'a>) -> Result<Self, DecodeError> {
        let (security_mode, dialect, count) = (reader.get()?, reader.get()?, reader.get()?);
        let count = if dialect == Revision::SMB_311 { count } else { 0 };
        Ok(Self {
            security_mode,
            dialect,
            server_guid: reader.get()?,
            capabilities: reader.get()?,
            max_transact_size: reader.get()?,
            max_read_size: reader.get()?,
            max_write_size: reader.get()?,
            system_time: reader.get()?,
            token: reader.skip(8).and_then(|()| read_short_buffer(reader))?,
            contexts: reader.get().and_then(|offset| NegotiateContexts::read(reader, offset, count))?,
        })
    }

    fn write_fields(&self, writer: &mut Writer<'_>) {
        let count = writer.put(self.security_mode).put(self.dialect).slot();
        writer.put(self.server_guid).put(self.capabilities);
        writer.put(self.max_transact_size).put(self.max_read_size).put(self.max_write_size);
        let token = writer.put(self.system_time).zeros(8).slot::<u16>();
        let offset = writer.count::<u16>(self.token.len()).slot();
        self.contexts.write(writer.point_here(token).bytes(self.token), offset, count);
    }
}
