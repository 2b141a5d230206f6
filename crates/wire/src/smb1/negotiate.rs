//! Choosing a dialect, [MS-CIFS] 2.2.4.52 and [MS-SMB] 2.2.4.5.

use semba_nt::codec::DecodeError;
use semba_nt::{Dialect, FileTime, WideString, flags};

use super::layout::{form, layout, tag};
use super::message::requests;
use super::{Charset, Decoder, DosTime, Encoder, Layout, Zone};

/// A string by which a client offers a dialect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DialectName {
    pub text: &'static str,
    pub dialect: Dialect,
    /// Whether the client knows only the errors of DOS, and not those that OS/2 added.
    pub early_errors: bool,
}

impl DialectName {
    /// Offers SMB 2.0.2 in an SMB1 request.
    pub const SMB_202: &str = "SMB 2.002";
    /// Offers to negotiate again, in SMB2.
    pub const SMB_2_ANY: &str = "SMB 2.???";

    /// The SMB1 dialects, worst first.
    pub const ALL: &[Self] = &[
        Self::new("PCLAN1.0", Dialect::Core, true),
        Self::new("PC NETWORK PROGRAM 1.0", Dialect::Core, true),
        Self::new("MICROSOFT NETWORKS 1.03", Dialect::CorePlus, true),
        Self::new("MICROSOFT NETWORKS 3.0", Dialect::Lanman1, true),
        Self::new("LANMAN1.0", Dialect::Lanman1, false),
        Self::new("Windows for Workgroups 3.1a", Dialect::Lanman1, false),
        Self::new("DOS LM1.2X002", Dialect::Lanman2, true),
        Self::new("LM1.2X002", Dialect::Lanman2, false),
        Self::new("Samba", Dialect::Lanman2, false),
        Self::new("DOS LANMAN2.1", Dialect::Lanman2, true),
        Self::new("LANMAN2.1", Dialect::Lanman2, false),
        Self::new("CIFS", Dialect::Nt1, false),
        Self::new("NT LANMAN 1.0", Dialect::Nt1, false),
        Self::NT_LM,
    ];
    pub const NT_LM: Self = Self::new("NT LM 0.12", Dialect::Nt1, false);

    const fn new(text: &'static str, dialect: Dialect, early_errors: bool) -> Self {
        Self { text, dialect, early_errors }
    }
}

form! {
    Dialects for Vec<&'a [u8]>,
    |from| {
        let names = from.rest().split(|&byte| byte == 0);
        Ok(names.map_while(|name| name.strip_prefix(&[tag::DIALECT])).take(NegotiateRequest::MOST_DIALECTS).collect())
    },
    |names, to| for name in names {
        to.put(tag::DIALECT).bytes(name).zeros(1);
    }
}

layout! {
    pub struct NegotiateRequest<'a> {} bytes {
        dialects: Vec<&'a [u8]> as Dialects,
    }
}

requests! {
    NEGOTIATE: NegotiateRequest<'a> => NegotiateResponse<'r>,
}

impl NegotiateRequest<'_> {
    const MOST_DIALECTS: usize = 256;

    /// The index of a dialect in the offer.
    pub fn position(&self, name: &str) -> Option<u16> {
        self.dialects.iter().position(|offered| *offered == name.as_bytes())?.try_into().ok()
    }

    /// The best SMB1 dialect on offer, with its index. Unknown strings are skipped.
    pub fn best(&self) -> Option<(u16, DialectName)> {
        DialectName::ALL.iter().rev().find_map(|name| Some((self.position(name.text)?, *name)))
    }
}

flags! {
    pub struct SecurityMode: u8 {
        /// Without it, passwords belong to shares.
        const USER_LEVEL = 0x01;
        /// Without it, passwords are sent as they are.
        const CHALLENGE = 0x02;
        const SIGNING_ENABLED = 0x04;
        const SIGNING_REQUIRED = 0x08;
    }
}

flags! {
    /// [MS-SMB] 2.2.4.5.2.1.
    pub struct Capabilities: u32 {
        const RAW_MODE = 0x0000_0001;
        const UNICODE = 0x0000_0004;
        const LARGE_FILES = 0x0000_0008;
        const NT_SMBS = 0x0000_0010;
        const RPC_REMOTE_APIS = 0x0000_0020;
        const NT_STATUS = 0x0000_0040;
        const LEVEL_II_OPLOCKS = 0x0000_0080;
        const LOCK_AND_READ = 0x0000_0100;
        const NT_FIND = 0x0000_0200;
        const DFS = 0x0000_1000;
        const INFO_PASSTHROUGH = 0x0000_2000;
        const LARGE_READ = 0x0000_4000;
        const LARGE_WRITE = 0x0000_8000;
        const UNIX = 0x0080_0000;
        /// A session may expire, and is then renewed in place.
        const DYNAMIC_REAUTH = 0x2000_0000;
        const EXTENDED_SECURITY = 0x8000_0000;
    }
}

/// Which fields a [`NegotiateResponse`] has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub enum NegotiateForm {
    /// The index alone.
    #[default]
    Core,
    /// 13 words, for Core Plus and LAN Manager. The only capability is raw mode.
    Lanman,
    /// 17 words.
    Nt,
}

