//! What can go wrong, told apart by what the caller can do about it.

use std::sync::Arc;
use std::{fmt, io};

use semba_auth::TokenError;
use semba_nt::codec::{DecodeError, TooLong};
use semba_nt::{NtStatus, Printable};
use semba_wire::smb2::{CryptoError, Tampered};

use crate::PasswordForm;

/// The result of every call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. The text gives the cause in one line, is safe to show on a terminal, and never
/// holds a password. Like [`io::Error`], it does not repeat the path.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    status: Option<Status>,
    nobody_listens: bool,
    cause: Arc<str>,
}

/// The kind of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The file, or a folder on the way to it, does not exist.
    NotFound,
    /// The name is taken.
    AlreadyExists,
    /// The user may not do this.
    PermissionDenied,
    /// A folder was expected.
    NotADirectory,
    /// A file was expected.
    IsADirectory,
    /// The folder still has entries.
    DirectoryNotEmpty,
    /// Someone has the file open, and does not share it.
    InUse,
    /// Someone holds a lock on these bytes.
    Locked,
    /// The disk or the quota is full.
    StorageFull,
    /// The two paths are on different shares or volumes.
    CrossesDevices,
    /// A URL, a name or another argument is not valid.
    InvalidInput,
    /// The server or its dialect cannot do this.
    Unsupported,
    /// The server has no share of this name.
    ShareNotFound,
    /// The server turned the login down.
    LoginFailed,
    /// There is no Kerberos ticket to be had, or the server turned it down.
    Kerberos,
    /// The client would not go on, because the server is weaker than the [`Options`](crate::Options) allow.
    Refused(Refusal),
    /// No connection could be made.
    Unreachable,
    /// The connection was lost. The next call on the share makes a new one.
    Disconnected,
    /// The server stopped answering.
    TimedOut,
    /// A reply failed its signature or its decryption, and the connection was closed.
    Tampered,
    /// The server sent something that the protocol does not allow.
    Protocol,
    /// None of the above. Do not match on it: a later version may give the error a kind of its own.
    Other,
}

/// A weakness that the client does not accept unless it is told to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Refusal {
    /// The server has none of the allowed dialects. See [`Options::legacy`](crate::Options::legacy).
    Dialect,
    /// The server needs the password in this form. See [`Options::passwords`](crate::Options::passwords).
    PasswordForm(PasswordForm),
    /// The session cannot be signed. See [`Options::signing`](crate::Options::signing).
    Unsigned,
    /// The server has passwords for shares instead of users, and so cannot sign. See
    /// [`Options::signing`](crate::Options::signing).
    ShareLevel,
    /// The session cannot be encrypted. See [`Options::encrypt`](crate::Options::encrypt).
    Unencrypted,
    /// The server made the user a guest. See [`Options::guest`](crate::Options::guest).
    Guest,
}

/// An NT status code, \[MS-ERREF\] 2.3. The DOS errors of old dialects are translated to these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Status(pub(crate) NtStatus);

impl Status {
    /// The number, such as `0xC000_0022` for `STATUS_ACCESS_DENIED`.
    pub fn code(self) -> u32 {
        self.0.0
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Error {
    /// What kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// What the server answered, if its answer is the failure.
    pub fn status(&self) -> Option<Status> {
        self.status
    }

    pub(crate) fn new(kind: ErrorKind, cause: impl fmt::Display) -> Self {
        Self { kind, status: None, nobody_listens: false, cause: Printable(cause).to_string().into() }
    }

    pub(crate) fn invalid(cause: impl fmt::Display) -> Self {
        Self::new(ErrorKind::InvalidInput, cause)
    }

    pub(crate) fn protocol(what: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Protocol, format_args!("the server broke the protocol: {what}"))
    }

    pub(crate) fn unsupported(what: &str) -> Self {
        Self::new(ErrorKind::Unsupported, format_args!("the server's dialect has no {what}"))
    }

    pub(crate) fn refused(refusal: Refusal, cause: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Refused(refusal), cause)
    }

