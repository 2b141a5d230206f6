//! Describes words, bytes and strings once, for both directions.

use std::ops::{Deref, DerefMut};

use semba_nt::codec::{DecodeError, Field, Reader, Slot, TooLong, Writer};
use semba_nt::{CodePage, WideString};

use super::Command;

/// How the strings of one message are written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Charset {
    pub unicode: bool,
    /// Some strings are in this even in a Unicode message.
    pub code_page: CodePage,
}

impl Charset {
    #[must_use]
    pub fn oem(self) -> Self {
        Self { unicode: false, ..self }
    }

    /// The size of a terminator.
    pub fn unit(self) -> usize {
        if self.unicode { 2 } else { 1 }
    }

    /// Without a terminator. A character that the code page lacks becomes `_`.
    pub fn encode(self, text: &WideString) -> Vec<u8> {
        if self.unicode { text.to_le_bytes() } else { self.code_page.encode_lossy(text) }
    }

    /// The text up to a terminator, or up to the end if there is none.
    pub fn decode(self, bytes: &[u8]) -> WideString {
        self.split(bytes).0
    }

    /// Also gives the bytes that the text and its terminator take.
    fn split(self, bytes: &[u8]) -> (WideString, usize) {
        let (text, length) = if self.unicode {
            let units = bytes.as_chunks().0.iter().copied().map(u16::from_le_bytes);
            let text = WideString(units.take_while(|&unit| unit != 0).collect());
            let length = text.byte_len();
            (text, length)
        } else {
            let text = bytes.split(|&byte| byte == 0).next().unwrap_or_default();
            (self.code_page.decode(text), text.len())
        };
        (text, bytes.len().min(length + self.unit()))
    }
}

/// The content of a block, or the parameters or the data of a transaction.
pub trait Layout<'a>: Sized {
    fn read(from: &mut Decoder<'a>) -> Result<Self, DecodeError>;
    fn write(&self, to: &mut Encoder<'_, '_>);

    /// Reads the parameters or the data of a transaction.
    fn from_buffer(buffer: &'a [u8], charset: Charset) -> Result<Self, DecodeError> {
        Self::read(&mut Decoder::new(buffer, charset))
    }

    /// Writes the parameters or the data of a transaction.
    fn to_buffer(&self, charset: Charset) -> Result<Vec<u8>, TooLong> {
        Writer::collect(|writer| self.write(&mut Encoder::new(writer, 0, charset)))
    }
}

/// A value of fixed size is a block of words alone.
impl<T: Field> Layout<'_> for T {
    fn read(from: &mut Decoder<'_>) -> Result<Self, DecodeError> {
        from.get()
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        Field::write(self, to);
    }
}

/// Reads the words of a block and, after `begin_bytes`, its bytes.
#[derive(Debug)]
pub struct Decoder<'a> {
    pub(super) reader: Reader<'a>,
    pub(super) bytes: Reader<'a>,
    /// What offsets point into.
    pub(super) message: Reader<'a>,
    pub(super) byte_count: usize,
    pub(super) command: Command,
    pub(super) charset: Charset,
}

impl<'a> Decoder<'a> {
    pub(super) fn new(buffer: &'a [u8], charset: Charset) -> Self {
        let (reader, bytes) = (Reader::new(buffer), Reader::new(&[]));
        Self { message: reader.clone(), reader, bytes, byte_count: 0, command: Command::NONE, charset }
    }

    /// Leaves any words that are left.
    pub(super) fn begin_bytes(&mut self) -> &mut Self {
        self.reader = self.bytes.clone();
        self
    }

    /// A value that only the longer form of a block has, or else zero.
    pub(super) fn optional<T: Field + Default>(&mut self) -> T {
        self.get().unwrap_or_default()
    }

    /// A terminated string, aligned if it is Unicode. One that is missing is empty.
    pub(super) fn text(&mut self) -> WideString {
        self.reader.align(self.charset.unit());
        self.unaligned_text(self.charset)
    }

