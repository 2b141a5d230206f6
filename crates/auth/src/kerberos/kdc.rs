//! A client's exchanges with a KDC, RFC 4120 3.1 and 3.3. Each request needs a nonce of its own.

use std::fmt;

use jiff::{SignedDuration, Timestamp};

use super::der::{Der, Flags, Raw};
use super::key::Usage;
use super::message::{
    ApRequest, Authenticator, ClientTime, Failure, KdcReply, KdcReplyPart, KdcRequest, KdcRequestBody,
    KeyRecipe, Preauthentication, Typed, VERSION, tag,
};
use super::{Error, Key, KeyKind, Keytab, Principal};

const LIFETIME: SignedDuration = SignedDuration::from_hours(24);
/// Lets the KDC refer to another realm, RFC 6806 3.
const CANONICALIZE: Flags = Flags::bit(15);

/// Kinds of preauthentication, RFC 4120 7.5.2.
const GRANTING_TICKET: i64 = 1;
const SEALED_TIME: i64 = 2;
const KEY_RECIPES: i64 = 19;

/// RFC 4120 7.5.9.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ErrorCode(pub i64);

impl ErrorCode {
    pub const UNKNOWN_CLIENT: Self = Self(6);
    pub const UNKNOWN_SERVICE: Self = Self(7);
    pub const WRONG_KEY: Self = Self(24);
    const PREAUTHENTICATION_REQUIRED: Self = Self(25);
    pub const UNAVAILABLE: Self = Self(29);
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            1 => "the account has expired",
            6 => "the KDC does not know the user",
            7 => "the KDC does not know the service; name the server as it is registered, not by its address",
            12 | 13 => "the KDC's policy forbids the request",
            14 => "there is no AES key in common; the account needs aes256-cts-hmac-sha1-96 keys",
            18 => "the account is disabled or locked",
            23 => "the password has expired",
            24 => "the password or the key is wrong",
            25 => "the KDC wants a proof other than a password; use kinit",
            29 => "the KDC is out of service",
            31 | 41 | 44 | 45 => "the service does not have the key that the ticket was sealed with",
            32 => "the ticket has expired; run kinit",
            33 | 37 => "the clocks are too far apart; set this machine's clock by NTP",
            68 => "the KDC is of another realm; check the realm's spelling, which is in capitals",
            code => return write!(f, "the request was refused with Kerberos error {code}"),
        })
    }
}

/// A ticket, and the key that goes with it.
#[derive(Clone)]
pub struct Credential {
    pub client: Principal,
    pub service: Principal,
    pub end: Timestamp,
    pub key: Key,
    pub ticket: Vec<u8>,
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Credential").field(&self.client).field(&self.service).finish_non_exhaustive()
    }
}

impl Credential {
    /// RFC 4120 3.2.2.
    pub(super) fn authenticator(&self, checksum: Typed, now: Timestamp) -> Authenticator {
        Authenticator {
            version: VERSION,
            realm: self.client.realm.clone(),
            client: self.client.to_send(),
            checksum: Some(checksum),
            microseconds: now.subsec_microsecond().into(),
            time: now,
            ..Authenticator::default()
        }
    }

    pub(super) fn present(
        &self,
        proof: &Authenticator,
        usage: Usage,
        options: Flags,
    ) -> Result<Vec<u8>, Error> {
        let authenticator = self.key.seal(usage, proof.encode_as(tag::AUTHENTICATOR))?;
        let (kind, ticket) = (tag::AP_REQUEST.into(), Raw(self.ticket.clone()));
        Ok(ApRequest { version: VERSION, kind, options, ticket, authenticator }.encode_as(tag::AP_REQUEST))
    }
}

/// What a client proves itself with.
#[derive(Clone, Copy)]
pub enum Secret<'a> {
    Password(&'a str),
    Keytab(&'a Keytab),
}

impl fmt::Debug for Secret<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// Gets a ticket-granting ticket.
#[derive(Debug)]
pub struct FirstTicket<'a> {
    client: &'a Principal,
    secret: Secret<'a>,
    /// Known once the KDC has asked for a proof.
    key: Option<Key>,
}

impl<'a> FirstTicket<'a> {
    pub fn new(client: &'a Principal, secret: Secret<'a>) -> Self {
        Self { client, secret, key: None }
    }

    pub fn request(&self, now: Timestamp, nonce: u32) -> Result<Vec<u8>, Error> {
        let service = Principal::ticket_granting(&self.client.realm, &self.client.realm);
        let mut body = KdcRequestBody { client: Some(self.client.to_send()), ..body(&service, now, nonce) };
        if let Secret::Keytab(keytab) = self.secret {
            body.key_kinds.retain(|&kind| self.stored_key(keytab, kind).is_some());
        }
        let proof = |key: &Key| {
            let time = ClientTime { time: now, microseconds: Some(now.subsec_microsecond().into()) };
            let sealed = key.seal(Usage::ClientTime, time.encode());
            sealed.map(|sealed| vec![Preauthentication { kind: SEALED_TIME, value: sealed.encode() }])
        };
        Ok(request(tag::AS_REQUEST, self.key.as_ref().map(proof).transpose()?, body))
    }

