//! The server's side, [MS-RAP] 3.2.5.

use jiff::Timestamp;
use jiff::tz::Offset;
use semba_nt::{CodePage, FileTime, WideString};

use super::{
    Function, Listing, Request, Response, SERVER_LEVEL_1, SHARE_LEVEL_1, Share, ShareKind, Status, Value,
    marshal,
};

/// The version of LAN Manager that Windows NT 4.0 gives.
pub(crate) const VERSION: [u32; 2] = [4, 0];
const NEVER: u32 = u32::MAX;

/// [MS-RAP] 2.5.5.2.1.
mod role {
    /// A workstation and a server, of the NT family.
    pub(super) const FILE_SERVER: u32 = 0x9003;
    pub(super) const PRINT_SERVER: u32 = 0x0200;
    /// Potential, backup and master browser.
    pub(super) const BROWSER: u32 = 0x0007_0000;
    pub(super) const WORKGROUP: u32 = 0x8000_0000;
    pub(super) const ALL: u32 = u32::MAX;
}

/// All that a server tells one client.
#[derive(Clone, Debug, Default)]
pub struct Host {
    pub name: WideString,
    pub workgroup: WideString,
    pub comment: WideString,
    /// Those that the caller may see.
    pub shares: Vec<Share>,
    /// Those of our workgroup that the caller may learn of. Of two with one name, the first counts.
    pub servers: Vec<Listing>,
    pub workgroups: Vec<Listing>,
    pub caller: Caller,
    pub now: FileTime,
    pub minutes_west: i16,
    pub code_page: CodePage,
}

/// The only user and the only session that a caller learns of are its own.
#[derive(Clone, Debug, Default)]
pub struct Caller {
    pub user: WideString,
    pub is_guest: bool,
    /// Its address.
    pub computer: WideString,
    pub trees: u32,
    pub opens: u32,
    pub seconds_connected: u32,
}

