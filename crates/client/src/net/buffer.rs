//! Frames, with the large ones recycled: fresh memory costs a page fault for every 4 KiB.

use std::ops::{Deref, DerefMut};

use parking_lot::Mutex;

use super::transport::LARGEST_FRAME;

/// Below this the allocator does well enough.
const SMALLEST_POOLED: usize = 256 * 1024;
const MOST_POOLED: usize = 16;

static POOL: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

#[derive(Debug)]
pub(crate) struct Buffer(Vec<u8>);

impl Buffer {
    /// An empty buffer with room for at least `capacity` bytes.
    pub(crate) fn with_capacity(capacity: usize) -> Self {
        if (SMALLEST_POOLED..=LARGEST_FRAME).contains(&capacity) {
            return Self(POOL.lock().pop().unwrap_or_else(|| Vec::with_capacity(LARGEST_FRAME)));
        }
        Self(Vec::with_capacity(capacity))
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.0.capacity() == LARGEST_FRAME {
            let mut pool = POOL.lock();
            if pool.len() < MOST_POOLED {
                self.0.clear();
                pool.push(std::mem::take(&mut self.0));
            }
        }
    }
}

impl Deref for Buffer {
    type Target = Vec<u8>;

    fn deref(&self) -> &Vec<u8> {
        &self.0
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut Vec<u8> {
        &mut self.0
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl From<Vec<u8>> for Buffer {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }
}