    pub(super) fn unaligned_text(&mut self, charset: Charset) -> WideString {
        let (text, length) = charset.split(self.rest());
        _ = self.skip(length);
        text
    }

    /// Text of a known length in bytes, which may or may not count a terminator.
    pub(super) fn counted_text(&mut self, length: impl TryInto<usize>) -> Result<WideString, DecodeError> {
        Ok(self.charset.decode(self.reader.bytes(length)?))
    }
}

impl<'a> Deref for Decoder<'a> {
    type Target = Reader<'a>;

    fn deref(&self) -> &Reader<'a> {
        &self.reader
    }
}

impl DerefMut for Decoder<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.reader
    }
}

/// Writes the words of a block and, after `begin_bytes`, its bytes.
#[derive(Debug)]
pub struct Encoder<'w, 'b> {
    writer: &'w mut Writer<'b>,
    /// Where in the message the writer started.
    base: usize,
    word_count: Option<Slot<u8>>,
    byte_count: Option<(Slot<u16>, usize)>,
    pub(super) charset: Charset,
}

impl<'w, 'b> Encoder<'w, 'b> {
    pub(super) fn new(writer: &'w mut Writer<'b>, base: usize, charset: Charset) -> Self {
        Self { writer, base, word_count: None, byte_count: None, charset }
    }

    /// Puts the two counts around what `build` writes.
    pub(super) fn block(mut self, build: impl FnOnce(&mut Self)) {
        self.word_count = Some(self.writer.slot());
        build(&mut self);
        if let Some((slot, start)) = self.begin_bytes().byte_count.take() {
            // A large read or write has its true length among the words, [MS-SMB] 2.2.4.3.1.
            self.writer.fill(slot, (self.writer.position() - start) & 0xFFFF);
        }
    }

    pub(super) fn begin_bytes(&mut self) -> &mut Self {
        if let Some(slot) = self.word_count.take() {
            self.writer.fill(slot, self.writer.position() / 2);
            self.byte_count = Some((self.writer.slot(), self.writer.position()));
        }
        self
    }

    /// The distance from the start of the message.
    pub(super) fn offset(&self) -> usize {
        self.base + self.position()
    }

    pub(super) fn pad_to(&mut self, boundary: usize) -> &mut Self {
        self.writer.zeros(self.offset().next_multiple_of(boundary) - self.offset());
        self
    }

    /// Writes `bytes`, and makes `slot` their offset in the message.
    pub(super) fn place<T: Field + TryFrom<usize>>(&mut self, slot: Slot<T>, bytes: &[u8]) -> &mut Self {
        let offset = self.offset();
        self.writer.fill(slot, offset).bytes(bytes);
        self
    }

    /// A terminated string, aligned if it is Unicode.
    pub(super) fn text(&mut self, text: &WideString) -> &mut Self {
        let charset = self.charset;
        self.pad_to(charset.unit()).unaligned_text(text, charset)
    }

    pub(super) fn unaligned_text(&mut self, text: &WideString, charset: Charset) -> &mut Self {
        self.writer.bytes(&charset.encode(text)).zeros(charset.unit());
        self
    }
}

impl<'b> Deref for Encoder<'_, 'b> {
    type Target = Writer<'b>;

    fn deref(&self) -> &Writer<'b> {
        self.writer
    }
}

impl DerefMut for Encoder<'_, '_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        self.writer
    }
}

/// One of the ways in which a field of type `T` is written. [`layout!`] names it after `as`.
pub(super) trait Form<'a, T> {
    fn read(from: &mut Decoder<'a>) -> Result<T, DecodeError>;
    fn write(value: &T, to: &mut Encoder<'_, '_>);
}

