//! The server service, [MS-SRVS] 3.1.4.

use jiff::Timestamp;
use jiff::tz::Offset;
use semba_nt::codec::{DecodeError, Reader, Writer};
use semba_nt::{AccessMask, WideString};

use super::table::{NULL, Row, answer_list, answer_one, finish, row, write_rows};
use super::{Activity, Connection, Fault, Host, OpenFile, PLATFORM_NT, Session, Share, VERSION};
use crate::ndr::{ReadNdr, WriteNdr};
use crate::rap::{ShareKind, Status};
use crate::srvsvc::share_type;

const UNLIMITED: u32 = u32::MAX;
const NOT_SHARED: Status = Status(2311);
const FILE_NOT_OPEN: Status = Status(2314);

type Outcome = Result<(), DecodeError>;

pub(super) fn call(
    host: &dyn Host,
    operation: u16,
    arguments: &mut Reader<'_>,
    results: &mut Writer<'_>,
) -> Result<(), Fault> {
    let handler: fn(&dyn Host, &mut Reader<'_>, &mut Writer<'_>) -> Outcome = match operation {
        8 => list_connections,
        9 => list_files,
        10 => describe_file,
        12 => list_sessions,
        15 => |host, arguments, results| list_shares(host, arguments, results, false),
        16 => describe_share,
        20 => check_path,
        21 => describe_server,
        28 => |host, _, results| {
            finish(write_rows(results.pointer(true), &[time_of_day(host)]), Status::SUCCESS);
            Ok(())
        },
        36 => |host, arguments, results| list_shares(host, arguments, results, true),
        _ => return Err(Fault::UNKNOWN_OPERATION),
    };
    let _server: Option<WideString> = arguments.ndr()?;
    Ok(handler(host, arguments, results)?)
}

fn activity(host: &dyn Host) -> Result<Activity, Status> {
    host.activity().ok_or(Status::ACCESS_DENIED)
}

/// An argument that narrows a list down, unless it is null or empty.
struct Filter(WideString);

impl Filter {
    fn read(arguments: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self(arguments.ndr::<Option<_>>()?.unwrap_or_default()))
    }

    fn admits(&self, name: &str) -> bool {
        self.0.is_empty() || self.0.eq_ignore_case(&name.encode_utf16().collect::<Vec<_>>())
    }

    /// What follows the two backslashes before the name of a computer.
    fn computer(&self) -> Option<Self> {
        self.0.strip_prefix(&[u16::from(b'\\'); 2]).map(|name| Self(name.into()))
    }
}

/// Tools of Windows take only a path on a drive.
fn on_drive(path: &str) -> String {
    if path.is_empty() { String::new() } else { format!("C:{}", path.replace('/', "\\")) }
}

/// `NetrShareEnum` and, for the shares that outlast a restart, `NetrShareEnumSticky`. 3.1.4.8 and 3.1.4.9.
fn list_shares(
    host: &dyn Host,
    arguments: &mut Reader<'_>,
    results: &mut Writer<'_>,
    sticky: bool,
) -> Outcome {
    answer_list(arguments, results, &[0, 1, 2, 501, 502, 503], |level| {
        let activity = match level {
            501 if sticky => return Err(Status::INVALID_LEVEL),
            0 | 1 => Activity::default(),
            _ => activity(host)?,
        };
        let is_listed = |share: &&Share| !(share.is_hidden || sticky && share.kind == ShareKind::PIPES);
        host.shares().iter().filter(is_listed).map(|share| share_row(share, level, &activity)).collect()
    })
}

/// `NetrShareGetInfo`, 3.1.4.10.
fn describe_share(host: &dyn Host, arguments: &mut Reader<'_>, results: &mut Writer<'_>) -> Outcome {
    let (name, level): (WideString, u32) = (arguments.ndr()?, arguments.ndr()?);
    let describe = || {
        let activity = if matches!(level, 2 | 502 | 503) { activity(host)? } else { Activity::default() };
        let share =
            host.shares().into_iter().find(|share| name.eq_ignore_case(&WideString::from(&*share.name)));
        share_row(&share.ok_or(Status::SHARE_NOT_FOUND)?, level, &activity)
    };
    answer_one(results, level, &[0, 1, 2, 501, 502, 503, 1004, 1005, 1006, 1501], describe());
    Ok(())
}

