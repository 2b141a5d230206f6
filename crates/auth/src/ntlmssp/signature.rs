//! The signature of a side's first message, [MS-NLMP] 3.4.4, which SPNEGO uses as its mechListMIC.

use rc4::{Rc4, StreamCipher};

use super::Flags;
use crate::Key;
use crate::crypto::{hmac_md5, md5, rc4, same};

const VERSION: [u8; 4] = 1_u32.to_le_bytes();

#[derive(Clone, Copy, Debug)]
pub(crate) enum Sender {
    Client,
    Server,
}

pub(crate) struct Signer {
    flags: Flags,
    /// There is none without extended session security.
    signing_key: Option<Key>,
    stream: Rc4,
    sequence: u32,
}

impl Signer {
    /// [MS-NLMP] 3.4.5.2 and 3.4.5.3.
    pub(crate) fn new(flags: Flags, session_key: &Key, sender: Sender) -> Self {
        if !flags.contains(Flags::EXTENDED_SESSION_SECURITY) {
            return Self { flags, signing_key: None, stream: rc4(session_key), sequence: 0 };
        }
        let direction = match sender {
            Sender::Client => b"client-to-server ",
            Sender::Server => b"server-to-client ",
        };
        let derive = |length: usize, purpose: &[u8]| {
            let key = &session_key.as_bytes()[..length];
            md5(&[key, b"session key to ", direction, purpose, b" key magic constant\0"])
        };
        let sealing_length = match (flags.contains(Flags::KEY_128), flags.contains(Flags::KEY_56)) {
            (true, _) => 16,
            (false, true) => 7,
            (false, false) => 5,
        };
        Self {
            flags,
            signing_key: Some(derive(16, b"signing")),
            stream: rc4(&derive(sealing_length, b"sealing")),
            sequence: 0,
        }
    }

    /// For a signature that follows one of the other side. Without extended session security, the two
    /// sides share one key stream and one count.
    pub(crate) fn after_peer(mut self) -> Self {
        if self.signing_key.is_none() {
            self.stream.apply_keystream(&mut [0; 12]);
            self.sequence += 1;
        }
        self
    }

    pub(crate) fn sign(mut self, message: &[u8]) -> Vec<u8> {
        let sequence = self.sequence.to_le_bytes();
        let Some(key) = &self.signing_key else {
            let mut signature = [VERSION, [0; 4], crc32fast::hash(message).to_le_bytes(), sequence];
            self.stream.apply_keystream(signature[1..].as_flattened_mut());
            signature[1] = [0; 4];
            return signature.concat();
        };
        let mut checksum = hmac_md5(key, &[&sequence, message]).as_bytes()[..8].to_vec();
        if self.flags.contains(Flags::KEY_EXCHANGE) {
            self.stream.apply_keystream(&mut checksum);
        }
        [&VERSION[..], &checksum, &sequence].concat()
    }

    pub(crate) fn verify(self, message: &[u8], signature: &[u8]) -> bool {
        // The old form has a pad of any value after the version.
        let start = if self.signing_key.is_some() { 0 } else { 8 };
        same(&self.sign(message)[start..], signature.get(start..).unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use hex_literal::hex;
    use semba_nt::WideString;

    use super::*;

    /// [MS-NLMP] 4.2.2.4, 4.2.3.4 and 4.2.4.4, which seal a message and then sign it.
    #[test]
    fn signs_as_the_specification_does() {
        let plaintext = WideString::from("Plaintext").to_le_bytes();
        for (flags, session_key, sealed, signature) in [
            (
                0xE202_8233,
                [0x55; 16],
                hex!("56fe04d861f9319af0d7238a2e3b4d457fb8"),
                hex!("01000000 45c844e5 09dcd1df 2e459d36"),
            ),
            (
                0x820A_8233,
                hex!("eb93429a8bd952f8b89c55b87f475edc"),
                hex!("a02372f6530273f3aa1eb90190ce5200c99d"),
                hex!("01000000 ff2aeb52f681793a 00000000"),
            ),
            (
                0xE28A_8233,
                [0x55; 16],
                hex!("54e50165bf1936dc996020c1811b0f06fb5f"),
                hex!("01000000 7fb38ec5c55d4976 00000000"),
            ),
        ] {
            let after_sealing = || {
                let mut signer =
                    Signer::new(Flags::from_bits_retain(flags), &Key::new(session_key), Sender::Client);
                let mut message = plaintext.clone();
                signer.stream.apply_keystream(&mut message);
                assert_eq!(message, sealed);
                signer
            };
            assert!(after_sealing().verify(&plaintext, &signature));
            assert!(!after_sealing().verify(b"another text", &signature));
            assert!(!after_sealing().verify(&plaintext, &signature[..8]));
        }
    }
}
