//! Opening and closing files.

use semba_nt::codec::{DecodeError, Field};
use semba_nt::info::FileTimes;
use semba_nt::{
    AccessMask, CreateAction, CreateDisposition, CreateOptions, FileAttributes, ShareAccess, WideString,
    code, flags, record,
};

use super::layout::{DataBlock, OemText, Tagged, Text, form, layout};
use super::message::requests;
use super::{Decoder, DosAttributes, Empty, Encoder, Fid, Layout, MaximalAccess, UnixTime};

requests! {
    OPEN: OpenRequest => OpenResponse,
    CREATE: CreateRequest => Fid,
    CREATE_TEMPORARY: CreateTemporaryRequest => CreateTemporaryResponse,
    OPEN_ANDX: OpenAndXRequest => OpenAndXResponse,
    NT_CREATE_ANDX: NtCreateRequest => NtCreateResponse,
    CLOSE: CloseRequest => Empty,
    FLUSH: FlushRequest => Empty,
    OPEN_PRINT_FILE: OpenPrintFileRequest => Fid,
    WRITE_PRINT_FILE: WritePrintFileRequest<'a> => Empty,
    CLOSE_PRINT_FILE: ClosePrintFileRequest => Empty,
}

code! {
    /// The access and the sharing mode of a DOS open, [MS-CIFS] 2.2.4.3.1. One of each is combined
    /// with [`with`](Self::with).
    pub struct AccessMode(u16) {
        READ = 0,
        WRITE = 1,
        READ_WRITE = 2,
        EXECUTE = 3,
        DENY_ALL = 0x10,
        DENY_WRITE = 0x20,
        DENY_READ = 0x30,
        DENY_NONE = 0x40,
        /// An open through a file control block: as much access as can be had, in compatibility mode.
        FCB = 0xFF,
        WRITE_THROUGH = 0x4000,
    }
}

impl AccessMode {
    /// The sharing mode of programs that know nothing of sharing.
    pub const COMPATIBILITY: Self = Self(0);

    #[must_use]
    pub const fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[must_use]
    pub fn access(self) -> Self {
        Self(self.0 & 0x0F)
    }

    #[must_use]
    pub fn sharing(self) -> Self {
        Self(self.0 & 0x70)
    }

    pub fn is_write_through(self) -> bool {
        self.0 & Self::WRITE_THROUGH.0 != 0
    }
}

flags! {
    /// What to do if the file exists, and if it does not. What is not allowed fails.
    pub struct OpenFunction: u16 {
        const OPEN = 0x01;
        const TRUNCATE = 0x02;
        const CREATE = 0x10;
    }
}

flags! {
    pub struct OpenFlags: u16 {
        const WANT_ATTRIBUTES = 0x01;
        const OPLOCK = 0x02;
        const BATCH_OPLOCK = 0x04;
        const EXTENDED_RESPONSE = 0x10;
    }
}

code! {
    pub struct ResourceType(u16) {
        DISK = 0,
        BYTE_PIPE = 1,
        MESSAGE_PIPE = 2,
        PRINTER = 3,
    }
}

flags! {
    /// [MS-CIFS] 2.2.1.3.
    pub struct PipeState: u16 {
        /// The number of instances.
        const UNLIMITED = 0x00FF;
        const READ_MESSAGES = 0x0100;
        const MESSAGE_PIPE = 0x0400;
        const NONBLOCKING = 0x8000;
    }
}

record! {
    /// What the DOS opens say about the file.
    pub struct OpenResponse {
        fid: Fid,
        attributes: DosAttributes,
        last_write: UnixTime,
        size: u32,
        granted: AccessMode,
    }
}

record! {
    /// What `OPEN_ANDX` and `TRANS2_OPEN2` add.
    pub struct OpenOutcome {
        resource: ResourceType,
        pipe_state: PipeState,
        /// A [`CreateAction`], with [`OPLOCK_GRANTED`](Self::OPLOCK_GRANTED).
        action: u16 => pad 4,
    }
}

impl OpenOutcome {
    pub const OPLOCK_GRANTED: u16 = 0x8000;
}

form! {
    /// Words that only the extended response has.
    Extension for Option<MaximalAccess>, |from| Ok(from.get().ok()), |access, to| to.list(access.as_slice())
}

