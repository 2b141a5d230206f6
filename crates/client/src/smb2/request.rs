//! A request from its encoding to its reply.

use bytes::Bytes;
use semba_nt::NtStatus;
use semba_nt::codec::TooLong;
use semba_wire::frame;
use semba_wire::smb2::{
    Body, Command, Header, HeaderFlags, LeaseKey, Request, SessionId, TRANSFORM_SIZE, TreeId, credits,
};

use crate::Result;
use crate::error::{Cause, OrError};
use crate::grants::Grant;
use crate::net::Buffer;

/// Room for the headers and the fixed part of any request, and for most names.
const OVERHEAD: usize = 512;

/// How a request is protected, and so how its reply must be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Guard {
    Plain,
    Signed,
    Encrypted,
}

impl Guard {
    /// Where the message starts in its frame.
    pub(super) fn message_offset(self) -> usize {
        frame::HEADER_SIZE + if self == Self::Encrypted { TRANSFORM_SIZE } else { 0 }
    }
}

/// Where in the session a request goes, and how.
#[derive(Clone, Copy, Debug)]
pub(super) struct Address {
    pub(super) tree: TreeId,
    pub(super) guard: Guard,
}

/// A request that still lacks its session, its id and its protection.
pub(super) struct Outgoing {
    pub(super) frame: Buffer,
    pub(super) header: Header,
    pub(super) address: Address,
    /// For a CREATE that asks for a lease with this key, or else for an oplock.
    pub(super) grant: Option<(Grant, Option<LeaseKey>)>,
}

impl Outgoing {
    pub(super) fn new<'a, R: Request<'a>>(address: Address, body: &R) -> Result<Self> {
        let carried = if R::COMMAND == Command::Write { body.payload_size() } else { 0 };
        let outgoing = Self::build(address, R::COMMAND, carried, |header, frame| body.encode(header, frame))?;
        Ok(outgoing.priced(body.payload_size()))
    }

    pub(super) fn build(
        address: Address,
        command: Command,
        carried: usize,
        encode: impl FnOnce(&Header, &mut Vec<u8>) -> Result<(), TooLong>,
    ) -> Result<Self> {
        let header = Header { credit_charge: 1, ..Header::new(command, SessionId::NONE, address.tree) };
        let mut frame = Buffer::with_capacity(carried + OVERHEAD);
        frame.resize(address.guard.message_offset(), 0);
        encode(&header, &mut frame).and_then(|()| frame::finish(&mut frame, 0)).or_error()?;
        Ok(Self { frame, header, address, grant: None })
    }

    pub(super) fn priced(mut self, payload_size: usize) -> Self {
        self.header.credit_charge = credits::charge(payload_size);
        self
    }

    pub(super) fn flagged(mut self, flags: HeaderFlags) -> Self {
        self.header.flags |= flags;
        self
    }

    /// Writes `header` into the frame, and gives the whole message.
    pub(super) fn stamp(&mut self) -> &mut [u8] {
        let message = &mut self.frame[self.address.guard.message_offset()..];
        message[..Header::SIZE].copy_from_slice(&self.header.to_bytes());
        message
    }
}

/// A final reply that has passed its checks.
pub(super) struct Incoming {
    pub(super) header: Header,
    pub(super) message: Bytes,
}

impl Incoming {
    /// The body of a success.
    pub(super) fn body<'a, B: Body<'a>>(&'a self) -> Result<B> {
        self.succeeded()?;
        B::decode(&self.message).or_error()
    }

    /// The body of a success, or of a reply that holds only the start of what there is.
    pub(super) fn partial_body<'a, B: Body<'a>>(&'a self) -> Result<B> {
        if self.header.status == NtStatus::BUFFER_OVERFLOW {
            B::decode(&self.message).or_error()
        } else {
            self.body()
        }
    }

    pub(super) fn succeeded(&self) -> Result<()> {
        if self.header.status == NtStatus::SUCCESS { Ok(()) } else { Err(self.header.status.into_error()) }
    }
}
