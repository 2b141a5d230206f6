//! The MD5 MAC, [MS-CIFS] 3.1.4.1 and 3.1.5.1.

use std::fmt;

use md5::{Digest, Md5};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::{Flags2, Header};
use crate::smb2::Tampered;

/// The number that a message is signed with.
///
/// The login request that turns signing on is 0 and its reply 1. Each later request takes the next
/// even number, and all its replies the one after. `NT_CANCEL` has no reply, and takes one number only.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sequence(pub u32);

impl Sequence {
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }
}

/// Signs and verifies in place, with the key of the first real login on a connection.
pub struct Signer(Zeroizing<Vec<u8>>);

impl Signer {
    /// `response` is the password field that proved the login. With extended security it is empty.
    pub fn new(session_key: &[u8], response: &[u8]) -> Self {
        Self(Zeroizing::new([session_key, response].concat()))
    }

    /// Whether a message has the placeholder of a client that is about to sign, [MS-CIFS] 3.1.4.1.
    pub fn is_announced_in(message: &[u8]) -> bool {
        message.get(Header::SIGNATURE) == Some(b"BSRSPYL ")
    }

    /// Marks a whole message as signed and fills in its MAC. Bytes too few for a header stay as they are.
    pub fn sign(&self, message: &mut [u8], sequence: Sequence) {
        if message.len() >= Header::SIZE {
            message[Header::FLAGS2_OFFSET] |= Flags2::SIGNED.bits().to_le_bytes()[0];
            let mac = self.compute(message, sequence);
            message[Header::SIGNATURE].copy_from_slice(&mac);
        }
    }

    pub fn verify(&self, message: &[u8], sequence: Sequence) -> Result<(), Tampered> {
        let claimed = message.get(Header::SIGNATURE).ok_or(Tampered)?;
        bool::from(self.compute(message, sequence).ct_eq(claimed)).then_some(()).ok_or(Tampered)
    }

    fn compute(&self, message: &[u8], sequence: Sequence) -> [u8; 8] {
        let digest = Md5::new()
            .chain_update(&*self.0)
            .chain_update(&message[..Header::SIGNATURE.start])
            .chain_update(u64::from(sequence.0).to_le_bytes())
            .chain_update(&message[Header::SIGNATURE.end..])
            .finalize();
        std::array::from_fn(|index| digest[index])
    }
}

impl fmt::Debug for Signer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Signer").finish_non_exhaustive()
    }
}
