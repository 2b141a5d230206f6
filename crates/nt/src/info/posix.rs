//! Files as the POSIX extensions of SMB 3.1.1 describe them, [POSIX-FSCC], and symbolic links, [MS-FSCC] 2.1.2.

use super::{FileTimes, Info};
use crate::codec::{DecodeError, Reader, Writer};
use crate::security::Sid;
use crate::{FileAttributes, WideString};

/// The answer to the create context, and the end of a [`PosixInfo`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PosixOwnership {
    pub links: u32,
    pub reparse_tag: u32,
    /// The permissions alone. Linux 6.1 would misread the bits for the type of file.
    pub mode: u32,
    pub owner: Sid,
    pub group: Sid,
}

impl Info for PosixOwnership {
    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let reader = &mut Reader::new(bytes);
        let (links, reparse_tag, mode) = (reader.get()?, reader.get()?, reader.get()?);
        Ok(Self { links, reparse_tag, mode, owner: Sid::read(reader)?, group: Sid::read(reader)? })
    }

    fn encode(&self, writer: &mut Writer<'_>) {
        self.owner.write(writer.put(self.links).put(self.reparse_tag).put(self.mode));
        self.group.write(writer);
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PosixInfo {
    pub times: FileTimes,
    pub end_of_file: u64,
    pub allocation_size: u64,
    pub attributes: FileAttributes,
    pub inode: u64,
    pub device: u32,
    pub ownership: PosixOwnership,
}

impl PosixInfo {
    /// Writes all of an entry of a listing but the link, for a [`ListWriter`](super::ListWriter).
    pub fn encode_entry(&self, name: &WideString, writer: &mut Writer<'_>) {
        self.encode(writer.zeros(4));
        writer.count::<u32>(name.byte_len()).wide(name);
    }
}

impl Info for PosixInfo {
    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(bytes);
        Ok(Self {
            times: reader.get()?,
            end_of_file: reader.get()?,
            allocation_size: reader.get()?,
            attributes: reader.get()?,
            inode: reader.get()?,
            device: reader.get()?,
            ownership: reader.skip(4).and_then(|()| PosixOwnership::decode(reader.rest()))?,
        })
    }

    fn encode(&self, writer: &mut Writer<'_>) {
        writer.put(self.times).put(self.end_of_file).put(self.allocation_size).put(self.attributes);
        self.ownership.encode(writer.put(self.inode).put(self.device).zeros(4));
    }
}

/// The reparse data of a symbolic link: its text, with slashes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SymbolicLink(pub WideString);

impl SymbolicLink {
    pub const TAG: u32 = 0xA000_000C;
    /// [MS-FSCC] 2.1.2.6. It also stands for devices, FIFOs and sockets.
    const NFS_TAG: u32 = 0x8000_0014;
    const NFS_LINK: u64 = 0x014B_4E4C;
    const SLASH: u16 = b'/' as u16;
}

impl Info for SymbolicLink {
    /// Fails for a reparse point of any other kind.
    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(bytes);
        let (tag, length, _): (u32, u16, u16) = (reader.get()?, reader.get()?, reader.get()?);
        let mut data = Reader::new(reader.bytes(length)?);
        if tag == Self::NFS_TAG && data.get::<u64>()? == Self::NFS_LINK {
            return WideString::from_le_bytes(data.rest()).map(Self);
        } else if tag != Self::TAG {
            return Err(DecodeError::Invalid("kind of reparse point"));
        }
        let (offset, length, _): (u16, u16, [u8; 8]) = (data.get()?, data.get()?, data.get()?);
        let text = WideString::from_le_bytes(Reader::new(data.rest()).slice(offset, length)?)?;
        let with_slash = |&unit| if unit == u16::from(b'\\') { Self::SLASH } else { unit };
        Ok(Self(WideString(text.iter().map(with_slash).collect())))
    }

    fn encode(&self, writer: &mut Writer<'_>) {
        let (size, is_relative) = (self.0.byte_len(), self.0.first() != Some(&Self::SLASH));
        let length = writer.put(Self::TAG).slot::<u16>();
        writer.zeros(2).measure(length, |writer| {
            writer.zeros(2).count::<u16>(size).count::<u16>(size).count::<u16>(size);
            writer.put(u32::from(is_relative)).wide(&self.0).wide(&self.0);
        });
    }
}
