//! CREATE and its contexts, [MS-SMB2] 2.2.13 and 2.2.14.

use semba_nt::codec::{DecodeError, Reader, Slot, Writer};
use semba_nt::{
    AccessMask, CreateAction, CreateDisposition, CreateOptions, FileAttributes, FileTime, NtStatus,
    ShareAccess, WideString, code, record,
};

use super::body::{read_long_buffer, read_short_buffer};
use super::{Body, Command, OplockLevel, Request};

record! {
    /// Names an open, [MS-SMB2] 2.2.14.1.
    pub struct FileId {
        persistent: u64,
        volatile: u64,
    }
}

impl FileId {
    /// In a request that needs no open, or that takes it from the one before it in a compound.
    pub const NONE: Self = Self { persistent: u64::MAX, volatile: u64::MAX };
}

code! {
    pub struct ImpersonationLevel(u32) {
        ANONYMOUS = 0,
        IDENTIFICATION = 1,
        IMPERSONATION = 2,
        DELEGATE = 3,
    }
}

record! {
    /// What the CREATE and CLOSE responses say of a file.
    #[derive(Default)]
    pub struct FileSummary {
        creation_time: FileTime,
        last_access_time: FileTime,
        last_write_time: FileTime,
        change_time: FileTime,
        allocation_size: u64,
        end_of_file: u64,
        attributes: FileAttributes,
    }
}

/// [MS-SMB2] 2.2.13.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct CreateContext<'a> {
    #[cfg_attr(feature = "arbitrary", arbitrary(with = |u: &mut arbitrary::Unstructured<'arbitrary>| u.choose(&[4, 16]).and_then(|length| u.bytes(*length))))]
    pub name: &'a [u8],
    pub data: &'a [u8],
}

impl<'a> CreateContext<'a> {
    pub const EXTENDED_ATTRIBUTES: &'static [u8] = b"ExtA";
    pub const SECURITY_DESCRIPTOR: &'static [u8] = b"SecD";
    pub const ALLOCATION_SIZE: &'static [u8] = b"AlSi";
    pub const MAXIMAL_ACCESS: &'static [u8] = b"MxAc";
    pub const TIMEWARP: &'static [u8] = b"TWrp";
    pub const ON_DISK_ID: &'static [u8] = b"QFid";
    pub const APPLE: &'static [u8] = b"AAPL";
    /// [POSIX-SMB2]. The negotiate context has the same bytes.
    pub const POSIX: &'static [u8] = b"\x93\xAD\x25\x50\x9C\xB4\x11\xE7\xB4\x23\x83\xDE\x96\x8B\xCD\x7C";
    pub const LEASE: &'static [u8] = b"RqLs";

    const HEADER_SIZE: usize = 16;
    const SHORTEST_NAME: usize = 4;

    fn read_list(mut list: &'a [u8]) -> Result<Vec<Self>, DecodeError> {
        let mut contexts = Vec::new();
        while !list.is_empty() {
            let (entry, rest) = match Reader::new(list).get::<u32>()? as usize {
                0 => (list, &[][..]),
                1..Self::HEADER_SIZE => {
                    return Err(DecodeError::Invalid("offset of the next create context"));
                }
                next => list.split_at_checked(next).ok_or(DecodeError::OutOfBounds)?,
            };
            let mut reader = Reader::new(entry).at(4)?;
            let name = read_short_buffer(&mut reader)?;
            if name.len() < Self::SHORTEST_NAME {
                return Err(DecodeError::Invalid("name of a create context"));
            }
            reader.skip(2)?;
            let (offset, length): (u16, u32) = (reader.get()?, reader.get()?);
            contexts.push(Self { name, data: reader.slice(offset, length)? });
            list = rest;
        }
        Ok(contexts)
    }

    fn write_list(contexts: &[Self], writer: &mut Writer<'_>, offset: Slot<u32>, length: Slot<u32>) {
        let Some((last, others)) = contexts.split_last() else { return };
        writer.align(8).point_here(offset).measure(length, |writer| {
            for context in others {
                writer.nested(|writer| {
                    let next = context.write(writer);
                    writer.align(8).point_here(next);
                });
            }
            _ = writer.nested(|writer| last.write(writer));
        });
    }

    /// Gives back the place of the offset of the next context.
    fn write(&self, writer: &mut Writer<'_>) -> Slot<u32> {
        let (next, name) = (writer.slot(), writer.slot::<u16>());
        let data = writer.count::<u16>(self.name.len()).zeros(2).slot::<u16>();
        writer.count::<u32>(self.data.len()).point_here(name).bytes(self.name);
        if !self.data.is_empty() {
            writer.align(8).point_here(data).bytes(self.data);
        }
        next
    }
}

