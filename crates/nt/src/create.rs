//! The arguments and the outcome of opening a file.

crate::choice! {
    /// What to do if the file exists, and if it does not, [MS-SMB2] 2.2.13.
    pub enum CreateDisposition: u32 {
        Supersede = 0,
        Open = 1,
        Create = 2,
        OpenIf = 3,
        Overwrite = 4,
        OverwriteIf = 5,
    }
}

/// What an open did, [MS-SMB2] 2.2.14.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
#[repr(u32)]
pub enum CreateAction {
    Superseded = 0,
    Opened = 1,
    Created = 2,
    Overwritten = 3,
}

// Some servers send the disposition back instead, and the file is open all the same.
crate::field_as!(
    CreateAction,
    u32,
    |raw| Ok(match raw {
        0 => Self::Superseded,
        2 => Self::Created,
        3 => Self::Overwritten,
        _ => Self::Opened,
    }),
    |this| *this as u32
);

crate::flags! {
    /// [MS-SMB2] 2.2.13.
    pub struct CreateOptions: u32 {
        const DIRECTORY_FILE = 0x0000_0001;
        const WRITE_THROUGH = 0x0000_0002;
        const SEQUENTIAL_ONLY = 0x0000_0004;
        const NO_INTERMEDIATE_BUFFERING = 0x0000_0008;
        const SYNCHRONOUS_IO_ALERT = 0x0000_0010;
        const SYNCHRONOUS_IO_NONALERT = 0x0000_0020;
        const NON_DIRECTORY_FILE = 0x0000_0040;
        const CREATE_TREE_CONNECTION = 0x0000_0080;
        const COMPLETE_IF_OPLOCKED = 0x0000_0100;
        const NO_EA_KNOWLEDGE = 0x0000_0200;
        const OPEN_REMOTE_INSTANCE = 0x0000_0400;
        const RANDOM_ACCESS = 0x0000_0800;
        const DELETE_ON_CLOSE = 0x0000_1000;
        const OPEN_BY_FILE_ID = 0x0000_2000;
        const OPEN_FOR_BACKUP_INTENT = 0x0000_4000;
        const NO_COMPRESSION = 0x0000_8000;
        const OPEN_REQUIRING_OPLOCK = 0x0001_0000;
        const DISALLOW_EXCLUSIVE = 0x0002_0000;
        const RESERVE_OPFILTER = 0x0010_0000;
        const OPEN_REPARSE_POINT = 0x0020_0000;
        const OPEN_NO_RECALL = 0x0040_0000;
        const OPEN_FOR_FREE_SPACE_QUERY = 0x0080_0000;
    }
}

crate::flags! {
    /// [MS-FSCC] 2.6.
    pub struct FileAttributes: u32 {
        const READONLY = 0x0001;
        const HIDDEN = 0x0002;
        const SYSTEM = 0x0004;
        const DIRECTORY = 0x0010;
        const ARCHIVE = 0x0020;
        const NORMAL = 0x0080;
        const TEMPORARY = 0x0100;
        const SPARSE_FILE = 0x0200;
        const REPARSE_POINT = 0x0400;
        const COMPRESSED = 0x0800;
        const OFFLINE = 0x1000;
        const NOT_CONTENT_INDEXED = 0x2000;
        const ENCRYPTED = 0x4000;
    }
}

crate::flags! {
    /// What a client may keep of a file without asking the server, [MS-SMB2] 2.2.13.2.8.
    pub struct Caching: u32 {
        const READ = 1;
        /// It may keep the file open after its program has closed it.
        const HANDLE = 2;
        const WRITE = 4;
    }
}

impl Caching {
    /// What the three oplocks stand for.
    pub const LEVEL_II: Self = Self::READ;
    pub const EXCLUSIVE: Self = Self::READ.union(Self::WRITE);
    pub const BATCH: Self = Self::all();
}
