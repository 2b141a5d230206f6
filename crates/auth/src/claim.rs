//! A client's statement of who it is, and the check of its proof.

use std::fmt;

use semba_nt::WideString;

use crate::ntlmssp::Flags;
use crate::ntlmssp::attributes::{self, Attributes};
use crate::ntlmssp::message::{self, MIC};
use crate::ntlmssp::signature::{Sender, Signer};
use crate::response::{self, Proof, SHORT_LENGTH, V2_ATTRIBUTES_OFFSET, V2_HASH_LENGTH};
use crate::spnego::{Reply, State};
use crate::{Challenge, Key, PasswordForm, Secrets, crypto};

/// Why a claim does not hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the password is wrong")]
    Wrong,
    /// This says nothing of whether the password is right, and the client must not be told apart.
    #[error("the password came as {0}, which is not allowed")]
    TooWeak(PasswordForm),
    #[error("the login was changed on its way")]
    Tampered,
}

/// A claim that holds.
pub struct Verified {
    pub session_key: Key,
    pub form: PasswordForm,
    /// The last token for the client. It is empty outside SPNEGO.
    pub token: Vec<u8>,
    /// What follows the session key in the MAC key of SMB1. It is empty with extended security.
    pub mac_response: Vec<u8>,
}

impl fmt::Debug for Verified {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Verified").field("form", &self.form).finish_non_exhaustive()
    }
}

/// What another server needs in order to check a claim, [MS-APDS] 3.1.5.2.
#[derive(Clone, Copy)]
pub struct Forwarded<'a> {
    pub challenge: Challenge,
    pub lm_response: &'a [u8],
    pub nt_response: &'a [u8],
}

impl fmt::Debug for Forwarded<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Forwarded").finish_non_exhaustive()
    }
}

/// A user name and responses to a challenge, none of it verified.
pub struct Claim {
    user: WideString,
    domain: WideString,
    challenge: Challenge,
    lm_response: Vec<u8>,
    nt_response: Vec<u8>,
    exchange: Option<Exchange>,
}

impl fmt::Debug for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Claim")
            .field("user", &self.user)
            .field("domain", &self.domain)
            .finish_non_exhaustive()
    }
}

impl Claim {
    /// The claim of an SMB1 login without extended security, [MS-CIFS] 2.2.4.53.1.
    pub fn from_password_fields(
        user: WideString,
        domain: WideString,
        challenge: Challenge,
        oem_password: &[u8],
        unicode_password: &[u8],
    ) -> Self {
        let (lm_response, nt_response) = (oem_password.to_vec(), unicode_password.to_vec());
        Self { user, domain, challenge, lm_response, nt_response, exchange: None }
    }

    pub(crate) fn within(self, exchange: Exchange) -> Self {
        Self { exchange: Some(exchange), ..self }
    }

    pub fn user(&self) -> &WideString {
        &self.user
    }

    pub fn domain(&self) -> &WideString {
        &self.domain
    }

    /// Whether there is neither a user nor a password.
    pub fn is_anonymous(&self) -> bool {
        self.user.is_empty() && self.form().is_none()
    }

    /// The form that the proof appears to have, or `None` if the client gave none. LMv2 looks like LM
    /// until it is verified.
    pub fn form(&self) -> Option<PasswordForm> {
        match (self.nt_response.len(), self.lm_response.len()) {
            (SHORT_LENGTH, _) => Some(PasswordForm::NtlmV1),
            (SHORT_LENGTH.., _) => Some(PasswordForm::NtlmV2),
            (_, SHORT_LENGTH) => Some(PasswordForm::Lm),
            _ if self.nt_response.iter().chain(&self.lm_response).all(|&byte| byte == 0) => None,
            _ => Some(PasswordForm::Plaintext),
        }
    }

    /// Checks the proof against an account's hashes. A plaintext password never passes: the client was
    /// given a challenge.
    pub fn verify(&self, secrets: &Secrets, weakest: PasswordForm) -> Result<Verified, Refusal> {
        let (form, proof) = match self.form().ok_or(Refusal::Wrong)? {
            PasswordForm::Lm => self.match_lm_field(secrets),
            form if form < weakest => return Err(Refusal::TooWeak(form)),
            PasswordForm::NtlmV2 => self.match_v2(secrets, &self.nt_response),
            PasswordForm::NtlmV1 => self.match_v1(secrets, &self.nt_response),
            PasswordForm::Plaintext => None,
        }
        .ok_or(Refusal::Wrong)?;
        if form < weakest {
            return Err(Refusal::TooWeak(form));
        }
        self.conclude(form, proof)
    }

