//! Encrypting a frame in place behind a transform header, [MS-SMB2] 2.2.41 and 3.1.4.3.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};

use ccm::aead::{AeadInOut, KeyInit};
use ccm::consts::{U11, U16};
use ring::aead;
use semba_nt::codec::{DecodeError, Reader};

use super::{Cipher, CryptoError, SessionId, Tampered};
use crate::frame::Protocol;

/// The transform header stands before the encrypted chain of messages.
pub const TRANSFORM_SIZE: usize = 52;

const TAG: std::ops::Range<usize> = 4..20;
const ENCRYPTED_FLAG: u16 = 1;

type Tag = [u8; 16];
/// The end of the transform header, which the tag covers too: nonce, size, flags and session.
type Associated = [u8; 32];

/// Checks the transform header, and says whose key opens the rest. [MS-SMB2] 3.3.5.2.1.1.
pub fn encrypted_session(transformed: &[u8]) -> Result<SessionId, DecodeError> {
    let mut reader = Reader::new(transformed);
    let magic: [u8; 4] = reader.get()?;
    reader.skip(32)?;
    let size: u32 = reader.get()?;
    reader.skip(2)?;
    let (flags, session): (u16, _) = (reader.get()?, reader.get()?);
    if magic != Protocol::Smb2Encrypted.magic()
        || flags != ENCRYPTED_FLAG
        || size as usize != reader.rest().len()
    {
        return Err(DecodeError::Invalid("transform header"));
    }
    Ok(session)
}

/// Encrypts what one side of a session sends.
#[derive(Debug)]
pub struct Sealer {
    key: Key,
    /// Only this sealer has the key, so a counter makes each nonce unique.
    next_nonce: AtomicU64,
}

impl Sealer {
    pub(super) fn new(cipher: Cipher, key: &[u8]) -> Result<Self, CryptoError> {
        Ok(Self { key: Key::new(cipher, key).ok_or(CryptoError)?, next_nonce: AtomicU64::new(1) })
    }

    /// `transformed` is [`TRANSFORM_SIZE`] bytes of room, and then the messages.
    pub fn seal(&self, session: SessionId, transformed: &mut [u8]) -> Result<(), CryptoError> {
        let (header, chain) = transformed.split_first_chunk_mut::<TRANSFORM_SIZE>().ok_or(CryptoError)?;
        let mut associated = Associated::default();
        associated[..8].copy_from_slice(&self.next_nonce.fetch_add(1, Ordering::Relaxed).to_le_bytes());
        associated[16..20]
            .copy_from_slice(&u32::try_from(chain.len()).map_err(|_| CryptoError)?.to_le_bytes());
        associated[22..24].copy_from_slice(&ENCRYPTED_FLAG.to_le_bytes());
        associated[24..].copy_from_slice(&session.0.to_le_bytes());
        header[..TAG.start].copy_from_slice(&Protocol::Smb2Encrypted.magic());
        header[TAG].copy_from_slice(&self.key.encrypt(&associated, chain).ok_or(CryptoError)?);
        header[TAG.end..].copy_from_slice(&associated);
        Ok(())
    }
}

/// Decrypts what the other side of a session sends.
#[derive(Debug)]
pub struct Opener(Key);

impl Opener {
    pub(super) fn new(cipher: Cipher, key: &[u8]) -> Result<Self, CryptoError> {
        Key::new(cipher, key).map(Self).ok_or(CryptoError)
    }

    /// Afterwards the messages stand in the clear from [`TRANSFORM_SIZE`] on.
    pub fn open(&self, transformed: &mut [u8]) -> Result<(), Tampered> {
        encrypted_session(transformed).map_err(|_| Tampered)?;
        let (header, chain) = transformed.split_at_mut(TRANSFORM_SIZE);
        let (tag, associated) = (header[TAG].first_chunk(), header.last_chunk());
        tag.zip(associated)
            .and_then(|(tag, associated)| self.0.decrypt(associated, tag, chain))
            .ok_or(Tampered)
    }
}

/// The one place that knows which crate does which cipher. With VAES and no AVX-512, ring does GCM in half
/// the time of AWS-LC, which in turn signs in a quarter of ring's.
enum Key {
    Gcm(Box<aead::LessSafeKey>),
    Ccm128(Box<ccm::Ccm<aes::Aes128, U16, U11>>),
    Ccm256(Box<ccm::Ccm<aes::Aes256, U16, U11>>),
}

impl Key {
    fn new(cipher: Cipher, key: &[u8]) -> Option<Self> {
        let gcm = |algorithm| {
            aead::UnboundKey::new(algorithm, key)
                .ok()
                .map(aead::LessSafeKey::new)
                .map(Box::new)
                .map(Self::Gcm)
        };
        match cipher {
            Cipher::AES_128_GCM => gcm(&aead::AES_128_GCM),
            Cipher::AES_256_GCM => gcm(&aead::AES_256_GCM),
            Cipher::AES_128_CCM => KeyInit::new_from_slice(key).ok().map(Box::new).map(Self::Ccm128),
            Cipher::AES_256_CCM => KeyInit::new_from_slice(key).ok().map(Box::new).map(Self::Ccm256),
            _ => None,
        }
    }

    fn encrypt(&self, associated: &Associated, data: &mut [u8]) -> Option<Tag> {
        let ccm_nonce = associated.first_chunk::<11>()?.into();
        match self {
            Self::Gcm(key) => {
                let tag =
                    key.seal_in_place_separate_tag(gcm_nonce(associated)?, aead::Aad::from(associated), data);
                tag.ok()?.as_ref().first_chunk().copied()
            }
            Self::Ccm128(key) => {
                key.encrypt_inout_detached(ccm_nonce, associated, data.into()).ok().map(Into::into)
            }
            Self::Ccm256(key) => {
                key.encrypt_inout_detached(ccm_nonce, associated, data.into()).ok().map(Into::into)
            }
        }
    }

    fn decrypt(&self, associated: &Associated, tag: &Tag, data: &mut [u8]) -> Option<()> {
        let ccm_nonce = associated.first_chunk::<11>()?.into();
        match self {
            Self::Gcm(key) => key
                .open_in_place_separate_tag(
                    gcm_nonce(associated)?,
                    aead::Aad::from(associated),
                    (*tag).into(),
                    data,
                    0..,
                )
                .ok()
                .map(drop),
            Self::Ccm128(key) => {
                key.decrypt_inout_detached(ccm_nonce, associated, data.into(), tag.into()).ok()
            }
            Self::Ccm256(key) => {
                key.decrypt_inout_detached(ccm_nonce, associated, data.into(), tag.into()).ok()
            }
        }
    }
}

fn gcm_nonce(associated: &Associated) -> Option<aead::Nonce> {
    associated.first_chunk().copied().map(aead::Nonce::assume_unique_for_key)
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Key").finish_non_exhaustive()
    }
}
