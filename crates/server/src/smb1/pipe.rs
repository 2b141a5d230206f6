//! Named transactions: remote administration on `\PIPE\LANMAN`, and the subcommands for other pipes.
//! [MS-CIFS] 3.3.5.57.

use std::sync::Arc;
use std::time::SystemTime;

use semba_nt::{NtStatus, WideString};
use semba_rpc::rap::{self, ShareKind};
use semba_wire::smb1::{Fid, Payload, PipeFunction, Transaction};

use super::context::{Context, Outcome};
use super::transaction::Answer;
use crate::access::{PrincipalKind, Resource, Share};

pub(super) fn transact(cx: &mut Context<'_>, transaction: &Transaction) -> Outcome<Answer> {
    if transaction.call.name.eq_ignore_case(&WideString::from(rap::PIPE)) {
        let response = host(cx)?.answer(&transaction.payload.parameters, transaction.call.max_data as usize);
        return Ok(Payload { parameters: response.parameters(), data: response.data }.into());
    }
    // There is no other pipe, so no name and no FID is that of one.
    cx.tree()?;
    Err(match transaction.call.setup[..] {
        [function, fid] if !matches!(PipeFunction(function), PipeFunction::WAIT | PipeFunction::CALL) => {
            cx.file(Fid(fid)).err().unwrap_or(NtStatus::INVALID_DEVICE_REQUEST)
        }
        _ => NtStatus::OBJECT_NAME_NOT_FOUND,
    }
    .into())
}

fn host(cx: &mut Context<'_>) -> Result<rap::Host, NtStatus> {
    let (principal, state) = (&cx.tree()?.grant.principal, &*cx.state);
    let describe = |share: Arc<Share>| rap::Share {
        name: share.name().into(),
        comment: share.comment().into(),
        kind: match share.resource {
            Resource::Disk(_) => ShareKind::DISK,
            Resource::Printer(_) => ShareKind::PRINTER,
            Resource::Pipes => ShareKind::PIPES,
        },
    };
    let (names, count) = (state.gate.names(), |count: usize| u32::try_from(count).unwrap_or(u32::MAX));
    Ok(rap::Host {
        name: names.server.as_str().into(),
        workgroup: names.workgroup.as_str().into(),
        comment: "semba".into(),
        shares: state.gate.shares(&state.peer(), principal).into_iter().map(describe).collect(),
        caller: rap::Caller {
            user: principal.name().into(),
            is_guest: principal.kind() != PrincipalKind::User,
            computer: state.peer().address.to_string().as_str().into(),
            trees: count(state.trees.iter().count()),
            opens: count(state.files.iter().count()),
            seconds_connected: u32::try_from(state.since.elapsed().as_secs()).unwrap_or(u32::MAX),
        },
        now: SystemTime::now().into(),
        minutes_west: state.agreement.zone.0,
        code_page: state.agreement.code_page,
    })
}
