//! Keys, and all that is done with them: RFC 3961 and RFC 3962.

use std::fmt;

use picky_krb::crypto::CipherSuite;
use zeroize::Zeroizing;

use super::Error;
use super::message::{Sealed, Typed};
use crate::crypto::same;

type Bytes = Zeroizing<Vec<u8>>;

/// What a key is used for, RFC 4120 7.5.1, RFC 4121 2 and [MS-KILE] 3.1.5.9.
#[derive(Clone, Copy)]
pub(super) enum Usage {
    ClientTime = 1,
    Ticket = 2,
    AsReply = 3,
    TgsChecksum = 6,
    TgsAuthenticator = 7,
    TgsReply = 8,
    Authenticator = 11,
    ApReply = 12,
    Pac = 17,
    AcceptorSeal = 22,
    AcceptorSign = 23,
    InitiatorSeal = 24,
    InitiatorSign = 25,
}

/// One encryption type. This is all that is asked of a cryptographic library.
trait Cryptosystem {
    fn derive(&self, password: &[u8], salt: &[u8]) -> Option<Bytes>;
    /// The library draws the confounder from the system.
    fn encrypt(&self, key: &[u8], usage: Usage, plain: &[u8]) -> Option<Vec<u8>>;
    fn decrypt(&self, key: &[u8], usage: Usage, sealed: &[u8]) -> Option<Bytes>;
    fn checksum(&self, key: &[u8], usage: Usage, data: &[u8]) -> Option<Vec<u8>>;
}

impl Cryptosystem for CipherSuite {
    fn derive(&self, password: &[u8], salt: &[u8]) -> Option<Bytes> {
        self.cipher().generate_key_from_password(password, salt).ok().map(Zeroizing::new)
    }

    fn encrypt(&self, key: &[u8], usage: Usage, plain: &[u8]) -> Option<Vec<u8>> {
        self.cipher().encrypt(key, usage as i32, plain).ok()
    }

    /// The library's own `decrypt` does not compare in constant time.
    fn decrypt(&self, key: &[u8], usage: Usage, sealed: &[u8]) -> Option<Bytes> {
        let cipher = self.cipher();
        let opened = cipher.decrypt_no_checksum(key, usage as i32, sealed).ok()?;
        let plain = Zeroizing::new(opened.plaintext);
        let covered = Zeroizing::new([&opened.confounder[..], &plain].concat());
        same(&cipher.encryption_checksum(key, usage as i32, &covered).ok()?, &opened.checksum)
            .then_some(plain)
    }

    fn checksum(&self, key: &[u8], usage: Usage, data: &[u8]) -> Option<Vec<u8>> {
        self.cipher().checksum_type().hasher().checksum(key, usage as i32, data).ok()
    }
}

/// The encryption types of RFC 3962. DES and RC4 are broken, and left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum KeyKind {
    Aes128 = 17,
    Aes256 = 18,
}

impl KeyKind {
    /// The stronger first.
    pub const ALL: [Self; 2] = [Self::Aes256, Self::Aes128];

    pub(super) fn of(number: i64) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| *kind as i64 == number)
    }

    pub(super) fn checksum_kind(self) -> i64 {
        match self {
            Self::Aes128 => 15,
            Self::Aes256 => 16,
        }
    }

    fn length(self) -> usize {
        match self {
            Self::Aes128 => 16,
            Self::Aes256 => 32,
        }
    }

    fn system(self) -> impl Cryptosystem {
        match self {
            Self::Aes128 => CipherSuite::Aes128CtsHmacSha196,
            Self::Aes256 => CipherSuite::Aes256CtsHmacSha196,
        }
    }
}

/// It is wiped when dropped, and never shown.
#[derive(Clone)]
pub struct Key {
    kind: KeyKind,
    bytes: Bytes,
}

impl Key {
    pub fn from_password(kind: KeyKind, password: &str, salt: &str) -> Result<Self, Error> {
        Ok(Self {
            kind,
            bytes: kind.system().derive(password.as_bytes(), salt.as_bytes()).ok_or(Error::Library)?,
        })
    }

    pub(super) fn from_random(kind: KeyKind, random: &[u8; 32]) -> Self {
        Self { kind, bytes: Zeroizing::new(random[..kind.length()].to_vec()) }
    }

    /// `None` for another type than ours, or a wrong length.
    pub(super) fn new(kind: i64, bytes: &[u8]) -> Option<Self> {
        let kind = KeyKind::of(kind).filter(|kind| kind.length() == bytes.len())?;
        Some(Self { kind, bytes: Zeroizing::new(bytes.to_vec()) })
    }

    pub(super) fn received(key: &mut Typed) -> Option<Self> {
        Self::new(key.kind, &Zeroizing::new(std::mem::take(&mut key.value)))
    }

    pub(super) fn to_send(&self) -> Typed {
        Typed { kind: self.kind as i64, value: self.bytes.to_vec() }
    }

    pub fn kind(&self) -> KeyKind {
        self.kind
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn encrypt(&self, usage: Usage, plain: &[u8]) -> Result<Vec<u8>, Error> {
        self.kind.system().encrypt(&self.bytes, usage, plain).ok_or(Error::Library)
    }

    /// `None` if the bytes were not sealed with this key for this use, or were changed since.
    pub(super) fn decrypt(&self, usage: Usage, sealed: &[u8]) -> Option<Bytes> {
        self.kind.system().decrypt(&self.bytes, usage, sealed)
    }

    pub(super) fn seal(&self, usage: Usage, plain: Vec<u8>) -> Result<Sealed, Error> {
        Ok(Sealed {
            kind: self.kind as i64,
            version: None,
            bytes: self.encrypt(usage, &Zeroizing::new(plain))?,
        })
    }

    pub(super) fn checksum(&self, usage: Usage, data: &[u8]) -> Result<Vec<u8>, Error> {
        self.kind.system().checksum(&self.bytes, usage, data).ok_or(Error::Library)
    }

    pub(super) fn verify(&self, usage: Usage, data: &[u8], checksum: &[u8]) -> bool {
        self.checksum(usage, data).is_ok_and(|expected| same(&expected, checksum))
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Key").field(&self.kind).finish_non_exhaustive()
    }
}
