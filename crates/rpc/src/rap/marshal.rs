//! Reads and writes values as a descriptor says, [MS-RAP] 2.5.1 and 2.5.11.

use semba_nt::codec::{DecodeError, Reader, Writer};
use semba_nt::{CodePage, WideString};

/// One field. In a field of the other kind, a number is written as empty text and text as zero.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    Number(u32),
    Text(WideString),
}

impl Value {
    pub(super) fn number(&self) -> u32 {
        if let Self::Number(number) = self { *number } else { 0 }
    }

    pub(super) fn text(&self) -> Option<&WideString> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    pub(super) fn word(&self) -> u16 {
        u16::try_from(self.number()).unwrap_or(u16::MAX)
    }

    fn to_oem(&self, code_page: CodePage) -> Vec<u8> {
        if let Self::Text(text) = self { code_page.encode_lossy(text) } else { Vec::new() }
    }
}

impl From<u32> for Value {
    fn from(number: u32) -> Self {
        Self::Number(number)
    }
}

impl From<u16> for Value {
    fn from(number: u16) -> Self {
        Self::Number(number.into())
    }
}

impl From<&WideString> for Value {
    fn from(text: &WideString) -> Self {
        Self::Text(text.clone())
    }
}

/// The letters of a descriptor, each with the number after it, or 1.
fn fields(descriptor: &[u8]) -> impl Iterator<Item = (u8, usize)> {
    descriptor.chunk_by(|_, next| next.is_ascii_digit()).map(|field| {
        let count = str::from_utf8(&field[1..]).ok().and_then(|digits| digits.parse::<u16>().ok());
        (field[0], count.map_or(1, usize::from))
    })
}

/// The size of a field of an entry.
fn width((letter, count): (u8, usize)) -> usize {
    match letter {
        b'B' => count,
        b'W' | b'N' => 2,
        _ => 4,
    }
}

pub(super) fn terminated<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8], DecodeError> {
    let text = reader.bytes(until_terminator(reader.rest()).len())?;
    // Some clients leave out the last terminator.
    _ = reader.skip(1);
    Ok(text)
}

fn until_terminator(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or_default()
}

pub(super) fn read_arguments(
    descriptor: &[u8],
    reader: &mut Reader<'_>,
    code_page: CodePage,
) -> Result<Vec<Value>, DecodeError> {
    const MOST_FIELDS: usize = 32;
    let mut argument = |(letter, count)| match letter {
        b'W' | b'L' | b'T' | b'P' => reader.get::<u16>().map(|word| Some(word.into())),
        b'D' => reader.get::<u32>().map(|number| Some(number.into())),
        b'z' => terminated(reader).map(|text| Some(Value::Text(code_page.decode(text)))),
        b'b' | b'F' => reader.skip(count).map(|()| None),
        _ => Ok(None),
    };
    fields(descriptor).take(MOST_FIELDS).filter_map(|field| argument(field).transpose()).collect()
}

pub(super) fn write_arguments(
    descriptor: &[u8],
    arguments: &[Value],
    writer: &mut Writer<'_>,
    code_page: CodePage,
) {
    let inputs = fields(descriptor).filter(|(letter, _)| b"WLTPDz".contains(letter));
    for ((letter, _), argument) in inputs.zip(arguments) {
        match letter {
            b'D' => writer.put(argument.number()),
            b'z' => writer.bytes(&argument.to_oem(code_page)).zeros(1),
            _ => writer.put(argument.word()),
        };
    }
}

pub(super) fn read_entry(
    descriptor: &[u8],
    reader: &mut Reader<'_>,
    converter: u16,
    code_page: CodePage,
) -> Result<Vec<Value>, DecodeError> {
    let text = |bytes| Value::Text(code_page.decode(until_terminator(bytes)));
    let value = |field| match field {
        (b'B', 1) => reader.get::<u8>().map(|byte| Value::Number(byte.into())),
        (b'B', count) => reader.bytes(count).map(text),
        (b'W' | b'N', _) => reader.get::<u16>().map(Value::from),
        (b'z', _) => {
            // A string that did not fit has a null pointer.
            let (low, high): (u16, u16) = (reader.get()?, reader.get()?);
            let target = reader.at(low.wrapping_sub(converter)).ok().filter(|_| (low, high) != (0, 0));
            Ok(text(target.map(|target| target.rest()).unwrap_or_default()))
        }
        _ => reader.get::<u32>().map(Value::from),
    };
    fields(descriptor).map(value).collect()
}

/// The bytes that an entry takes, with its strings.
pub(super) fn entry_size(descriptor: &[u8], entry: &[Value], code_page: CodePage) -> usize {
    let size = |(field, value): ((u8, usize), &Value)| {
        width(field) + if field.0 == b'z' { value.to_oem(code_page).len() + 1 } else { 0 }
    };
    with_values(descriptor, entry).map(size).sum()
}

/// The fields after the last value are zero or empty.
fn with_values<'a>(descriptor: &[u8], entry: &'a [Value]) -> impl Iterator<Item = ((u8, usize), &'a Value)> {
    fields(descriptor).zip(entry.iter().chain(std::iter::repeat(&Value::Number(0))))
}

/// The entries, and then their strings. Pointers are offsets, for a converter of zero.
pub(super) fn write_entries(descriptor: &[u8], entries: &[Vec<Value>], code_page: CodePage) -> Vec<u8> {
    let fixed_size = entries.len() * fields(descriptor).map(width).sum::<usize>();
    let (mut fixed, mut strings) = (Vec::with_capacity(fixed_size), Vec::new());
    for (field, value) in entries.iter().flat_map(|entry| with_values(descriptor, entry)) {
        let mut bytes = match (field, value) {
            ((b'z', _), _) => {
                let offset = fixed_size + strings.len();
                strings.extend(value.to_oem(code_page).into_iter().chain([0]));
                offset.to_le_bytes().to_vec()
            }
            ((_, count), Value::Text(_)) => value.to_oem(code_page).into_iter().take(count - 1).collect(),
            (_, Value::Number(number)) => number.to_le_bytes().to_vec(),
        };
        bytes.resize(width(field), 0);
        fixed.append(&mut bytes);
    }
    fixed.append(&mut strings);
    fixed
}