    /// Only the response that [`Self::form`] is about, so that a weaker one cannot pass in its place.
    pub fn forwarded(&self) -> Forwarded<'_> {
        let challenge = match self.extended_client_challenge() {
            Some(client_challenge) => response::joint_challenge(self.challenge, client_challenge),
            None => self.challenge,
        };
        if self.form() == Some(PasswordForm::Lm) {
            Forwarded { challenge, lm_response: &self.lm_response, nt_response: &[] }
        } else {
            Forwarded { challenge, lm_response: &[], nt_response: &self.nt_response }
        }
    }

    /// Ends a login whose forwarded proof a domain controller has accepted, with the key that it gave.
    pub fn vouched_for(&self, key: Key) -> Result<Verified, Refusal> {
        let key = match self.extended_client_challenge() {
            Some(client_challenge) => crypto::hmac_md5(&key, &[&self.challenge, client_challenge]),
            None => key,
        };
        let Forwarded { lm_response, nt_response, .. } = self.forwarded();
        self.conclude(
            self.form().ok_or(Refusal::Wrong)?,
            Proof { response: [lm_response, nt_response].concat(), key },
        )
    }

    /// The client's challenge, if the response is NTLMv1 with extended session security.
    fn extended_client_challenge(&self) -> Option<&[u8]> {
        let extended = self.exchange.as_ref()?.flags.contains(Flags::EXTENDED_SESSION_SECURITY);
        let (client_challenge, rest) = self.lm_response.split_at_checked(size_of::<Challenge>())?;
        (extended && rest == [0; 16] && self.nt_response.len() == SHORT_LENGTH).then_some(client_challenge)
    }

    fn conclude(&self, form: PasswordForm, Proof { response, key }: Proof) -> Result<Verified, Refusal> {
        let Some(exchange) = &self.exchange else {
            return Ok(Verified { session_key: key, form, token: Vec::new(), mac_response: response });
        };
        let (session_key, token) = exchange.conclude(key, self.announces_mic()).ok_or(Refusal::Tampered)?;
        Ok(Verified { session_key, form, token, mac_response: Vec::new() })
    }

    /// The last token for a client that is let in as a guest or anonymously. Such a session has no key.
    pub fn admit_without_proof(&self) -> Vec<u8> {
        self.exchange.as_ref().map(|exchange| exchange.last_token(None)).unwrap_or_default()
    }

    /// The LM field counts only when it is alone, and then it may hold any of the short responses.
    fn match_lm_field(&self, secrets: &Secrets) -> Option<(PasswordForm, Proof)> {
        let sent = &self.lm_response;
        let lm = || matching(PasswordForm::Lm, Proof::lm(secrets.lm.as_ref()?, self.challenge), sent);
        self.match_v2(secrets, sent).or_else(|| self.match_v1(secrets, sent)).or_else(lm)
    }

    fn match_v1(&self, secrets: &Secrets, sent: &[u8]) -> Option<(PasswordForm, Proof)> {
        let proof = match self.extended_client_challenge() {
            Some(client_challenge) => Proof::v1_extended(&secrets.nt, self.challenge, client_challenge),
            None => Proof::v1(&secrets.nt, self.challenge),
        };
        matching(PasswordForm::NtlmV1, proof, sent)
    }

    /// Clients disagree about the domain that goes into the hash.
    fn match_v2(&self, secrets: &Secrets, sent: &[u8]) -> Option<(PasswordForm, Proof)> {
        let client_part = sent.get(V2_HASH_LENGTH..)?;
        [&self.domain, &self.domain.to_upcase(), &WideString::default()].into_iter().find_map(|domain| {
            let hash = response::v2_hash(&secrets.nt, &self.user, domain);
            matching(PasswordForm::NtlmV2, Proof::v2(&hash, self.challenge, client_part), sent)
        })
    }

    /// The response covers this flag, so nobody on the way can remove it together with the MIC.
    fn announces_mic(&self) -> bool {
        let list =
            self.nt_response.get(V2_ATTRIBUTES_OFFSET..).and_then(|list| Attributes::decode(list).ok());
        list.and_then(|list| list.get::<u32>(attributes::FLAGS))
            .is_some_and(|flags| flags & attributes::HAS_MIC != 0)
    }
}

fn matching(form: PasswordForm, expected: Proof, sent: &[u8]) -> Option<(PasswordForm, Proof)> {
    crypto::same(&expected.response, sent).then_some((form, expected))
}

/// What SPNEGO agreed on.
#[derive(Debug)]
pub(crate) struct Negotiation {
    pub(crate) mechanisms: Vec<u8>,
    pub(crate) mic_requested: bool,
}

/// The tokens that carried a claim. They can be checked only once the key is known.
pub(crate) struct Exchange {
    pub(crate) flags: Flags,
    pub(crate) encrypted_key: Option<[u8; 16]>,
    pub(crate) earlier_messages: Vec<u8>,
    pub(crate) authenticate: Vec<u8>,
    pub(crate) negotiation: Option<Negotiation>,
    pub(crate) mechanisms_mic: Option<Vec<u8>>,
}

impl Exchange {
    /// The session key and the last token, if all the tokens are as the client sent and saw them.
    fn conclude(&self, key: Key, has_mic: bool) -> Option<(Key, Vec<u8>)> {
        let key = match (self.flags.contains(Flags::KEY_EXCHANGE), self.encrypted_key) {
            (true, Some(encrypted)) => crypto::rc4_key(&key, encrypted),
            (true, None) if self.flags.has_integrity() => return None,
            _ => key,
        };
        if has_mic {
            let expected = message::mic(&key, &self.earlier_messages, &self.authenticate)?;
            crypto::same(expected.as_bytes(), self.authenticate.get(MIC)?).then_some(())?;
        }
        let signer = |sender| Signer::new(self.flags, &key, sender);
        // RFC 4178 5. A client too old for the MIC of NTLMSSP is too old for that of SPNEGO.
        let our_mic =
            match (self.negotiation.as_ref().filter(|_| self.flags.has_integrity()), &self.mechanisms_mic) {
                (Some(Negotiation { mechanisms, .. }), Some(mic)) => {
                    signer(Sender::Client).verify(mechanisms, mic).then_some(())?;
                    Some(signer(Sender::Server).after_peer().sign(mechanisms))
                }
                (Some(Negotiation { mic_requested: true, .. }), None) if has_mic => return None,
                _ => None,
            };
        Some((key, self.last_token(our_mic)))
    }

    fn last_token(&self, mic: Option<Vec<u8>>) -> Vec<u8> {
        let reply = Reply { state: Some(State::COMPLETED), mic, ..Reply::default() };
        if self.negotiation.is_some() { reply.encode() } else { Vec::new() }
    }
}