record! {
    /// Answers [`CreateContext::MAXIMAL_ACCESS`], [MS-SMB2] 2.2.14.2.5.
    pub struct MaximalAccess {
        status: NtStatus,
        access: AccessMask,
    }
}

record! {
    /// Answers [`CreateContext::ON_DISK_ID`], [MS-SMB2] 2.2.14.2.9.
    pub struct OnDiskId {
        file: u64,
        volume: u64 => pad 16,
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct CreateRequest<'a> {
    pub oplock: OplockLevel,
    pub impersonation: ImpersonationLevel,
    pub access: AccessMask,
    pub attributes: FileAttributes,
    pub share_access: ShareAccess,
    pub disposition: CreateDisposition,
    pub options: CreateOptions,
    /// From the root of the share, with no leading backslash.
    pub path: WideString,
    pub contexts: Vec<CreateContext<'a>>,
}

impl<'a> CreateRequest<'a> {
    /// The data of the context with this name.
    pub fn context(&self, name: &[u8]) -> Option<&'a [u8]> {
        self.contexts.iter().find(|context| context.name == name).map(|context| context.data)
    }
}

impl<'a> Body<'a> for CreateRequest<'a> {
    const STRUCTURE_SIZE: u16 = 57;

    fn read_fields(reader: &mut Reader<'a>) -> Result<Self, DecodeError> {
        reader.skip(1)?;
        let (oplock, impersonation) = (reader.get()?, reader.get()?);
        reader.skip(16)?;
        let (access, attributes, share_access) = (reader.get()?, reader.get()?, reader.get()?);
        let (disposition, options) = (reader.get::<u32>()?, reader.get()?);
        let path = WideString::from_le_bytes(read_short_buffer(reader)?)?;
        let contexts = CreateContext::read_list(read_long_buffer(reader)?)?;
        // A request for an open that exists may have anything there, [MS-SMB2] 3.3.5.9.7.
        let reconnects = [CreateContext::DURABLE_RECONNECT, CreateContext::DURABLE_RECONNECT_V2];
        let disposition = match CreateDisposition::try_from(disposition) {
            Err(_) if contexts.iter().any(|context| reconnects.contains(&context.name)) => {
                CreateDisposition::Open
            }
            disposition => disposition?,
        };
        Ok(Self {
            oplock,
            impersonation,
            access,
            attributes,
            share_access,
            disposition,
            options,
            path,
            contexts,
        })
    }

    fn write_fields(&self, writer: &mut Writer<'_>) {
        writer.zeros(1).put(self.oplock).put(self.impersonation).zeros(16);
        writer
            .put(self.access)
            .put(self.attributes)
            .put(self.share_access)
            .put(self.disposition)
            .put(self.options);
        let path = writer.slot::<u16>();
        writer.count::<u16>(self.path.byte_len());
        let (offset, length) = (writer.slot(), writer.slot());
        CreateContext::write_list(&self.contexts, writer.point_here(path).wide(&self.path), offset, length);
    }
}

impl<'a> Request<'a> for CreateRequest<'a> {
    const COMMAND: Command = Command::Create;
    type Response<'r> = CreateResponse<'r>;
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct CreateResponse<'a> {
    pub oplock: OplockLevel,
    pub action: CreateAction,
    pub summary: FileSummary,
    pub file_id: FileId,
    pub contexts: Vec<CreateContext<'a>>,
}

impl<'a> Body<'a> for CreateResponse<'a> {
    const STRUCTURE_SIZE: u16 = 89;

    fn read_fields(reader: &mut Reader<'a>) -> Result<Self, DecodeError> {
        let oplock = reader.get()?;
        reader.skip(1)?;
        let (action, summary) = (reader.get()?, reader.get()?);
        reader.skip(4)?;
        let file_id = reader.get()?;
        Ok(Self {
            oplock,
            action,
            summary,
            file_id,
            contexts: CreateContext::read_list(read_long_buffer(reader)?)?,
        })
    }

    fn write_fields(&self, writer: &mut Writer<'_>) {
        writer.put(self.oplock).zeros(1).put(self.action).put(self.summary).zeros(4).put(self.file_id);
        let (offset, length) = (writer.slot(), writer.slot());
        CreateContext::write_list(&self.contexts, writer, offset, length);
    }
}
