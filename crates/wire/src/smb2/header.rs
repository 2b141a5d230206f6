//! The header of every message, [MS-SMB2] 2.2.1.

use semba_nt::codec::{DecodeError, Reader};
use semba_nt::{NtStatus, choice, code, flags};

use crate::frame::Protocol;

choice! {
    pub enum Command: u16 {
        Negotiate = 0x00,
        SessionSetup = 0x01,
        Logoff = 0x02,
        TreeConnect = 0x03,
        TreeDisconnect = 0x04,
        Create = 0x05,
        Close = 0x06,
        Flush = 0x07,
        Read = 0x08,
        Write = 0x09,
        Lock = 0x0A,
        Ioctl = 0x0B,
        Cancel = 0x0C,
        Echo = 0x0D,
        QueryDirectory = 0x0E,
        ChangeNotify = 0x0F,
        QueryInfo = 0x10,
        SetInfo = 0x11,
        OplockBreak = 0x12,
    }
}

flags! {
    pub struct HeaderFlags: u32 {
        const RESPONSE = 0x0000_0001;
        const ASYNC = 0x0000_0002;
        const RELATED = 0x0000_0004;
        const SIGNED = 0x0000_0008;
        const PRIORITY = 0x0000_0070;
        const DFS = 0x1000_0000;
        const REPLAY = 0x2000_0000;
    }
}

code! {
    pub struct MessageId(u64) {
        /// Marks a message that answers no request: a break notification.
        UNSOLICITED = u64::MAX,
    }
}

code! {
    pub struct AsyncId(u64) {}
}

code! {
    pub struct SessionId(u64) {
        NONE = 0,
    }
}

code! {
    pub struct TreeId(u32) {
        NONE = 0,
    }
}

/// The eight bytes that differ between the two forms of the header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub enum Route {
    Sync { process: u32, tree: TreeId },
    Async(AsyncId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct Header {
    pub credit_charge: u16,
    /// A request has its channel sequence here.
    pub status: NtStatus,
    pub command: Command,
    /// Asked for by a request, granted by a response.
    pub credits: u16,
    /// Never has `ASYNC`, which `route` stands for.
    #[cfg_attr(feature = "arbitrary", arbitrary(with = |u: &mut arbitrary::Unstructured<'_>| Ok(u.arbitrary::<HeaderFlags>()? - HeaderFlags::ASYNC)))]
    pub flags: HeaderFlags,
    pub next_command: u32,
    pub message_id: MessageId,
    pub route: Route,
    pub session: SessionId,
}

impl Header {
    pub const SIZE: usize = 64;
    const STRUCTURE_SIZE: u16 = 64;
    pub(super) const FLAGS_OFFSET: usize = 16;
    pub(super) const NEXT_COMMAND_OFFSET: usize = 20;
    pub(super) const SIGNATURE_OFFSET: usize = 48;

    /// A request that asks for one credit and has no message id yet.
    pub fn new(command: Command, session: SessionId, tree: TreeId) -> Self {
        Self {
            credit_charge: 0,
            status: NtStatus::SUCCESS,
            command,
            credits: 1,
            flags: HeaderFlags::empty(),
            next_command: 0,
            message_id: MessageId(0),
            route: Route::Sync { process: 0, tree },
            session,
        }
    }

    /// The asynchronous form names no tree.
    pub fn tree(&self) -> TreeId {
        match self.route {
            Route::Sync { tree, .. } => tree,
            Route::Async(_) => TreeId::NONE,
        }
    }

    /// Whether this only says that the real response will follow, [MS-SMB2] 3.3.4.2.
    pub fn is_interim(&self) -> bool {
        self.status == NtStatus::PENDING && matches!(self.route, Route::Async(_))
    }

    pub fn decode(message: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(Reader::new(message).bytes(Self::SIZE)?);
        if (reader.get()?, reader.get()?) != (Protocol::Smb2.magic(), Self::STRUCTURE_SIZE) {
            return Err(DecodeError::Invalid("SMB2 header"));
        }
        let (credit_charge, status, command, credits) =
            (reader.get()?, reader.get()?, reader.get()?, reader.get()?);
        let flags: HeaderFlags = reader.get()?;
        Ok(Self {
            credit_charge,
            status,
            command,
            credits,
            flags: flags - HeaderFlags::ASYNC,
            next_command: reader.get()?,
            message_id: reader.get()?,
            route: if flags.contains(HeaderFlags::ASYNC) {
                Route::Async(reader.get()?)
            } else {
                Route::Sync { process: reader.get()?, tree: reader.get()? }
            },
            session: reader.get()?,
        })
    }

    /// An array, because a server learns the status only after it has written the body behind it.
    pub fn to_bytes(&self) -> [u8; Self::SIZE] {
        let (flags, route) = match self.route {
            Route::Sync { process, tree } => (self.flags, u64::from(tree.0) << 32 | u64::from(process)),
            Route::Async(id) => (self.flags | HeaderFlags::ASYNC, id.0),
        };
        let mut bytes = [0; Self::SIZE];
        let mut end = 0;
        let mut put = |field: &[u8]| {
            bytes[end..][..field.len()].copy_from_slice(field);
            end += field.len();
        };
        put(&Protocol::Smb2.magic());
        put(&Self::STRUCTURE_SIZE.to_le_bytes());
        put(&self.credit_charge.to_le_bytes());
        put(&self.status.0.to_le_bytes());
        put(&(self.command as u16).to_le_bytes());
        put(&self.credits.to_le_bytes());
        put(&flags.bits().to_le_bytes());
        put(&self.next_command.to_le_bytes());
        put(&self.message_id.0.to_le_bytes());
        put(&route.to_le_bytes());
        put(&self.session.0.to_le_bytes());
        bytes
    }
}
