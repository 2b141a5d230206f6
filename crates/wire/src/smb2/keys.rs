//! From the key of a login to the keys of a session, [MS-SMB2] 3.1.4.2 and 3.3.5.5.3.

use aws_lc_rs::{digest, hmac};
use semba_nt::Dialect;
use zeroize::Zeroizing;

use super::{Cipher, Opener, Sealer, Signer, SigningAlgorithm};

/// A key could not be set up, or a message could not be protected with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the cryptographic library refused a key or a message")]
pub struct CryptoError;

/// A message is not what the holder of the key sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a message failed its integrity check")]
pub struct Tampered;

/// The running hash of negotiation and login, which ties the keys of SMB 3.1.1 to both.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PreauthHash([u8; 64]);

impl Default for PreauthHash {
    fn default() -> Self {
        Self([0; 64])
    }
}

impl PreauthHash {
    /// Takes in one whole message, [MS-SMB2] 3.3.5.4.
    pub fn update(&mut self, message: &[u8]) {
        let mut context = digest::Context::new(&digest::SHA512);
        context.update(&self.0);
        context.update(message);
        self.0.copy_from_slice(context.finish().as_ref());
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Client,
    Server,
}

/// The protection that negotiation settled on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Suite {
    pub dialect: Dialect,
    pub signing: SigningAlgorithm,
    /// `Cipher::NONE` if the connection cannot encrypt.
    pub cipher: Cipher,
}

#[derive(Debug)]
pub struct SessionKeys {
    pub signer: Signer,
    pub encryption: Option<EncryptionKeys>,
}

#[derive(Debug)]
pub struct EncryptionKeys {
    pub sealer: Sealer,
    pub opener: Opener,
}

impl SessionKeys {
    /// `preauth` matters only to 3.1.1, and must cover the last request of the login.
    pub fn derive(
        role: Role,
        suite: Suite,
        login_key: &[u8],
        preauth: &PreauthHash,
    ) -> Result<Self, CryptoError> {
        // [MS-SMB2] 3.3.1.8: the first 16 bytes, padded with zeros.
        let mut session_key = Zeroizing::new([0; 16]);
        session_key.iter_mut().zip(login_key).for_each(|(to, from)| *to = *from);
        if suite.dialect < Dialect::Smb300 {
            return Ok(Self { signer: Signer::new(suite.signing, &session_key)?, encryption: None });
        }

        let [signing, to_server, to_client]: [(&[u8], &[u8]); 3] = if suite.dialect >= Dialect::Smb311 {
            [
                (b"SMBSigningKey\0", &preauth.0),
                (b"SMBC2SCipherKey\0", &preauth.0),
                (b"SMBS2CCipherKey\0", &preauth.0),
            ]
        } else {
            [
                (b"SMB2AESCMAC\0", b"SmbSign\0"),
                (b"SMB2AESCCM\0", b"ServerIn \0"),
                (b"SMB2AESCCM\0", b"ServerOut\0"),
            ]
        };
        let mut signing_key = Zeroizing::new([0; 16]);
        signing_key.copy_from_slice(&derive_key(&*session_key, signing, 128));
        let signer = Signer::new(suite.signing, &signing_key)?;

        let (key, bits) = match suite.cipher {
            Cipher::NONE => return Ok(Self { signer, encryption: None }),
            Cipher::AES_256_CCM | Cipher::AES_256_GCM => (login_key, 256),
            _ => (&session_key[..], 128),
        };
        let (outgoing, incoming) =
            if role == Role::Client { (to_server, to_client) } else { (to_client, to_server) };
        let sealer = Sealer::new(suite.cipher, &derive_key(key, outgoing, bits))?;
        let opener = Opener::new(suite.cipher, &derive_key(key, incoming, bits))?;
        Ok(Self { signer, encryption: Some(EncryptionKeys { sealer, opener }) })
    }
}

/// SP 800-108 in counter mode. One block of HMAC-SHA256 covers every key of ours.
fn derive_key(key: &[u8], (label, context): (&[u8], &[u8]), bits: u32) -> Zeroizing<Vec<u8>> {
    let input = [&1u32.to_be_bytes(), label, &[0], context, &bits.to_be_bytes()].concat();
    let block = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), &input);
    Zeroizing::new(block.as_ref().iter().copied().take(bits as usize / 8).collect())
}
