//! What a request has to pass before its handler sees it, [MS-SMB2] 3.3.5.2.4 and 3.3.5.2.9.

use semba_nt::{NtStatus, ensure};
use semba_wire::smb2::{Command, Header, HeaderFlags, SessionId};

use super::session::Session;

/// `session` is the one that `request` names, if there is such a one.
pub(super) fn check(
    request: &Header,
    message: &mut [u8],
    session: Option<&Session>,
    sealed_by: Option<SessionId>,
) -> Result<(), NtStatus> {
    let is_signed = request.flags.contains(HeaderFlags::SIGNED);
    if request.command == Command::Negotiate {
        return ensure(!is_signed, NtStatus::INVALID_PARAMETER);
    }
    let Some(session) = session else {
        let needs_none = match request.command {
            Command::SessionSetup => true,
            Command::Echo => request.session == SessionId::NONE && !is_signed,
            _ => false,
        };
        return ensure(needs_none, NtStatus::USER_SESSION_DELETED);
    };
    if let Some(sealed_by) = sealed_by {
        return ensure(sealed_by == session.id, NtStatus::ACCESS_DENIED);
    }
    let Some(protection) = session.protection.get() else { return Ok(()) };
    // A login that is made again is not encrypted, and then it must be signed.
    ensure(!protection.must_encrypt || request.command == Command::SessionSetup, NtStatus::ACCESS_DENIED)?;
    match &protection.keys {
        Some(keys) if is_signed => keys.signer.verify(message).map_err(|_| NtStatus::ACCESS_DENIED),
        _ => ensure(!protection.must_sign && !protection.must_encrypt, NtStatus::ACCESS_DENIED),
    }
}
