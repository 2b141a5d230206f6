//! The cryptography of the secure channel between a domain's member and a controller, with AES.
//! [MS-NRPC] 3.1.4 and 3.3.4.2.

use aes::Aes128;
use cfb8::cipher::KeyIvInit;
use hmac::{Hmac, KeyInit, Mac};
use semba_nt::CodePage;
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::crypto::{padded, same};
use crate::{Challenge, Key, Secrets};

/// What proves, for one call, that its sender has the channel's key.
pub type Credential = [u8; 8];

/// `NL_AUTH_SHA2_SIGNATURE`, [MS-NRPC] 2.2.1.3.3.
pub type Signature = [u8; 56];
const ALGORITHMS: [u8; 8] = [0x13, 0, 0x1A, 0, 0xFF, 0xFF, 0, 0];

/// The member's side of a channel.
#[derive(Debug)]
pub struct Channel {
    key: Key,
    stored: Credential,
    server_challenge: Challenge,
}

impl Channel {
    /// [MS-NRPC] 3.1.4.3.1.
    pub fn new(password: &str, client_challenge: Challenge, server_challenge: Challenge) -> Self {
        let secret = Secrets::from_password(password, CodePage::default()).nt;
        let key = Key::new(*hmac_sha256(&secret, &[&client_challenge, &server_challenge]));
        Self { stored: credential(&key, client_challenge), key, server_challenge }
    }

    /// What opens the channel.
    pub fn first_credential(&self) -> Credential {
        self.stored
    }

    /// Whether the controller's answer to that shows that it knows the password too.
    pub fn is_controller(&self, answer: Credential) -> bool {
        same(&credential(&self.key, self.server_challenge), &answer)
    }

    /// For a call at `time`, in seconds since 1970. [MS-NRPC] 3.1.4.5.
    pub fn next_credential(&mut self, time: u32) -> Credential {
        let [a, b, c, d, ..] = self.stored;
        self.stored[..4].copy_from_slice(&u32::from_le_bytes([a, b, c, d]).wrapping_add(time).to_le_bytes());
        credential(&self.key, self.stored)
    }

    /// Whether the reply to that call is the controller's.
    pub fn confirms(&mut self, answer: Credential) -> bool {
        same(&self.next_credential(1), &answer)
    }

    /// `NL_TRUST_PASSWORD` under the channel's key, [MS-NRPC] 2.2.1.3.7. `None` if it is too long.
    pub fn seal_password(&self, password: &str, random: &[u8; 512]) -> Option<Vec<u8>> {
        let wide = Zeroizing::new(password.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
        let length = u32::try_from(wide.len()).ok()?.to_le_bytes();
        let mut buffer = [random.get(wide.len()..)?, &wide, &length].concat();
        encryptor(&self.key, [0; 8]).encrypt(&mut buffer);
        Some(buffer)
    }

    /// For one connection.
    pub fn sealer(&self) -> Sealer {
        Sealer { key: self.key.clone(), sequence: 0 }
    }
}

/// Encrypts and signs the messages of one connection. Both directions count together.
#[derive(Debug)]
pub struct Sealer {
    key: Key,
    sequence: u64,
}

impl Sealer {
    /// [MS-NRPC] 3.3.4.2.1.
    pub fn seal(&mut self, message: &mut [u8], confounder: [u8; 8]) -> Signature {
        self.seal_from(true, message, confounder)
    }

    fn seal_from(&mut self, member: bool, message: &mut [u8], mut confounder: [u8; 8]) -> Signature {
        let mut sequence = self.next_sequence(member);
        let checksum: [u8; 8] = *hmac_sha256(&self.key, &[&ALGORITHMS, &confounder, message]);
        let mut stream = encryptor(&self.sealing_key(), sequence);
        stream.encrypt(&mut confounder);
        stream.encrypt(message);
        encryptor(&self.key, checksum).encrypt(&mut sequence);
        *padded([ALGORITHMS, sequence, checksum, confounder].as_flattened())
    }

