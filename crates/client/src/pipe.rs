//! Named pipes.

use std::fmt;
use std::sync::Arc;

use crate::backend::Handle;
use crate::{Error, Result, file};

/// An open named pipe, from [`Share::open_pipe`](crate::Share::open_pipe). Dropping it closes it.
///
/// If a message is too long for one reply, the rest comes with the next [`read`](Self::read). A read
/// whose future is dropped may lose what it had received.
pub struct Pipe(pub(crate) Arc<dyn Handle>);

impl Pipe {
    /// Writes a message and waits for the answer, in one round trip.
    pub async fn transact(&mut self, message: &[u8]) -> Result<Vec<u8>> {
        Ok(self.0.transact(message).await?.into())
    }

    /// Waits for the next message.
    pub async fn read(&mut self) -> Result<Vec<u8>> {
        Ok(self.0.read(0, self.0.largest_read().min(u16::MAX.into())).await?.into())
    }

    /// Writes one message.
    pub async fn write(&mut self, message: &[u8]) -> Result<()> {
        if message.len() > self.0.largest_write() {
            return Err(Error::invalid("the message is larger than the connection allows"));
        }
        file::write_whole(&*self.0, 0, message).await
    }
}

impl fmt::Debug for Pipe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pipe").finish_non_exhaustive()
    }
}
