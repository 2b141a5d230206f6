//! DOS errors, and their relation to NT status codes, [MS-CIFS] 2.2.2.4.
//!
//! As in the specification, a DOS error is an [`NtStatus`] with the class in its low byte and the code
//! in its high half. Those are also its four bytes on the wire.

use semba_nt::NtStatus;

const fn dos(code: u32) -> NtStatus {
    NtStatus(code << 16 | 1)
}

const fn server(code: u32) -> NtStatus {
    NtStatus(code << 16 | 2)
}

const fn hardware(code: u32) -> NtStatus {
    NtStatus(code << 16 | 3)
}

pub const BAD_PATH: NtStatus = dos(0x03);
pub const BAD_FID: NtStatus = dos(0x06);
pub const INVALID_ACCESS: NtStatus = dos(0x0C);
pub const NO_MORE_SEARCHES: NtStatus = dos(0x71);
pub const CANCEL_VIOLATION: NtStatus = dos(0xAD);
pub const NO_ATOMIC_LOCKS: NtStatus = dos(0xAE);
pub const ALREADY_EXISTS: NtStatus = dos(0xB7);
pub const INVALID_SMB: NtStatus = server(0x01);
pub const BAD_TID: NtStatus = server(0x05);
pub const BAD_COMMAND: NtStatus = server(0x16);
pub const BAD_UID: NtStatus = server(0x5B);
pub const USE_STANDARD: NtStatus = server(0xFB);
pub const NO_SUPPORT: NtStatus = server(0xFFFF);
const GENERAL_FAILURE: NtStatus = dos(0x1F);

// Those of the extensions have the customer bit, so they collide with none of Microsoft's.
pub const SESSION_REFERRAL: NtStatus = NtStatus(0xE000_0001);
pub const SECURITY_NEGOTIATION_REQUIRED: NtStatus = NtStatus(0xE000_0002);

/// Where several rows share a value, the first one is what that value turns into.
const PAIRS: &[(NtStatus, NtStatus)] = &[
    (NtStatus::NOT_IMPLEMENTED, dos(0x01)),
    (NtStatus::INVALID_DEVICE_REQUEST, dos(0x01)),
    (NtStatus::OBJECT_NAME_NOT_FOUND, dos(0x02)),
    (NtStatus::NO_SUCH_FILE, dos(0x02)),
    (NtStatus::NO_SUCH_DEVICE, dos(0x02)),
    (NtStatus::NOT_FOUND, dos(0x02)),
    (NtStatus::OBJECT_PATH_NOT_FOUND, BAD_PATH),
    (NtStatus::OBJECT_PATH_INVALID, BAD_PATH),
    (NtStatus::OBJECT_PATH_SYNTAX_BAD, dos(0xA1)),
    (NtStatus::TOO_MANY_OPENED_FILES, dos(0x04)),
    (NtStatus::ACCESS_DENIED, dos(0x05)),
    (NtStatus::INVALID_VIEW_SIZE, dos(0x05)),
    (NtStatus::DELETE_PENDING, dos(0x05)),
    (NtStatus::PRIVILEGE_NOT_HELD, dos(0x05)),
    (NtStatus::FILE_IS_A_DIRECTORY, dos(0x05)),
    (NtStatus::CANNOT_DELETE, dos(0x05)),
    (NtStatus::FILE_DELETED, dos(0x05)),
    (NtStatus::INVALID_HANDLE, BAD_FID),
    (NtStatus::OBJECT_TYPE_MISMATCH, BAD_FID),
    (NtStatus::FILE_CLOSED, BAD_FID),
    (NtStatus::INSUFF_SERVER_RESOURCES, dos(0x08)),
    (NtStatus::INSUFFICIENT_RESOURCES, dos(0x08)),
    (NtStatus::NO_MEMORY, dos(0x08)),
    (NtStatus::DIRECTORY_NOT_EMPTY, dos(0x10)),
    (NtStatus::NOT_SAME_DEVICE, dos(0x11)),
    (NtStatus::NO_MORE_FILES, dos(0x12)),
    (NtStatus::UNSUCCESSFUL, GENERAL_FAILURE),
    (NtStatus::SHARING_VIOLATION, dos(0x20)),
    (NtStatus::FILE_LOCK_CONFLICT, dos(0x21)),
    (NtStatus::LOCK_NOT_GRANTED, dos(0x21)),
    (NtStatus::END_OF_FILE, dos(0x26)),
    (NtStatus::NOT_SUPPORTED, dos(0x32)),
    (NtStatus::OBJECT_NAME_COLLISION, dos(0x50)),
    (NtStatus::INVALID_PARAMETER, dos(0x57)),
    (NtStatus::BUFFER_TOO_SMALL, dos(0x7A)),
    (NtStatus::OBJECT_NAME_INVALID, dos(0x7B)),
    (NtStatus::NAME_TOO_LONG, dos(0x7B)),
    (NtStatus::INVALID_LEVEL, dos(0x7C)),
    (NtStatus::INVALID_INFO_CLASS, dos(0x7C)),
    (NtStatus::RANGE_NOT_LOCKED, dos(0x9E)),
    (NtStatus::PIPE_BUSY, dos(0xE7)),
    (NtStatus::PIPE_EMPTY, dos(0xE8)),
    (NtStatus::PIPE_DISCONNECTED, dos(0xE9)),
    (NtStatus::BUFFER_OVERFLOW, dos(0xEA)),
    (NtStatus::MORE_PROCESSING_REQUIRED, dos(0xEA)),
    (NtStatus::INVALID_EA_NAME, dos(0xFE)),
    (NtStatus::EA_LIST_INCONSISTENT, dos(0xFF)),
    (NtStatus::NOT_A_DIRECTORY, dos(0x10B)),
    (NtStatus::EA_TOO_LARGE, dos(0x113)),
    (NtStatus::EAS_NOT_SUPPORTED, dos(0x11A)),
    (NtStatus::CANCELLED, dos(0x3E3)),
    (NtStatus::NOTIFY_ENUM_DIR, dos(0x3FE)),
    (NtStatus::LOGON_FAILURE, server(0x02)),
    (NtStatus::WRONG_PASSWORD, server(0x02)),
    (NtStatus::PATH_NOT_COVERED, server(0x03)),
    (NtStatus::NETWORK_ACCESS_DENIED, server(0x04)),
    (NtStatus::NETWORK_NAME_DELETED, BAD_TID),
    (NtStatus::BAD_NETWORK_NAME, server(0x06)),
    (NtStatus::BAD_DEVICE_TYPE, server(0x07)),
    (NtStatus::NOT_IMPLEMENTED, BAD_COMMAND),
    (NtStatus::NOT_IMPLEMENTED, server(0x40)),
    (NtStatus::IO_TIMEOUT, server(0x58)),
    (NtStatus::REQUEST_NOT_ACCEPTED, server(0x59)),
    (NtStatus::TOO_MANY_SESSIONS, server(0x5A)),
    (NtStatus::USER_SESSION_DELETED, BAD_UID),
    (NtStatus::ACCOUNT_DISABLED, server(0x8BF)),
    (NtStatus::ACCOUNT_EXPIRED, server(0x8BF)),
    (NtStatus::ACCOUNT_LOCKED_OUT, server(0x8BF)),
    (NtStatus::INVALID_WORKSTATION, server(0x8C0)),
    (NtStatus::INVALID_LOGON_HOURS, server(0x8C1)),
    (NtStatus::PASSWORD_EXPIRED, server(0x8C2)),
    (NtStatus::PASSWORD_MUST_CHANGE, server(0x8C2)),
    (NtStatus::NOT_SUPPORTED, NO_SUPPORT),
    (NtStatus::MEDIA_WRITE_PROTECTED, hardware(0x13)),
    (NtStatus::INVALID_DEVICE_STATE, hardware(0x16)),
    (NtStatus::DATA_ERROR, hardware(0x17)),
    (NtStatus::SHARING_VIOLATION, hardware(0x20)),
    (NtStatus::FILE_LOCK_CONFLICT, hardware(0x21)),
    (NtStatus::DISK_FULL, hardware(0x27)),
    (NtStatus::QUOTA_EXCEEDED, hardware(0x27)),
    (NtStatus::FILE_TOO_LARGE, hardware(0x27)),
    // Samba's choices.
    (NtStatus::DIRECTORY_NOT_EMPTY, dos(0x91)),
    (NtStatus::OBJECT_NAME_COLLISION, ALREADY_EXISTS),
    (NtStatus::BAD_NETWORK_NAME, dos(0x43)),
    (NtStatus::DISK_FULL, dos(0x70)),
];

