//! Shows a ticket in SPNEGO, and has the server prove itself. RFC 4121 4.1.

use jiff::Timestamp;

use super::context::{self, Context};
use super::der::Der;
use super::key::Usage;
use super::message::{self, ApReply, ApReplyPart, Authenticator, Failure, Typed, tag};
use super::{Credential, Error, ErrorCode, Key};
use crate::ntlmssp::signature::Sender;
use crate::spnego::{self, Mechanism, Reply, State};

/// What the login's key is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The protocol protects its messages itself, as SMB does.
    SessionKey,
    /// [`Context::seal`] and [`Context::open`].
    Sealing,
}

/// One login. [`Self::answer`] each token that wants more, and [`Self::finish`] with the last.
#[derive(Debug)]
pub struct Initiator {
    ticket_key: Key,
    /// In seconds and microseconds, as the server must repeat it.
    time: (i64, i64),
    context: Context,
    is_server_proven: bool,
}

impl Initiator {
    /// Also gives the first token.
    pub fn start(
        credential: &Credential,
        purpose: Purpose,
        now: Timestamp,
        random: &[u8; 32],
    ) -> Result<(Self, Vec<u8>), Error> {
        const GSS_CHECKSUM: i64 = 0x8003;
        const MUTUAL_REPLAY_SEQUENCE_INTEGRITY: u32 = 0x2E;
        const CONFIDENTIALITY: u32 = 0x10;
        const NO_CHANNEL_BINDING: [u8; 20] = [16, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

        let flags =
            MUTUAL_REPLAY_SEQUENCE_INTEGRITY | if purpose == Purpose::Sealing { CONFIDENTIALITY } else { 0 };
        let value = [&NO_CHANNEL_BINDING[..], &flags.to_le_bytes()].concat();
        let key = Key::from_random(credential.key.kind(), random);
        // The key is new, so the numbers may start anywhere.
        let proof = Authenticator {
            subkey: Some(key.to_send()),
            sequence: Some(1),
            ..credential.authenticator(Typed { kind: GSS_CHECKSUM, value }, now)
        };
        let request = credential.present(&proof, Usage::Authenticator, message::MUTUAL_REQUIRED)?;
        let this = Self {
            ticket_key: credential.key.clone(),
            time: (now.as_second(), proof.microseconds),
            context: Context { key, has_acceptor_subkey: false, side: Sender::Client, sequences: [1; 2] },
            is_server_proven: false,
        };
        Ok((this, spnego::offer(&mechanisms(), &message::token(message::REQUEST_TOKEN, &request))))
    }

    /// All that a server can want more is a mechListMIC.
    pub fn answer(&mut self, token: &[u8]) -> Result<Vec<u8>, Error> {
        self.take(token)?;
        Ok(Reply { mic: Some(self.context.sign(&mechanisms())?), ..Reply::default() }.encode())
    }

    pub fn finish(mut self, token: &[u8]) -> Result<Context, Error> {
        self.take(token).map(|()| self.context)
    }

    fn take(&mut self, token: &[u8]) -> Result<(), Error> {
        let reply = if token.is_empty() { Reply::default() } else { Reply::decode(token)? };
        match reply.token.as_deref().map(message::open_token).transpose()? {
            Some((message::ERROR_TOKEN, failure)) => {
                return Err(Error::Refused(ErrorCode(Failure::decode_as(tag::ERROR, &failure)?.code)));
            }
            _ if reply.state == Some(State::REJECTED) => return Err(Error::NotAccepted),
            Some((message::REPLY_TOKEN, proof)) if !self.is_server_proven => self.check(&proof)?,
            _ => {}
        }
        let is_intact = reply.mic.is_none_or(|mic| self.context.verify(&mechanisms(), &mic));
        if self.is_server_proven && is_intact { Ok(()) } else { Err(Error::Tampered) }
    }

    /// RFC 4120 3.2.5.
    fn check(&mut self, proof: &[u8]) -> Result<(), Error> {
        let sealed = ApReply::decode_as(tag::AP_REPLY, proof)?.sealed;
        let plain = self.ticket_key.decrypt(Usage::ApReply, &sealed.bytes).ok_or(Error::Tampered)?;
        let mut part = ApReplyPart::decode_as(tag::AP_REPLY_PART, &plain)?;
        if (part.time.as_second(), part.microseconds) != self.time {
            return Err(Error::Tampered);
        }
        if let Some(subkey) = &mut part.subkey {
            self.context.key = Key::received(subkey).ok_or(Error::NoCommonKey)?;
            self.context.has_acceptor_subkey = true;
        }
        self.context.sequences[1] = context::sequence(part.sequence);
        self.is_server_proven = true;
        Ok(())
    }
}

fn mechanisms() -> Vec<u8> {
    spnego::list(&Mechanism::KERBEROS)
}
