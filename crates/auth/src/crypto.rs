//! The primitives of [MS-NLMP] 6, over the RustCrypto crates.

use des::Des;
use des::cipher::BlockCipherEncrypt;
use hmac::{Hmac, KeyInit, Mac};
use md4::Md4;
use md5::{Digest, Md5};
use rc4::{Rc4, StreamCipher};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::Key;

pub(crate) fn md4(data: &[u8]) -> Key {
    Key::new(Md4::digest(data).into())
}

pub(crate) fn md5(parts: &[&[u8]]) -> Key {
    Key::new(parts.iter().fold(Md5::new(), Md5::chain_update).finalize().into())
}

pub(crate) fn hmac_md5(key: &Key, parts: &[&[u8]]) -> Key {
    // HMAC pads a short key with zeros, so doing it here changes nothing and cannot fail.
    let block = padded::<64>(key.as_bytes());
    let mac = parts.iter().fold(Hmac::<Md5>::new((&*block).into()), Mac::chain_update);
    Key::new(mac.finalize().into_bytes().into())
}

/// Encrypts `block` once under each seven bytes of `keys`, which are padded with zeros to fill `N`.
pub(crate) fn des_each<const N: usize>(keys: &[u8], block: [u8; 8]) -> [u8; N] {
    let keys = padded::<N>(keys);
    let mut output = [0; N];
    for (output, key) in output.as_chunks_mut::<8>().0.iter_mut().zip(keys.chunks_exact(7)) {
        // DES takes seven bits from each byte of its key.
        let bits = u64::from_be_bytes(*padded(key));
        let spread = Zeroizing::new(std::array::from_fn::<u8, 8, _>(|n| (bits << (7 * n)).to_be_bytes()[0]));
        *output = block;
        Des::new((&*spread).into()).encrypt_block(output.into());
    }
    output
}

pub(crate) fn rc4(key: &Key) -> Rc4 {
    // The key schedule cycles through its key, so 16 bytes act like the same 16 twice.
    let doubled = Zeroizing::new(std::array::from_fn::<u8, 32, _>(|n| key.as_bytes()[n % 16]));
    Rc4::new((&*doubled).into())
}

/// Encrypts or decrypts one key under another.
pub(crate) fn rc4_key(key: &Key, mut data: [u8; 16]) -> Key {
    rc4(key).apply_keystream(&mut data);
    Key::new(data)
}

/// Compares in constant time.
pub(crate) fn same(left: &[u8], right: &[u8]) -> bool {
    left.ct_eq(right).into()
}

/// The first `N` bytes, with zeros for those that are missing.
pub(crate) fn padded<const N: usize>(bytes: &[u8]) -> Zeroizing<[u8; N]> {
    Zeroizing::new(std::array::from_fn(|n| bytes.get(n).copied().unwrap_or_default()))
}