/// A field that the form lacks is not sent, and is read as zero.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct NegotiateResponse<'a> {
    pub form: NegotiateForm,
    pub dialect_index: u16,
    pub security_mode: SecurityMode,
    pub max_pending: u16,
    pub max_circuits: u16,
    pub max_buffer_size: u32,
    pub max_raw_size: u32,
    pub session_key: u32,
    pub capabilities: Capabilities,
    pub time: FileTime,
    pub zone: Zone,
    /// Without extended security, as are the two names.
    pub challenge: &'a [u8],
    pub domain: WideString,
    pub server: WideString,
    /// With extended security, as is the token.
    pub guid: [u8; 16],
    pub token: &'a [u8],
}

impl<'a> NegotiateResponse<'a> {
    /// The index that says that no dialect will do.
    pub const NO_DIALECT: u16 = 0xFFFF;
    const RAW_READ_AND_WRITE: u16 = 3;

    /// Clients read the names by the capability, whatever the flags of their request were.
    fn name_charset(&self, message: Charset) -> Charset {
        Charset { unicode: self.capabilities.contains(Capabilities::UNICODE), ..message }
    }

    fn read_lanman(&mut self, from: &mut Decoder<'a>) -> Result<usize, DecodeError> {
        self.form = NegotiateForm::Lanman;
        self.security_mode = from.get()?;
        from.skip(1)?;
        self.max_buffer_size = from.get::<u16>()?.into();
        (self.max_pending, self.max_circuits) = (from.get()?, from.get()?);
        let raw_mode = from.get::<u16>()? & Self::RAW_READ_AND_WRITE == Self::RAW_READ_AND_WRITE;
        self.capabilities.set(Capabilities::RAW_MODE, raw_mode);
        self.session_key = from.get()?;
        let (time, date) = (from.get()?, from.get()?);
        self.zone = from.get()?;
        self.time = DosTime { date, time }.to_file_time(self.zone);
        Ok(from.get::<u16>()?.into())
    }

    pub(super) fn read_nt(&mut self, from: &mut Decoder<'_>) -> Result<usize, DecodeError> {
        self.form = NegotiateForm::Nt;
        (self.security_mode, self.max_pending, self.max_circuits) = (from.get()?, from.get()?, from.get()?);
        (self.max_buffer_size, self.max_raw_size, self.session_key) = (from.get()?, from.get()?, from.get()?);
        (self.capabilities, self.time, self.zone) = (from.get()?, from.get()?, from.get()?);
        Ok(from.get::<u8>()?.into())
    }

    /// The words between the index and the length of the challenge.
    pub(super) fn write_nt(&self, to: &mut Encoder<'_, '_>) {
        to.put(self.security_mode).put(self.max_pending).put(self.max_circuits);
        to.put(self.max_buffer_size).put(self.max_raw_size).put(self.session_key);
        to.put(self.capabilities).put(self.time).put(self.zone);
    }
}

impl<'a> Layout<'a> for NegotiateResponse<'a> {
    fn read(from: &mut Decoder<'a>) -> Result<Self, DecodeError> {
        let mut this = Self { dialect_index: from.get()?, ..Self::default() };
        let challenge_length = match from.rest().len() / 2 + 1 {
            1 => return Ok(this),
            13 => this.read_lanman(from)?,
            17 => this.read_nt(from)?,
            _ => return Err(DecodeError::Invalid("word count")),
        };
        from.begin_bytes();
        if this.capabilities.contains(Capabilities::EXTENDED_SECURITY) {
            (this.guid, this.token) = (from.get()?, from.rest());
        } else {
            let charset = this.name_charset(from.charset);
            this.challenge = from.bytes(challenge_length)?;
            (this.domain, this.server) = (from.unaligned_text(charset), from.unaligned_text(charset));
        }
        Ok(this)
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        to.put(self.dialect_index);
        match self.form {
            NegotiateForm::Core => {}
            NegotiateForm::Lanman => {
                let raw_mode = self.capabilities.contains(Capabilities::RAW_MODE);
                let DosTime { date, time } = DosTime::new(self.time, self.zone);
                to.put(self.security_mode)
                    .zeros(1)
                    .put(u16::try_from(self.max_buffer_size).unwrap_or(u16::MAX));
                to.put(self.max_pending).put(self.max_circuits);
                to.put(if raw_mode { Self::RAW_READ_AND_WRITE } else { 0 }).put(self.session_key);
                to.put(time).put(date).put(self.zone).count::<u16>(self.challenge.len()).zeros(2);
                to.begin_bytes().bytes(self.challenge);
                // Only LAN Manager 2.1 has the name.
                if !self.domain.is_empty() {
                    to.unaligned_text(&self.domain, to.charset.oem());
                }
            }
            NegotiateForm::Nt => {
                self.write_nt(to);
                to.count::<u8>(self.challenge.len());
                to.begin_bytes();
                if self.capabilities.contains(Capabilities::EXTENDED_SECURITY) {
                    to.put(self.guid).bytes(self.token);
                } else {
                    let charset = self.name_charset(to.charset);
                    to.bytes(self.challenge);
                    to.unaligned_text(&self.domain, charset).unaligned_text(&self.server, charset);
                }
            }
        }
    }
}
