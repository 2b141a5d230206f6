//! Message signatures, [MS-SMB2] 3.1.4.1 and 3.1.5.1.

use std::fmt;

use aws_lc_rs::{aead, cmac, hmac};
use subtle::ConstantTimeEq;

use super::{Command, CryptoError, Header, HeaderFlags, SigningAlgorithm, Tampered};

type Signature = [u8; 16];

/// Signs and verifies in place. Both directions use the one key.
pub struct Signer(Key);

enum Key {
    Hmac(Box<hmac::Key>),
    Cmac(cmac::Key),
    Gmac(aead::LessSafeKey),
}

impl Signer {
    pub(super) fn new(algorithm: SigningAlgorithm, key: &[u8; 16]) -> Result<Self, CryptoError> {
        let key = match algorithm {
            SigningAlgorithm::HMAC_SHA256 => {
                Some(Key::Hmac(Box::new(hmac::Key::new(hmac::HMAC_SHA256, key))))
            }
            SigningAlgorithm::AES_CMAC => cmac::Key::new(cmac::AES_128, key).ok().map(Key::Cmac),
            SigningAlgorithm::AES_GMAC => {
                aead::UnboundKey::new(&aead::AES_128_GCM, key).ok().map(aead::LessSafeKey::new).map(Key::Gmac)
            }
            _ => None,
        };
        key.map(Self).ok_or(CryptoError)
    }

    /// Marks a whole message, with any padding, as signed and fills in its signature.
    ///
    /// AES-GMAC takes its nonce from the message id, so an interim response must never be signed: the
    /// final one has the same id.
    pub fn sign(&self, message: &mut [u8]) -> Result<(), CryptoError> {
        let header = Header::decode(message).map_err(|_| CryptoError)?;
        message[Header::FLAGS_OFFSET] |= HeaderFlags::SIGNED.bits().to_le_bytes()[0];
        replace_signature(message, Signature::default());
        let signature = self.compute(&header, message).ok_or(CryptoError)?;
        replace_signature(message, signature);
        Ok(())
    }

    /// The message is changed only for the duration of the call.
    pub fn verify(&self, message: &mut [u8]) -> Result<(), Tampered> {
        let header = Header::decode(message).map_err(|_| Tampered)?;
        let claimed = replace_signature(message, Signature::default());
        let computed = self.compute(&header, message);
        replace_signature(message, claimed);
        computed.filter(|computed| computed.ct_eq(&claimed).into()).map(drop).ok_or(Tampered)
    }

    fn compute(&self, header: &Header, message: &[u8]) -> Option<Signature> {
        match &self.0 {
            Key::Hmac(key) => hmac::sign(key, message).as_ref().first_chunk().copied(),
            Key::Cmac(key) => cmac::sign(key, message).ok()?.as_ref().first_chunk().copied(),
            Key::Gmac(key) => {
                let mut nonce = [0; aead::NONCE_LEN];
                nonce[..8].copy_from_slice(&header.message_id.0.to_le_bytes());
                nonce[8] = u8::from(header.flags.contains(HeaderFlags::RESPONSE))
                    | u8::from(header.command == Command::Cancel) << 1;
                let nonce = aead::Nonce::assume_unique_for_key(nonce);
                let tag = key.seal_in_place_separate_tag(nonce, aead::Aad::from(message), &mut []).ok()?;
                tag.as_ref().first_chunk().copied()
            }
        }
    }
}

impl fmt::Debug for Signer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Signer").finish_non_exhaustive()
    }
}

/// `message` must have a whole header.
fn replace_signature(message: &mut [u8], mut signature: Signature) -> Signature {
    message[Header::SIGNATURE_OFFSET..Header::SIZE].swap_with_slice(&mut signature);
    signature
}
