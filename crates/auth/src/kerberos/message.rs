//! The messages of RFC 4120 5, and the token of RFC 4121 4.1 that carries some of them.

use jiff::Timestamp;
use semba_nt::codec::DecodeError;
use yasna::models::TaggedDerValue;
use yasna::{PCBit, Tag};

use super::der::{self, Flags, Raw, sequences};

pub(super) const VERSION: i64 = 5;

/// The application tags, which are also the types of the messages. RFC 4120 5.10.
pub(super) mod tag {
    pub(in super::super) const TICKET: u8 = 1;
    pub(in super::super) const AUTHENTICATOR: u8 = 2;
    pub(in super::super) const TICKET_PART: u8 = 3;
    pub(in super::super) const AS_REQUEST: u8 = 10;
    pub(in super::super) const AS_REPLY: u8 = 11;
    pub(in super::super) const TGS_REQUEST: u8 = 12;
    pub(in super::super) const TGS_REPLY: u8 = 13;
    pub(in super::super) const AP_REQUEST: u8 = 14;
    pub(in super::super) const AP_REPLY: u8 = 15;
    pub(in super::super) const AS_REPLY_PART: u8 = 25;
    pub(in super::super) const TGS_REPLY_PART: u8 = 26;
    pub(in super::super) const AP_REPLY_PART: u8 = 27;
    pub(in super::super) const ERROR: u8 = 30;
}

sequences! {
    struct Name {
        0 kind: i64,
        1 parts: Vec<String>,
    }

    /// `EncryptionKey`, `Checksum`, `TransitedEncoding`, and an element of `AuthorizationData`.
    struct Typed {
        0 kind: i64,
        1 value: Vec<u8>,
    }

    /// `EncryptedData`.
    struct Sealed {
        0 kind: i64,
        1 version: Option<i64>,
        2 bytes: Vec<u8>,
    }

    struct Ticket {
        0 version: i64,
        1 realm: String,
        2 service: Name,
        3 sealed: Sealed,
    }

    struct TicketPart {
        0 flags: Flags,
        1 key: Typed,
        2 realm: String,
        3 client: Name,
        4 transited: Typed,
        5 authenticated: Timestamp,
        6 start: Option<Timestamp>,
        7 end: Timestamp,
        8 renewable_until: Option<Timestamp>,
        9 addresses: Option<Raw>,
        10 authorization: Option<Vec<Typed>>,
    }

    struct Authenticator {
        0 version: i64,
        1 realm: String,
        2 client: Name,
        3 checksum: Option<Typed>,
        4 microseconds: i64,
        5 time: Timestamp,
        6 subkey: Option<Typed>,
        7 sequence: Option<i64>,
    }

    struct ApRequest {
        0 version: i64,
        1 kind: i64,
        2 options: Flags,
        3 ticket: Raw,
        4 authenticator: Sealed,
    }

    struct ApReply {
        0 version: i64,
        1 kind: i64,
        2 sealed: Sealed,
    }

    struct ApReplyPart {
        0 time: Timestamp,
        1 microseconds: i64,
        2 subkey: Option<Typed>,
        3 sequence: Option<i64>,
    }

    /// `PA-DATA`.
    struct Preauthentication {
        1 kind: i64,
        2 value: Vec<u8>,
    }

    /// `PA-ENC-TS-ENC`.
    struct ClientTime {
        0 time: Timestamp,
        1 microseconds: Option<i64>,
    }

    /// `ETYPE-INFO2-ENTRY`.
    struct KeyRecipe {
        0 kind: i64,
        1 salt: Option<String>,
        2 rounds: Option<Vec<u8>>,
    }

    struct KdcRequest {
        1 version: i64,
        2 kind: i64,
        3 preauthentication: Option<Vec<Preauthentication>>,
        4 body: KdcRequestBody,
    }

    struct KdcRequestBody {
        0 options: Flags,
        1 client: Option<Name>,
        2 realm: String,
        3 service: Name,
        5 until: Timestamp,
        7 nonce: i64,
        8 key_kinds: Vec<i64>,
    }

    struct KdcReply {
        0 version: i64,
        1 kind: i64,
        2 preauthentication: Option<Vec<Preauthentication>>,
        3 realm: String,
        4 client: Name,
        5 ticket: Raw,
        6 sealed: Sealed,
    }

    struct KdcReplyPart {
        0 key: Typed,
        1 last_requests: Raw,
        2 nonce: i64,
        3 key_expires: Option<Timestamp>,
        4 flags: Flags,
        5 authenticated: Timestamp,
        6 start: Option<Timestamp>,
        7 end: Timestamp,
        8 renewable_until: Option<Timestamp>,
        9 realm: String,
        10 service: Name,
    }

    /// `KRB-ERROR`.
    struct Failure {
        0 version: i64,
        1 kind: i64,
        2 client_time: Option<Raw>,
        3 client_microseconds: Option<i64>,
        4 time: Timestamp,
        5 microseconds: i64,
        6 code: i64,
        7 client_realm: Option<Raw>,
        8 client: Option<Raw>,
        9 realm: Raw,
        10 service: Raw,
        11 text: Option<Raw>,
        12 data: Option<Vec<u8>>,
    }
}

pub(super) const MUTUAL_REQUIRED: Flags = Flags::bit(2);

/// The standard object identifier of Kerberos, and the one that Windows 2000 cut short, as encoded.
const MECHANISMS: [&[u8]; 2] =
    [b"\x06\x09\x2A\x86\x48\x86\xF7\x12\x01\x02\x02", b"\x06\x09\x2A\x86\x48\x82\xF7\x12\x01\x02\x02"];

/// What a token of the GSS-API holds.
pub(super) const REQUEST_TOKEN: [u8; 2] = [1, 0];
pub(super) const REPLY_TOKEN: [u8; 2] = [2, 0];
pub(super) const ERROR_TOKEN: [u8; 2] = [3, 0];

pub(super) fn token(kind: [u8; 2], message: &[u8]) -> Vec<u8> {
    let content = [MECHANISMS[0], &kind, message].concat();
    let token = TaggedDerValue::from_tag_pc_and_bytes(Tag::application(0), PCBit::Constructed, content);
    yasna::construct_der(|writer| writer.write_tagged_der(&token))
}

#[expect(clippy::redundant_closure_for_method_calls, reason = "as paths, yasna's methods fix a lifetime")]
pub(super) fn open_token(token: &[u8]) -> Result<([u8; 2], Vec<u8>), DecodeError> {
    let token = der::parse(token, |reader| reader.read_tagged_der())?;
    let content = MECHANISMS.iter().find_map(|mechanism| token.value().strip_prefix(*mechanism));
    match content.and_then(<[u8]>::split_first_chunk) {
        Some((kind, message)) if token.tag() == Tag::application(0) => Ok((*kind, message.to_vec())),
        _ => Err(DecodeError::Invalid("Kerberos token")),
    }
}