/// Declares a [`Form`].
macro_rules! form {
    ($(#[$meta:meta])* $name:ident for $type:ty, |$from:ident| $read:expr, |$value:ident, $to:ident| $write:expr) => {
        $(#[$meta])*
        pub(super) struct $name;

        impl<'a> $crate::smb1::layout::Form<'a, $type> for $name {
            fn read($from: &mut $crate::smb1::Decoder<'a>) -> Result<$type, ::semba_nt::codec::DecodeError> {
                $read
            }

            fn write($value: &$type, $to: &mut $crate::smb1::Encoder<'_, '_>) {
                $write;
            }
        }
    };
}
pub(super) use form;

/// The "buffer formats" of [MS-CIFS] 2.2.2.5.
pub(super) mod tag {
    pub(crate) const DATA: u8 = 1;
    pub(crate) const DIALECT: u8 = 2;
    pub(crate) const STRING: u8 = 4;
    pub(crate) const VARIABLE: u8 = 5;
}

form! {
    /// A terminated string.
    Text for WideString, |from| Ok(from.text()), |text, to| to.text(text)
}
form! {
    /// A terminated string that is never Unicode.
    OemText for WideString,
    |from| Ok(from.unaligned_text(from.charset.oem())),
    |text, to| to.unaligned_text(text, to.charset.oem())
}
form! {
    /// A tag and a terminated string. Devices get the tag wrong, so it is not checked.
    Tagged for WideString,
    |from| from.skip(1).map(|()| from.text()),
    |text, to| { to.put(tag::STRING); to.text(text) }
}
form! {
    /// A tag, a length and that many bytes.
    DataBlock for &'a [u8],
    |from| from.skip(1).and_then(|()| from.get::<u16>()).and_then(|length| from.bytes(length)),
    |data, to| to.put(tag::DATA).count::<u16>(data.len()).bytes(data)
}
form! {
    /// All the bytes of a block.
    AllBytes for &'a [u8], |from| from.reader.bytes(from.byte_count), |data, to| to.bytes(data)
}

/// Declares a [`Layout`]: its words, and after `bytes` its bytes. `field: Type as Form` names the
/// [`Form`] of a field that is no [`Field`]. `=> pad N` puts `N` reserved bytes after a field.
macro_rules! layout {
    ($($(#[$meta:meta])* pub struct $name:ident $(<$life:lifetime>)? {
        $($(#[$word_meta:meta])* $word:ident: $word_type:ty $(as $word_form:ident)? $(=> pad $padding:literal)?,)*
    } $(bytes {
        $($(#[$byte_meta:meta])* $byte:ident: $byte_type:ty as $byte_form:ident,)*
    })?)*) => {$(
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        #[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
        pub struct $name $(<$life>)? {
            $($(#[$word_meta])* pub $word: $word_type,)*
            $($($(#[$byte_meta])* pub $byte: $byte_type,)*)?
        }

        #[allow(clippy::elidable_lifetime_names, reason = "only some layouts borrow")]
        impl<'a> $crate::smb1::Layout<'a> for $name $(<$life>)? {
            fn read(from: &mut $crate::smb1::Decoder<'a>) -> Result<Self, ::semba_nt::codec::DecodeError> {
                $(let $word = layout!(@read from $($word_form)?); $(from.skip($padding)?;)?)*
                $(from.begin_bytes(); $(let $byte = layout!(@read from $byte_form);)*)?
                Ok(Self { $($word,)* $($($byte,)*)? })
            }

            fn write(&self, to: &mut $crate::smb1::Encoder<'_, '_>) {
                $(layout!(@write to, self.$word $(, $word_form)?); $(to.zeros($padding);)?)*
                $(to.begin_bytes(); $(layout!(@write to, self.$byte, $byte_form);)*)?
            }
        }
    )*};
    (@read $from:ident) => { $from.get()? };
    (@read $from:ident $form:ident) => { <$form as $crate::smb1::layout::Form<_>>::read($from)? };
    (@write $to:ident, $value:expr) => { $to.put($value) };
    (@write $to:ident, $value:expr, $form:ident) => { <$form as $crate::smb1::layout::Form<_>>::write(&$value, $to) };
}
pub(super) use layout;

/// A number in two fields, as its low and its high half.
pub(super) fn halves(value: u64) -> [u32; 2] {
    [value & 0xFFFF_FFFF, value >> 32].map(|half| u32::try_from(half).unwrap_or_default())
}

pub(super) fn from_halves(low: u32, high: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}
