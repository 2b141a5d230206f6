//! Joins the fragments of a transaction.

use std::collections::BTreeMap;

use semba_nt::codec::DecodeError;

use super::{Fragment, Payload, Piece};

/// A payload of which some fragments have come, in any order. It holds only what was really sent.
#[derive(Debug)]
pub struct Assembly {
    parameters: Buffer,
    data: Buffer,
    fragments: usize,
}

impl Assembly {
    const MOST_FRAGMENTS: usize = 4096;

    /// Refuses parameters or data of more than `limit` bytes.
    pub fn new(limit: usize) -> Self {
        let buffer = || Buffer { total: limit, received: 0, pieces: BTreeMap::new() };
        Self { parameters: buffer(), data: buffer(), fragments: 0 }
    }

    /// Gives the payload if this fragment completes it. After that, or an error, start a new assembly.
    pub fn add(&mut self, fragment: &Fragment<'_>) -> Result<Option<Payload>, DecodeError> {
        self.fragments += 1;
        if self.fragments > Self::MOST_FRAGMENTS {
            return Err(DecodeError::Invalid("number of transaction parts"));
        }
        let complete = [self.parameters.add(&fragment.parameters)?, self.data.add(&fragment.data)?];
        Ok((complete == [true; 2])
            .then(|| Payload { parameters: self.parameters.take(), data: self.data.take() }))
    }
}

#[derive(Debug)]
struct Buffer {
    /// A later fragment may lower it, and never raise it.
    total: usize,
    received: usize,
    pieces: BTreeMap<usize, Vec<u8>>,
}

impl Buffer {
    /// Returns whether the buffer is whole.
    fn add(&mut self, piece: &Piece<'_>) -> Result<bool, DecodeError> {
        if piece.total > self.total || self.end_of_last_before(usize::MAX) > piece.total {
            return Err(DecodeError::Invalid("size of a transaction"));
        }
        self.total = piece.total;
        if !piece.bytes.is_empty() {
            if piece.end() > self.total || self.end_of_last_before(piece.end()) > piece.displacement {
                return Err(DecodeError::Invalid("place of a transaction part"));
            }
            self.received += piece.bytes.len();
            self.pieces.insert(piece.displacement, piece.bytes.to_vec());
        }
        Ok(self.received == self.total)
    }

    fn end_of_last_before(&self, offset: usize) -> usize {
        self.pieces.range(..offset).next_back().map_or(0, |(start, bytes)| start + bytes.len())
    }

    fn take(&mut self) -> Vec<u8> {
        let mut pieces = std::mem::take(&mut self.pieces).into_values();
        let mut whole = pieces.next().unwrap_or_default();
        pieces.for_each(|piece| whole.extend(piece));
        whole
    }
}
