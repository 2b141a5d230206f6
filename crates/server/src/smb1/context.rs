//! What a handler works with, and how it ends.

use foldhash::HashSet;
use semba_nt::codec::{DecodeError, TooLong};
use semba_nt::{NtStatus, WideString};
use semba_wire::frame::HEADER_SIZE;
use semba_wire::smb1::{
    Chain, Charset, Command, Fid, Flags, Flags2, Header, Layout, Sequence, Signer, Transaction, encode,
};

use super::lock;
use super::state::State;
use super::waiting::{Awaited, Wake};
use crate::access::Refused;
use crate::core::{Buffer, Hangup, NeedsLane, Spliced, Turn};

pub(super) type Outcome<T = ()> = Result<T, Stop>;

/// Why a handler has written no reply.
#[derive(Debug)]
pub(super) enum Stop {
    Failed(NtStatus),
    /// The command has no reply.
    Silent,
    /// After this and the next, the handler is run again.
    Wait(Awaited),
    NeedsLane,
    Hangup(Hangup),
}

macro_rules! stops {
    ($($cause:ty => |$value:pat_param| $stop:expr,)*) => {$(
        impl From<$cause> for Stop {
            fn from($value: $cause) -> Self {
                $stop
            }
        }
    )*};
}

stops! {
    NtStatus => |status| Self::Failed(status),
    DecodeError => |error| Self::Failed(error.into()),
    TooLong => |error| Self::Failed(error.into()),
    NeedsLane => |_| Self::NeedsLane,
    Hangup => |reason| Self::Hangup(reason),
    semba_fs::Error => |error| match error {
        semba_fs::Error::Status(status) => Self::Failed(status),
        semba_fs::Error::Wait(breaks) => Self::Wait(Awaited::Breaks(breaks)),
    },
}

/// What passes from one command of a chain to the next, and from one run of a handler to the next.
#[derive(Debug, Default)]
pub(super) struct Carry {
    /// To sign the reply with.
    pub(super) sequence: Option<Sequence>,
    pub(super) reply_flags: Flags,
    pub(super) opened: Option<Fid>,
    pub(super) wake: Option<Wake>,
    pub(super) transaction: Option<Transaction>,
    pub(super) locking: Option<lock::Progress>,
    /// The new names that a rename with wildcards has given so far.
    pub(super) renamed: HashSet<WideString>,
}

impl Carry {
    /// Roughly the bytes that it holds.
    pub(super) fn size(&self) -> usize {
        let payload = self.transaction.as_ref().map(|it| it.payload.parameters.len() + it.payload.data.len());
        let locks = self
            .locking
            .as_ref()
            .map(|it| size_of_val(&it.request.locks[..]) + size_of_val(&it.request.unlocks[..]));
        payload.unwrap_or_default() + 2 * locks.unwrap_or_default()
    }
}

/// The reply so far. Its headers are filled in last.
#[derive(Debug)]
pub(super) struct Draft {
    pub(super) frame: Buffer,
    pub(super) chain: Chain,
    pub(super) tail: Option<Spliced>,
    pub(super) more: Vec<Buffer>,
}

impl Draft {
    pub(super) fn rewind(&mut self, chain: Chain, length: usize) {
        self.frame.truncate(length);
        (self.chain, self.tail, self.more) = (chain, None, Vec::new());
    }
}

pub(super) struct Context<'a> {
    pub(super) state: &'a mut State,
    pub(super) turn: &'a mut Turn,
    /// The request's. The reply gets its ids from this.
    pub(super) header: Header,
    pub(super) command: Command,
    /// Whether no command follows in the chain.
    pub(super) is_last: bool,
    pub(super) charset: Charset,
    /// For a reply that is no plain success and still has content.
    pub(super) status: NtStatus,
    pub(super) carry: &'a mut Carry,
    pub(super) draft: &'a mut Draft,
}

impl Context<'_> {
    pub(super) fn reply<'b>(&mut self, body: &impl Layout<'b>) -> Outcome {
        Ok(self.draft.chain.push(self.command, self.charset, body, &mut self.draft.frame)?)
    }

    /// Adds a message of its own.
    pub(super) fn reply_again<'b>(&mut self, body: &impl Layout<'b>) -> Outcome {
        let mut frame = Buffer::for_frame();
        encode(&Header { command: self.command, ..self.header }, self.charset, body, &mut frame)?;
        self.draft.more.push(frame);
        Ok(())
    }

    /// The most that this command's block may take of the client's buffer.
    pub(super) fn room(&self) -> usize {
        const LATER_BLOCK: usize = 12;
        let taken = (self.draft.frame.len() - HEADER_SIZE).next_multiple_of(4);
        self.state.client_buffer_size.saturating_sub(taken + if self.is_last { 0 } else { LATER_BLOCK })
    }

    /// For a command whose DOS error for some failures is not the usual one.
    pub(super) fn in_dos<T>(
        &self,
        outcome: Outcome<T>,
        failures: &[NtStatus],
        error: NtStatus,
    ) -> Outcome<T> {
        match outcome {
            Err(Stop::Failed(status))
                if failures.contains(&status) && !self.header.flags2.contains(Flags2::NT_STATUS) =>
            {
                Err(error.into())
            }
            outcome => outcome,
        }
    }

    pub(super) fn refuse(&mut self, refused: Refused) -> Stop {
        self.state.keep_quiet(refused.delay);
        refused.status.into()
    }

    /// This request counts as number 0, [MS-CIFS] 3.3.5.43.
    pub(super) fn start_signing(&mut self, signer: Signer) {
        self.carry.sequence = Some(Sequence(1));
        (self.state.signer, self.state.next_sequence) = (Some(signer), Sequence(2));
    }
}
