//! The workstation service, [MS-WKST] 3.2.4.

use semba_nt::WideString;
use semba_nt::codec::{Reader, Writer};

use super::table::{NULL, answer_list, answer_one, row};
use super::{Fault, Host, Identity, PLATFORM_NT, VERSION};
use crate::dce::Syntax;
use crate::ndr::ReadNdr;
use crate::rap::Status;

pub(super) const INTERFACE: Syntax = Syntax::new(0x6BFF_D098_A112_3610_9833_46C3_F87E_345A, 1, 0);

const GET_INFO: u16 = 0;
const USER_ENUM: u16 = 2;

/// The users of these calls are those at the machine's own keyboard, of whom the server has none.
pub(super) fn call(
    host: &dyn Host,
    operation: u16,
    arguments: &mut Reader<'_>,
    results: &mut Writer<'_>,
) -> Result<(), Fault> {
    if ![GET_INFO, USER_ENUM].contains(&operation) {
        return Err(Fault::UNKNOWN_OPERATION);
    }
    let _server: Option<WideString> = arguments.ndr()?;
    if operation == USER_ENUM {
        return Ok(answer_list(arguments, results, &[0, 1], |_| Ok(Vec::new()))?);
    }
    let (level, Identity { name, workgroup, .. }) = (arguments.ndr()?, host.identity());
    let start = row![PLATFORM_NT, &name, &workgroup, VERSION[0], VERSION[1]];
    let rest = match level {
        100 => Ok(row![]),
        101 => Ok(row![NULL]),
        102 => Ok(row![NULL, 0_u32]),
        _ => Err(Status::INVALID_LEVEL),
    };
    let row = rest.map(|rest| start.into_iter().chain(rest).collect());
    answer_one(results, level, &[100, 101, 102, 502, 1013, 1018, 1046], row);
    Ok(())
}
