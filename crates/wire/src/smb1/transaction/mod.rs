//! Requests and responses that may be larger than a message: `TRANSACTION`, `TRANSACTION2` and
//! `NT_TRANSACT`, [MS-CIFS] 2.2.4.33, 2.2.4.46 and 2.2.4.62.
//!
//! A request is a [`Primary`] and then, once the server has sent an interim response with no words,
//! any number of [`Secondary`] messages. The response is one [`ResponsePart`] or more. Each carries a
//! [`Fragment`], and an [`Assembly`] joins them.

mod assembly;
mod blocks;

pub use assembly::Assembly;
pub use blocks::{Primary, ResponsePart, Secondary};
use semba_nt::codec::TooLong;
use semba_nt::{WideString, flags};

use super::{Charset, Command, Header, encode};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub enum TransactionKind {
    /// For pipes and mailslots.
    Named,
    Trans2,
    Nt,
}

impl TransactionKind {
    /// The kind that a primary or a secondary command belongs to.
    pub fn of(command: Command) -> Option<Self> {
        [Self::Named, Self::Trans2, Self::Nt]
            .into_iter()
            .find(|kind| command == kind.command() || command == kind.secondary_command())
    }

    /// The command of the primary request and of every response.
    pub fn command(self) -> Command {
        match self {
            Self::Named => Command::TRANSACTION,
            Self::Trans2 => Command::TRANSACTION2,
            Self::Nt => Command::NT_TRANSACT,
        }
    }

    pub fn secondary_command(self) -> Command {
        Command(self.command().0 + 1)
    }

    /// The most that a secondary or a response block takes beside its setup words and its fragment.
    pub fn overhead(self) -> usize {
        const PADDING: usize = 2 * 3;
        PADDING + if self == Self::Nt { 39 } else { 23 }
    }
}

flags! {
    pub struct TransactionFlags: u16 {
        /// Disconnect the tree afterwards.
        const DISCONNECT = 1;
        const NO_RESPONSE = 2;
    }
}

/// All of a request but its parameters and its data.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct Call {
    pub kind: TransactionKind,
    /// Of a named transaction.
    pub name: WideString,
    /// Of an NT transaction. The others have their subcommand in the first setup word.
    pub function: u16,
    /// An NT transaction has none.
    pub flags: TransactionFlags,
    pub setup: Vec<u16>,
    /// The limits of the response.
    pub max_setup: u8,
    pub max_parameters: u32,
    pub max_data: u32,
}

impl Call {
    /// A call with no setup words, whose response may have up to 64 bytes of parameters.
    pub fn new(kind: TransactionKind, max_data: u32) -> Self {
        Self {
            kind,
            name: WideString::default(),
            function: 0,
            flags: TransactionFlags::empty(),
            setup: Vec::new(),
            max_setup: 0,
            max_parameters: 64,
            max_data,
        }
    }
}

/// The two buffers of a request or a response.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct Payload {
    pub parameters: Vec<u8>,
    pub data: Vec<u8>,
}

impl Payload {
    /// Cuts it into one fragment of up to `first_room` bytes, and as many of `room` as are needed.
    pub fn fragments(&self, first_room: usize, room: usize) -> impl Iterator<Item = Fragment<'_>> {
        let (mut parameters, mut data) = (Piece::before(&self.parameters), Piece::before(&self.data));
        let mut next_room = Some(first_room);
        std::iter::from_fn(move || {
            let left = next_room?;
            parameters = parameters.next(&self.parameters, left);
            data = data.next(&self.data, left - parameters.bytes.len());
            next_room =
                (parameters.end() < parameters.total || data.end() < data.total).then_some(room.max(1));
            Some(Fragment { parameters, data })
        })
    }
}

/// A stretch of one buffer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Piece<'a> {
    /// The size of the whole buffer.
    pub total: usize,
    pub displacement: usize,
    pub bytes: &'a [u8],
}

impl<'a> Piece<'a> {
    fn before(whole: &[u8]) -> Self {
        Self { total: whole.len(), ..Self::default() }
    }

    fn end(&self) -> usize {
        self.displacement.saturating_add(self.bytes.len())
    }

    fn next(self, whole: &'a [u8], room: usize) -> Self {
        let rest = &whole[self.end()..];
        Self { displacement: self.end(), bytes: &rest[..room.min(rest.len())], ..self }
    }
}

/// What one message carries of a [`Payload`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fragment<'a> {
    pub parameters: Piece<'a>,
    pub data: Piece<'a>,
}

/// A whole request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transaction {
    pub call: Call,
    pub payload: Payload,
}

impl Transaction {
    /// The primary message and any secondaries, none larger than `max_size`. Each comes after `room`
    /// zero bytes, for the frame's header. The command in `header` is replaced.
    pub fn messages(
        &self,
        header: &Header,
        charset: Charset,
        max_size: usize,
        room: usize,
    ) -> Result<Vec<Vec<u8>>, TooLong> {
        let kind = self.call.kind;
        let later_room = max_size.min(0xFFFF).checked_sub(Header::SIZE + kind.overhead()).ok_or(TooLong)?;
        let call_size = 12 + 2 * self.call.setup.len() + charset.encode(&self.call.name).len();
        let fragments = self.payload.fragments(later_room.checked_sub(call_size).ok_or(TooLong)?, later_room);
        let message = |(index, fragment)| {
            let mut out = vec![0; room];
            if index == 0 {
                let header = Header { command: kind.command(), ..*header };
                encode(&header, charset, &Primary { call: self.call.clone(), fragment }, &mut out)?;
            } else {
                let header = Header { command: kind.secondary_command(), ..*header };
                encode(&header, charset, &Secondary { kind, fragment }, &mut out)?;
            }
            Ok(out)
        };
        fragments.enumerate().map(message).collect()
    }
}