    /// `None` asks for another request. That happens only once.
    pub fn reply(&mut self, bytes: &[u8], nonce: u32) -> Result<Option<Credential>, Error> {
        if let Ok(Failure { code, data, .. }) = Failure::decode_as(tag::ERROR, bytes) {
            if ErrorCode(code) != ErrorCode::PREAUTHENTICATION_REQUIRED || self.key.is_some() {
                return Err(Error::Refused(ErrorCode(code)));
            }
            let methods = Vec::decode(&data.unwrap_or_default())?;
            let usable = recipes(&methods).into_iter().find_map(|recipe| self.make_key(&recipe).transpose());
            self.key = Some(usable.ok_or(Error::NoCommonKey)??);
            return Ok(None);
        }
        let reply = KdcReply::decode_as(tag::AS_REPLY, bytes)?;
        let kind = reply.sealed.kind;
        let methods = reply.preauthentication.as_deref().unwrap_or_default();
        let key = match (recipes(methods).into_iter().find(|it| it.kind == kind), self.key.take()) {
            (None, Some(key)) if key.kind() as i64 == kind => Some(key),
            (recipe, _) => self.make_key(&recipe.unwrap_or(KeyRecipe { kind, ..KeyRecipe::default() }))?,
        };
        let plain = key.ok_or(Error::NoCommonKey)?.decrypt(Usage::AsReply, &reply.sealed.bytes);
        credential(reply, &plain.ok_or(Error::Refused(ErrorCode::WRONG_KEY))?, nonce).map(Some)
    }

    fn make_key(&self, recipe: &KeyRecipe) -> Result<Option<Key>, Error> {
        const USUAL_ROUNDS: [u8; 4] = 4096_u32.to_be_bytes();
        match (self.secret, KeyKind::of(recipe.kind)) {
            (_, None) => Ok(None),
            (Secret::Keytab(keytab), _) => Ok(self.stored_key(keytab, recipe.kind).cloned()),
            _ if recipe.rounds.as_ref().is_some_and(|it| *it != USUAL_ROUNDS) => Err(Error::UnusualRounds),
            (Secret::Password(password), Some(kind)) => {
                let salt = recipe.salt.clone().unwrap_or_else(|| self.client.default_salt());
                Key::from_password(kind, password, &salt).map(Some)
            }
        }
    }

    fn stored_key(&self, keytab: &'a Keytab, kind: i64) -> Option<&'a Key> {
        let own =
            keytab.entries.iter().filter(|it| it.principal == *self.client && it.key.kind() as i64 == kind);
        own.max_by_key(|entry| entry.version).map(|entry| &entry.key)
    }
}

/// Gets a ticket with a ticket-granting ticket. The answer may be one of those for another realm.
#[derive(Debug)]
pub struct NextTicket<'a> {
    pub granting: &'a Credential,
    pub service: &'a Principal,
}

impl NextTicket<'_> {
    pub fn request(&self, now: Timestamp, nonce: u32) -> Result<Vec<u8>, Error> {
        let Self { granting, service } = self;
        let body = KdcRequestBody { options: CANONICALIZE, ..body(service, now, nonce) };
        let value = granting.key.checksum(Usage::TgsChecksum, &body.encode())?;
        let proof = granting.authenticator(Typed { kind: granting.key.kind().checksum_kind(), value }, now);
        let value = granting.present(&proof, Usage::TgsAuthenticator, Flags::default())?;
        Ok(request(tag::TGS_REQUEST, Some(vec![Preauthentication { kind: GRANTING_TICKET, value }]), body))
    }

    pub fn reply(&self, bytes: &[u8], nonce: u32) -> Result<Credential, Error> {
        if let Ok(failure) = Failure::decode_as(tag::ERROR, bytes) {
            return Err(Error::Refused(ErrorCode(failure.code)));
        }
        let reply = KdcReply::decode_as(tag::TGS_REPLY, bytes)?;
        let plain = self.granting.key.decrypt(Usage::TgsReply, &reply.sealed.bytes).ok_or(Error::Tampered)?;
        credential(reply, &plain, nonce)
    }
}

/// Some KDCs read a nonce with a sign.
fn as_sent(nonce: u32) -> i64 {
    (nonce >> 1).into()
}

fn body(service: &Principal, now: Timestamp, nonce: u32) -> KdcRequestBody {
    KdcRequestBody {
        realm: service.realm.clone(),
        service: service.to_send(),
        until: now.checked_add(LIFETIME).unwrap_or(now),
        nonce: as_sent(nonce),
        key_kinds: KeyKind::ALL.map(|kind| kind as i64).to_vec(),
        ..KdcRequestBody::default()
    }
}

fn request(kind: u8, preauthentication: Option<Vec<Preauthentication>>, body: KdcRequestBody) -> Vec<u8> {
    KdcRequest { version: VERSION, kind: kind.into(), preauthentication, body }.encode_as(kind)
}

fn recipes(methods: &[Preauthentication]) -> Vec<KeyRecipe> {
    let list = methods.iter().find(|method| method.kind == KEY_RECIPES);
    list.and_then(|list| Vec::decode(&list.value).ok()).unwrap_or_default()
}

fn credential(reply: KdcReply, plain: &[u8], nonce: u32) -> Result<Credential, Error> {
    // RFC 4120 5.4.2 allows either tag in either reply.
    let part = KdcReplyPart::decode_as(tag::TGS_REPLY_PART, plain);
    let mut part = part.or_else(|_| KdcReplyPart::decode_as(tag::AS_REPLY_PART, plain))?;
    if part.nonce != as_sent(nonce) {
        return Err(Error::Tampered);
    }
    Ok(Credential {
        key: Key::received(&mut part.key).ok_or(Error::NoCommonKey)?,
        client: Principal::received(reply.client, reply.realm),
        service: Principal::received(part.service, part.realm),
        end: part.end,
        ticket: reply.ticket.0,
    })
}
