//! Declares the ASN.1 types of Kerberos once for both directions. The codec is yasna.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use semba_nt::codec::DecodeError;
use yasna::tags::{TAG_BITSTRING, TAG_GENERALIZEDTIME, TAG_GENERALSTRING};
use yasna::{ASN1Error, ASN1ErrorKind, ASN1Result, BERReader, BERReaderSeq, DERWriter, DERWriterSeq, Tag};

/// RFC 4120 5.2.3.
const TIME_FORMAT: &str = "%Y%m%d%H%M%SZ";

pub(super) trait Der: Sized {
    fn read(reader: BERReader<'_, '_>) -> ASN1Result<Self>;
    fn write(&self, writer: DERWriter<'_>);

    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        parse(bytes, Self::read)
    }

    fn encode(&self) -> Vec<u8> {
        yasna::construct_der(|writer| self.write(writer))
    }

    /// Reads `[APPLICATION number] Self`.
    fn decode_as(number: u8, bytes: &[u8]) -> Result<Self, DecodeError> {
        parse(bytes, |reader| reader.read_tagged(Tag::application(number.into()), Self::read))
    }

    fn encode_as(&self, number: u8) -> Vec<u8> {
        yasna::construct_der(|writer| {
            writer.write_tagged(Tag::application(number.into()), |writer| self.write(writer));
        })
    }
}

/// Reads one value, and ignores any padding after it.
pub(super) fn parse<T>(
    bytes: &[u8],
    read: impl FnOnce(BERReader<'_, '_>) -> ASN1Result<T>,
) -> Result<T, DecodeError> {
    crate::spnego::parse(bytes, read).map_err(|_| DecodeError::Invalid("Kerberos message"))
}

/// A numbered field of a sequence.
pub(super) trait Field: Sized {
    fn read_field(fields: &mut BERReaderSeq<'_, '_>, number: u64) -> ASN1Result<Self>;
    fn write_field(&self, fields: &mut DERWriterSeq<'_>, number: u64);
}

impl<T: Der> Field for T {
    fn read_field(fields: &mut BERReaderSeq<'_, '_>, number: u64) -> ASN1Result<Self> {
        fields.next().read_tagged(Tag::context(number), T::read)
    }

    fn write_field(&self, fields: &mut DERWriterSeq<'_>, number: u64) {
        fields.next().write_tagged(Tag::context(number), |writer| self.write(writer));
    }
}

impl<T: Der> Field for Option<T> {
    fn read_field(fields: &mut BERReaderSeq<'_, '_>, number: u64) -> ASN1Result<Self> {
        fields.read_optional(|reader| reader.read_tagged(Tag::context(number), T::read))
    }

    fn write_field(&self, fields: &mut DERWriterSeq<'_>, number: u64) {
        if let Some(value) = self {
            value.write_field(fields, number);
        }
    }
}

/// Declares sequences. Fields after the last one named are skipped.
macro_rules! sequences {
    ($($(#[$meta:meta])* struct $name:ident { $($number:literal $field:ident: $type:ty,)* })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Default)]
        pub(super) struct $name { $(pub(super) $field: $type,)* }

        impl $crate::kerberos::der::Der for $name {
            fn read(reader: yasna::BERReader<'_, '_>) -> yasna::ASN1Result<Self> {
                reader.read_sequence(|fields| {
                    $(let $field = $crate::kerberos::der::Field::read_field(fields, $number)?;)*
                    while fields.read_optional($crate::kerberos::der::Raw::read)?.is_some() {}
                    Ok(Self { $($field,)* })
                })
            }

            fn write(&self, writer: yasna::DERWriter<'_>) {
                writer.write_sequence(|fields| {
                    $($crate::kerberos::der::Field::write_field(&self.$field, fields, $number);)*
                });
            }
        }
    )*};
}
pub(super) use sequences;

fn invalid<E>(_: E) -> ASN1Error {
    ASN1Error::new(ASN1ErrorKind::Invalid)
}

#[expect(clippy::redundant_closure_for_method_calls, reason = "as paths, yasna's methods fix a lifetime")]
fn read_content(reader: BERReader<'_, '_>, tag: Tag) -> ASN1Result<Vec<u8>> {
    reader.read_tagged_implicit(tag, |reader| reader.read_bytes())
}

fn write_content(writer: DERWriter<'_>, tag: Tag, bytes: &[u8]) {
    writer.write_tagged_implicit(tag, |writer| writer.write_bytes(bytes));
}

/// Every integer. Peers disagree on which of those of 32 bits have a sign.
impl Der for i64 {
    fn read(reader: BERReader<'_, '_>) -> ASN1Result<Self> {
        reader.read_i64()
    }

    fn write(&self, writer: DERWriter<'_>) {
        writer.write_i64(*self);
    }
}

impl Der for Vec<u8> {
    fn read(reader: BERReader<'_, '_>) -> ASN1Result<Self> {
        reader.read_bytes()
    }

    fn write(&self, writer: DERWriter<'_>) {
        writer.write_bytes(self);
    }
}

/// In UTF-8, [MS-KILE] 3.1.5.7.
impl Der for String {
    fn read(reader: BERReader<'_, '_>) -> ASN1Result<Self> {
        Self::from_utf8(read_content(reader, TAG_GENERALSTRING)?).map_err(invalid)
    }

    fn write(&self, writer: DERWriter<'_>) {
        write_content(writer, TAG_GENERALSTRING, self.as_bytes());
    }
}

impl Der for Timestamp {
    fn read(reader: BERReader<'_, '_>) -> ASN1Result<Self> {
        let time = DateTime::strptime(TIME_FORMAT, read_content(reader, TAG_GENERALIZEDTIME)?);
        // The last hours of the year 9999, which stand for "never", are beyond the type.
        Ok(Offset::UTC.to_timestamp(time.map_err(invalid)?).unwrap_or(Self::MAX))
    }

    fn write(&self, writer: DERWriter<'_>) {
        write_content(writer, TAG_GENERALIZEDTIME, self.strftime(TIME_FORMAT).to_string().as_bytes());
    }
}

impl<T: Der> Der for Vec<T> {
    fn read(reader: BERReader<'_, '_>) -> ASN1Result<Self> {
        reader.collect_sequence_of(T::read)
    }

    fn write(&self, writer: DERWriter<'_>) {
        writer.write_sequence(|items| self.iter().for_each(|item| item.write(items.next())));
    }
}

/// `KerberosFlags`, RFC 4120 5.2.8.
#[derive(Clone, Copy, Default)]
pub(super) struct Flags(pub(super) u32);

impl Flags {
    /// Bit 0 is the highest.
    pub(super) const fn bit(number: u32) -> Self {
        Self(1 << (31 - number))
    }

    pub(super) fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }
}

impl Der for Flags {
    fn read(reader: BERReader<'_, '_>) -> ASN1Result<Self> {
        let [_unused_bits, bits @ ..] = *crate::crypto::padded::<5>(&read_content(reader, TAG_BITSTRING)?);
        Ok(Self(u32::from_be_bytes(bits)))
    }

    fn write(&self, writer: DERWriter<'_>) {
        writer.write_bitvec_bytes(&self.0.to_be_bytes(), 32);
    }
}

/// A value that stays as it was encoded.
#[derive(Clone, Default)]
pub(super) struct Raw(pub(super) Vec<u8>);

impl Der for Raw {
    fn read(reader: BERReader<'_, '_>) -> ASN1Result<Self> {
        reader.read_der().map(Self)
    }

    fn write(&self, writer: DERWriter<'_>) {
        writer.write_der(&self.0);
    }
}
