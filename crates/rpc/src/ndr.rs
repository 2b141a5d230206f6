//! NDR, the encoding of RPC arguments: C706 chapter 14 and [MS-RPCE] 2.2.5. Little-endian, with
//! pointers of 32 bits.
//!
//! | In IDL | Here |
//! |---|---|
//! | an integer, a `boolean`, `byte x[N]` | the same, `bool`, `[u8; N]` |
//! | a structure | one declared with [`ndr!`](crate::ndr!), or a tuple |
//! | `[unique] T*` | `Option<T>` |
//! | `[ref] T*` as an argument | `T` |
//! | `[size_is(n)] T*` | `Option<Vec<T>>`, or [`Counted<T>`] together with `n` |
//! | `[string] wchar_t*` | `Option<WideString>` |
//! | `RPC_UNICODE_STRING`, `STRING` | [`UnicodeString`], [`ByteString`] |
//! | `RPC_SID*` | `Option<Sid>` |
//! | a union as an argument | its tag and then its arm, as two arguments |
//!
//! Each argument is one call of [`ReadNdr::ndr`] or [`WriteNdr::ndr`]. Reading allocates only for what is
//! there, whatever a count claims.

use semba_nt::codec::{DecodeError, Reader, Writer};
use semba_nt::security::Sid;
use semba_nt::{FileTime, WideString};

/// A value has two parts. What the pointers in a structure or an array point to is *deferred* until all of
/// that has gone by.
pub trait Ndr: Default {
    const ALIGNMENT: usize = 4;