    pub(crate) fn lost(cause: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Disconnected, format_args!("the connection was lost: {cause}"))
    }

    pub(crate) fn unreachable(port: u16, cause: io::ErrorKind) -> Self {
        let error = Self::new(ErrorKind::Unreachable, format_args!("cannot connect to port {port}: {cause}"));
        Self { nobody_listens: cause == io::ErrorKind::ConnectionRefused, ..error }
    }

    /// Whether the network may be to blame, and the server still be running.
    pub(crate) fn is_outage(&self) -> bool {
        matches!(self.kind, ErrorKind::Disconnected | ErrorKind::TimedOut | ErrorKind::Unreachable)
            && !self.nobody_listens
    }

    /// The same answer of the server, where it means something more exact.
    pub(crate) fn meaning(self, kind: ErrorKind, cause: impl fmt::Display) -> Self {
        Self { status: self.status, ..Self::new(kind, cause) }
    }

    pub(crate) fn is(&self, status: NtStatus) -> bool {
        self.status == Some(Status(status))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.cause)?;
        self.status.map_or(Ok(()), |status| write!(f, " ({status})"))
    }
}

impl std::error::Error for Error {}

impl From<Error> for io::Error {
    /// The [`Error`] stays inside, for [`io::Error::downcast`].
    fn from(error: Error) -> Self {
        let kind = match error.kind {
            ErrorKind::NotFound | ErrorKind::ShareNotFound => io::ErrorKind::NotFound,
            ErrorKind::AlreadyExists => io::ErrorKind::AlreadyExists,
            ErrorKind::PermissionDenied
            | ErrorKind::LoginFailed
            | ErrorKind::Kerberos
            | ErrorKind::Refused(_) => io::ErrorKind::PermissionDenied,
            ErrorKind::NotADirectory => io::ErrorKind::NotADirectory,
            ErrorKind::IsADirectory => io::ErrorKind::IsADirectory,
            ErrorKind::DirectoryNotEmpty => io::ErrorKind::DirectoryNotEmpty,
            ErrorKind::InUse | ErrorKind::Locked => io::ErrorKind::ResourceBusy,
            ErrorKind::StorageFull => io::ErrorKind::StorageFull,
            ErrorKind::CrossesDevices => io::ErrorKind::CrossesDevices,
            ErrorKind::InvalidInput => io::ErrorKind::InvalidInput,
            ErrorKind::Unsupported => io::ErrorKind::Unsupported,
            ErrorKind::Unreachable => io::ErrorKind::HostUnreachable,
            ErrorKind::Disconnected => io::ErrorKind::ConnectionAborted,
            ErrorKind::TimedOut => io::ErrorKind::TimedOut,
            ErrorKind::Tampered | ErrorKind::Protocol => io::ErrorKind::InvalidData,
            ErrorKind::Other => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

/// Converts the errors of the crates below. `From` conversions on [`Error`] itself would make the
/// types of internal crates part of the interface.
pub(crate) trait OrError<T> {
    fn or_error(self) -> Result<T>;
}

impl<T, E: Cause> OrError<T> for Result<T, E> {
    fn or_error(self) -> Result<T> {
        self.map_err(Cause::into_error)
    }
}

pub(crate) trait Cause {
    fn into_error(self) -> Error;
}

impl Cause for DecodeError {
    fn into_error(self) -> Error {
        Error::protocol(self)
    }
}

impl Cause for TooLong {
    fn into_error(self) -> Error {
        Error::invalid("a name or a buffer is too long for the protocol")
    }
}

impl Cause for CryptoError {
    fn into_error(self) -> Error {
        Error::new(ErrorKind::Other, self)
    }
}

impl Cause for Tampered {
    fn into_error(self) -> Error {
        Error::new(ErrorKind::Tampered, "a reply has a bad signature, so it was changed or forged on its way")
    }
}

impl Cause for TokenError {
    fn into_error(self) -> Error {
        match self {
            Self::Tampered => Error::new(ErrorKind::Tampered, self),
            Self::NoCommonMechanism => Error::new(ErrorKind::Unsupported, self),
            Self::TooLong(_) => Error::invalid(self),
            _ => Error::protocol(self),
        }
    }
}

impl Cause for semba_auth::kerberos::Error {
    fn into_error(self) -> Error {
        Error::new(if self == Self::Tampered { ErrorKind::Tampered } else { ErrorKind::Kerberos }, self)
    }
}

impl Cause for NtStatus {
    fn into_error(self) -> Error {
        use ErrorKind as Kind;
        let (kind, cause) = match self {
            Self::OBJECT_NAME_NOT_FOUND | Self::NO_SUCH_FILE | Self::NOT_FOUND => {
                (Kind::NotFound, "no such file or folder")
            }
            Self::OBJECT_PATH_NOT_FOUND => (Kind::NotFound, "a folder on the way does not exist"),
            Self::DELETE_PENDING => (Kind::InUse, "it is deleted, but someone still has it open"),
            Self::OBJECT_NAME_COLLISION => (Kind::AlreadyExists, "the name is taken"),
            Self::ACCESS_DENIED | Self::NETWORK_ACCESS_DENIED | Self::PRIVILEGE_NOT_HELD => {
                (Kind::PermissionDenied, "access is denied")
            }
            Self::CANNOT_DELETE | Self::MEDIA_WRITE_PROTECTED => (Kind::PermissionDenied, "it is read-only"),
            Self::NOT_A_DIRECTORY => (Kind::NotADirectory, "it is not a folder"),
            Self::FILE_IS_A_DIRECTORY => (Kind::IsADirectory, "it is a folder"),
            Self::DIRECTORY_NOT_EMPTY => (Kind::DirectoryNotEmpty, "the folder is not empty"),
            Self::SHARING_VIOLATION => (Kind::InUse, "someone else has it open"),
            Self::FILE_LOCK_CONFLICT | Self::LOCK_NOT_GRANTED => (Kind::Locked, "someone else has locked it"),
            Self::DISK_FULL | Self::QUOTA_EXCEEDED => (Kind::StorageFull, "the server's disk is full"),
            Self::NOT_SAME_DEVICE => (Kind::CrossesDevices, "the two names are on different volumes"),
            Self::OBJECT_NAME_INVALID
            | Self::OBJECT_PATH_INVALID
            | Self::OBJECT_PATH_SYNTAX_BAD
            | Self::NAME_TOO_LONG => (Kind::InvalidInput, "the server does not allow this name"),
            Self::NOT_SUPPORTED
            | Self::NOT_IMPLEMENTED
            | Self::INVALID_DEVICE_REQUEST
            | Self::INVALID_INFO_CLASS
            | Self::INVALID_LEVEL => (Kind::Unsupported, "the server does not support this"),
            Self::STOPPED_ON_SYMLINK => {
                (Kind::Unsupported, "it leads through a link that the server does not follow")
            }
            Self::BAD_NETWORK_NAME | Self::BAD_NETWORK_PATH => {
                (Kind::ShareNotFound, "the server has no such share")
            }
            Self::LOGON_FAILURE | Self::WRONG_PASSWORD | Self::NO_SUCH_USER => {
                (Kind::LoginFailed, "the user name or the password is wrong")
            }
            Self::ACCOUNT_LOCKED_OUT => {
                (Kind::LoginFailed, "the account is locked after too many wrong passwords")
            }
            Self::PASSWORD_EXPIRED | Self::PASSWORD_MUST_CHANGE => {
                (Kind::LoginFailed, "the password has expired")
            }
            Self::ACCOUNT_DISABLED
            | Self::ACCOUNT_EXPIRED
            | Self::ACCOUNT_RESTRICTION
            | Self::INVALID_LOGON_HOURS
            | Self::INVALID_WORKSTATION => (Kind::LoginFailed, "the account may not log in"),
            Self::NO_LOGON_SERVERS | Self::TRUSTED_RELATIONSHIP_FAILURE => {
                (Kind::Other, "the server has no domain controller to check the login; try again later")
            }
            Self::NTLM_BLOCKED => (Kind::Kerberos, "the server takes only Kerberos"),
            Self::NETWORK_NAME_DELETED | Self::USER_SESSION_DELETED | Self::NETWORK_SESSION_EXPIRED => {
                (Kind::Disconnected, "the server ended the session")
            }
            _ => (Kind::Other, "the server turned the request down"),
        };
        Error { status: Some(Status(self)), ..Error::new(kind, cause) }
    }
}
