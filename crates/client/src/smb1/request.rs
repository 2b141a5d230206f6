//! A request from its encoding to its reply.

use bytes::Bytes;
use semba_nt::codec::TooLong;
use semba_nt::{CodePage, NtStatus};
use semba_wire::frame;
use semba_wire::smb1::{self, Assembly, Block, Command, Header, Layout, Payload, Transaction};

use crate::error::{Cause, OrError};
use crate::grants::Grant;
use crate::net::Buffer;
use crate::{Error, Result};

/// A request that still lacks its id and its signature.
pub(super) struct Outgoing {
    pub(super) header: Header,
    pub(super) frame: Buffer,
    /// The rest of a transaction, which goes when the server asks for it.
    pub(super) secondaries: Vec<Buffer>,
    /// For the reply to a transaction.
    pub(super) assembly: Option<Box<Assembly>>,
    /// For an open that asks for an oplock.
    pub(super) grant: Option<Grant>,
    /// How often it has met an expired login.
    pub(super) refusals: u8,
}

impl Outgoing {
    pub(super) fn new<'a>(header: Header, code_page: CodePage, body: &impl Layout<'a>) -> Result<Self> {
        Self::build(header, |frame| smb1::encode(&header, header.charset(code_page), body, frame))
    }

    pub(super) fn build(
        header: Header,
        encode: impl FnOnce(&mut Vec<u8>) -> Result<(), TooLong>,
    ) -> Result<Self> {
        let mut frame = Buffer::with_capacity(256);
        frame.resize(frame::HEADER_SIZE, 0);
        encode(&mut frame).and_then(|()| frame::finish(&mut frame, 0)).or_error()?;
        Ok(Self { header, frame, secondaries: Vec::new(), assembly: None, grant: None, refusals: 0 })
    }

    pub(super) fn transaction(
        header: Header,
        code_page: CodePage,
        transaction: &Transaction,
        max_size: usize,
    ) -> Result<Self> {
        let header = Header { command: transaction.call.kind.command(), ..header };
        let messages = transaction.messages(&header, header.charset(code_page), max_size, frame::HEADER_SIZE);
        let finish = |mut frame: Vec<u8>| frame::finish(&mut frame, 0).map(|()| Buffer::from(frame));
        let mut frames = messages.or_error()?.into_iter().map(finish);
        let limit = transaction.call.max_data.max(transaction.call.max_parameters) as usize;
        Ok(Self {
            header,
            frame: frames.next().unwrap_or(Err(TooLong)).or_error()?,
            secondaries: frames.collect::<Result<_, _>>().or_error()?,
            assembly: Some(Assembly::new(limit).into()),
            grant: None,
            refusals: 0,
        })
    }
}

/// A final reply that has passed its checks.
pub(super) struct Incoming {
    pub(super) header: Header,
    pub(super) message: Bytes,
    pub(super) code_page: CodePage,
    /// Of a transaction, joined from all its messages.
    pub(super) payload: Payload,
}

impl Incoming {
    pub(super) fn new(message: Buffer, code_page: CodePage) -> Result<Self> {
        let header = Header::decode(&message).or_error()?;
        Ok(Self { header, message: Bytes::from_owner(message), code_page, payload: Payload::default() })
    }

    pub(super) fn status(&self) -> NtStatus {
        self.header.nt_status()
    }

    pub(super) fn succeeded(&self) -> Result<()> {
        if self.status() == NtStatus::SUCCESS { Ok(()) } else { Err(self.status().into_error()) }
    }

    /// Whether it holds all of what there is, or the start of it.
    pub(super) fn has_data(&self) -> Result<()> {
        if self.status() == NtStatus::BUFFER_OVERFLOW { Ok(()) } else { self.succeeded() }
    }

    /// The block of a success.
    pub(super) fn body<'a, T: Layout<'a>>(&'a self) -> Result<T> {
        self.succeeded()?;
        self.decode()
    }

    pub(super) fn decode<'a, T: Layout<'a>>(&'a self) -> Result<T> {
        Block::first(&self.message)
            .and_then(|block| block.decode(self.header.charset(self.code_page)))
            .or_error()
    }

    /// The block of `command`, wherever in the chain it is.
    pub(super) fn decode_chained<'a, T: Layout<'a>>(&'a self, command: Command) -> Result<T> {
        let mut blocks = Block::first(&self.message).or_error()?.chain();
        let found = blocks.find(|block| block.as_ref().ok().is_none_or(|block| block.command == command));
        let found = found.ok_or_else(|| Error::protocol(format_args!("its reply lacks {command:?}")))?;
        found.and_then(|block| block.decode(self.header.charset(self.code_page))).or_error()
    }

    pub(super) fn into_payload(self) -> Result<Payload> {
        self.succeeded().map(|()| self.payload)
    }
}
