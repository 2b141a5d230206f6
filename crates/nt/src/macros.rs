//! Declarations of wire types, so that a layout is written once for both directions.
//!
//! Each derives `Arbitrary` when the calling crate has its own `arbitrary` feature on.

/// A set of flags. Bits that have no name survive decoding.
#[macro_export]
macro_rules! flags {
    ($(#[$meta:meta])* $vis:vis struct $name:ident: $bits:ty { $($flags:tt)* }) => {
        ::bitflags::bitflags! {
            $(#[$meta])*
            #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
            $vis struct $name: $bits { $($flags)* }
        }

        #[cfg(feature = "arbitrary")]
        impl ::arbitrary::Arbitrary<'_> for $name {
            fn arbitrary(source: &mut ::arbitrary::Unstructured<'_>) -> ::arbitrary::Result<Self> {
                source.arbitrary().map(Self::from_bits_retain)
            }
        }
        $crate::field_as!($name, $bits, |bits| Ok(Self::from_bits_retain(bits)), |this| this.bits());
    };
}

/// An id or a code that may hold any value, with names for the known ones.
#[macro_export]
macro_rules! code {
    ($(#[$meta:meta])* $vis:vis struct $name:ident($raw:ty) {
        $($(#[$known_meta:meta])* $known:ident = $value:expr,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[cfg_attr(feature = "arbitrary", derive(::arbitrary::Arbitrary))]
        $vis struct $name(pub $raw);

        impl $name {
            $($(#[$known_meta])* $vis const $known: Self = Self($value);)*

            /// The name of this value, if it has one.
            $vis fn name(self) -> Option<&'static str> {
                let known: &[(Self, &str)] = &[$((Self::$known, stringify!($known))),*];
                known.iter().find(|(value, _)| *value == self).map(|(_, name)| *name)
            }
        }

        impl ::std::fmt::Debug for $name {
            fn fmt(&self, f: &mut ::std::fmt::Formatter<'_>) -> ::std::fmt::Result {
                match self.name() {
                    Some(name) => f.write_str(name),
                    None => write!(f, "{}({:#x})", stringify!($name), self.0),
                }
            }
        }
        $crate::field_as!($name, $raw, |raw| Ok(Self(raw)), |this| this.0);
    };
}

/// A closed set of values. Any other is a decoding error.
#[macro_export]
macro_rules! choice {
    ($(#[$meta:meta])* $vis:vis enum $name:ident: $raw:ident {
        $($(#[$variant_meta:meta])* $variant:ident = $value:literal,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[cfg_attr(feature = "arbitrary", derive(::arbitrary::Arbitrary))]
        #[repr($raw)]
        $vis enum $name { $($(#[$variant_meta])* $variant = $value,)* }

        impl TryFrom<$raw> for $name {
            type Error = $crate::codec::DecodeError;

            fn try_from(raw: $raw) -> Result<Self, $crate::codec::DecodeError> {
                match raw {
                    $($value => Ok(Self::$variant),)*
                    _ => Err($crate::codec::DecodeError::Invalid(stringify!($name))),
                }
            }
        }
        $crate::field_as!($name, $raw, |raw| Self::try_from(raw), |this| *this as $raw);
    };
}

/// A structure of fixed size. `field: Type => pad N` puts `N` reserved bytes after a field.
#[macro_export]
macro_rules! record {
    ($(#[$meta:meta])* $vis:vis struct $name:ident {
        $($(#[$field_meta:meta])* $field:ident: $type:ty $(=> pad $padding:literal)?,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[cfg_attr(feature = "arbitrary", derive(::arbitrary::Arbitrary))]
        $vis struct $name { $($(#[$field_meta])* $vis $field: $type,)* }

        impl $crate::codec::Field for $name {
            const SIZE: usize = 0 $(+ <$type as $crate::codec::Field>::SIZE $(+ $padding)?)*;

            #[inline]
            fn read(reader: &mut $crate::codec::Reader<'_>) -> Result<Self, $crate::codec::DecodeError> {
                $(let $field = reader.get()?; $(reader.skip($padding)?;)?)*
                Ok(Self { $($field),* })
            }

            #[inline]
            fn write(&self, writer: &mut $crate::codec::Writer<'_>) {
                $(writer.put(self.$field)$(.zeros($padding))?;)*
            }
        }
    };
}

/// Makes a type a [`Field`](crate::codec::Field) by converting it from and to one that is.
#[macro_export]
macro_rules! field_as {
    ($name:ty, $raw:ty, |$value:ident| $decode:expr, |$this:ident| $encode:expr) => {
        impl $crate::codec::Field for $name {
            const SIZE: usize = <$raw as $crate::codec::Field>::SIZE;

            #[inline]
            fn read(reader: &mut $crate::codec::Reader<'_>) -> Result<Self, $crate::codec::DecodeError> {
                let $value: $raw = reader.get()?;
                $decode
            }

            #[inline]
            fn write(&self, writer: &mut $crate::codec::Writer<'_>) {
                let $this = self;
                writer.put::<$raw>($encode);
            }
        }
    };
}