/// Whether this is a class and a code.
pub fn is_dos(status: NtStatus) -> bool {
    matches!((status.0 & 0xFFFF, status.0 >> 16), (1..=3, 1..0x4000 | 0xFFFF))
}

/// Whether this asks the client for something that no DOS error can ask for.
pub(super) fn needs_nt_form(status: NtStatus) -> bool {
    matches!(status, SESSION_REFERRAL | SECURITY_NEGOTIATION_REQUIRED | NtStatus::NETWORK_SESSION_EXPIRED)
}

/// The nearest DOS error.
pub fn to_dos(status: NtStatus) -> NtStatus {
    if status == NtStatus::SUCCESS || is_dos(status) {
        return status;
    }
    PAIRS.iter().find(|(nt, _)| *nt == status).map_or(GENERAL_FAILURE, |(_, dos)| *dos)
}

/// The nearest NT status. It is an error whenever the DOS error has no better match.
pub fn to_nt(status: NtStatus) -> NtStatus {
    if !is_dos(status) {
        return status;
    }
    PAIRS.iter().find(|(_, dos)| *dos == status).map_or(NtStatus::UNSUCCESSFUL, |(nt, _)| *nt)
}

/// The nearest of the errors that DOS itself knows, for the dialects that were made for it. The later
/// codes came with OS/2.
pub fn to_early_dos(status: NtStatus) -> NtStatus {
    const LAST_EARLY_CODE: u32 = 0x58;
    match to_dos(status) {
        error if error == dos(0x7B) => dos(0x02),
        error if error == dos(0x9E) => dos(0x21),
        error if error == dos(0xA1) || error == dos(0x10B) => BAD_PATH,
        ALREADY_EXISTS => dos(0x05),
        error if error == dos(0x7C) => dos(0x01),
        error if error == dos(0xEA) => error,
        error if error.0 & 0xFF == 1 && error.0 >> 16 > LAST_EARLY_CODE => GENERAL_FAILURE,
        error => error,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dos_error_is_class_then_code_on_the_wire() {
        assert_eq!(to_dos(NtStatus::SHARING_VIOLATION).0.to_le_bytes(), [1, 0, 0x20, 0]);
        assert_eq!(to_nt(NtStatus(0x0006_0002)), NtStatus::BAD_NETWORK_NAME);
        assert_eq!(to_early_dos(NtStatus::OBJECT_NAME_INVALID), to_dos(NtStatus::OBJECT_NAME_NOT_FOUND));
    }

    #[test]
    fn no_failure_turns_into_success() {
        assert!(PAIRS.iter().all(|&(nt, dos)| !is_dos(nt) && is_dos(dos)));
        assert_eq!(to_dos(NtStatus(0xC0DE_0001)), GENERAL_FAILURE);
        assert!(to_nt(server(0x1234)).is_error());
    }
}
