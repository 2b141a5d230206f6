//! The three blocks of a transaction. Their counts have 32 bits in an NT transaction, and else 16.

use semba_nt::codec::{DecodeError, Slot};

use super::{Call, Fragment, Piece, TransactionKind};
use crate::smb1::{Decoder, Encoder, Fid, Layout};

/// Where a piece's offset goes, once it is known.
enum Offset {
    Narrow(Slot<u16>),
    Wide(Slot<u32>),
}

impl TransactionKind {
    fn of_block(from: &Decoder<'_>) -> Result<Self, DecodeError> {
        Self::of(from.command).ok_or(DecodeError::Invalid("transaction command"))
    }

    fn read_count(self, from: &mut Decoder<'_>) -> Result<u32, DecodeError> {
        if self == Self::Nt { from.get() } else { from.get::<u16>().map(u32::from) }
    }

    fn write_count(self, to: &mut Encoder<'_, '_>, count: usize) {
        if self == Self::Nt {
            to.count::<u32>(count)
        } else {
            to.count::<u16>(count)
        };
    }

    fn read_totals(self, from: &mut Decoder<'_>) -> Result<[u32; 2], DecodeError> {
        from.skip(if self == Self::Nt { 3 } else { 0 })?;
        Ok([self.read_count(from)?, self.read_count(from)?])
    }

    /// An NT transaction starts with a byte that only its primary uses.
    fn write_totals(self, to: &mut Encoder<'_, '_>, first_byte: u8, fragment: &Fragment<'_>) {
        if self == Self::Nt {
            to.put(first_byte).zeros(2);
        }
        self.write_count(to, fragment.parameters.total);
        self.write_count(to, fragment.data.total);
    }

    fn read_fragment<'a>(
        self,
        from: &mut Decoder<'a>,
        [parameters, data]: [u32; 2],
        displaced: bool,
    ) -> Result<Fragment<'a>, DecodeError> {
        let mut piece = |total: u32| -> Result<_, DecodeError> {
            let (length, offset) = (self.read_count(from)?, self.read_count(from)?);
            let displacement = if displaced { self.read_count(from)? as usize } else { 0 };
            Ok(Piece { total: total as usize, displacement, bytes: from.message.slice(offset, length)? })
        };
        Ok(Fragment { parameters: piece(parameters)?, data: piece(data)? })
    }

    fn write_places(self, to: &mut Encoder<'_, '_>, fragment: &Fragment<'_>, displaced: bool) -> [Offset; 2] {
        [fragment.parameters, fragment.data].map(|piece| {
            self.write_count(to, piece.bytes.len());
            let offset = if self == Self::Nt { Offset::Wide(to.slot()) } else { Offset::Narrow(to.slot()) };
            if displaced {
                self.write_count(to, piece.displacement);
            }
            offset
        })
    }
}

fn write_pieces(to: &mut Encoder<'_, '_>, offsets: [Offset; 2], fragment: &Fragment<'_>) {
    for (offset, piece) in offsets.into_iter().zip([fragment.parameters, fragment.data]) {
        to.begin_bytes().pad_to(if piece.bytes.is_empty() { 1 } else { 4 });
        match offset {
            Offset::Narrow(slot) => to.place(slot, piece.bytes),
            Offset::Wide(slot) => to.place(slot, piece.bytes),
        };
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Primary<'a> {
    pub call: Call,
    pub fragment: Fragment<'a>,
}

impl<'a> Layout<'a> for Primary<'a> {
    fn read(from: &mut Decoder<'a>) -> Result<Self, DecodeError> {
        let kind = TransactionKind::of_block(from)?;
        let mut call = Call { max_setup: from.reader.clone().get()?, ..Call::new(kind, 0) };
        let totals = kind.read_totals(from)?;
        (call.max_parameters, call.max_data) = (kind.read_count(from)?, kind.read_count(from)?);
        if kind != TransactionKind::Nt {
            [call.max_setup, _] = from.get()?;
            call.flags = from.get()?;
            from.skip(6)?;
        }
        let (fragment, setup_count) = (kind.read_fragment(from, totals, false)?, from.get::<u8>()?);
        if kind == TransactionKind::Nt {
            call.function = from.get()?;
        } else {
            from.skip(1)?;
        }
        call.setup = from.list(setup_count)?;
        if kind == TransactionKind::Named {
            call.name = from.begin_bytes().text();
        }
        Ok(Self { call, fragment })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        let Self { call: call @ Call { kind, .. }, fragment } = self;
        kind.write_totals(to, call.max_setup, fragment);
        kind.write_count(to, call.max_parameters as usize);
        kind.write_count(to, call.max_data as usize);
        if *kind != TransactionKind::Nt {
            to.put([call.max_setup, 0]).put(call.flags).zeros(6);
        }
        let offsets = kind.write_places(to, fragment, false);
        to.count::<u8>(call.setup.len());
        if *kind == TransactionKind::Nt {
            to.put(call.function).list(&call.setup);
        } else {
            to.zeros(1).list(&call.setup);
            to.begin_bytes().text(&call.name);
        }
        write_pieces(to, offsets, fragment);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Secondary<'a> {
    pub kind: TransactionKind,
    pub fragment: Fragment<'a>,
}

impl<'a> Layout<'a> for Secondary<'a> {
    fn read(from: &mut Decoder<'a>) -> Result<Self, DecodeError> {
        let kind = TransactionKind::of_block(from)?;
        let totals = kind.read_totals(from)?;
        Ok(Self { kind, fragment: kind.read_fragment(from, totals, true)? })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        self.kind.write_totals(to, 0, &self.fragment);
        let offsets = self.kind.write_places(to, &self.fragment, true);
        match self.kind {
            TransactionKind::Named => {}
            TransactionKind::Trans2 => _ = to.put(Fid::ALL),
            TransactionKind::Nt => _ = to.zeros(1),
        }
        write_pieces(to, offsets, &self.fragment);
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ResponsePart<'a> {
    pub kind: TransactionKind,
    pub setup: Vec<u16>,
    pub fragment: Fragment<'a>,
}

impl ResponsePart<'_> {
    /// The reserved bytes after the totals, and after the count of setup words.
    fn reserved(kind: TransactionKind) -> (usize, usize) {
        if kind == TransactionKind::Nt { (0, 0) } else { (2, 1) }
    }
}

impl<'a> Layout<'a> for ResponsePart<'a> {
    fn read(from: &mut Decoder<'a>) -> Result<Self, DecodeError> {
        let kind = TransactionKind::of_block(from)?;
        let (totals, reserved) = (kind.read_totals(from)?, Self::reserved(kind));
        from.skip(reserved.0)?;
        let (fragment, setup_count) = (kind.read_fragment(from, totals, true)?, from.get::<u8>()?);
        from.skip(reserved.1)?;
        Ok(Self { kind, setup: from.list(setup_count)?, fragment })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        let reserved = Self::reserved(self.kind);
        self.kind.write_totals(to, 0, &self.fragment);
        to.zeros(reserved.0);
        let offsets = self.kind.write_places(to, &self.fragment, true);
        to.count::<u8>(self.setup.len()).zeros(reserved.1).list(&self.setup);
        write_pieces(to, offsets, &self.fragment);
    }
}