    /// Decrypts in place, and says whether this is the controller's next message. [MS-NRPC] 3.3.4.2.4.
    #[must_use]
    pub fn open(&mut self, message: &mut [u8], signature: &[u8]) -> bool {
        let &[ALGORITHMS, sent_sequence, checksum, mut confounder, ..] = signature.as_chunks::<8>().0 else {
            return false;
        };
        let mut sequence = self.next_sequence(false);
        let key = self.sealing_key();
        let mut stream = cfb8::Decryptor::<Aes128>::new(key.as_bytes().into(), &doubled(sequence).into());
        stream.decrypt(&mut confounder);
        stream.decrypt(message);
        encryptor(&self.key, checksum).encrypt(&mut sequence);
        let expected = hmac_sha256::<8>(&self.key, &[&ALGORITHMS, &confounder, message]);
        same(&*expected, &checksum) & same(&sequence, &sent_sequence)
    }

    fn next_sequence(&mut self, from_member: bool) -> [u8; 8] {
        let mut bytes = self.sequence.rotate_left(32).to_be_bytes();
        bytes[4] |= u8::from(from_member) << 7;
        self.sequence = self.sequence.wrapping_add(1);
        bytes
    }

    fn sealing_key(&self) -> Key {
        Key::new(self.key.as_bytes().map(|byte| byte ^ 0xF0))
    }
}

/// [MS-NRPC] 3.1.4.4.1.
fn credential(key: &Key, mut input: [u8; 8]) -> Credential {
    encryptor(key, [0; 8]).encrypt(&mut input);
    input
}

fn encryptor(key: &Key, half_vector: [u8; 8]) -> cfb8::Encryptor<Aes128> {
    cfb8::Encryptor::new(key.as_bytes().into(), &doubled(half_vector).into())
}

fn doubled(half: [u8; 8]) -> [u8; 16] {
    std::array::from_fn(|index| half[index % 8])
}

/// The first `N` bytes.
fn hmac_sha256<const N: usize>(key: &Key, parts: &[&[u8]]) -> Zeroizing<[u8; N]> {
    let block = padded::<64>(key.as_bytes());
    let mac = parts.iter().fold(<Hmac<Sha256> as KeyInit>::new((&*block).into()), Mac::chain_update);
    padded(&mac.finalize().into_bytes())
}

#[cfg(test)]
mod tests {
    use hex_literal::hex;

    use super::*;

    fn sealer() -> Sealer {
        Sealer { key: Key::new(hex!("0cb6948805f797bf2a82807973b89537")), sequence: 0 }
    }

    /// [MS-NRPC] 4.3.
    #[test]
    fn seals_as_the_specification_does() {
        let mut message = hex!(
            "3000000000000000000000000000000030000000000000005c005c00570049004e002d004500550034005500"
            "47003800370048003200490056002e00320033003000360066006500760032002e006e007400740065007300"
            "74002e006d006900630072006f0073006f00660074002e0063006f006d000000000002000000000010000000"
            "0000000000000000000000001000000000000000570049004e002d004400310049005400420046004d003400"
            "410038005500000085bb1511fd09786d3b61b064000000000000000000000000010000000000000000000000"
            "00000000"
        );
        let signature = sealer().seal(&mut message, hex!("717f5076c5902bcd"));
        assert_eq!(
            signature[..32],
            hex!("13001a00ffff0000 b37c1f0ec86468f0 86761f2f86f4f4c1 632d1f547d2cf6ff")
        );
        assert!(
            message.starts_with(&hex!("c930c9a079d95c78bea6a3150908c11f"))
                && message.ends_with(&hex!("06e5d91207f1d988"))
        );
    }

    #[test]
    fn opens_only_the_controllers_next_message_unchanged() {
        let sealed_as = |sequence: u64| {
            let mut message = *b"the verdict";
            (Sealer { sequence, ..sealer() }.seal_from(false, &mut message, [1; 8]), message)
        };
        let (signature, message) = sealed_as(0);
        let opens = |signature: &[u8], mut message: [u8; 11]| sealer().open(&mut message, signature);
        assert!(opens(&signature, message));
        assert!(
            !opens(&sealed_as(1).0, sealed_as(1).1)
                && !opens(&[], message)
                && !opens(&signature, *b"the verdict")
        );
        for at in 0..32 {
            assert!(!opens(
                &std::array::from_fn::<_, 56, _>(|it| signature[it] ^ u8::from(it == at)),
                message
            ));
        }
        let mut own = message;
        assert!(!opens(&sealer().seal(&mut own, [1; 8]), own));
    }
}
