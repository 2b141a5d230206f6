//! The CIFS UNIX extensions, as far as Linux uses them. They are levels of `TRANSACTION2`; see the
//! SNIA CIFS Technical Reference 1.0, appendix D.

use semba_nt::{FileTime, WideString, choice, code, flags, record};

use super::Fid;
use super::layout::{Text, layout};

flags! {
    pub struct Features: u64 {
        /// Paths are separated by `/`, and a name may hold any other character.
        const POSIX_PATHS = 0x10;
        /// The levels that open and unlink.
        const POSIX_PATH_OPERATIONS = 0x20;
        const LARGE_READ = 0x40;
        const LARGE_WRITE = 0x80;
    }
}

record! {
    /// What the server offers, and then what the client takes.
    pub struct Version {
        major: u16,
        minor: u16,
        features: Features,
    }
}

code! {
    pub struct FileKind(u32) {
        FILE = 0,
        FOLDER = 1,
        SYMBOLIC_LINK = 2,
        UNCHANGED = u32::MAX,
    }
}

record! {
    /// What `stat` says. When it is set, a field of all ones changes nothing.
    #[derive(Default)]
    pub struct FileInfo {
        size: u64,
        allocation_size: u64,
        change: FileTime,
        last_access: FileTime,
        last_write: FileTime,
        uid: u64,
        gid: u64,
        kind: FileKind,
        device_major: u64,
        device_minor: u64,
        inode: u64,
        permissions: u64,
        links: u64,
    }
}

record! {
    /// What `statfs` says. A count of all ones is unknown.
    pub struct FsInfo {
        transfer_size: u32,
        block_size: u32,
        total_blocks: u64,
        free_blocks: u64,
        available_blocks: u64,
        total_nodes: u64,
        free_nodes: u64,
        id: u64,
    }
}

layout! {
    pub struct Link {
        target: WideString as Text,
    }
}

flags! {
    pub struct OpenFlags: u32 {
        const READ_ONLY = 0x001;
        const WRITE_ONLY = 0x002;
        const READ_WRITE = 0x004;
        const CREATE = 0x010;
        const EXCLUSIVE = 0x020;
        const TRUNCATE = 0x040;
        const APPEND = 0x080;
        const SYNC = 0x100;
        const DIRECTORY = 0x200;
    }
}

record! {
    /// With `CREATE` and `DIRECTORY` it makes a folder, and opens nothing.
    pub struct OpenRequest {
        oplock: super::NtCreateFlags,
        flags: OpenFlags,
        permissions: u64,
        /// The level to send after the response.
        level: super::InfoLevel,
    }
}

record! {
    pub struct OpenResponse {
        oplock: super::OplockLevel => pad 1,
        fid: Fid,
        action: semba_nt::CreateAction,
        /// The level that follows, or all ones.
        level: super::InfoLevel => pad 2,
    }
}

choice! {
    /// The data of an unlink.
    pub enum UnlinkTarget: u16 {
        File = 0,
        Folder = 1,
    }
}
