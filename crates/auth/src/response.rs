//! Responses to a challenge and the keys that come with them, [MS-NLMP] 3.3. The initiator sends what
//! is computed here, and the acceptor compares with it.

use semba_nt::{FileTime, WideString};

use crate::crypto::{des_each, hmac_md5, md4, md5, padded};
use crate::{Challenge, Key};

/// The length of every response but that of NTLMv2.
pub(crate) const SHORT_LENGTH: usize = 24;
/// The length of the keyed hash that an NTLMv2 or LMv2 response starts with.
pub(crate) const V2_HASH_LENGTH: usize = 16;
/// Where the attributes start in an NTLMv2 response, [MS-NLMP] 2.2.2.7.
pub(crate) const V2_ATTRIBUTES_OFFSET: usize = V2_HASH_LENGTH + 28;

/// A response, and the key that only those who know the password can derive with it.
pub(crate) struct Proof {
    pub(crate) response: Vec<u8>,
    pub(crate) key: Key,
}

impl Proof {
    pub(crate) fn lm(lm_hash: &Key, challenge: Challenge) -> Self {
        Self {
            response: des_each::<SHORT_LENGTH>(lm_hash.as_bytes(), challenge).to_vec(),
            key: Key::new(*padded(&lm_hash.as_bytes()[..8])),
        }
    }

    pub(crate) fn v1(nt_hash: &Key, challenge: Challenge) -> Self {
        Self {
            response: des_each::<SHORT_LENGTH>(nt_hash.as_bytes(), challenge).to_vec(),
            key: md4(nt_hash.as_bytes()),
        }
    }

    /// NTLMv1 with extended session security. The key is that of [MS-NLMP] 3.4.5.1.
    pub(crate) fn v1_extended(nt_hash: &Key, challenge: Challenge, client_challenge: &[u8]) -> Self {
        let Self { response, key } = Self::v1(nt_hash, joint_challenge(challenge, client_challenge));
        Self { response, key: hmac_md5(&key, &[&challenge, client_challenge]) }
    }

    /// NTLMv2 if `client_part` is from [`v2_client_part`], and LMv2 if it is the client's challenge.
    pub(crate) fn v2(v2_hash: &Key, challenge: Challenge, client_part: &[u8]) -> Self {
        let hash = hmac_md5(v2_hash, &[&challenge, client_part]);
        Self { response: [hash.as_bytes(), client_part].concat(), key: hmac_md5(v2_hash, &[hash.as_bytes()]) }
    }
}

/// What NTLMv1 with extended session security answers.
pub(crate) fn joint_challenge(challenge: Challenge, client_challenge: &[u8]) -> Challenge {
    *padded(md5(&[&challenge, client_challenge]).as_bytes())
}

pub(crate) fn v2_hash(nt_hash: &Key, user: &WideString, domain: &WideString) -> Key {
    hmac_md5(nt_hash, &[&user.to_upcase().to_le_bytes(), &domain.to_le_bytes()])
}

/// [MS-NLMP] 2.2.2.7.
pub(crate) fn v2_client_part(time: FileTime, client_challenge: Challenge, attributes: &[u8]) -> Vec<u8> {
    const VERSIONS: [u8; 8] = [1, 1, 0, 0, 0, 0, 0, 0];
    [&VERSIONS[..], &time.0.to_le_bytes(), &client_challenge, &[0; 4], attributes, &[0; 4]].concat()
}
