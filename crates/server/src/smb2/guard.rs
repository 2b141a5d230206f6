//! What a request has to pass before its handler sees it, [MS-SMB2] 3.3.5.2.4 and 3.3.5.2.9.

use semba_nt::{NtStatus, ensure};
use semba_wire::smb2::{Command, Header, HeaderFlags, SessionId};

use super::Seat;

/// `seat` is that of the session that `request` names, if the connection has such a one.
pub(super) fn check(
    request: &Header,
    message: &mut [u8],
    seat: Option<&Seat>,
    sealed_by: Option<SessionId>,
) -> Result<(), NtStatus> {
    let is_signed = request.flags.contains(HeaderFlags::SIGNED);
    if request.command == Command::Negotiate {
        return ensure(!is_signed, NtStatus::INVALID_PARAMETER);
    }
    let Some(seat) = seat else {
        let needs_none = match request.command {
            Command::SessionSetup => true,
            Command::Echo => request.session == SessionId::NONE && !is_signed,
            _ => false,
        };
        return ensure(needs_none, NtStatus::USER_SESSION_DELETED);
    };
    match sealed_by {
        Some(sealed_by) => ensure(sealed_by == seat.session.id, NtStatus::ACCESS_DENIED)?,
        None => check_signature(request, message, seat)?,
    }
    // A client whose login has run out may still let go of what it holds.
    let needs_login = !matches!(
        request.command,
        Command::SessionSetup
            | Command::Logoff
            | Command::Close
            | Command::Lock
            | Command::Cancel
            | Command::Echo
    );
    ensure(!needs_login || !seat.session.is_expired(), NtStatus::NETWORK_SESSION_EXPIRED)
}

fn check_signature(request: &Header, message: &mut [u8], seat: &Seat) -> Result<(), NtStatus> {
    let Some(channels) = seat.session.channels() else { return Ok(()) };
    // A login that is made again is not encrypted, and then it must be signed.
    ensure(!channels.must_encrypt || request.command == Command::SessionSetup, NtStatus::ACCESS_DENIED)?;
    match seat.signer() {
        Some(keys) if request.flags.contains(HeaderFlags::SIGNED) => {
            keys.signer.verify(message).map_err(|_| NtStatus::ACCESS_DENIED)
        }
        _ => ensure(!channels.must_sign && !channels.must_encrypt, NtStatus::ACCESS_DENIED),
    }
}