/// `NetrShareCheck`, 3.1.4.16: whether a path is shared.
fn check_path(host: &dyn Host, arguments: &mut Reader<'_>, results: &mut Writer<'_>) -> Outcome {
    let path: WideString = arguments.ndr()?;
    let is_meant = |share: &Share| path.eq_ignore_case(&WideString::from(&*on_drive(&share.path)));
    let found = activity(host).and_then(|_| host.shares().into_iter().find(is_meant).ok_or(NOT_SHARED));
    let (kind, status) =
        found.map_or_else(|status| (0, status), |share| (share_type(share.kind), Status::SUCCESS));
    finish(results.ndr(&kind), status);
    Ok(())
}

/// 2.2.4.22 to 2.2.4.29. No share has a security descriptor, and no password is ever told.
fn share_row(share: &Share, level: u32, activity: &Activity) -> Result<Row, Status> {
    const DFS_ROOT: u32 = 0x0003;
    const ENCRYPT_DATA: u32 = 0x8000;
    let flags =
        if share.is_dfs_root { DFS_ROOT } else { 0 } | if share.must_encrypt { ENCRYPT_DATA } else { 0 };
    let mut row = row![&share.name, share_type(share.kind), &share.comment];
    match level {
        0 => row.truncate(1),
        1 => {}
        501 => row.push(flags.into()),
        1005 => row = row![flags],
        2 | 502 | 503 => {
            let uses = activity.connections.iter().filter(|it| it.share == share.name).count();
            row.extend(row![0_u32, UNLIMITED, uses, &on_drive(&share.path), NULL]);
            row.extend((level == 503).then(|| "*".into()));
            row.extend(if level == 2 { row![] } else { row![0_u32, NULL] });
        }
        _ => return Err(Status::INVALID_LEVEL),
    }
    Ok(row)
}

