//! Who a client logs in as, and its answer to a challenge.

use std::fmt;

use semba_nt::{FileTime, WideString};

use crate::response::{self, Proof};
use crate::{Challenge, Key, PasswordForm, Secrets};

/// A user and the proof to give of the password.
#[derive(Clone, Debug)]
pub struct Identity {
    pub user: WideString,
    pub domain: WideString,
    pub secrets: Secrets,
    /// NTLM does not negotiate this. `Lm` sends the LM response beside that of NTLMv1, if the password
    /// has one. `Plaintext` is taken as `Lm`: a challenge is never answered with the password.
    pub form: PasswordForm,
}

/// What one login takes from the client's clock and its source of random bytes.
#[derive(Clone, Debug)]
pub struct Entropy {
    pub now: FileTime,
    pub client_challenge: Challenge,
    pub session_key: Key,
}

/// The answer to a challenge, named as in an SMB1 login without extended security, [MS-CIFS] 2.2.4.53.1.
pub struct PasswordFields {
    pub oem: Vec<u8>,
    /// It also follows the session key in the MAC key.
    pub unicode: Vec<u8>,
    pub session_key: Key,
}

impl fmt::Debug for PasswordFields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PasswordFields").finish_non_exhaustive()
    }
}

impl Identity {
    /// Answers the challenge of an SMB1 server without extended security.
    pub fn password_fields(&self, challenge: Challenge, entropy: &Entropy) -> PasswordFields {
        const NO_ATTRIBUTES: [u8; 4] = [0; 4];
        match self.form {
            PasswordForm::NtlmV2 => {
                self.answer_v2(challenge, entropy.client_challenge, entropy.now, &NO_ATTRIBUTES)
            }
            _ => self.answer_v1(challenge),
        }
    }

    pub(crate) fn answer_v1(&self, challenge: Challenge) -> PasswordFields {
        let Proof { response, key } = Proof::v1(&self.secrets.nt, challenge);
        let lm_hash = self.secrets.lm.as_ref().filter(|_| self.form <= PasswordForm::Lm);
        let oem = lm_hash.map_or_else(|| response.clone(), |hash| Proof::lm(hash, challenge).response);
        PasswordFields { oem, unicode: response, session_key: key }
    }

    pub(crate) fn answer_v1_extended(
        &self,
        challenge: Challenge,
        client_challenge: Challenge,
    ) -> PasswordFields {
        let Proof { response, key } = Proof::v1_extended(&self.secrets.nt, challenge, &client_challenge);
        PasswordFields {
            oem: [&client_challenge[..], &[0; 16]].concat(),
            unicode: response,
            session_key: key,
        }
    }

    pub(crate) fn answer_v2(
        &self,
        challenge: Challenge,
        client_challenge: Challenge,
        time: FileTime,
        attributes: &[u8],
    ) -> PasswordFields {
        let hash = response::v2_hash(&self.secrets.nt, &self.user, &self.domain);
        let client_part = response::v2_client_part(time, client_challenge, attributes);
        let Proof { response, key } = Proof::v2(&hash, challenge, &client_part);
        let oem = Proof::v2(&hash, challenge, &client_challenge).response;
        PasswordFields { oem, unicode: response, session_key: key }
    }
}
