//! The codes that select an information class.

crate::code! {
    /// [MS-FSCC] 2.4.
    pub struct FileInfoClass(u8) {
        DIRECTORY = 1,
        FULL_DIRECTORY = 2,
        BOTH_DIRECTORY = 3,
        BASIC = 4,
        STANDARD = 5,
        /// A `u64`: the file's id on its volume.
        INTERNAL = 6,
        /// A `u32`: the size of the extended attributes.
        EA = 7,
        /// An [`AccessMask`](crate::AccessMask).
        ACCESS = 8,
        NAME = 9,
        RENAME = 10,
        LINK = 11,
        NAMES = 12,
        /// A `bool`: whether to delete the file when its last open closes.
        DISPOSITION = 13,
        /// A `u64`.
        POSITION = 14,
        FULL_EA = 15,
        /// Some of the [`CreateOptions`](crate::CreateOptions).
        MODE = 16,
        /// A `u32`: the mask of address bits that must be zero in a buffer.
        ALIGNMENT = 17,
        ALL = 18,
        /// A `u64`.
        ALLOCATION = 19,
        /// A `u64`.
        END_OF_FILE = 20,
        ALTERNATE_NAME = 21,
        STREAM = 22,
        COMPRESSION = 28,
        NETWORK_OPEN = 34,
        ATTRIBUTE_TAG = 35,
        ID_BOTH_DIRECTORY = 37,
        ID_FULL_DIRECTORY = 38,
        VALID_DATA_LENGTH = 39,
        SHORT_NAME = 40,
        NORMALIZED_NAME = 48,
        STANDARD_LINK = 54,
        ID = 59,
        ID_EXTD_DIRECTORY = 60,
        DISPOSITION_EX = 64,
        ID_64_EXTD_DIRECTORY = 78,
        ID_64_EXTD_BOTH_DIRECTORY = 79,
        ID_ALL_EXTD_DIRECTORY = 80,
        ID_ALL_EXTD_BOTH_DIRECTORY = 81,
        /// [POSIX-FSCC].
        POSIX = 100,
    }
}

crate::code! {
    /// [MS-FSCC] 2.5.
    pub struct FsInfoClass(u8) {
        VOLUME = 1,
        SIZE = 3,
        DEVICE = 4,
        ATTRIBUTE = 5,
        CONTROL = 6,
        FULL_SIZE = 7,
        OBJECT_ID = 8,
        SECTOR_SIZE = 11,
        /// [POSIX-FSCC].
        POSIX = 100,
    }
}
