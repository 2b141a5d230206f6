//! A frame of responses, and its protection, [MS-SMB2] 3.3.4.1.

use std::sync::Arc;

use semba_wire::frame::HEADER_SIZE;
use semba_wire::smb2::{Body, Header, SessionId, SessionKeys, TRANSFORM_SIZE, compound};

use crate::core::{Buffer, Hangup, Spliced, Turn};

const UNPROTECTED: Hangup = Hangup("a response could not be protected");

/// The session whose key encrypts a frame.
#[derive(Clone, Debug)]
pub(super) struct Seal {
    pub(super) session: SessionId,
    pub(super) keys: Arc<SessionKeys>,
}

#[derive(Debug)]
pub(super) struct Reply {
    pub(super) out: Buffer,
    pub(super) tail: Option<Spliced>,
    seal: Option<Seal>,
    /// The last response, which is signed only once it is known whether another follows.
    last: Option<(usize, Option<Arc<SessionKeys>>)>,
    is_compound: bool,
}

impl Reply {
    pub(super) fn new(seal: Option<Seal>) -> Self {
        let mut out = Buffer::for_frame();
        out.resize(HEADER_SIZE + seal.as_ref().map_or(0, |_| TRANSFORM_SIZE), 0);
        Self { out, tail: None, seal, last: None, is_compound: false }
    }

    /// Sends one message that answers no chain.
    pub(super) fn send_alone<'a>(seal: Option<Seal>, header: &Header, body: &impl Body<'a>, turn: &mut Turn) {
        let mut reply = Self::new(seal);
        let start = reply.out.len();
        let encoded = body.encode(header, &mut reply.out).map_err(|_| UNPROTECTED);
        reply.end(start, header, None);
        encoded.and_then(|()| reply.send(turn)).unwrap_or_else(|reason| turn.hang_up(reason));
    }

    /// Makes way for another response, and says where that starts.
    pub(super) fn begin(&mut self) -> Result<usize, Hangup> {
        if let Some((start, _)) = self.last {
            compound::link(&mut self.out, start).map_err(|_| UNPROTECTED)?;
            self.is_compound = true;
            self.sign_last()?;
        }
        Ok(self.out.len())
    }

    /// Gives the response at `start` its final header.
    pub(super) fn end(&mut self, start: usize, header: &Header, signer: Option<Arc<SessionKeys>>) {
        if let Some(room) = self.out.get_mut(start..).and_then(<[u8]>::first_chunk_mut) {
            *room = header.to_bytes();
        }
        self.last = Some((start, signer));
    }

    fn sign_last(&mut self) -> Result<(), Hangup> {
        match self.last.take() {
            Some((start, Some(keys))) if self.seal.is_none() => {
                keys.signer.sign(&mut self.out[start..]).map_err(|_| UNPROTECTED)
            }
            _ => Ok(()),
        }
    }

    /// Sends the responses so far, if there are any.
    pub(super) fn send(mut self, turn: &mut Turn) -> Result<(), Hangup> {
        let Some((start, _)) = self.last else { return Ok(()) };
        if self.is_compound {
            compound::pad(&mut self.out, start);
        }
        self.sign_last()?;
        if let Some(Seal { session, keys }) = &self.seal {
            let sealer = &keys.encryption.as_ref().ok_or(UNPROTECTED)?.sealer;
            sealer.seal(*session, &mut self.out[HEADER_SIZE..]).map_err(|_| UNPROTECTED)?;
        }
        turn.send(self.out, self.tail);
        Ok(())
    }
}
