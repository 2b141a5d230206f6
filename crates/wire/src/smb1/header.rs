//! The header of every message, [MS-CIFS] 2.2.3.1.

use semba_nt::codec::{DecodeError, Reader};
use semba_nt::{CodePage, NtStatus, code, flags};

use super::{Charset, status};
use crate::frame::Protocol;

code! {
    /// [MS-CIFS] 2.2.2.1, without the commands that were never implemented, and with those of the
    /// [extensions](super::extensions).
    pub struct Command(u8) {
        CREATE_DIRECTORY = 0x00,
        DELETE_DIRECTORY = 0x01,
        OPEN = 0x02,
        CREATE = 0x03,
        CLOSE = 0x04,
        FLUSH = 0x05,
        DELETE = 0x06,
        RENAME = 0x07,
        QUERY_INFORMATION = 0x08,
        SET_INFORMATION = 0x09,
        READ = 0x0A,
        WRITE = 0x0B,
        LOCK_BYTE_RANGE = 0x0C,
        UNLOCK_BYTE_RANGE = 0x0D,
        CREATE_TEMPORARY = 0x0E,
        CREATE_NEW = 0x0F,
        CHECK_DIRECTORY = 0x10,
        PROCESS_EXIT = 0x11,
        SEEK = 0x12,
        LOCK_AND_READ = 0x13,
        WRITE_AND_UNLOCK = 0x14,
        READ_RAW = 0x1A,
        READ_MPX = 0x1B,
        WRITE_RAW = 0x1D,
        WRITE_MPX = 0x1E,
        WRITE_COMPLETE = 0x20,
        SET_INFORMATION2 = 0x22,
        QUERY_INFORMATION2 = 0x23,
        LOCKING_ANDX = 0x24,
        TRANSACTION = 0x25,
        TRANSACTION_SECONDARY = 0x26,
        IOCTL = 0x27,
        COPY = 0x29,
        ECHO = 0x2B,
        WRITE_AND_CLOSE = 0x2C,
        OPEN_ANDX = 0x2D,
        READ_ANDX = 0x2E,
        WRITE_ANDX = 0x2F,
        TRANSACTION2 = 0x32,
        TRANSACTION2_SECONDARY = 0x33,
        FIND_CLOSE2 = 0x34,
        TREE_CONNECT = 0x70,
        TREE_DISCONNECT = 0x71,
        NEGOTIATE = 0x72,
        SESSION_SETUP_ANDX = 0x73,
        LOGOFF_ANDX = 0x74,
        TREE_CONNECT_ANDX = 0x75,
        SESSION_REQUEST_ANDX = 0x76,
        NEGOTIATE_PROTOCOL_X = 0x77,
        SESSION_SETUP2_ANDX = 0x78,
        SECURITY_SETUP_ANDX = 0x79,
        QUERY_INFORMATION_DISK = 0x80,
        SEARCH = 0x81,
        FIND = 0x82,
        FIND_UNIQUE = 0x83,
        FIND_CLOSE = 0x84,
        NT_TRANSACT = 0xA0,
        NT_TRANSACT_SECONDARY = 0xA1,
        NT_CREATE_ANDX = 0xA2,
        NT_CANCEL = 0xA4,
        NT_RENAME = 0xA5,
        OPEN_PRINT_FILE = 0xC0,
        WRITE_PRINT_FILE = 0xC1,
        CLOSE_PRINT_FILE = 0xC2,
        GET_PRINT_QUEUE = 0xC3,
        /// Ends an AndX chain.
        NONE = 0xFF,
    }
}

impl Command {
    /// Whether the first two words link to another command in the same message.
    pub fn is_andx(self) -> bool {
        matches!(
            self,
            Self::LOCKING_ANDX
                | Self::OPEN_ANDX
                | Self::READ_ANDX
                | Self::WRITE_ANDX
                | Self::SESSION_SETUP_ANDX
                | Self::LOGOFF_ANDX
                | Self::TREE_CONNECT_ANDX
                | Self::NT_CREATE_ANDX
        ) || self.is_extension()
    }

    /// Whether it belongs to the [extensions](super::extensions).
    pub fn is_extension(self) -> bool {
        (Self::SESSION_REQUEST_ANDX..=Self::SECURITY_SETUP_ANDX).contains(&self)
    }
}

flags! {
    pub struct Flags: u8 {
        /// In a negotiate reply: `LOCK_AND_READ` and `WRITE_AND_UNLOCK` work.
        const LOCK_AND_READ = 0x01;
        const CASE_INSENSITIVE = 0x08;
        const CANONICAL_PATHS = 0x10;
        /// With the Core open and create commands: asks for an oplock, or grants one.
        const OPLOCK = 0x20;
        const BATCH_OPLOCK = 0x40;
        const REPLY = 0x80;
    }
}

