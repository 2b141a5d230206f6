//! The two shapes of result that srvsvc and wkssvc have: one structure, or a list of them. A *level* in the
//! request chooses the structure, and each is just a row of numbers and texts.

use std::time::Duration;

use semba_nt::WideString;
use semba_nt::codec::{DecodeError, Reader, Writer};

use crate::ndr::{Counted, ReadNdr, WriteNdr};
use crate::rap::Status;

/// A longer list takes several calls, whatever the client prefers.
const LARGEST_PAGE: usize = 4 << 20;

pub(super) enum Cell {
    Number(u32),
    Text(WideString),
}

/// A null pointer looks like zero.
pub(super) const NULL: u32 = 0;

pub(super) type Row = Vec<Cell>;

macro_rules! row {
    ($($value:expr),* $(,)?) => { vec![$($crate::service::table::Cell::from($value)),*] };
}
pub(super) use row;

impl From<u32> for Cell {
    fn from(number: u32) -> Self {
        Self::Number(number)
    }
}

impl From<usize> for Cell {
    fn from(count: usize) -> Self {
        Self::Number(count.try_into().unwrap_or(u32::MAX))
    }
}

impl From<Duration> for Cell {
    fn from(time: Duration) -> Self {
        Self::Number(time.as_secs().try_into().unwrap_or(u32::MAX))
    }
}

impl From<&str> for Cell {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<&String> for Cell {
    fn from(text: &String) -> Self {
        text.as_str().into()
    }
}

impl Cell {
    fn size(&self) -> usize {
        match self {
            Self::Number(_) => 4,
            Self::Text(text) => 4 + text.byte_len() + 2,
        }
    }
}

pub(super) fn write_rows<'w, 'b>(writer: &'w mut Writer<'b>, rows: &[Row]) -> &'w mut Writer<'b> {
    for cell in rows.iter().flatten() {
        match cell {
            Cell::Number(number) => writer.ndr(number),
            Cell::Text(_) => writer.pointer(true),
        };
    }
    for cell in rows.iter().flatten() {
        if let Cell::Text(text) = cell {
            writer.ndr(text);
        }
    }
    writer
}

pub(super) fn finish(writer: &mut Writer<'_>, status: Status) {
    writer.ndr(&u32::from(status.0));
}

/// Writes a union and the status. `arms` are the levels for which the union has a pointer.
pub(super) fn answer_one(writer: &mut Writer<'_>, level: u32, arms: &[u32], row: Result<Row, Status>) {
    writer.ndr(&level);
    match row {
        Ok(row) => finish(write_rows(writer.pointer(true), &[row]), Status::SUCCESS),
        Err(status) if arms.contains(&level) => finish(writer.pointer(false), status),
        Err(status) => finish(writer, status),
    }
}

/// Reads the arguments that every enumeration ends with, and answers with a page of the rows for their level.
pub(super) fn answer_list(
    arguments: &mut Reader<'_>,
    writer: &mut Writer<'_>,
    levels: &[u32],
    rows: impl FnOnce(u32) -> Result<Vec<Row>, Status>,
) -> Result<(), DecodeError> {
    let (level, _tag): (u32, u32) = arguments.ndr()?;
    writer.ndr(&(level, level));
    if !levels.contains(&level) {
        finish(writer.ndr(&0_u32).pointer(false), Status::INVALID_LEVEL);
        return Ok(());
    }
    if arguments.ndr::<Option<Counted<u32>>>()?.is_some_and(|Counted(given)| !given.is_empty()) {
        return Err(DecodeError::Invalid("list in a request"));
    }
    let (preferred_size, resume): (u32, Option<u32>) = (arguments.ndr()?, arguments.ndr()?);
    let (rows, status) =
        rows(level).map_or_else(|status| (Vec::new(), status), |rows| (rows, Status::SUCCESS));
    let start = resume.unwrap_or(0) as usize;
    let rest = rows.get(start..).unwrap_or_default();
    // A client that cannot resume is better served by more than it prefers.
    let room = resume.map_or(LARGEST_PAGE, |_| LARGEST_PAGE.min(preferred_size as usize));
    let page = page(rest, room);
    let is_last = page.len() == rest.len();

    writer.pointer(true).count::<u32>(page.len()).pointer(!page.is_empty());
    if !page.is_empty() {
        write_rows(writer.count::<u32>(page.len()), page);
    }
    writer.align(4).count::<u32>(rest.len()).pointer(resume.is_some());
    if resume.is_some() {
        writer.count::<u32>(if is_last { 0 } else { start + page.len() });
    }
    finish(writer, if is_last { status } else { Status::MORE_DATA });
    Ok(())
}

/// The rows that fit, but at least one, so that a client always gets on.
fn page(rows: &[Row], mut room: usize) -> &[Row] {
    let fits =
        |row: &&Row| room.checked_sub(row.iter().map(Cell::size).sum()).map(|left| room = left).is_some();
    &rows[..rows.iter().take_while(fits).count().max(1).min(rows.len())]
}
