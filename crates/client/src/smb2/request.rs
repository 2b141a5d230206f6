//! A request from its encoding to its reply.

use std::ops::Range;

use bytes::Bytes;
use semba_nt::NtStatus;
use semba_nt::codec::TooLong;
use semba_nt::info::Info;
use semba_wire::frame;
use semba_wire::smb2::{
    Body, Command, FileId, Header, HeaderFlags, LockSequence, Request, SessionId, TRANSFORM_SIZE, TreeId,
    credits,
};

use super::ledger::{FileKey, Opening, TreeKey};
use crate::Result;
use crate::error::{Cause, OrError};
use crate::net::{self, Buffer};

/// Room for the headers and the fixed part of any request, and for most names.
const OVERHEAD: usize = 512;

/// The messages of this family.
pub(super) enum Smb2 {}

impl net::Messages for Smb2 {
    type Request = Outgoing;
    type Reply = Incoming;
}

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
    pub(super) tree: Option<TreeKey>,
    pub(super) guard: Guard,
}

/// What a request means for the trees and opens of its session.
pub(super) enum Subject {
    None,
    /// It connects to the share with this path.
    Tree(TreeKey, String),
    Opening(Box<Opening>),
    /// With the bytes that it reads or writes, if it does.
    File(FileKey, Option<Range<u64>>),
}

/// A request that still lacks its ids and its protection.
pub(super) struct Outgoing {
    pub(super) frame: Buffer,
    pub(super) header: Header,
    pub(super) address: Address,
    pub(super) subject: Subject,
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
        let header = Header { credit_charge: 1, ..Header::new(command, SessionId::NONE, TreeId::NONE) };
        let mut frame = Buffer::with_capacity(carried + OVERHEAD);
        frame.resize(address.guard.message_offset(), 0);
        encode(&header, &mut frame).and_then(|()| frame::finish(&mut frame, 0)).or_error()?;
        Ok(Self { frame, header, address, subject: Subject::None })
    }

    pub(super) fn priced(mut self, payload_size: usize) -> Self {
        self.header.credit_charge = credits::charge(payload_size);
        self
    }

    pub(super) fn flagged(mut self, flags: HeaderFlags) -> Self {
        self.header.flags |= flags;
        self
    }

    pub(super) fn about(self, subject: Subject) -> Self {
        Self { subject, ..self }
    }

    pub(super) fn file(&self) -> Option<FileKey> {
        if let Subject::File(key, _) = self.subject { Some(key) } else { None }
    }

    /// Whether its order with another request matters.
    pub(super) fn conflicts_with(&self, other: &Self) -> bool {
        match (&self.subject, &other.subject) {
            (Subject::File(one, Some(ours)), Subject::File(another, Some(theirs))) => {
                let writes = [self, other].iter().any(|request| request.header.command == Command::Write);
                one == another && writes && ours.start < theirs.end && theirs.start < ours.end
            }
            (Subject::File(one, _), Subject::File(another, _)) => one == another,
            _ => false,
        }
    }

    /// An open may get another id when it is reclaimed. The places are those of [MS-SMB2] 2.2.15 to 2.2.39.
    pub(super) fn set_file_id(&mut self, id: FileId) -> Result<()> {
        let offset = match self.header.command {
            Command::QueryInfo => 24,
            Command::Read | Command::Write | Command::SetInfo => 16,
            _ => 8,
        };
        self.overwrite(offset, &id)
    }

    pub(super) fn set_lock_sequence(&mut self, sequence: LockSequence) -> Result<()> {
        self.overwrite(4, &sequence)
    }

    fn overwrite(&mut self, offset: usize, field: &impl Info) -> Result<()> {
        let (start, bytes) =
            (self.address.guard.message_offset() + Header::SIZE + offset, field.to_bytes().or_error()?);
        self.frame[start..][..bytes.len()].copy_from_slice(&bytes);
        Ok(())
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
    /// For a request whose work is known to be done, though its reply was lost.
    pub(super) fn success(command: Command) -> Self {
        Self { header: Header::new(command, SessionId::NONE, TreeId::NONE), message: Bytes::new() }
    }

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
