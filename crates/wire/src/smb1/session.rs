//! Logging in and connecting to a share, [MS-CIFS] 2.2.4.50 to 2.2.4.55, [MS-SMB] 2.2.4.6 and 2.2.4.7.

use semba_nt::codec::DecodeError;
use semba_nt::{AccessMask, WideString, flags, record};

use super::layout::{AllBytes, form, layout, tag};
use super::message::{empty, requests};
use super::{Capabilities, Decoder, Empty, Encoder, Layout, Tid};

requests! {
    SESSION_SETUP_ANDX: SessionSetupRequest<'a> => SessionSetupResponse<'r>,
    LOGOFF_ANDX: LogoffRequest => Empty,
    TREE_CONNECT_ANDX: TreeConnectRequest<'a> => TreeConnectResponse,
    TREE_CONNECT: CoreTreeConnectRequest<'a> => CoreTreeConnectResponse,
    TREE_DISCONNECT: TreeDisconnectRequest => Empty,
    PROCESS_EXIT: ProcessExitRequest => Empty,
    NT_CANCEL: CancelRequest => Empty,
    ECHO: Echo<'a> => Echo<'r>,
}

empty! {
    LogoffRequest,
    TreeDisconnectRequest,
    /// Closes what the process in the header has open, [MS-CIFS] 2.2.4.18.
    ProcessExitRequest,
    /// Has the ids of the request to cancel, and gets no response, [MS-CIFS] 2.2.4.65.
    CancelRequest,
}

/// How a client proves who it is. Each form has its own word count.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub enum Credentials<'a> {
    /// The form of LAN Manager, which carries no capabilities.
    Lanman {
        password: &'a [u8],
        user: WideString,
        domain: WideString,
    },
    Nt {
        oem_password: &'a [u8],
        unicode_password: &'a [u8],
        user: WideString,
        domain: WideString,
    },
    /// Extended security.
    Token(&'a [u8]),
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct SessionSetupRequest<'a> {
    pub max_buffer_size: u16,
    pub max_pending: u16,
    pub circuit: u16,
    pub session_key: u32,
    pub capabilities: Capabilities,
    pub credentials: Credentials<'a>,
    pub native_os: WideString,
    pub native_lan_manager: WideString,
}

impl<'a> Layout<'a> for SessionSetupRequest<'a> {
    fn read(from: &mut Decoder<'a>) -> Result<Self, DecodeError> {
        let word_count = from.rest().len() / 2 + 2;
        let (max_buffer_size, max_pending, circuit) = (from.get()?, from.get()?, from.get()?);
        let (session_key, first_length): (u32, u16) = (from.get()?, from.get()?);
        let second_length: u16 = if word_count == 13 { from.get()? } else { 0 };
        from.skip(4)?;
        let capabilities = from.optional();
        let (first, second) = (from.begin_bytes().bytes(first_length)?, from.bytes(second_length)?);
        let credentials = match word_count {
            10 => Credentials::Lanman { password: first, user: from.text(), domain: from.text() },
            12 => Credentials::Token(first),
            13 => Credentials::Nt {
                oem_password: first,
                unicode_password: second,
                user: from.text(),
                domain: from.text(),
            },
            _ => return Err(DecodeError::Invalid("word count")),
        };
        let (native_os, native_lan_manager) = (from.text(), from.text());
        Ok(Self {
            max_buffer_size,
            max_pending,
            circuit,
            session_key,
            capabilities,
            credentials,
            native_os,
            native_lan_manager,
        })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        to.put(self.max_buffer_size).put(self.max_pending).put(self.circuit).put(self.session_key);
        match &self.credentials {
            Credentials::Lanman { password, user, domain } => {
                to.count::<u16>(password.len()).zeros(4);
                to.begin_bytes().bytes(password);
                to.text(user).text(domain);
            }
            Credentials::Nt { oem_password, unicode_password, user, domain } => {
                to.count::<u16>(oem_password.len()).count::<u16>(unicode_password.len());
                to.zeros(4).put(self.capabilities);
                to.begin_bytes().bytes(oem_password).bytes(unicode_password);
                to.text(user).text(domain);
            }
            Credentials::Token(token) => {
                to.count::<u16>(token.len()).zeros(4).put(self.capabilities);
                to.begin_bytes().bytes(token);
            }
        }
        to.text(&self.native_os).text(&self.native_lan_manager);
    }
}