    fn write_inline(&self, writer: &mut Writer<'_>);

    fn write_deferred(&self, _writer: &mut Writer<'_>) {}

    /// A pointer that is not null gets a default value, which [`read_deferred`](Self::read_deferred) replaces.
    fn read_inline(reader: &mut Reader<'_>) -> Result<Self, DecodeError>;

    fn read_deferred(&mut self, _reader: &mut Reader<'_>) -> Result<(), DecodeError> {
        Ok(())
    }
}

pub trait ReadNdr {
    /// One argument, with all that it points to.
    fn ndr<T: Ndr>(&mut self) -> Result<T, DecodeError>;
}

impl ReadNdr for Reader<'_> {
    fn ndr<T: Ndr>(&mut self) -> Result<T, DecodeError> {
        let mut value = T::read_inline(self)?;
        value.read_deferred(self).map(|()| value)
    }
}

pub trait WriteNdr {
    /// One argument, with all that it points to.
    fn ndr<T: Ndr>(&mut self, value: &T) -> &mut Self;

    /// A unique pointer alone, for a caller that writes its target itself.
    fn pointer(&mut self, present: bool) -> &mut Self;
}

impl WriteNdr for Writer<'_> {
    fn ndr<T: Ndr>(&mut self, value: &T) -> &mut Self {
        value.write_inline(self);
        value.write_deferred(self);
        self
    }

    fn pointer(&mut self, present: bool) -> &mut Self {
        // Any number but zero will do, and the position makes each a different one.
        const FIRST_ID: usize = 0x2_0000;
        self.align(4);
        self.count::<u32>(if present { FIRST_ID + self.position() } else { 0 })
    }
}

/// Declares a structure, whose fields are all public.
#[macro_export]
macro_rules! ndr {
    ($($(#[$meta:meta])* $vis:vis struct $name:ident { $($(#[$field_meta:meta])* $field:ident: $type:ty,)* })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Debug, Default, PartialEq, Eq)]
        $vis struct $name { $($(#[$field_meta])* $vis $field: $type,)* }

        impl $crate::ndr::Ndr for $name {
            $crate::ndr_fields!($($field: $type),*);
        }
    )*};
}

/// The items of [`Ndr`] for a structure with these fields.
#[doc(hidden)]
#[macro_export]
macro_rules! ndr_fields {
    ($($field:tt: $type:ty),*) => {
        const ALIGNMENT: usize = $crate::ndr::largest(&[$(<$type as $crate::ndr::Ndr>::ALIGNMENT),*]);

        fn write_inline(&self, writer: &mut ::semba_nt::codec::Writer<'_>) {
            writer.align(<Self as $crate::ndr::Ndr>::ALIGNMENT);
            $($crate::ndr::Ndr::write_inline(&self.$field, writer);)*
        }

        fn write_deferred(&self, writer: &mut ::semba_nt::codec::Writer<'_>) {
            $($crate::ndr::Ndr::write_deferred(&self.$field, writer);)*
        }

        fn read_inline(
            reader: &mut ::semba_nt::codec::Reader<'_>,
        ) -> ::std::result::Result<Self, ::semba_nt::codec::DecodeError> {
            reader.align(<Self as $crate::ndr::Ndr>::ALIGNMENT);
            let mut value = Self::default();
            $(value.$field = $crate::ndr::Ndr::read_inline(reader)?;)*
            Ok(value)
        }

        fn read_deferred(
            &mut self,
            reader: &mut ::semba_nt::codec::Reader<'_>,
        ) -> ::std::result::Result<(), ::semba_nt::codec::DecodeError> {
            $($crate::ndr::Ndr::read_deferred(&mut self.$field, reader)?;)*
            Ok(())
        }
    };
}

#[doc(hidden)]
pub const fn largest(numbers: &[usize]) -> usize {
    match numbers {
        [] => 1,
        [first, rest @ ..] => {
            let other = largest(rest);
            if *first > other { *first } else { other }
        }
    }
}

macro_rules! tuples {
    ($(($($index:tt: $type:ident),*))*) => {$(
        impl<$($type: Ndr),*> Ndr for ($($type,)*) {
            ndr_fields!($($index: $type),*);
        }
    )*};
}
tuples!((0: A, 1: B) (0: A, 1: B, 2: C) (0: A, 1: B, 2: C, 3: D));

macro_rules! scalars {
    ($($type:ty: $alignment:literal),*) => {$(
        impl Ndr for $type {
            const ALIGNMENT: usize = $alignment;

            fn write_inline(&self, writer: &mut Writer<'_>) {
                writer.align($alignment).put(*self);
            }

            fn read_inline(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
                reader.align($alignment);
                reader.get()
            }
        }
    )*};
}
// A time is two halves of 32 bits.
scalars!(bool: 1, u8: 1, u16: 2, u32: 4, i32: 4, u64: 8, FileTime: 4);

impl<const N: usize> Ndr for [u8; N]
where
    Self: Default,
{
    const ALIGNMENT: usize = 1;

    fn write_inline(&self, writer: &mut Writer<'_>) {
        writer.bytes(self);
    }

    fn read_inline(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        reader.get()
    }
}

impl<T: Ndr> Ndr for Option<T> {
    fn write_inline(&self, writer: &mut Writer<'_>) {
        writer.pointer(self.is_some());
    }

    fn write_deferred(&self, writer: &mut Writer<'_>) {
        if let Some(target) = self {
            writer.ndr(target);
        }
    }

    fn read_inline(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok((reader.ndr::<u32>()? != 0).then(T::default))
    }

    fn read_deferred(&mut self, reader: &mut Reader<'_>) -> Result<(), DecodeError> {
        self.as_mut().map_or(Ok(()), |target| reader.ndr().map(|read| *target = read))
    }
}

/// A conformant array. It must be an argument, or the target of a pointer.
impl<T: Ndr> Ndr for Vec<T> {
    fn write_inline(&self, writer: &mut Writer<'_>) {
        writer.align(4).count::<u32>(self.len());
        for item in self {
            item.write_inline(writer);
        }
    }

    fn write_deferred(&self, writer: &mut Writer<'_>) {
        for item in self {
            item.write_deferred(writer);
        }
    }

    fn read_inline(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        (0..reader.ndr::<u32>()?).map(|_| T::read_inline(reader)).collect()
    }

    fn read_deferred(&mut self, reader: &mut Reader<'_>) -> Result<(), DecodeError> {
        self.iter_mut().try_for_each(|item| item.read_deferred(reader))
    }
}

/// `{ DWORD Count; [size_is(Count)] T* Items; }`, or these two fields of a larger structure.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counted<T>(pub Vec<T>);

impl<T: Ndr> Ndr for Counted<T> {
    fn write_inline(&self, writer: &mut Writer<'_>) {
        writer.align(4).count::<u32>(self.0.len()).pointer(!self.0.is_empty());
    }

    fn write_deferred(&self, writer: &mut Writer<'_>) {
        if !self.0.is_empty() {
            writer.ndr(&self.0);
        }
    }

    fn read_inline(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let (_count, placeholder) = <(u32, Option<T>)>::read_inline(reader)?;
        Ok(Self(placeholder.into_iter().collect()))
    }

    fn read_deferred(&mut self, reader: &mut Reader<'_>) -> Result<(), DecodeError> {
        if !self.0.is_empty() {
            self.0 = reader.ndr()?;
        }
        Ok(())
    }
}

/// The start of a conformant and varying array that is full.
fn write_bounds<'w, 'b>(writer: &'w mut Writer<'b>, length: usize) -> &'w mut Writer<'b> {
    writer.align(4).count::<u32>(length).zeros(4).count::<u32>(length)
}

/// Gives how many items follow.
fn read_bounds(reader: &mut Reader<'_>) -> Result<u32, DecodeError> {
    match reader.ndr::<(u32, u32, u32)>()? {
        (capacity, 0, length) if length <= capacity => Ok(length),
        _ => Err(DecodeError::Invalid("bounds of an array")),
    }
}

/// A `[string] wchar_t` array. Its terminator is only on the wire.
impl Ndr for WideString {
    fn write_inline(&self, writer: &mut Writer<'_>) {
        write_bounds(writer, self.len() + 1).wide(self).zeros(2);
    }

    fn read_inline(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let mut units = read_bounds(reader).and_then(|length| reader.list(length))?;
        units.pop_if(|unit| *unit == 0);
        Ok(Self(units))
    }
}

macro_rules! strings {
    ($($(#[$meta:meta])* $name:ident($text:ty) of $unit:ty, $make:expr;)*) => {$(
        $(#[$meta])*
        #[derive(Clone, Debug, Default, PartialEq, Eq)]
        pub struct $name(pub $text);

        impl Ndr for $name {
            fn write_inline(&self, writer: &mut Writer<'_>) {
                let size = self.0.len() * size_of::<$unit>();
                writer.align(4).count::<u16>(size).count::<u16>(size).pointer(size > 0);
            }

            fn write_deferred(&self, writer: &mut Writer<'_>) {
                if !self.0.is_empty() {
                    write_bounds(writer, self.0.len()).list::<$unit>(&self.0);
                }
            }

            fn read_inline(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
                let (_size, _capacity, placeholder) = <(u16, u16, Option<$unit>)>::read_inline(reader)?;
                Ok(Self($make(Vec::from_iter(placeholder))))
            }

            fn read_deferred(&mut self, reader: &mut Reader<'_>) -> Result<(), DecodeError> {
                if !self.0.is_empty() {
                    self.0 = $make(read_bounds(reader).and_then(|length| reader.list(length))?);
                }
                Ok(())
            }
        }
    )*};
}

strings! {
    /// `RPC_UNICODE_STRING`, [MS-DTYP] 2.3.10. It has no terminator.
    UnicodeString(WideString) of u16, WideString;
    /// `STRING`, [MS-NRPC] 2.2.1.1.2.
    ByteString(Vec<u8>) of u8, std::convert::identity;
}

impl From<&str> for UnicodeString {
    fn from(text: &str) -> Self {
        Self(text.into())
    }
}

/// `RPC_SID`, [MS-DTYP] 2.4.2.3. It must be an argument, or the target of a pointer.
impl Ndr for Sid {
    fn write_inline(&self, writer: &mut Writer<'_>) {
        self.write(writer.align(4).count::<u32>(self.parts().len()));
    }

    fn read_inline(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let (count, sid) = (reader.ndr::<u32>()?, Self::read(reader)?);
        if count as usize == sid.parts().len() {
            Ok(sid)
        } else {
            Err(DecodeError::Invalid("length of a SID"))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    ndr! {
        struct Sample {
            flag: bool,
            names: Counted<(u16, UnicodeString)>,
            comment: Option<WideString>,
            sid: Option<Sid>,
            large: u64,
        }
    }

    fn encoded(value: &impl Ndr) -> Vec<u8> {
        Writer::collect(|writer| _ = writer.ndr(value)).unwrap()
    }

    #[test]
    fn targets_follow_the_whole_of_their_structure() {
        let bytes = encoded(&(Some(WideString::from("a")), 7_u16, Some(9_u32)));
        let words = [0x2_0000, 7, 0x2_0008, 2, 0, 2, u32::from(b'a'), 9];
        assert_eq!(bytes, words.map(u32::to_le_bytes).concat());
    }

    #[test]
    fn a_structure_survives_and_a_cut_one_fails() {
        let names = Counted(vec![(1, "odd".into()), (2, "".into()), (3, "größe".into())]);
        let full =
            Sample { flag: true, names, comment: Some("".into()), sid: Some(Sid::USERS), large: 1 << 40 };
        for sample in [full, Sample::default()] {
            let bytes = encoded(&sample);
            assert_eq!(Reader::new(&bytes).ndr(), Ok(sample));
            assert!((0..bytes.len()).all(|length| Reader::new(&bytes[..length]).ndr::<Sample>().is_err()));
        }
    }

    #[test]
    fn a_count_is_not_believed() {
        let claim = [u32::MAX, 0, u32::MAX, 0].map(u32::to_le_bytes).concat();
        assert_eq!(Reader::new(&claim).ndr::<Vec<u32>>(), Err(DecodeError::OutOfBounds));
        assert_eq!(Reader::new(&claim).ndr::<WideString>(), Err(DecodeError::OutOfBounds));
    }
}
