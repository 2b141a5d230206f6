//! What an open may do, and what it lets other opens do.

crate::flags! {
    /// Rights on a file or a folder, [MS-SMB2] 2.2.13.1.
    pub struct AccessMask: u32 {
        /// On a folder: list it.
        const READ_DATA = 0x0000_0001;
        /// On a folder: add a file.
        const WRITE_DATA = 0x0000_0002;
        /// On a folder: add a folder.
        const APPEND_DATA = 0x0000_0004;
        const READ_EA = 0x0000_0008;
        const WRITE_EA = 0x0000_0010;
        /// On a folder: pass through it.
        const EXECUTE = 0x0000_0020;
        const DELETE_CHILD = 0x0000_0040;
        const READ_ATTRIBUTES = 0x0000_0080;
        const WRITE_ATTRIBUTES = 0x0000_0100;
        const DELETE = 0x0001_0000;
        const READ_CONTROL = 0x0002_0000;
        const WRITE_DAC = 0x0004_0000;
        const WRITE_OWNER = 0x0008_0000;
        const SYNCHRONIZE = 0x0010_0000;
        const ACCESS_SYSTEM_SECURITY = 0x0100_0000;
        const MAXIMUM_ALLOWED = 0x0200_0000;
        const GENERIC_ALL = 0x1000_0000;
        const GENERIC_EXECUTE = 0x2000_0000;
        const GENERIC_WRITE = 0x4000_0000;
        const GENERIC_READ = 0x8000_0000;
    }
}

impl AccessMask {
    pub const FILE_ALL: Self = Self::from_bits_retain(0x001F_01FF);
    pub const FILE_EXECUTE: Self = Self::from_bits_retain(0x0012_00A0);
    pub const FILE_WRITE: Self = Self::from_bits_retain(0x0012_0116);
    pub const FILE_READ: Self = Self::from_bits_retain(0x0012_0089);
    /// All that a user who may change nothing can have.
    pub const READ_ONLY: Self = Self::FILE_READ.union(Self::FILE_EXECUTE);

    /// Replaces each generic right by the rights that it stands for on a file.
    #[must_use]
    pub fn expand_generic(self) -> Self {
        [
            (Self::GENERIC_ALL, Self::FILE_ALL),
            (Self::GENERIC_EXECUTE, Self::FILE_EXECUTE),
            (Self::GENERIC_WRITE, Self::FILE_WRITE),
            (Self::GENERIC_READ, Self::FILE_READ),
        ]
        .into_iter()
        .filter(|(generic, _)| self.contains(*generic))
        .fold(self, |mask, (generic, specific)| (mask - generic) | specific)
    }
}

crate::flags! {
    /// What other opens of the same file may do meanwhile, [MS-SMB2] 2.2.13.
    pub struct ShareAccess: u32 {
        const READ = 1;
        const WRITE = 2;
        const DELETE = 4;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn generic_rights_expand_and_others_stay() {
        let asked = AccessMask::GENERIC_READ | AccessMask::GENERIC_WRITE | AccessMask::DELETE;
        assert_eq!(asked.expand_generic().bits(), 0x0013_019F);
    }
}
