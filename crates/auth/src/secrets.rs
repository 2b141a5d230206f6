//! Password hashes and session keys.

use std::fmt;

use semba_nt::{CodePage, upcase};
use zeroize::Zeroizing;

use crate::crypto;

const LONGEST_LM_PASSWORD: usize = 14;

/// A hash or a key. It is wiped when dropped, compared in constant time and never shown.
#[derive(Clone, Eq)]
pub struct Key(Zeroizing<[u8; 16]>);

impl Key {
    pub fn new(bytes: [u8; 16]) -> Self {
        Self(Zeroizing::new(bytes))
    }

    pub fn as_bytes(&self) -> &[u8; 16] {
        &self.0
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        crypto::same(self.as_bytes(), other.as_bytes())
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

/// What a login gives to sign and encrypt with: 16 bytes, or 32 from Kerberos. It is wiped when dropped,
/// and never shown.
#[derive(Clone, Eq)]
pub struct SessionKey(Zeroizing<Vec<u8>>);

impl SessionKey {
    pub(crate) fn new(bytes: &[u8]) -> Self {
        Self(Zeroizing::new(bytes.to_vec()))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl PartialEq for SessionKey {
    fn eq(&self, other: &Self) -> bool {
        crypto::same(self.as_bytes(), other.as_bytes())
    }
}

impl From<Key> for SessionKey {
    fn from(key: Key) -> Self {
        Self::new(key.as_bytes())
    }
}

impl fmt::Debug for SessionKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SessionKey(..)")
    }
}

/// The hashes of a password, [MS-NLMP] 3.3.1. Each is as good as the password for logging in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Secrets {
    pub nt: Key,
    /// `None` for a password that is over 14 bytes long or has a character outside the code page.
    pub lm: Option<Key>,
}

impl Secrets {
    pub fn from_password(password: &str, code_page: CodePage) -> Self {
        // Room for all of it from the start: a vector that grows leaves copies behind.
        let mut bytes = Zeroizing::new(Vec::with_capacity(password.len() * 2));
        bytes.extend(password.encode_utf16().flat_map(u16::to_le_bytes));
        let mut upper = Zeroizing::new(Vec::with_capacity(password.len()));
        upper.extend(password.encode_utf16().map(upcase));
        let oem = code_page.encode(&upper).map(Zeroizing::new).filter(|oem| oem.len() <= LONGEST_LM_PASSWORD);
        Self { nt: crypto::md4(&bytes), lm: oem.map(|oem| Key::new(crypto::des_each(&oem, *b"KGS!@#$%"))) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lm(password: &str) -> Option<Key> {
        Secrets::from_password(password, CodePage::default()).lm
    }

    #[test]
    fn only_short_oem_passwords_have_an_lm_hash() {
        assert!(lm("fourteen bytes").is_some());
        assert_eq!(lm("fifteen bytes.."), None);
        assert_eq!(lm("日本"), None);
        assert_eq!(lm("käse").unwrap(), lm("KÄSE").unwrap());
    }
}