flags! {
    pub struct Flags2: u16 {
        const LONG_NAMES = 0x0001;
        const EXTENDED_ATTRIBUTES = 0x0002;
        const SIGNED = 0x0004;
        const SIGNING_REQUIRED = 0x0010;
        const IS_LONG_NAME = 0x0040;
        /// The path has the time of a snapshot in it.
        const REPARSE_PATH = 0x0400;
        const EXTENDED_SECURITY = 0x0800;
        const DFS = 0x1000;
        /// The right to execute is enough to read.
        const READ_IF_EXECUTE = 0x2000;
        const NT_STATUS = 0x4000;
        const UNICODE = 0x8000;
    }
}

code! {
    /// A process on the client. It owns locks and opens.
    pub struct Pid(u32) {}
}

code! {
    /// A tree connect.
    pub struct Tid(u16) {
        NONE = 0xFFFF,
    }
}

code! {
    /// A session.
    pub struct Uid(u16) {
        NONE = 0,
    }
}

code! {
    /// Matches a reply to its request, together with the [`Pid`].
    pub struct Mid(u16) {
        /// Marks a message that answers no request: an oplock break.
        UNSOLICITED = 0xFFFF,
    }
}

code! {
    /// An open.
    pub struct Fid(u16) {
        /// In a flush: every open of the process.
        ALL = 0xFFFF,
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct Header {
    pub command: Command,
    /// As on the wire, so it may be a DOS error. See [`nt_status`](Self::nt_status).
    pub status: NtStatus,
    pub flags: Flags,
    pub flags2: Flags2,
    pub pid: Pid,
    pub tid: Tid,
    pub uid: Uid,
    pub mid: Mid,
}

impl Header {
    pub const SIZE: usize = 32;
    pub(super) const FLAGS2_OFFSET: usize = 10;
    pub(super) const SIGNATURE: std::ops::Range<usize> = 14..22;

    pub fn decode(message: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(message);
        if reader.get::<[u8; 4]>()? != Protocol::Smb1.magic() {
            return Err(DecodeError::Invalid("protocol id"));
        }
        let (command, status, flags, flags2) = (reader.get()?, reader.get()?, reader.get()?, reader.get()?);
        let pid_high: u16 = reader.get()?;
        reader.skip(10)?;
        let (tid, pid_low): (Tid, u16) = (reader.get()?, reader.get()?);
        let pid = Pid(u32::from(pid_high) << 16 | u32::from(pid_low));
        Ok(Self { command, status, flags, flags2, pid, tid, uid: reader.get()?, mid: reader.get()? })
    }

    /// The signature is left zero.
    pub fn to_bytes(&self) -> [u8; Self::SIZE] {
        let pid = self.pid.0.to_le_bytes();
        let mut bytes = [0; Self::SIZE];
        bytes[..4].copy_from_slice(&Protocol::Smb1.magic());
        bytes[4] = self.command.0;
        bytes[5..9].copy_from_slice(&self.status.0.to_le_bytes());
        bytes[9] = self.flags.bits();
        bytes[10..12].copy_from_slice(&self.flags2.bits().to_le_bytes());
        bytes[12..14].copy_from_slice(&pid[2..]);
        bytes[24..26].copy_from_slice(&self.tid.0.to_le_bytes());
        bytes[26..28].copy_from_slice(&pid[..2]);
        bytes[28..30].copy_from_slice(&self.uid.0.to_le_bytes());
        bytes[30..].copy_from_slice(&self.mid.0.to_le_bytes());
        bytes
    }

    /// How the strings of this message are written.
    pub fn charset(&self, code_page: CodePage) -> Charset {
        Charset { unicode: self.flags2.contains(Flags2::UNICODE), code_page }
    }

    /// The result of a reply as an NT status, whichever form it came in.
    pub fn nt_status(&self) -> NtStatus {
        status::to_nt(self.status)
    }

    /// Sets the result in the form that the flags ask for. An error that exists in one form only goes in
    /// that form.
    pub fn set_status(&mut self, status: NtStatus) {
        if status::is_dos(status) {
            self.flags2 -= Flags2::NT_STATUS;
        } else if status::needs_nt_form(status) {
            self.flags2 |= Flags2::NT_STATUS;
        }
        self.status = if self.flags2.contains(Flags2::NT_STATUS) { status } else { status::to_dos(status) };
    }
}
