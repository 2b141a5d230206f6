//! What a watch on a folder reports, [MS-FSCC] 2.7.1.

use super::file::{read_name, write_name};
use super::{Info, chain};
use crate::WideString;
use crate::codec::{DecodeError, Writer};

crate::flags! {
    /// The kinds of change that a watch is for, [MS-SMB2] 2.2.35.
    pub struct ChangeFilter: u32 {
        const FILE_NAME = 0x001;
        const DIR_NAME = 0x002;
        const ATTRIBUTES = 0x004;
        const SIZE = 0x008;
        const LAST_WRITE = 0x010;
        const LAST_ACCESS = 0x020;
        const CREATION = 0x040;
        const EA = 0x080;
        const SECURITY = 0x100;
        const STREAM_NAME = 0x200;
        const STREAM_SIZE = 0x400;
        const STREAM_WRITE = 0x800;
    }
}

crate::code! {
    pub struct ChangeAction(u32) {
        ADDED = 1,
        REMOVED = 2,
        MODIFIED = 3,
        RENAMED_FROM = 4,
        RENAMED_TO = 5,
        STREAM_ADDED = 6,
        STREAM_REMOVED = 7,
        STREAM_MODIFIED = 8,
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct Change {
    pub action: ChangeAction,
    /// From the watched folder.
    pub path: WideString,
}

impl Change {
    /// The room that it takes in a list.
    pub fn size(&self) -> usize {
        (12 + self.path.byte_len()).next_multiple_of(4)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct ChangeList(pub Vec<Change>);

impl Info for ChangeList {
    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        chain::read(bytes, |reader| Ok(Change { action: reader.get()?, path: read_name(reader)? })).map(Self)
    }

    fn encode(&self, writer: &mut Writer<'_>) {
        chain::write(writer, 4, &self.0, |change, writer| {
            write_name(writer.put(change.action), &change.path);
            writer.align(4);
        });
    }
}
