//! The commands that act on a name, and those that get and set what DOS knows of a file or a disk.

use semba_nt::{WideString, code, record};

use super::layout::{Tagged, layout};
use super::message::{empty, requests};
use super::{DosAttributes, DosTime, Empty, Fid, UnixTime};

requests! {
    CREATE_DIRECTORY: CreateDirectoryRequest => Empty,
    DELETE_DIRECTORY: DeleteDirectoryRequest => Empty,
    CHECK_DIRECTORY: CheckDirectoryRequest => Empty,
    DELETE: DeleteRequest => Empty,
    RENAME: RenameRequest => Empty,
    NT_RENAME: NtRenameRequest => Empty,
    QUERY_INFORMATION: QueryInformationRequest => CoreInfo,
    SET_INFORMATION: SetInformationRequest => Empty,
    QUERY_INFORMATION2: QueryInformation2Request => DosInfo,
    SET_INFORMATION2: SetInformation2Request => Empty,
    QUERY_INFORMATION_DISK: QueryDiskRequest => DiskInfo,
}

code! {
    pub struct NtRenameLevel(u16) {
        MOVE_CLUSTER = 0x102,
        HARD_LINK = 0x103,
        RENAME = 0x104,
        COPY = 0x105,
    }
}

layout! {
    /// [MS-CIFS] 2.2.4.1.
    pub struct CreateDirectoryRequest {} bytes {
        path: WideString as Tagged,
    }

    /// [MS-CIFS] 2.2.4.2.
    pub struct DeleteDirectoryRequest {} bytes {
        path: WideString as Tagged,
    }

    /// [MS-CIFS] 2.2.4.17.
    pub struct CheckDirectoryRequest {} bytes {
        path: WideString as Tagged,
    }

    /// [MS-CIFS] 2.2.4.7. The last name may have wildcards.
    pub struct DeleteRequest {
        search: DosAttributes,
    } bytes {
        path: WideString as Tagged,
    }

    /// [MS-CIFS] 2.2.4.8. The last names may have wildcards.
    pub struct RenameRequest {
        search: DosAttributes,
    } bytes {
        from: WideString as Tagged,
        to: WideString as Tagged,
    }

    /// [MS-CIFS] 2.2.4.66.
    pub struct NtRenameRequest {
        search: DosAttributes,
        level: NtRenameLevel => pad 4,
    } bytes {
        from: WideString as Tagged,
        to: WideString as Tagged,
    }

    /// [MS-CIFS] 2.2.4.9.
    pub struct QueryInformationRequest {} bytes {
        path: WideString as Tagged,
    }

    /// [MS-CIFS] 2.2.4.10.
    pub struct SetInformationRequest {
        attributes: DosAttributes,
        last_write: UnixTime => pad 10,
    } bytes {
        path: WideString as Tagged,
    }

    /// [MS-CIFS] 2.2.4.31.
    pub struct QueryInformation2Request {
        fid: Fid,
    }

    /// [MS-CIFS] 2.2.4.30.
    pub struct SetInformation2Request {
        fid: Fid,
        times: DosTimes,
    }
}

empty! {
    /// [MS-CIFS] 2.2.4.57.
    QueryDiskRequest,
}

record! {
    pub struct CoreInfo {
        attributes: DosAttributes,
        last_write: UnixTime,
        size: u32 => pad 10,
    }
}

record! {
    #[derive(Default)]
    pub struct DosTimes {
        creation: DosTime,
        last_access: DosTime,
        last_write: DosTime,
    }
}

record! {
    /// Also the information level `STANDARD`, [MS-CIFS] 2.2.8.3.1.
    pub struct DosInfo {
        times: DosTimes,
        size: u32,
        allocation_size: u32,
        attributes: DosAttributes,
    }
}

record! {
    pub struct DiskInfo {
        total_units: u16,
        blocks_per_unit: u16,
        block_size: u16,
        free_units: u16 => pad 2,
    }
}

impl DiskInfo {
    /// The fields reach 1 TiB, and DOS cannot count past 2 GiB. A larger disk is shown as that.
    pub fn new(total_bytes: u64, free_bytes: u64, for_dos: bool) -> Self {
        const BLOCK_SIZE: u16 = 512;
        let largest_shift = if for_dos { 6 } else { 15 };
        let units =
            |bytes: u64, blocks: u16| u16::try_from(bytes / u64::from(BLOCK_SIZE) / u64::from(blocks));
        let shift = (0..largest_shift).find(|shift| units(total_bytes, 1 << shift).is_ok());
        let blocks_per_unit = 1 << shift.unwrap_or(largest_shift);
        let capped = |bytes| units(bytes, blocks_per_unit).unwrap_or(u16::MAX);
        Self {
            total_units: capped(total_bytes),
            blocks_per_unit,
            block_size: BLOCK_SIZE,
            free_units: capped(free_bytes),
        }
    }
}