flags! {
    pub struct SessionFlags: u16 {
        const GUEST = 1;
        /// The session key comes from the LM hash.
        const LM_KEY = 2;
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct SessionSetupResponse<'a> {
    pub flags: SessionFlags,
    /// There is one, if only an empty one, exactly with extended security.
    pub token: Option<&'a [u8]>,
    pub native_os: WideString,
    pub native_lan_manager: WideString,
    pub domain: WideString,
}

impl<'a> Layout<'a> for SessionSetupResponse<'a> {
    fn read(from: &mut Decoder<'a>) -> Result<Self, DecodeError> {
        let (flags, token_length) = (from.get()?, from.get::<u16>().ok());
        from.begin_bytes();
        let token = token_length.map(|length| from.bytes(length)).transpose()?;
        Ok(Self {
            flags,
            token,
            native_os: from.text(),
            native_lan_manager: from.text(),
            domain: from.text(),
        })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        to.put(self.flags);
        if let Some(token) = self.token {
            to.count::<u16>(token.len());
        }
        to.begin_bytes().bytes(self.token.unwrap_or_default());
        to.text(&self.native_os).text(&self.native_lan_manager).text(&self.domain);
    }
}

/// The kinds of share, as a tree connect names them.
pub mod service {
    pub const DISK: &str = "A:";
    pub const PRINTER: &str = "LPT1:";
    pub const PIPES: &str = "IPC";
    pub const ANY: &str = "?????";
}

flags! {
    pub struct TreeConnectFlags: u16 {
        /// First disconnect the tree in the header.
        const DISCONNECT = 0x01;
        const EXTENDED_SIGNATURES = 0x04;
        const EXTENDED_RESPONSE = 0x08;
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct TreeConnectRequest<'a> {
    pub flags: TreeConnectFlags,
    /// One zero byte with user-level security.
    pub password: &'a [u8],
    /// `\\server\share`
    pub path: WideString,
    /// See [`service`].
    pub service: WideString,
}

impl<'a> Layout<'a> for TreeConnectRequest<'a> {
    fn read(from: &mut Decoder<'a>) -> Result<Self, DecodeError> {
        let (flags, length): (_, u16) = (from.get()?, from.get()?);
        let (password, path) = (from.begin_bytes().bytes(length)?, from.text());
        Ok(Self { flags, password, path, service: from.unaligned_text(from.charset.oem()) })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        to.put(self.flags).count::<u16>(self.password.len());
        to.begin_bytes().bytes(self.password);
        let oem = to.charset.oem();
        to.text(&self.path).unaligned_text(&self.service, oem);
    }
}

flags! {
    pub struct ShareSupport: u16 {
        /// Searches may demand attributes.
        const SEARCH_BITS = 0x01;
        const DFS = 0x02;
        const NO_CACHING = 0x0C;
    }
}

record! {
    pub struct MaximalAccess {
        user: AccessMask,
        guest: AccessMask,
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct TreeConnectResponse {
    /// Since LAN Manager 2.1. Without it, neither `access` nor `file_system` is sent.
    pub support: Option<ShareSupport>,
    /// In the extended response.
    pub access: Option<MaximalAccess>,
    pub service: WideString,
    pub file_system: WideString,
}

impl Layout<'_> for TreeConnectResponse {
    fn read(from: &mut Decoder<'_>) -> Result<Self, DecodeError> {
        let (support, access, oem) = (from.get().ok(), from.get().ok(), from.charset.oem());
        Ok(Self {
            support,
            access,
            service: from.begin_bytes().unaligned_text(oem),
            file_system: from.text(),
        })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        if let Some(support) = self.support {
            to.put(support).list(self.access.as_slice());
        }
        let oem = to.charset.oem();
        to.begin_bytes().unaligned_text(&self.service, oem);
        if self.support.is_some() {
            to.text(&self.file_system);
        }
    }
}

form! {
    /// A tag and terminated bytes, which are never Unicode.
    TaggedBytes for &'a [u8],
    |from| {
        from.skip(1)?;
        let text = from.rest().split(|&byte| byte == 0).next().unwrap_or_default();
        let length = from.rest().len().min(text.len() + 1);
        from.skip(length).map(|()| text)
    },
    |text, to| to.put(tag::STRING).bytes(text).zeros(1)
}

layout! {
    /// The Core protocol has no login but this. All three are in the OEM code page.
    pub struct CoreTreeConnectRequest<'a> {} bytes {
        path: &'a [u8] as TaggedBytes,
        password: &'a [u8] as TaggedBytes,
        service: &'a [u8] as TaggedBytes,
    }

    pub struct CoreTreeConnectResponse {
        max_buffer_size: u16,
        tid: Tid,
    }

    /// [MS-CIFS] 2.2.4.39.
    pub struct Echo<'a> {
        /// In a request, how many responses to send. In a response, which one it is, from 1.
        number: u16,
    } bytes {
        data: &'a [u8] as AllBytes,
    }
}
