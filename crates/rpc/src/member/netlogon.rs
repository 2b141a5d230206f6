//! The calls of [MS-NRPC] that a member needs.

use semba_auth::netlogon::Credential;
use semba_auth::{Challenge, Forwarded, Key};
use semba_nt::codec::{DecodeError, Reader, Writer};
use semba_nt::{NtStatus, WideString};

use super::logon::Validation;
use super::{Call, Logon};
use crate::dce::Syntax;
use crate::ndr::{ByteString, ReadNdr, UnicodeString, WriteNdr};

pub const INTERFACE: Syntax = Syntax::new(0x1234_5678_1234_ABCD_EF00_0123_4567_CFFB, 1, 0);

/// The controller's name may be left out, [MS-NRPC] 3.5.4.1.
const ANY_CONTROLLER: Option<WideString> = None;

/// Gives `value` if the status that ends a reply is no error.
fn unless_failed<T>(reader: &mut Reader<'_>, value: T) -> Result<Result<T, NtStatus>, DecodeError> {
    let status = NtStatus(reader.ndr()?);
    Ok(if status == NtStatus::SUCCESS { Ok(value) } else { Err(status) })
}

/// The arguments that say whose channel it is.
fn write_account<'w, 'b>(writer: &'w mut Writer<'b>, computer: &str) -> &'w mut Writer<'b> {
    const WORKSTATION_CHANNEL: u16 = 2;
    let account = WideString::from(format!("{computer}$").as_str());
    writer.ndr(&ANY_CONTROLLER).ndr(&account).ndr(&WORKSTATION_CHANNEL).ndr(&WideString::from(computer))
}

/// `NetrServerReqChallenge`, [MS-NRPC] 3.5.4.4.1.
#[derive(Clone, Copy, Debug)]
pub struct ExchangeChallenges<'a> {
    pub computer: &'a str,
    pub challenge: Challenge,
}

impl Call for ExchangeChallenges<'_> {
    const INTERFACE: Syntax = INTERFACE;
    const OPERATION: u16 = 4;
    type Reply = Result<Challenge, NtStatus>;

    fn write(&self, writer: &mut Writer<'_>) {
        writer.ndr(&ANY_CONTROLLER).ndr(&WideString::from(self.computer)).ndr(&self.challenge);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self::Reply, DecodeError> {
        let challenge = reader.ndr()?;
        unless_failed(reader, challenge)
    }
}

/// `NetrServerAuthenticate3`, [MS-NRPC] 3.5.4.4.2. The flags that come back are not read: the member uses
/// AES and seals its calls whatever they say, so nobody can talk it down.
#[derive(Clone, Copy, Debug)]
pub struct Authenticate<'a> {
    pub computer: &'a str,
    pub credential: Credential,
}

impl Call for Authenticate<'_> {
    const INTERFACE: Syntax = INTERFACE;
    const OPERATION: u16 = 26;
    type Reply = Result<Credential, NtStatus>;

    fn write(&self, writer: &mut Writer<'_>) {
        /// [MS-NRPC] 3.1.4.2: A to T, with strong keys and trusts; then AES and secure RPC.
        const FLAGS: u32 = 0x000F_FFFF | 0x0100_0000 | 0x4000_0000;
        write_account(writer, self.computer).ndr(&self.credential).ndr(&FLAGS);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self::Reply, DecodeError> {
        let (credential, _flags, _relative_id) = reader.ndr::<(Credential, u32, u32)>()?;
        unless_failed(reader, credential)
    }
}

/// `NetrServerPasswordSet2`, [MS-NRPC] 3.5.4.4.6.
#[derive(Clone, Copy, Debug)]
pub struct SetPassword<'a> {
    pub computer: &'a str,
    pub credential: Credential,
    /// In seconds since 1970, as it went into the credential.
    pub time: u32,
    pub sealed_password: &'a [u8],
}

impl Call for SetPassword<'_> {
    const INTERFACE: Syntax = INTERFACE;
    const OPERATION: u16 = 30;
    type Reply = Result<Credential, NtStatus>;

    fn write(&self, writer: &mut Writer<'_>) {
        write_account(writer, self.computer).ndr(&(self.credential, self.time)).bytes(self.sealed_password);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self::Reply, DecodeError> {
        let (credential, _time) = reader.ndr::<(Credential, u32)>()?;
        unless_failed(reader, credential)
    }
}

/// `NetrLogonSamLogonEx`, [MS-NRPC] 3.5.4.5.1: whether a response to a challenge is a user's. The reply has
/// the key of the login.
#[derive(Clone, Copy, Debug)]
pub struct CheckLogin<'a> {
    pub computer: &'a str,
    /// As the client sent them.
    pub user: &'a WideString,
    pub domain: &'a WideString,
    pub proof: Forwarded<'a>,
}

impl Call for CheckLogin<'_> {
    const INTERFACE: Syntax = INTERFACE;
    const OPERATION: u16 = 39;
    type Reply = Result<(Logon, Key), NtStatus>;

    fn write(&self, writer: &mut Writer<'_>) {
        const NETWORK_LOGON: u16 = 2;
        /// At this level the key comes as it is, inside the seal of the connection.
        const SAM_INFO_4: u16 = 6;
        /// [MS-NRPC] 2.2.1.4.15: no guest in the user's place; machines and controllers may log in.
        const PARAMETERS: u32 = 0x10 | 0x20 | 0x800;

        let Forwarded { challenge, lm_response, nt_response } = self.proof;
        let text = |text: &WideString| UnicodeString(text.clone());
        let (reserved, workstation, extra_flags) = ((0_u32, 0_u32), UnicodeString::default(), 0_u32);
        let identity = (text(self.domain), (PARAMETERS, reserved), text(self.user), workstation);
        let network =
            (identity, challenge, ByteString(nt_response.to_vec()), ByteString(lm_response.to_vec()));
        writer.ndr(&ANY_CONTROLLER).ndr(&Some(WideString::from(self.computer)));
        writer.ndr(&NETWORK_LOGON).ndr(&NETWORK_LOGON).ndr(&Some(network)).ndr(&SAM_INFO_4).ndr(&extra_flags);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self::Reply, DecodeError> {
        type Five = ((UnicodeString, UnicodeString), UnicodeString, UnicodeString, UnicodeString);
        /// A DNS name, a principal name, and ten that are reserved.
        type MoreNames = (UnicodeString, UnicodeString, Five, Five);
        let (_level, information): (u16, Option<(Validation, MoreNames)>) = (reader.ndr()?, reader.ndr()?);
        let (_is_authoritative, _extra_flags): (u8, u32) = (reader.ndr()?, reader.ndr()?);
        match unless_failed(reader, information)? {
            Ok(Some((validation, _))) => Ok(Ok((validation.logon()?, Key::new(validation.session_key)))),
            Ok(None) => Err(DecodeError::Invalid("logon information")),
            Err(status) => Ok(Err(status)),
        }
    }
}
