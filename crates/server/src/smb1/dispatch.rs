//! Which handler a command gets, and on which thread.

use semba_nt::{CreateDisposition, NtStatus};
use semba_wire::smb1::{Block, Command, Echo, status};

use super::context::{Context, Outcome, Stop};
use super::{
    dos_open, extensions, file, find, folder, lock, open, print, query, read, rename, search, session, set,
    transaction, tree, waiting, write,
};

/// Whether a command may come after another in a chain. These others change what the next frame is, or
/// have no reply to go into the chain.
pub(super) fn may_follow(command: Command) -> bool {
    use Command as C;
    !matches!(
        command,
        C::READ_RAW
            | C::WRITE_RAW
            | C::ECHO
            | C::NT_CANCEL
            | C::TRANSACTION_SECONDARY
            | C::TRANSACTION2_SECONDARY
            | C::NT_TRANSACT_SECONDARY
    )
}

/// A command needs the lane unless it keeps to a tree whose volume never waits.
pub(super) fn choose_thread(cx: &Context<'_>) -> Outcome {
    use Command as C;
    let volume = cx.state.trees.get(cx.header.tid.0).and_then(|tree| tree.uses.first()?.volume().ok());
    Ok(match (cx.command, volume) {
        // A read finds out for itself whether its data is cached.
        (C::ECHO | C::NT_CANCEL | C::READ | C::READ_ANDX | C::READ_RAW, _) => Ok(()),
        // A provisional state lasts for one run.
        _ if cx.state.agreement.extensions == extensions::Extensions::Offered => Ok(()),
        (C::SESSION_SETUP_ANDX | C::SECURITY_SETUP_ANDX | C::LOGOFF_ANDX | C::PROCESS_EXIT | C::FLUSH, _)
        | (_, None) => cx.turn.may_block(),
        (_, Some(volume)) => cx.turn.may_use(volume),
    }?)
}

pub(super) fn dispatch(cx: &mut Context<'_>, block: &Block<'_>) -> Outcome {
    use Command as C;
    macro_rules! run {
        ($handler:path $(, $argument:expr)?) => {{
            let request = block.decode(cx.charset)?;
            $handler(cx, request $(, $argument)?)
        }};
    }
    choose_thread(cx)?;
    match block.command {
        C::SESSION_SETUP_ANDX => run!(session::setup),
        C::LOGOFF_ANDX => run!(session::logoff),
        C::PROCESS_EXIT => run!(session::process_exit),
        C::TREE_CONNECT => run!(tree::connect_core),
        C::TREE_CONNECT_ANDX => run!(tree::connect),
        C::TREE_DISCONNECT => run!(tree::disconnect),
        C::ECHO => run!(echo),
        C::NT_CANCEL => run!(waiting::cancel),

        C::SESSION_REQUEST_ANDX => run!(extensions::session_request),
        C::NEGOTIATE_PROTOCOL_X => run!(extensions::negotiate),
        C::SESSION_SETUP2_ANDX => run!(extensions::session_setup),
        C::SECURITY_SETUP_ANDX => run!(extensions::security_setup),

        C::OPEN => run!(dos_open::open),
        C::CREATE => run!(dos_open::create, CreateDisposition::OverwriteIf),
        C::CREATE_NEW => run!(dos_open::create, CreateDisposition::Create),
        C::CREATE_TEMPORARY => run!(dos_open::create_temporary),
        C::OPEN_ANDX => run!(dos_open::open_andx),
        C::NT_CREATE_ANDX => run!(open::nt_create),
        C::CLOSE => run!(file::close),
        C::FLUSH => run!(file::flush),

        C::READ => run!(read::read),
        C::LOCK_AND_READ => run!(read::lock_and_read),
        C::READ_ANDX => run!(read::read_andx),
        C::READ_RAW => read::read_raw(cx, block.decode(cx.charset).ok()),
        C::SEEK => run!(read::seek),
        C::WRITE => run!(write::write),
        C::WRITE_AND_UNLOCK => run!(write::write_and_unlock),
        C::WRITE_AND_CLOSE => run!(write::write_and_close),
        C::WRITE_ANDX => run!(write::write_andx),
        C::WRITE_RAW => run!(write::write_raw),
        C::LOCK_BYTE_RANGE => run!(lock::lock),
        C::UNLOCK_BYTE_RANGE => run!(lock::unlock),
        C::LOCKING_ANDX => run!(lock::locking),

        C::CREATE_DIRECTORY => run!(folder::create),
        C::DELETE_DIRECTORY => run!(folder::delete),
        C::CHECK_DIRECTORY => run!(folder::check),
        C::DELETE => run!(rename::delete),
        C::RENAME => run!(rename::rename),
        C::NT_RENAME => run!(rename::nt_rename),
        C::QUERY_INFORMATION => run!(query::core),
        C::QUERY_INFORMATION2 => run!(query::lanman),
        C::QUERY_INFORMATION_DISK => run!(query::disk),
        C::SET_INFORMATION => run!(set::core),
        C::SET_INFORMATION2 => run!(set::lanman),
        C::SEARCH | C::FIND | C::FIND_UNIQUE => run!(search::search),
        C::FIND_CLOSE => run!(search::close),
        C::FIND_CLOSE2 => run!(find::close),

        C::OPEN_PRINT_FILE => run!(print::open),
        C::WRITE_PRINT_FILE => run!(print::write),
        C::CLOSE_PRINT_FILE => run!(print::close),
        C::IOCTL => print::ioctl(cx, block.decode(cx.charset).map_err(|_| status::INVALID_SMB)?),

        C::TRANSACTION | C::TRANSACTION2 | C::NT_TRANSACT => run!(transaction::primary),
        C::TRANSACTION_SECONDARY | C::TRANSACTION2_SECONDARY | C::NT_TRANSACT_SECONDARY => {
            run!(transaction::secondary)
        }

        C::NEGOTIATE => Err(status::INVALID_SMB.into()),
        // These are for transports without connections.
        C::READ_MPX | C::WRITE_MPX => Err(status::USE_STANDARD.into()),
        _ => Err(NtStatus::NOT_IMPLEMENTED.into()),
    }
}

/// [MS-CIFS] 3.3.5.33. It needs neither a session nor a tree.
fn echo(cx: &mut Context<'_>, Echo { number, data }: Echo<'_>) -> Outcome {
    const MOST_REPLIES: u16 = 100;
    const OVERHEAD: usize = 5;
    if number == 0 {
        return Err(Stop::Silent);
    }
    let data = &data[..data.len().min(cx.room().saturating_sub(OVERHEAD))];
    cx.reply(&Echo { number: 1, data })?;
    (2..=number.min(MOST_REPLIES)).try_for_each(|number| cx.reply_again(&Echo { number, data }))
}
