//! The client's side of an exchange of tokens.

use semba_nt::{CodePage, WideString};

use crate::ntlmssp::Flags;
use crate::ntlmssp::attributes::{self, Attributes};
use crate::ntlmssp::message::{
    self, AuthenticateMessage, ChallengeMessage, Charset, MAGIC, MIC, NegotiateMessage,
};
use crate::ntlmssp::signature::{Sender, Signer};
use crate::spnego::{self, Reply, State};
use crate::{Entropy, Identity, Key, PasswordFields, PasswordForm, TokenError, crypto};

const WANTED: Flags = Flags::OPTIONS.union(Flags::OEM).union(Flags::NTLM).union(Flags::REQUEST_TARGET);

/// How NTLMSSP messages travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wrapping {
    Spnego,
    Bare,
}

/// One login: send [`Self::first_token`], [`Self::answer`] the server's reply, and check its last token
/// with [`Completion::finish`].
#[derive(Debug)]
pub struct Initiator {
    /// `None` logs in anonymously.
    pub identity: Option<Identity>,
    pub wrapping: Wrapping,
    /// The service that the login is meant for, such as `cifs/nas`.
    pub service: WideString,
    /// The character set of a server that does not speak Unicode.
    pub code_page: CodePage,
    pub entropy: Entropy,
}

impl Initiator {
    pub fn first_token(&self) -> Result<Vec<u8>, TokenError> {
        let negotiate = NegotiateMessage { flags: WANTED }.encode()?;
        Ok(match self.wrapping {
            Wrapping::Spnego => spnego::offer(&spnego::mechanisms(), &negotiate),
            Wrapping::Bare => negotiate,
        })
    }

    /// The second token, [MS-NLMP] 3.1.5.1.2.
    pub fn answer(self, token: &[u8]) -> Result<(Vec<u8>, Completion), TokenError> {
        let reply = open(token)?;
        let challenge_bytes = reply.token.ok_or(TokenError::NoCommonMechanism)?;
        let challenge = ChallengeMessage::decode(&challenge_bytes)?;
        let flags = challenge.flags & (WANTED | Flags::TARGET_INFO);
        let Some(identity) = &self.identity else {
            let flags = (flags - Flags::KEY_EXCHANGE) | Flags::ANONYMOUS;
            let message = AuthenticateMessage {
                lm_response: &[0],
                nt_response: &[],
                domain: &[],
                user: &[],
                encrypted_key: &[],
                flags,
            };
            return Ok((
                self.wrap(message.encode()?, None),
                Completion { flags, session_key: None, sent_mic: false },
            ));
        };

        let (fields, has_mic) = self.respond(identity, &challenge, flags)?;
        let (session_key, encrypted_key) = if flags.contains(Flags::KEY_EXCHANGE) {
            let chosen = self.entropy.session_key.clone();
            let encrypted = crypto::rc4_key(&fields.session_key, *chosen.as_bytes());
            (chosen, encrypted.as_bytes().to_vec())
        } else {
            (fields.session_key, Vec::new())
        };
        let flags = if encrypted_key.is_empty() { flags - Flags::KEY_EXCHANGE } else { flags };
        let charset = Charset::new(flags, self.code_page);
        let mut authenticate = AuthenticateMessage {
            lm_response: &fields.oem,
            nt_response: &fields.unicode,
            domain: &charset.encode(&identity.domain),
            user: &charset.encode(&identity.user),
            encrypted_key: &encrypted_key,
            flags,
        }
        .encode()?;
        let earlier_messages = [NegotiateMessage { flags: WANTED }.encode()?, challenge_bytes].concat();
        if has_mic && let Some(mic) = message::mic(&session_key, &earlier_messages, &authenticate) {
            authenticate[MIC].copy_from_slice(mic.as_bytes());
        }
        // A server too old for the MIC of NTLMSSP may choke on that of SPNEGO.
        let mechanisms_mic = (flags.has_integrity()
            && (has_mic || reply.state == Some(State::MIC_REQUESTED)))
        .then(|| Signer::new(flags, &session_key, Sender::Client).sign(&spnego::mechanisms()));
        let completion =
            Completion { flags, session_key: Some(session_key), sent_mic: mechanisms_mic.is_some() };
        Ok((self.wrap(authenticate, mechanisms_mic), completion))
    }

    /// The responses, and whether they announce a MIC.
    fn respond(
        &self,
        identity: &Identity,
        message: &ChallengeMessage<'_>,
        flags: Flags,
    ) -> Result<(PasswordFields, bool), TokenError> {
        let (challenge, client_challenge) = (message.challenge, self.entropy.client_challenge);
        if identity.form < PasswordForm::NtlmV2 {
            return Ok(if flags.contains(Flags::EXTENDED_SESSION_SECURITY) {
                (identity.answer_v1_extended(challenge, client_challenge), false)
            } else {
                (identity.answer_v1(challenge), false)
            });
        }
        let mut list = Attributes::decode(message.attributes)?;
        // A server that tells the time is one that checks a MIC.
        let Some(time) = list.get(attributes::TIMESTAMP) else {
            return Ok((
                identity.answer_v2(challenge, client_challenge, self.entropy.now, &list.encode()?),
                false,
            ));
        };
        let announced = list.get::<u32>(attributes::FLAGS).unwrap_or_default() | attributes::HAS_MIC;
        list.set(attributes::FLAGS, announced.to_le_bytes());
        list.set(attributes::TARGET_NAME, self.service.to_le_bytes());
        let mut fields = identity.answer_v2(challenge, client_challenge, time, &list.encode()?);
        fields.oem.fill(0);
        Ok((fields, true))
    }

    fn wrap(&self, message: Vec<u8>, mic: Option<Vec<u8>>) -> Vec<u8> {
        match self.wrapping {
            Wrapping::Spnego => Reply { token: Some(message), mic, ..Reply::default() }.encode(),
            Wrapping::Bare => message,
        }
    }
}

/// A login that waits for the server's verdict.
#[derive(Debug)]
pub struct Completion {
    flags: Flags,
    session_key: Option<Key>,
    sent_mic: bool,
}

impl Completion {
    /// Checks the token that came with the server's success, and gives the session key. An anonymous
    /// login has none. Nor has a guest, whose token cannot be checked.
    pub fn finish(self, token: &[u8]) -> Result<Option<Key>, TokenError> {
        let server = |key| {
            let signer = Signer::new(self.flags, key, Sender::Server);
            if self.sent_mic { signer.after_peer() } else { signer }
        };
        if let (Some(key), Some(mic)) = (&self.session_key, open(token)?.mic)
            && self.flags.has_integrity()
            && !server(key).verify(&spnego::mechanisms(), &mic)
        {
            return Err(TokenError::Tampered);
        }
        Ok(self.session_key)
    }
}

/// A server's token, whether or not it is wrapped as ours was.
fn open(token: &[u8]) -> Result<Reply, TokenError> {
    if token.is_empty() || token.starts_with(&MAGIC) {
        return Ok(Reply { token: Some(token.to_vec()), ..Reply::default() });
    }
    let reply = Reply::decode(token)?;
    if reply.state == Some(State::REJECTED) { Err(TokenError::NoCommonMechanism) } else { Ok(reply) }
}
