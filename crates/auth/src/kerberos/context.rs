//! Protects messages once both sides have a key, RFC 4121 4.2.

use semba_nt::codec::DecodeError;
use zeroize::Zeroizing;

use super::key::Usage;
use super::{Error, Key};
use crate::SessionKey;
use crate::ntlmssp::signature::Sender;

const MIC: [u8; 2] = [4, 4];
const WRAP: [u8; 2] = [5, 4];
const FROM_ACCEPTOR: u8 = 1;
const SEALED: u8 = 2;
const ACCEPTOR_SUBKEY: u8 = 4;

type Header = [u8; 16];

/// One side of an established login. It takes the other side's messages only in order.
#[derive(Debug)]
pub struct Context {
    pub(super) key: Key,
    pub(super) has_acceptor_subkey: bool,
    pub(super) side: Sender,
    /// The next sequence numbers of the client and of the server.
    pub(super) sequences: [u64; 2],
}

impl Context {
    /// [MS-KILE] 3.1.1.2.
    pub fn session_key(&self) -> SessionKey {
        SessionKey::new(self.key.as_bytes())
    }

    pub(crate) fn sign(&mut self, message: &[u8]) -> Result<Vec<u8>, Error> {
        let header = self.next_header(MIC, self.side);
        let checksum = self.key.checksum(usages(self.side).0, &[message, &header].concat())?;
        Ok([&header[..], &checksum].concat())
    }

    pub(crate) fn verify(&mut self, message: &[u8], token: &[u8]) -> bool {
        let header = self.next_header(MIC, self.peer());
        let covered = [message, &header].concat();
        token.strip_prefix(&header).is_some_and(|it| self.key.verify(usages(self.peer()).0, &covered, it))
    }

    pub fn seal(&mut self, message: &[u8]) -> Result<Vec<u8>, Error> {
        let header = self.next_header(WRAP, self.side);
        let sealed = self.key.encrypt(usages(self.side).1, &Zeroizing::new([message, &header].concat()))?;
        Ok([&header[..], &sealed].concat())
    }

    pub fn open(&mut self, token: &[u8]) -> Result<Vec<u8>, Error> {
        let (header, sealed) = token.split_first_chunk::<16>().ok_or(DecodeError::OutOfBounds)?;
        let [filler, rotation] =
            [4, 6].map(|at| usize::from(u16::from_be_bytes([header[at], header[at + 1]])));
        let mut sealed = sealed.to_vec();
        let rotation = rotation.checked_rem(sealed.len()).unwrap_or_default();
        sealed.rotate_left(rotation);

        let mut expected = self.next_header(WRAP, self.peer());
        expected[4..6].copy_from_slice(&header[4..6]);
        let plain = self.key.decrypt(usages(self.peer()).1, &sealed).ok_or(Error::Tampered)?;
        let padded = plain.strip_suffix(&expected).ok_or(Error::Tampered)?;
        Ok(padded[..padded.len().checked_sub(filler).ok_or(Error::Tampered)?].to_vec())
    }

    fn peer(&self) -> Sender {
        match self.side {
            Sender::Client => Sender::Server,
            Sender::Server => Sender::Client,
        }
    }

    fn next_header(&mut self, kind: [u8; 2], sender: Sender) -> Header {
        let from_acceptor = matches!(sender, Sender::Server);
        let mut header = [0xFF; 16];
        header[..2].copy_from_slice(&kind);
        header[2] =
            u8::from(from_acceptor) * FROM_ACCEPTOR + u8::from(self.has_acceptor_subkey) * ACCEPTOR_SUBKEY;
        if kind == WRAP {
            header[2] |= SEALED;
            header[4..8].fill(0);
        }
        let sequence = &mut self.sequences[usize::from(from_acceptor)];
        header[8..].copy_from_slice(&sequence.to_be_bytes());
        *sequence = sequence.wrapping_add(1);
        header
    }
}

/// For signing and for sealing.
fn usages(sender: Sender) -> (Usage, Usage) {
    match sender {
        Sender::Client => (Usage::InitiatorSign, Usage::InitiatorSeal),
        Sender::Server => (Usage::AcceptorSign, Usage::AcceptorSeal),
    }
}

/// A sequence number as it was sent, which old peers give a sign.
pub(super) fn sequence(sent: Option<i64>) -> u64 {
    sent.unwrap_or_default().cast_unsigned() & u64::from(u32::MAX)
}
