//! Blocks, and the AndX chains that put several in one message, [MS-CIFS] 2.2.3.2 to 2.2.3.4.

use semba_nt::codec::{DecodeError, Reader, TooLong, Writer};

use super::{Charset, Command, Decoder, Encoder, Header, Layout};

/// The size of the link with which the words of an AndX block start.
const LINK_SIZE: usize = 4;

/// The layout that a client sends for a command.
pub trait Request<'a>: Layout<'a> {
    const COMMAND: Command;
    type Response<'r>: Layout<'r>;
}

/// Pairs requests with their commands and responses.
macro_rules! requests {
    ($($command:ident: $request:ty => $response:ty,)*) => {$(
        #[allow(clippy::elidable_lifetime_names, reason = "only some requests borrow")]
        impl<'a> $crate::smb1::Request<'a> for $request {
            const COMMAND: $crate::smb1::Command = $crate::smb1::Command::$command;
            type Response<'r> = $response;
        }
    )*};
}
pub(super) use requests;

/// Declares layouts with no fields.
macro_rules! empty {
    ($($(#[$meta:meta])* $name:ident,)*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
        pub struct $name;

        impl $crate::smb1::Layout<'_> for $name {
            fn read(_: &mut $crate::smb1::Decoder<'_>) -> Result<Self, ::semba_nt::codec::DecodeError> {
                Ok(Self)
            }

            fn write(&self, _: &mut $crate::smb1::Encoder<'_, '_>) {}
        }
    )*};
}
pub(super) use empty;

empty! {
    /// The response that only says "done".
    Empty,
}

/// The words and the bytes of one command.
#[derive(Clone, Debug)]
pub struct Block<'a> {
    pub command: Command,
    message: &'a [u8],
    /// Without the link.
    words: &'a [u8],
    bytes_offset: usize,
    byte_count: usize,
    link: Option<(Command, usize)>,
}

impl<'a> Block<'a> {
    /// The block after the header.
    pub fn first(message: &'a [u8]) -> Result<Self, DecodeError> {
        Self::at(message, Header::decode(message)?.command, Header::SIZE)
    }

    /// The block that a [`link`](Self::link) leads to.
    pub fn at(message: &'a [u8], command: Command, offset: usize) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(message).at(offset)?;
        let word_count: u8 = reader.get()?;
        let mut words = Reader::new(reader.bytes(2 * usize::from(word_count))?);
        let byte_count = usize::from(reader.get::<u16>().unwrap_or_default()).min(reader.rest().len());
        let bytes_offset = reader.position();
        let mut link = None;
        if command.is_andx() && words.rest().len() >= LINK_SIZE {
            let (next, _, offset): (Command, u8, u16) = (words.get()?, words.get()?, words.get()?);
            link = (next != Command::NONE).then_some((next, usize::from(offset)));
        }
        // Every link leads forwards, so every chain ends.
        if link.is_some_and(|(_, offset)| !(bytes_offset..message.len()).contains(&offset)) {
            return Err(DecodeError::Invalid("AndX offset"));
        }
        Ok(Self { command, message, words: words.rest(), bytes_offset, byte_count, link })
    }

    /// The command and the offset of the next block.
    pub fn link(&self) -> Option<(Command, usize)> {
        self.link
    }

    pub fn next(&self) -> Result<Option<Self>, DecodeError> {
        self.link.map(|(command, offset)| Self::at(self.message, command, offset)).transpose()
    }

    /// This block and those that follow it. One that cannot be read is the last.
    pub fn chain(self) -> impl Iterator<Item = Result<Self, DecodeError>> {
        std::iter::successors(Some(Ok(self)), |block| block.as_ref().ok()?.next().transpose())
    }

    /// Whether there are no words, as in a failure and in the interim response to a transaction.
    pub fn has_no_words(&self) -> bool {
        self.words.is_empty()
    }

    pub fn decode<T: Layout<'a>>(&self, charset: Charset) -> Result<T, DecodeError> {
        // The byte count is often wrong, so a string may run on to the next block.
        let end = self.link.map_or(self.message.len(), |(_, offset)| offset);
        T::read(&mut Decoder {
            reader: Reader::new(self.words),
            bytes: Reader::new(&self.message[..end]).at(self.bytes_offset)?,
            message: Reader::new(self.message),
            byte_count: self.byte_count,
            command: self.command,
            charset,
        })
    }
}

/// Appends a whole message of one block, for the command in the header.
pub fn encode<'a>(
    header: &Header,
    charset: Charset,
    body: &impl Layout<'a>,
    out: &mut Vec<u8>,
) -> Result<(), TooLong> {
    let mut chain = Chain::begin(header, out);
    chain.push(header.command, charset, body, out).inspect_err(|_| out.truncate(chain.start))
}

/// A message that is being built at the end of a buffer, block by block.
#[derive(Clone, Copy, Debug)]
pub struct Chain {
    start: usize,
    /// Where in the buffer the link of the last block is.
    link: Option<usize>,
}

impl Chain {
    pub fn begin(header: &Header, out: &mut Vec<u8>) -> Self {
        let start = out.len();
        out.extend_from_slice(&header.to_bytes());
        Self { start, link: None }
    }

    /// The size of the message so far.
    pub fn length(&self, out: &[u8]) -> usize {
        out.len() - self.start
    }

    /// Appends a block. Any block before it must be that of an AndX command.
    pub fn push<'a>(
        &mut self,
        command: Command,
        charset: Charset,
        body: &impl Layout<'a>,
        out: &mut Vec<u8>,
    ) -> Result<(), TooLong> {
        self.append(command, command.is_andx(), charset, out, |to| body.write(to))
    }

    /// Ends the message with the block of a command that failed.
    pub fn push_failure(&mut self, command: Command, out: &mut Vec<u8>) -> Result<(), TooLong> {
        self.append(command, false, Charset::default(), out, |_| ())
    }

    /// Replaces the header, whose status and ids are known only when the chain has run.
    pub fn set_header(&self, header: &Header, out: &mut [u8]) {
        out[self.start..][..Header::SIZE].copy_from_slice(&header.to_bytes());
    }

    fn append(
        &mut self,
        command: Command,
        linked: bool,
        charset: Charset,
        out: &mut Vec<u8>,
        build: impl FnOnce(&mut Encoder<'_, '_>),
    ) -> Result<(), TooLong> {
        // A payload keeps the alignment that it has in a first block.
        let offset = self.length(out).next_multiple_of(4);
        let [low, high] = u16::try_from(offset).map_err(|_| TooLong)?.to_le_bytes();
        out.resize(self.start + offset, 0);
        Writer::append(out, |writer| {
            Encoder::new(writer, offset, charset).block(|to| {
                if linked {
                    to.put(Command::NONE).zeros(LINK_SIZE - 1);
                }
                build(to);
            });
        })?;
        if let Some(link) = self.link {
            out[link..][..LINK_SIZE].copy_from_slice(&[command.0, 0, low, high]);
        }
        self.link = linked.then_some(self.start + offset + 1);
        Ok(())
    }
}