/// `NetrServerGetInfo`, 3.1.4.17.
fn describe_server(host: &dyn Host, arguments: &mut Reader<'_>, results: &mut Writer<'_>) -> Outcome {
    // 2.2.2.7.
    const NT_SERVER_AND_WORKSTATION: u32 = 0x0000_9003;
    const PRINT_SERVER: u32 = 0x0000_0200;
    const DFS_SERVER: u32 = 0x0080_0000;
    // The last is in milliseconds.
    const ANNOUNCEMENTS: [u32; 2] = [720, 3000];
    let (level, identity, shares) = (arguments.ndr()?, host.identity(), host.shares());
    let role = |has: fn(&Share) -> bool, role| if shares.iter().any(has) { role } else { 0 };
    let roles = NT_SERVER_AND_WORKSTATION
        | role(|share| share.kind == ShareKind::PRINTER, PRINT_SERVER)
        | role(|share| share.is_dfs_root, DFS_SERVER);
    let mut row = row![PLATFORM_NT, &identity.name, VERSION[0], VERSION[1], roles, &identity.comment];
    row.extend(row![UNLIMITED, UNLIMITED, 0_u32, ANNOUNCEMENTS[0], ANNOUNCEMENTS[1], 0_u32, r"C:\"]);
    let fields = match level {
        100 => Ok(2),
        101 => Ok(6),
        102 => Ok(row.len()),
        _ => Err(Status::INVALID_LEVEL),
    };
    let row = fields.map(|fields| row.into_iter().take(fields).collect());
    answer_one(results, level, &[100, 101, 102, 103, 402, 403, 502, 503, 599], row);
    Ok(())
}

/// `NetrRemoteTOD`, 3.1.4.21. The fields are in UTC.
fn time_of_day(host: &dyn Host) -> Row {
    const TICK: u32 = 10;
    let (now, minutes_west) = host.clock();
    let (seconds, nanoseconds) = now.to_unix();
    let at = Offset::UTC.to_datetime(Timestamp::from_second(seconds).unwrap_or_default());
    let [hour, minute, second, day, month, weekday] =
        [at.hour(), at.minute(), at.second(), at.day(), at.month(), at.weekday().to_sunday_zero_offset()]
            .map(|part| u32::from(part.unsigned_abs()));
    let seconds = u32::try_from(seconds).unwrap_or(u32::MAX);
    let milliseconds = seconds.wrapping_mul(1000).wrapping_add(nanoseconds / 1_000_000);
    let mut row = row![seconds, milliseconds, hour, minute, second, nanoseconds / 10_000_000];
    row.extend(row![
        minutes_west.cast_unsigned(),
        TICK,
        day,
        month,
        u32::from(at.year().unsigned_abs()),
        weekday
    ]);
    row
}

/// `NetrConnectionEnum`, 3.1.4.1: those to one share, or those from one computer.
fn list_connections(host: &dyn Host, arguments: &mut Reader<'_>, results: &mut Writer<'_>) -> Outcome {
    let share = Filter::read(arguments)?;
    let computer = share.computer();
    answer_list(arguments, results, &[0, 1], |level| {
        let row = |it: &Connection| {
            let (is_meant, other_end) = match &computer {
                Some(computer) => (computer.admits(&it.computer), &it.share),
                None => (share.admits(&it.share), &it.computer),
            };
            is_meant.then(|| match level {
                0 => row![it.id],
                _ => row![it.id, u32::from(it.kind.0), it.opens, 1_u32, it.age, &it.user, other_end],
            })
        };
        Ok(activity(host)?.connections.iter().filter_map(row).collect())
    })
}

/// `NetrSessionEnum`, 3.1.4.5. Idle time is not measured.
fn list_sessions(host: &dyn Host, arguments: &mut Reader<'_>, results: &mut Writer<'_>) -> Outcome {
    const IDLE: u32 = 0;
    let (computer, user) = (Filter::read(arguments)?, Filter::read(arguments)?);
    let computer = computer.computer().unwrap_or(computer);
    answer_list(arguments, results, &[0, 1, 2, 10, 502], |level| {
        let row = |it: &Session| {
            let mut row = row![&it.computer, &it.user, it.opens, it.age, IDLE, u32::from(it.is_guest)];
            match level {
                0 => row.truncate(1),
                2 => row.extend(row![&it.dialect.to_string()]),
                10 => row = row![&it.computer, &it.user, it.age, IDLE],
                502 => row.extend(row![&it.dialect.to_string(), "TCP"]),
                _ => {}
            }
            row
        };
        let is_meant = |it: &&Session| computer.admits(&it.computer) && user.admits(&it.user);
        Ok(activity(host)?.sessions.iter().filter(is_meant).map(row).collect())
    })
}

/// `NetrFileEnum`, 3.1.4.2.
fn list_files(host: &dyn Host, arguments: &mut Reader<'_>, results: &mut Writer<'_>) -> Outcome {
    let (Filter(base), user) = (Filter::read(arguments)?, Filter::read(arguments)?);
    let is_meant = |file: &&OpenFile| {
        let path = WideString::from(&*on_drive(&file.path));
        user.admits(&file.user) && path.get(..base.len()).is_some_and(|start| base.eq_ignore_case(start))
    };
    answer_list(arguments, results, &[2, 3], |level| {
        activity(host)?.files.iter().filter(is_meant).map(|file| file_row(file, level)).collect()
    })
}

/// `NetrFileGetInfo`, 3.1.4.3.
fn describe_file(host: &dyn Host, arguments: &mut Reader<'_>, results: &mut Writer<'_>) -> Outcome {
    let (id, level): (u32, u32) = arguments.ndr()?;
    let describe =
        |all: Activity| file_row(all.files.iter().find(|it| it.id == id).ok_or(FILE_NOT_OPEN)?, level);
    answer_one(results, level, &[2, 3], activity(host).and_then(describe));
    Ok(())
}

/// 2.2.4.6 and 2.2.4.7.
fn file_row(file: &OpenFile, level: u32) -> Result<Row, Status> {
    let permissions = (file.access & (AccessMask::READ_DATA | AccessMask::WRITE_DATA)).bits();
    match level {
        2 => Ok(row![file.id]),
        3 => Ok(row![file.id, permissions, file.locks, &on_drive(&file.path), &file.user]),
        _ => Err(Status::INVALID_LEVEL),
    }
}
