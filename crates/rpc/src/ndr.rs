//! The parts of NDR, the encoding of RPC arguments, that go beyond plain fields. [MS-RPCE] 2.2.5.
//!
//! What a pointer inside a structure or an array points to comes after the whole of that.

use semba_nt::WideString;
use semba_nt::codec::{DecodeError, Reader, Writer};

pub trait ReadNdr {
    /// Whether a unique pointer points to anything.
    fn pointer(&mut self) -> Result<bool, DecodeError>;

    /// What a `[string] wchar_t*` points to. A null pointer gives empty text.
    fn string_if(&mut self, present: bool) -> Result<WideString, DecodeError>;

    /// A `[unique] DWORD*` that is an argument.
    fn optional_number(&mut self) -> Result<Option<u32>, DecodeError>;
}

impl ReadNdr for Reader<'_> {
    fn pointer(&mut self) -> Result<bool, DecodeError> {
        Ok(self.get::<u32>()? != 0)
    }

    fn string_if(&mut self, present: bool) -> Result<WideString, DecodeError> {
        if !present {
            return Ok(WideString::default());
        }
        let (capacity, offset, length): (u32, u32, u32) = (self.get()?, self.get()?, self.get()?);
        if offset != 0 || length > capacity {
            return Err(DecodeError::Invalid("bounds of a string"));
        }
        let mut units = self.list(length)?;
        units.pop_if(|unit| *unit == 0);
        self.align(4);
        Ok(WideString(units))
    }

    fn optional_number(&mut self) -> Result<Option<u32>, DecodeError> {
        self.pointer()?.then(|| self.get()).transpose()
    }
}

pub trait WriteNdr {
    fn pointer(&mut self, present: bool) -> &mut Self;
    fn string(&mut self, text: &WideString) -> &mut Self;
    fn optional_number(&mut self, number: Option<u32>) -> &mut Self;
}

impl WriteNdr for Writer<'_> {
    fn pointer(&mut self, present: bool) -> &mut Self {
        // Any number but zero will do, and the position makes each a different one.
        const FIRST_ID: usize = 0x2_0000;
        self.count::<u32>(if present { FIRST_ID + self.position() } else { 0 })
    }

    fn string(&mut self, text: &WideString) -> &mut Self {
        let length = text.len() + 1;
        self.count::<u32>(length).zeros(4).count::<u32>(length).wide(text).zeros(2).align(4)
    }

    fn optional_number(&mut self, number: Option<u32>) -> &mut Self {
        self.pointer(number.is_some()).list(number.as_slice())
    }
}
