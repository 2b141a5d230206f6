//! What a session may do while its login is due, by [MS-SMB] 3.3.5.1 or by the CIFS Extensions draft.
//!
//! A command is asked about once, before it first runs. One that has to wait is finished whatever becomes of
//! the login meanwhile.

use std::time::Instant;

use semba_nt::{NtStatus, ensure};
use semba_wire::smb1::{Block, Charset, Command, LockingRequest, Uid, status};

use super::session::Session;
use super::state::State;

pub(super) fn check(state: &State, uid: Uid, block: &Block<'_>) -> Result<(), NtStatus> {
    let session = state.sessions.get(uid.0);
    if state.agreement.has_extensions() {
        ensure(draft_allows(session, uid, block), status::SECURITY_NEGOTIATION_REQUIRED)
    } else {
        let is_barred = |session: &Session| session.expiry.is_due(Instant::now) || session.is_renewing();
        ensure(!session.is_some_and(is_barred) || standard_allows(block), NtStatus::NETWORK_SESSION_EXPIRED)
    }
}

/// A client can always let go of what it holds.
fn standard_allows(block: &Block<'_>) -> bool {
    use Command as C;
    matches!(
        block.command,
        C::SESSION_SETUP_ANDX | C::CLOSE | C::LOGOFF_ANDX | C::FLUSH | C::LOCKING_ANDX | C::TREE_DISCONNECT
    ) || has_no_reply_of_its_own(block)
}

/// Here a renewal runs beside other requests, for as long as the old login holds.
fn draft_allows(session: Option<&Session>, uid: Uid, block: &Block<'_>) -> bool {
    use Command as C;
    let has_logged_in = session.is_some_and(|session| session.principal.is_some());
    let holds = match session {
        Some(session) => has_logged_in && !session.expiry.is_due(Instant::now),
        // The handlers turn down the id of a session that has ended.
        None => uid != Uid::NONE || block.command == C::ECHO,
    };
    holds
        || match block.command {
            C::SESSION_REQUEST_ANDX | C::NEGOTIATE_PROTOCOL_X | C::SECURITY_SETUP_ANDX => true,
            C::SESSION_SETUP2_ANDX => {
                !has_logged_in || block.link().is_some_and(|(next, _)| next == C::SECURITY_SETUP_ANDX)
            }
            _ => has_no_reply_of_its_own(block),
        }
}

/// These only end or complete what was begun under the old login, and no client awaits an error for them.
fn has_no_reply_of_its_own(block: &Block<'_>) -> bool {
    use Command as C;
    match block.command {
        C::NT_CANCEL | C::TRANSACTION_SECONDARY | C::TRANSACTION2_SECONDARY | C::NT_TRANSACT_SECONDARY => {
            true
        }
        C::LOCKING_ANDX => block
            .decode::<LockingRequest>(Charset::default())
            .is_ok_and(|request| request.is_oplock_release()),
        _ => false,
    }
}
