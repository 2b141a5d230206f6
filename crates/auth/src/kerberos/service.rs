//! A file server's check of a ticket, RFC 4120 3.2.3.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use semba_nt::codec::DecodeError;
use zeroize::Zeroizing;

use super::context::{self, Context};
use super::der::{Der, Flags};
use super::key::Usage;
use super::message::{self, ApReply, ApReplyPart, ApRequest, Authenticator, Ticket, TicketPart, tag};
use super::{Entry, Key, KeyKind, Keytab, Principal, pac};
use crate::SessionKey;
use crate::ntlmssp::signature::Sender;

/// Flags of a ticket, RFC 4120 5.3 and RFC 8062 3.
pub(super) const INVALID: Flags = Flags::bit(7);
const TRANSIT_CHECKED: Flags = Flags::bit(12);
pub(super) const ANONYMOUS: Flags = Flags::bit(16);

/// Why a ticket lets nobody in.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TicketFault {
    #[error("the ticket is malformed")]
    Malformed,
    #[error("the ticket is for another service")]
    OtherService(Principal),
    #[error("the ticket needs a version of the key that the keytab lacks")]
    MissingKey { service: Principal, kind: KeyKind, version: Option<u32> },
    #[error("the ticket has a key of type {0}, which is not AES with SHA-1")]
    OtherKeyKind(i64),
    #[error("the ticket was changed, or sealed with another key")]
    Altered,
    #[error("the ticket's PAC is not the one that the KDC signed")]
    WrongPac,
    #[error("the ticket has expired")]
    Expired(Principal),
    /// Postdated, anonymous, or from a path of realms that the KDC has not checked.
    #[error("the ticket is not valid")]
    NotValid(Principal),
    /// With how far the client's clock, or the KDC's, is ahead.
    #[error("the clocks are too far apart")]
    Skew(Principal, SignedDuration),
}

impl From<DecodeError> for TicketFault {
    fn from(_: DecodeError) -> Self {
        Self::Malformed
    }
}

/// What one login needs in order to take tickets.
#[derive(Clone)]
pub struct Service {
    pub realm: String,
    pub keytab: Arc<Keytab>,
    /// How far two clocks may differ.
    pub clock_skew: SignedDuration,
    /// For the key of the session.
    pub random: Zeroizing<[u8; 32]>,
}

impl std::fmt::Debug for Service {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Service").field("realm", &self.realm).finish_non_exhaustive()
    }
}

/// Whom a valid ticket names. The server must still make sure that the login is no replay.
#[derive(Debug)]
pub struct Visitor {
    pub client: Principal,
    /// The verified `KERB_VALIDATION_INFO` of the PAC, still in NDR.
    pub logon_information: Option<Vec<u8>>,
    /// The end of the ticket, with the allowance for clocks.
    pub expires: Timestamp,
    /// The same for a replay of this login, and for no other.
    pub fingerprint: [u8; 12],
    /// When the client made it. It passes for as long around that as clocks may differ.
    pub made: Timestamp,
    pub session_key: SessionKey,
    /// The last token for the client.
    pub token: Vec<u8>,
}

impl Keytab {
    /// The keys of a file server of this realm. Active Directory has one key for all of a machine's
    /// services, and keytabs from there may name only `host` or the account.
    pub fn file_service_keys(&self, realm: &str) -> Vec<&Entry> {
        let those = |wanted: fn(&Principal) -> bool| {
            let entries = self.entries.iter().filter(|it| it.principal.realm.eq_ignore_ascii_case(realm));
            entries.filter(|entry| wanted(&entry.principal)).collect::<Vec<_>>()
        };
        let own = those(|it| is_instance_of(it, "cifs"));
        if own.is_empty() { those(|it| is_instance_of(it, "host") || is_machine(it)) } else { own }
    }
}

fn is_instance_of(principal: &Principal, service: &str) -> bool {
    matches!(&principal.parts[..], [first, _, ..] if first.eq_ignore_ascii_case(service))
}

fn is_machine(principal: &Principal) -> bool {
    matches!(&principal.parts[..], [account] if account.ends_with('$'))
}

