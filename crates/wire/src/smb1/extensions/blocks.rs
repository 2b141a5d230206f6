//! The four commands. Where a table's word count and its fields disagree, the fields decide.

use semba_nt::WideString;
use semba_nt::codec::DecodeError;

use super::UrlName;
use crate::smb1::layout::{Text, layout};
use crate::smb1::message::requests;
use crate::smb1::{
    Capabilities, Decoder, Encoder, Layout, NegotiateForm, NegotiateRequest, NegotiateResponse, SessionFlags,
};

requests! {
    SESSION_REQUEST_ANDX: SessionRequest<'a> => SessionResponse<'r>,
    NEGOTIATE_PROTOCOL_X: NegotiateXRequest<'a> => NegotiateXResponse,
    SESSION_SETUP2_ANDX: SessionSetup2Request => SessionSetup2Response,
    SECURITY_SETUP_ANDX: SecuritySetupRequest<'a> => SecuritySetupResponse<'r>,
}

/// Four lengths as words, and then the four texts in UTF-8 with no terminators.
fn read_texts<'a>(from: &mut Decoder<'a>) -> Result<[&'a str; 4], DecodeError> {
    let lengths: [u16; 4] = [from.get()?, from.get()?, from.get()?, from.get()?];
    let mut texts = [""; 4];
    from.begin_bytes();
    for (text, length) in texts.iter_mut().zip(lengths) {
        *text = str::from_utf8(from.bytes(length)?).map_err(|_| DecodeError::Invalid("UTF-8 text"))?;
    }
    Ok(texts)
}

fn write_texts(texts: [&str; 4], to: &mut Encoder<'_, '_>) {
    for text in texts {
        to.count::<u16>(text.len());
    }
    to.begin_bytes().bytes(texts.concat().as_bytes());
}

fn url(text: &str, field: &'static str) -> Result<UrlName, DecodeError> {
    text.parse().map_err(|_| DecodeError::Invalid(field))
}

fn optional_url(text: &str, field: &'static str) -> Result<Option<UrlName>, DecodeError> {
    (!text.is_empty()).then(|| url(text, field)).transpose()
}

/// Says what is talking to what.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionRequest<'a> {
    pub client: UrlName,
    pub version: &'a str,
    pub server: UrlName,
    /// The server that has sent the client here.
    pub referrer: Option<UrlName>,
}

impl<'a> Layout<'a> for SessionRequest<'a> {
    fn read(from: &mut Decoder<'a>) -> Result<Self, DecodeError> {
        let [client, version, server, referrer] = read_texts(from)?;
        Ok(Self {
            client: url(client, "URL name of the client")?,
            version,
            server: url(server, "URL name of the server")?,
            referrer: optional_url(referrer, "URL name of the referring server")?,
        })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        let referrer = self.referrer.as_ref().map(UrlName::to_string).unwrap_or_default();
        write_texts([&self.client.to_string(), self.version, &self.server.to_string(), &referrer], to);
    }
}

/// It comes with a referral and with a rejection too.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionResponse<'a> {
    pub server: UrlName,
    pub version: &'a str,
    /// The status in words.
    pub error: &'a str,
    /// Where the client is to go instead.
    pub referral: Option<UrlName>,
}

impl<'a> Layout<'a> for SessionResponse<'a> {
    fn read(from: &mut Decoder<'a>) -> Result<Self, DecodeError> {
        let [server, version, error, referral] = read_texts(from)?;
        Ok(Self {
            server: url(server, "URL name of the server")?,
            version,
            error,
            referral: optional_url(referral, "URL name in the referral")?,
        })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        let referral = self.referral.as_ref().map(UrlName::to_string).unwrap_or_default();
        write_texts([&self.server.to_string(), self.version, self.error, &referral], to);
    }
}

/// The standard request, with a link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NegotiateXRequest<'a>(pub NegotiateRequest<'a>);

impl<'a> Layout<'a> for NegotiateXRequest<'a> {
    fn read(from: &mut Decoder<'a>) -> Result<Self, DecodeError> {
        let request = NegotiateRequest::read(from)?;
        if request.dialects.is_empty() {
            Err(DecodeError::Invalid("list of dialects"))
        } else {
            Ok(Self(request))
        }
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        self.0.write(to);
    }
}

/// The words of the standard reply, with a zero for the length of the challenge, and none of its bytes. If
/// no dialect will do, there is the index alone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NegotiateXResponse(pub NegotiateResponse<'static>);

impl Layout<'_> for NegotiateXResponse {
    fn read(from: &mut Decoder<'_>) -> Result<Self, DecodeError> {
        let mut response = NegotiateResponse { dialect_index: from.get()?, ..NegotiateResponse::default() };
        if response.dialect_index != NegotiateResponse::NO_DIALECT {
            response.read_nt(from)?;
        }
        Ok(Self(response))
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        to.put(self.0.dialect_index);
        if self.0.form == NegotiateForm::Nt {
            self.0.write_nt(to);
            to.zeros(1);
        }
    }
}

layout! {
    /// The half of the standard login that is not about security.
    pub struct SessionSetup2Request {
        max_buffer_size: u16,
        max_pending: u16,
        circuit: u16,
        session_key: u32 => pad 4,
        capabilities: Capabilities,
    } bytes {
        native_os: WideString as Text,
        native_lan_manager: WideString as Text,
    }

    pub struct SessionSetup2Response {} bytes {
        native_os: WideString as Text,
        native_lan_manager: WideString as Text,
        domain: WideString as Text,
    }
}

/// One leg of a login or of its renewal.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct SecuritySetupRequest<'a> {
    pub token: &'a [u8],
}

impl<'a> Layout<'a> for SecuritySetupRequest<'a> {
    fn read(from: &mut Decoder<'a>) -> Result<Self, DecodeError> {
        let length: u16 = from.get()?;
        from.skip(4)?;
        Ok(Self { token: from.begin_bytes().bytes(length)? })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        to.count::<u16>(self.token.len()).zeros(4);
        to.begin_bytes().bytes(self.token);
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct SecuritySetupResponse<'a> {
    pub flags: SessionFlags,
    /// The server's.
    pub guid: [u8; 16],
    pub token: &'a [u8],
}

impl<'a> Layout<'a> for SecuritySetupResponse<'a> {
    fn read(from: &mut Decoder<'a>) -> Result<Self, DecodeError> {
        let (flags, length): (_, u16) = (from.get()?, from.get()?);
        Ok(Self { flags, guid: from.begin_bytes().get()?, token: from.bytes(length)? })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        to.put(self.flags).count::<u16>(self.token.len());
        to.begin_bytes().put(self.guid).bytes(self.token);
    }
}