layout! {
    /// [MS-CIFS] 2.2.4.3.
    pub struct OpenRequest {
        mode: AccessMode,
        search: DosAttributes,
    } bytes {
        path: WideString as Tagged,
    }

    /// Creates a file or empties it, [MS-CIFS] 2.2.4.4. `CREATE_NEW` has the same layout.
    pub struct CreateRequest {
        attributes: DosAttributes,
        time: UnixTime,
    } bytes {
        path: WideString as Tagged,
    }

    /// [MS-CIFS] 2.2.4.15.
    pub struct CreateTemporaryRequest {
        attributes: DosAttributes,
        time: UnixTime,
    } bytes {
        folder: WideString as Tagged,
    }

    pub struct CreateTemporaryResponse {
        fid: Fid,
    } bytes {
        name: WideString as OemText,
    }

    /// [MS-CIFS] 2.2.4.41.
    pub struct OpenAndXRequest {
        flags: OpenFlags,
        mode: AccessMode,
        search: DosAttributes,
        attributes: DosAttributes,
        time: UnixTime,
        function: OpenFunction,
        allocation_size: u32 => pad 8,
    } bytes {
        path: WideString as Text,
    }

    pub struct OpenAndXResponse {
        file: OpenResponse,
        outcome: OpenOutcome => pad 2,
        access: Option<MaximalAccess> as Extension,
    }

    /// [MS-CIFS] 2.2.4.5.
    pub struct CloseRequest {
        fid: Fid,
        last_write: UnixTime,
    }

    /// [MS-CIFS] 2.2.4.6.
    pub struct FlushRequest {
        fid: Fid,
    }

    /// [MS-CIFS] 2.2.4.67.
    pub struct OpenPrintFileRequest {
        setup_length: u16,
        /// 0 for text and 1 for binary data.
        mode: u16,
    } bytes {
        title: WideString as Tagged,
    }

    /// [MS-CIFS] 2.2.4.68.
    pub struct WritePrintFileRequest<'a> {
        fid: Fid,
    } bytes {
        data: &'a [u8] as DataBlock,
    }

    /// [MS-CIFS] 2.2.4.69.
    pub struct ClosePrintFileRequest {
        fid: Fid,
    }
}

flags! {
    pub struct NtCreateFlags: u32 {
        const OPLOCK = 0x02;
        const BATCH_OPLOCK = 0x04;
        /// Open the folder that holds the path.
        const OPEN_PARENT = 0x08;
        const EXTENDED_RESPONSE = 0x10;
    }
}

record! {
    /// What `NT_CREATE_ANDX` and `NT_TRANSACT_CREATE` both ask.
    pub struct NtOpen {
        flags: NtCreateFlags,
        /// The [`Fid`] of the folder at which the path starts, or zero.
        root: u32,
        access: AccessMask,
        allocation_size: u64,
        attributes: FileAttributes,
        sharing: ShareAccess,
        disposition: CreateDisposition,
        options: CreateOptions,
    }
}

/// The impersonation level that clients send, and no security flags.
pub(super) const IMPERSONATION: [u8; 5] = [2, 0, 0, 0, 0];

/// [MS-CIFS] 2.2.4.64.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct NtCreateRequest {
    pub open: NtOpen,
    pub path: WideString,
}

impl Layout<'_> for NtCreateRequest {
    fn read(from: &mut Decoder<'_>) -> Result<Self, DecodeError> {
        // Clients count the name's length in different ways, and all of them terminate it.
        from.skip(3)?;
        Ok(Self { open: from.get()?, path: from.begin_bytes().text() })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        let length = to.charset.encode(&self.path).len() + to.charset.unit();
        to.zeros(1).count::<u16>(length).put(self.open).put(IMPERSONATION);
        to.begin_bytes().text(&self.path);
    }
}

code! {
    pub struct OplockLevel(u8) {
        NONE = 0,
        EXCLUSIVE = 1,
        BATCH = 2,
        LEVEL_II = 3,
    }
}

record! {
    /// What `NT_CREATE_ANDX` and `NT_TRANSACT_CREATE` both say about the file.
    pub struct NtOpened {
        times: FileTimes,
        attributes: FileAttributes,
        allocation_size: u64,
        end_of_file: u64,
        resource: ResourceType,
        pipe_state: PipeState,
        directory: bool,
    }
}

record! {
    /// The extended form of [MS-SMB] 2.2.4.9.2 is optional, and its word count is wrong by design. It
    /// is read as the plain one, and never written.
    pub struct NtCreateResponse {
        oplock: OplockLevel,
        fid: Fid,
        action: CreateAction,
        file: NtOpened,
    }
}

const _: () = assert!(NtCreateResponse::SIZE == 2 * (34 - 2));