impl Service {
    /// The visitor's token is that of the GSS-API. It is empty if the client wants no proof of the server.
    pub(crate) fn accept(&self, token: &[u8], now: Timestamp) -> Result<(Visitor, Context), TicketFault> {
        let (message::REQUEST_TOKEN, request) = message::open_token(token)? else {
            return Err(TicketFault::Malformed);
        };
        let request = ApRequest::decode_as(tag::AP_REQUEST, &request)?;
        let (mut ticket, service_key) = self.open(Ticket::decode_as(tag::TICKET, &request.ticket.0)?)?;
        let received = |key: &mut _| Key::received(key).ok_or(TicketFault::OtherKeyKind(key.kind));
        let ticket_key = received(&mut ticket.key)?;
        let sealed = &request.authenticator.bytes;
        let plain = ticket_key.decrypt(Usage::Authenticator, sealed).ok_or(TicketFault::Altered)?;
        let mut authenticator = Authenticator::decode_as(tag::AUTHENTICATOR, &plain)?;
        if (&authenticator.client.parts, &authenticator.realm) != (&ticket.client.parts, &ticket.realm) {
            return Err(TicketFault::Altered);
        }
        let client = Principal::received(ticket.client.clone(), ticket.realm.clone());
        let expires = self.check_validity(&ticket, &client, authenticator.time, now)?;
        let authorization = ticket.authorization.as_deref().unwrap_or_default();
        let logon_information =
            pac::logon_information(authorization, service_key, &client, ticket.authenticated)?;

        let subkey = authenticator.subkey.as_mut().map(received).transpose()?;
        let sequence = context::sequence(authenticator.sequence);
        let mut context = Context {
            key: subkey.unwrap_or_else(|| ticket_key.clone()),
            has_acceptor_subkey: false,
            side: Sender::Server,
            sequences: [sequence; 2],
        };
        let mut token = Vec::new();
        if request.options.has(message::MUTUAL_REQUIRED) {
            // With a key of our choosing, no two sessions share one, whatever is replayed.
            context.key = Key::from_random(context.key.kind(), &self.random);
            context.has_acceptor_subkey = true;
            token = reply(&authenticator, &ticket_key, &context.key)?;
        }
        let visitor = Visitor {
            client,
            logon_information,
            expires,
            // The keyed hash of the authenticator.
            fingerprint: *sealed.last_chunk().ok_or(TicketFault::Malformed)?,
            made: authenticator.time,
            session_key: context.session_key(),
            token,
        };
        Ok((visitor, context))
    }

    /// The service's name and the key's version are outside the seal, and a machine has aliases. So the
    /// key that opens a ticket decides, and those two only explain a failure.
    fn open(&self, ticket: Ticket) -> Result<(TicketPart, &Key), TicketFault> {
        let (service, sealed) = (Principal::received(ticket.service, ticket.realm), ticket.sealed);
        if !(is_instance_of(&service, "cifs") || is_machine(&service)) {
            return Err(TicketFault::OtherService(service));
        }
        let kind = KeyKind::of(sealed.kind).ok_or(TicketFault::OtherKeyKind(sealed.kind))?;
        let entries = self.keytab.file_service_keys(&self.realm);
        for Entry { key, .. } in entries.iter().filter(|entry| entry.key.kind() == kind) {
            if let Some(plain) = key.decrypt(Usage::Ticket, &sealed.bytes) {
                return Ok((TicketPart::decode_as(tag::TICKET_PART, &plain)?, key));
            }
        }
        let host = |it: &Principal| it.parts.last().map(|host| host.to_lowercase());
        let mut own = entries.iter().filter(|entry| host(&entry.principal) == host(&service)).peekable();
        // A read-only controller puts its number in the upper half, [MS-KILE] 3.1.5.8.
        let version = sealed.version.and_then(|version| u32::try_from(version & 0xFFFF).ok());
        if own.peek().is_none() || !service.realm.eq_ignore_ascii_case(&self.realm) {
            Err(TicketFault::OtherService(service))
        } else if own.any(|entry| entry.key.kind() == kind && version.is_none_or(|it| it == entry.version)) {
            Err(TicketFault::Altered)
        } else {
            Err(TicketFault::MissingKey { service, kind, version })
        }
    }

    /// Gives the time from which the ticket is refused.
    fn check_validity(
        &self,
        ticket: &TicketPart,
        client: &Principal,
        client_time: Timestamp,
        now: Timestamp,
    ) -> Result<Timestamp, TicketFault> {
        let client_ahead = client_time.duration_since(now);
        let kdc_ahead = ticket.start.unwrap_or(ticket.authenticated).duration_since(now);
        let expires = ticket.end.checked_add(self.clock_skew).unwrap_or(Timestamp::MAX);
        let is_unchecked = !ticket.transited.value.is_empty() && !ticket.flags.has(TRANSIT_CHECKED);
        if ticket.flags.has(INVALID) || ticket.flags.has(ANONYMOUS) || is_unchecked {
            Err(TicketFault::NotValid(client.clone()))
        } else if client_ahead.abs() > self.clock_skew {
            Err(TicketFault::Skew(client.clone(), client_ahead))
        } else if kdc_ahead > self.clock_skew {
            Err(TicketFault::Skew(client.clone(), kdc_ahead))
        } else if expires <= now {
            Err(TicketFault::Expired(client.clone()))
        } else {
            Ok(expires)
        }
    }
}

/// RFC 4120 3.2.4.
fn reply(authenticator: &Authenticator, ticket_key: &Key, subkey: &Key) -> Result<Vec<u8>, TicketFault> {
    let Authenticator { time, microseconds, sequence, .. } = *authenticator;
    let part = ApReplyPart { time, microseconds, subkey: Some(subkey.to_send()), sequence };
    let sealed = ticket_key.seal(Usage::ApReply, part.encode_as(tag::AP_REPLY_PART));
    let sealed = sealed.map_err(|_| TicketFault::Malformed)?;
    let reply = ApReply { version: message::VERSION, kind: tag::AP_REPLY.into(), sealed };
    Ok(message::token(message::REPLY_TOKEN, &reply.encode_as(tag::AP_REPLY)))
}