/// A descriptor and the entries to send by it.
type Table = (&'static [u8], Vec<Vec<Value>>);

macro_rules! entry {
    ($($value:expr),*) => { vec![$(Value::from($value)),*] };
}

impl Host {
    /// Answers the parameters of a transaction with at most `max_data` bytes of data.
    pub fn answer(&self, parameters: &[u8], max_data: usize) -> Response {
        let Ok(request) = Request::decode(parameters, self.code_page) else {
            return Response { status: Status::INVALID_PARAMETER, ..Response::default() };
        };
        let outputs = |letter| request.parameter_descriptor.contains(&letter);
        let (is_list, counts) = (outputs(b'e'), usize::from(outputs(b'e')) + usize::from(outputs(b'h')));
        let mut response = match self.table(&request) {
            Ok((table, buffer_size)) => self.fit(table, is_list, max_data.min(buffer_size.into())),
            Err(status) => Response { status, ..Response::default() },
        };
        response.counts.resize(counts, 0);
        response
    }

    fn fit(&self, (descriptor, entries): Table, is_list: bool, limit: usize) -> Response {
        let ends = entries.iter().scan(0, |end, entry| {
            *end += marshal::entry_size(descriptor, entry, self.code_page);
            Some(*end)
        });
        let ends: Vec<usize> = ends.collect();
        let fitting = ends.partition_point(|&end| end <= limit);
        let status = match fitting {
            _ if fitting == entries.len() => Status::SUCCESS,
            0 => Status::BUFFER_TOO_SMALL,
            _ => Status::MORE_DATA,
        };
        let counts = if is_list { vec![fitting, entries.len()] } else { ends };
        Response {
            status,
            converter: 0,
            counts: counts.into_iter().map(|count| u16::try_from(count).unwrap_or(u16::MAX)).collect(),
            data: marshal::write_entries(descriptor, &entries[..fitting], self.code_page),
        }
    }

    /// Also gives the size of the caller's buffer.
    fn table(&self, request: &Request<'_>) -> Result<(Table, u16), Status> {
        let (name, numbers) = match request.arguments.as_slice() {
            [Value::Text(name), rest @ ..] => (Some(name), rest),
            all => (None, all),
        };
        let number = |index: usize| numbers.get(index).ok_or(Status::INVALID_PARAMETER);
        let (level, name) = (number(0).map(Value::word), name.ok_or(Status::INVALID_PARAMETER));
        let table = match request.function {
            Function::REMOTE_TIME_OF_DAY => return Ok((self.time_of_day(), number(0)?.word())),
            Function::SHARE_ENUM => share_table(level?, self.listed_shares()),
            Function::SHARE_GET_INFO => {
                share_table(level?, [self.share(name?).ok_or(Status::SHARE_NOT_FOUND)?])
            }
            Function::SERVER_GET_INFO => server_table(level?, [self.listing()]),
            Function::SERVER_ENUM2 | Function::SERVER_ENUM3 => {
                let text =
                    |index: usize| numbers.get(index).and_then(Value::text).filter(|text| !text.is_empty());
                server_table(level?, self.browse(number(2)?.number(), text(3), text(4)))
            }
            Function::WORKSTATION_GET_INFO => self.workstation(level?),
            Function::USER_GET_INFO if self.caller.user.eq_ignore_case(name?) => self.user(level?),
            Function::USER_GET_INFO => Err(Status::ACCESS_DENIED),
            Function::SESSION_ENUM => self.session(level?),
            Function::SESSION_GET_INFO if name?.ends_with(&self.caller.computer) => self.session(level?),
            Function::SESSION_GET_INFO => Err(Status::CLIENT_NOT_FOUND),
            Function::PRINT_QUEUE_ENUM => queue_table(
                level?,
                self.listed_shares().into_iter().filter(|it| it.kind == ShareKind::PRINTER),
            ),
            Function::PRINT_QUEUE_GET_INFO => queue_table(level?, [self.printer(name?)?]),
            // A job leaves the server when it is closed, so the queues are always empty.
            Function::PRINT_JOB_ENUM => self.printer(name?).map(|_| (&b""[..], Vec::new())),
            Function::PRINT_JOB_GET_INFO
            | Function::PRINT_JOB_SET_INFO
            | Function::PRINT_JOB_DELETE
            | Function::PRINT_JOB_PAUSE
            | Function::PRINT_JOB_CONTINUE => Err(Status::JOB_NOT_FOUND),
            _ => Err(Status::NOT_SUPPORTED),
        };
        Ok((table?, number(1)?.word()))
    }

    /// Those whose names fit the field. Disks come first, as Open PS2 Loader needs.
    fn listed_shares(&self) -> Vec<&Share> {
        let fits = |share: &&Share| self.code_page.encode(&share.name).is_some_and(|name| name.len() <= 12);
        let mut shares: Vec<_> = self.shares.iter().filter(fits).collect();
        shares.sort_by_key(|share| share.kind);
        shares
    }

    fn share(&self, name: &WideString) -> Option<&Share> {
        self.shares.iter().find(|share| share.name.eq_ignore_case(name))
    }

    fn printer(&self, name: &WideString) -> Result<&Share, Status> {
        if name.is_empty() {
            return Err(Status::INVALID_PARAMETER);
        }
        self.share(name).filter(|share| share.kind == ShareKind::PRINTER).ok_or(Status::QUEUE_NOT_FOUND)
    }

    fn listing(&self) -> Listing {
        let prints = self.shares.iter().any(|share| share.kind == ShareKind::PRINTER);
        let roles = role::FILE_SERVER | if prints { role::PRINT_SERVER } else { 0 };
        Listing { name: self.name.clone(), version: VERSION, roles, comment: self.comment.clone() }
    }

    /// [MS-BRWS] 3.3.5.6. Without a browser, the server knows of itself and of its own workgroup.
    fn browse(
        &self,
        wanted: u32,
        workgroup: Option<&WideString>,
        first: Option<&WideString>,
    ) -> Vec<Listing> {
        // smbclient asks for the domain that NTLMSSP has named, which is the server itself.
        let is_ours =
            |name: &WideString| self.workgroup.eq_ignore_case(name) || self.name.eq_ignore_case(name);
        let mut own = self.listing();
        let mut listings = if wanted != role::ALL && wanted & role::WORKGROUP != 0 {
            let own =
                Listing { name: self.workgroup.clone(), roles: role::WORKGROUP, comment: own.name, ..own };
            [&self.workgroups[..], &[own]].concat()
        } else if workgroup.is_none_or(is_ours) {
            // Whether we print depends on who asks, so only the browser's own roles are taken from its list.
            let announced = self.servers.iter().find(|listing| listing.name.eq_ignore_case(&self.name));
            own.roles |= announced.map_or(0, |listing| listing.roles & role::BROWSER);
            [&[own], &self.servers[..]].concat()
        } else {
            Vec::new()
        };
        listings.sort_by_cached_key(|listing| listing.name.to_upcase());
        listings.dedup_by(|later, earlier| later.name.eq_ignore_case(&earlier.name));
        let first = first.map(WideString::to_upcase).unwrap_or_default();
        let is_wanted = |listing: &Listing| wanted & (listing.roles | role::WORKGROUP) != 0;
        listings.retain(|listing| is_wanted(listing) && listing.name.to_upcase() >= first);
        listings
    }

    fn workstation(&self, level: u16) -> Result<Table, Status> {
        let entry =
            entry![&self.name, &self.caller.user, &self.workgroup, VERSION[0], VERSION[1], &self.workgroup];
        Ok((at_level(level, &[(10, b"zzzBBzz")])?, vec![entry]))
    }

    fn user(&self, level: u16) -> Result<Table, Status> {
        const HOURS_IN_A_WEEK: u32 = 168;
        let (name, privilege, no) = (&self.caller.user, u32::from(!self.caller.is_guest), 0u32);
        let (descriptor, entry): (&[u8], _) = match level {
            0 => (b"B21", entry![name]),
            1 => (b"B21BB16DWzzWz", entry![name, no, no, no, privilege]),
            2 => {
                let start = entry![name, no, no, no, privilege, no, no, no, no, no, name];
                let rest = entry![no, no, no, no, no, NEVER, NEVER, HOURS_IN_A_WEEK];
                (b"B21BB16DWzzWzDzzzzDDDDWb21WWzWW", [start, rest].concat())
            }
            10 => (b"B21Bzzz", entry![name, no, no, no, name]),
            11 => {
                let start = entry![name, no, no, no, name, privilege];
                let rest = entry![no, no, no, no, no, no, no, no, no, no, no, NEVER, HOURS_IN_A_WEEK];
                (b"B21BzzzWDDzzDDWWzWzDWb21W", [start, rest].concat())
            }
            _ => return Err(Status::INVALID_LEVEL),
        };
        Ok((descriptor, vec![entry]))
    }

    fn session(&self, level: u16) -> Result<Table, Status> {
        let Caller { user, is_guest, computer, trees, opens, seconds_connected } = &self.caller;
        let descriptor = at_level(level, &[(0, b"z"), (1, b"zzWWWDDD"), (2, b"zzWWWDDDz"), (10, b"zzDD")])?;
        let entry = match level {
            10 => entry![computer, user, *seconds_connected],
            _ => entry![computer, user, *trees, *opens, 1u32, *seconds_connected, 0u32, u32::from(*is_guest)],
        };
        Ok((descriptor, vec![entry]))
    }

    /// [MS-RAP] 2.5.9.2.1. DOS sets its clock by the fields, so they are local.
    fn time_of_day(&self) -> Table {
        const TICK: u32 = 310;
        let (seconds, nanoseconds) = self.now.to_unix();
        let local = Timestamp::from_second(seconds - i64::from(self.minutes_west) * 60).unwrap_or_default();
        let at = Offset::UTC.to_datetime(local);
        let [hour, minute, second, day, month, weekday] =
            [at.hour(), at.minute(), at.second(), at.day(), at.month(), at.weekday().to_sunday_zero_offset()]
                .map(|part| u32::from(part.unsigned_abs()));
        let clock = entry![
            u32::try_from(seconds).unwrap_or(NEVER),
            0u32,
            hour,
            minute,
            second,
            nanoseconds / 10_000_000
        ];
        let date =
            entry![self.minutes_west.cast_unsigned(), TICK, day, month, at.year().unsigned_abs(), weekday];
        (b"DDBBBBWWBBWB", vec![[clock, date].concat()])
    }
}

fn at_level(level: u16, descriptors: &[(u16, &'static [u8])]) -> Result<&'static [u8], Status> {
    descriptors
        .iter()
        .find(|(known, _)| *known == level)
        .map(|(_, descriptor)| *descriptor)
        .ok_or(Status::INVALID_LEVEL)
}

fn server_table(level: u16, listings: impl IntoIterator<Item = Listing>) -> Result<Table, Status> {
    let entry = |it: Listing| entry![&it.name, it.version[0], it.version[1], it.roles, &it.comment];
    Ok((at_level(level, &[(0, b"B16"), (1, SERVER_LEVEL_1)])?, listings.into_iter().map(entry).collect()))
}

fn share_table<'a>(level: u16, shares: impl IntoIterator<Item = &'a Share>) -> Result<Table, Status> {
    const UNLIMITED_USERS: u16 = u16::MAX;
    let entry =
        |share: &Share| entry![&share.name, 0u16, share.kind.0, &share.comment, 0u16, UNLIMITED_USERS];
    let descriptor = at_level(level, &[(0, b"B13"), (1, SHARE_LEVEL_1), (2, b"B13BWzWWWzB9B")])?;
    Ok((descriptor, shares.into_iter().map(entry).collect()))
}

fn queue_table<'a>(level: u16, printers: impl IntoIterator<Item = &'a Share>) -> Result<Table, Status> {
    const PRIORITY: u16 = 5;
    let (old, new) = (b"B13BWWWzzzzzWW", b"zWWWWzzzzWWzzl");
    let descriptor = at_level(level, &[(0, b"B13"), (1, old), (2, old), (3, new), (4, new), (5, b"z")])?;
    let no = 0u16;
    let entry = |Share { name, comment, .. }: &Share| match level {
        ..3 => entry![name, no, PRIORITY, no, no, no, no, name, no, comment],
        _ => entry![name, PRIORITY, no, no, no, no, no, no, comment, no, no, name],
    };
    Ok((descriptor, printers.into_iter().map(entry).collect()))
}
