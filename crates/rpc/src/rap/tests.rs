use semba_nt::{CodePage, FileTime, WideString};

use super::*;

fn host() -> Host {
    let share = |name: &str, kind| Share { name: name.into(), kind, comment: "größe".into() };
    let listing =
        |name: &str, roles| Listing { name: name.into(), version: [4, 0], roles, comment: "PC".into() };
    Host {
        name: "NAS".into(),
        workgroup: "HOME".into(),
        servers: vec![listing("PC", 3), listing("nas", 0x4_0003), listing("DESK", 1), listing("LATHE", 3)],
        workgroups: vec![listing("SHOP", 0x8000_1000)],
        shares: vec![
            share("IPC$", ShareKind::PIPES),
            share("laser", ShareKind::PRINTER),
            share("thirteen long", ShareKind::DISK),
            share("games", ShareKind::DISK),
        ],
        caller: Caller { user: "ann".into(), computer: "127.0.0.1".into(), ..Caller::default() },
        // Saturday, 2001-02-03 04:05:06 UTC.
        now: FileTime::from_unix(981_173_106, 0),
        minutes_west: -60,
        ..Host::default()
    }
}

fn ask(request: &Request<'_>, max_data: usize) -> Response {
    let parameters = request.encode(CodePage::default()).unwrap();
    assert_eq!(Request::decode(&parameters, CodePage::default()).as_ref(), Ok(request));
    let response = host().answer(&parameters, max_data);
    Response::decode(&response.parameters(), response.data).unwrap()
}

fn get_info(function: Function, name: &str, level: u16) -> Response {
    let arguments = vec![(&WideString::from(name)).into(), level.into(), 4096u16.into()];
    ask(&Request { function, parameter_descriptor: b"zWrLh", data_descriptor: b"", arguments }, 4096)
}

#[test]
fn shares_that_fit_are_listed_with_disks_first() {
    let request = Request::share_list(8096);
    assert_eq!(request.encode(CodePage::default()).unwrap(), b"\0\0WrLeh\0B13BWz\0\x01\0\xA0\x1F");
    let response = ask(&request, 3072);
    assert_eq!((response.status, response.counts.as_slice()), (Status::SUCCESS, &[3, 3][..]));
    assert_eq!(
        response.shares(CodePage::default()).unwrap(),
        [3, 1, 0].map(|index| host().shares[index].clone())
    );
}

#[test]
fn the_smaller_of_the_two_limits_holds() {
    for (buffer_size, max_data) in [(60, 4096), (4096, 60)] {
        let response = ask(&Request::share_list(buffer_size), max_data);
        assert_eq!(
            (response.status, response.counts, response.data.len()),
            (Status::MORE_DATA, vec![2, 3], 52)
        );
    }
    assert_eq!(ask(&Request::share_list(10), 4096).status, Status::BUFFER_TOO_SMALL);
}

#[test]
fn the_time_of_day_is_local() {
    let descriptor = b"DDBBBBWWBBWB";
    let request = Request {
        function: Function::REMOTE_TIME_OF_DAY,
        parameter_descriptor: b"rL",
        data_descriptor: descriptor,
        arguments: vec![21u16.into()],
    };
    let entries = ask(&request, 21).entries(descriptor, 1, CodePage::default()).unwrap();
    assert_eq!(entries, [[981_173_106, 0, 5, 5, 6, 0, 0xFFC4, 310, 3, 2, 2001, 6].map(Value::Number)]);
}

#[test]
fn entries_have_the_sizes_of_the_specification() {
    // The fixed part, and then the strings with their terminators.
    for (function, name, level, size) in [
        (Function::SHARE_GET_INFO, "GAMES", 2, 40 + 7),
        (Function::USER_GET_INFO, "ANN", 1, 58 + 3),
        (Function::USER_GET_INFO, "ANN", 2, 112 + 11),
        (Function::USER_GET_INFO, "ANN", 11, 86 + 10),
        (Function::PRINT_QUEUE_GET_INFO, "laser", 2, 44 + 15),
        (Function::PRINT_QUEUE_GET_INFO, "laser", 3, 44 + 22),
    ] {
        let response = get_info(function, name, level);
        assert_eq!((response.counts, response.data.len()), (vec![size], size.into()), "{function:?} {level}");
    }
}

#[test]
fn a_caller_learns_only_of_itself() {
    assert_eq!(get_info(Function::USER_GET_INFO, "bob", 0).status, Status::ACCESS_DENIED);
    assert_eq!(get_info(Function::SESSION_GET_INFO, r"\\127.0.0.1", 2).status, Status::SUCCESS);
    assert_eq!(get_info(Function::SESSION_GET_INFO, r"\\other", 2).status, Status::CLIENT_NOT_FOUND);
    assert_eq!(get_info(Function::SHARE_GET_INFO, "games", 7).status, Status::INVALID_LEVEL);
}

#[test]
fn a_request_that_is_cut_short_is_refused() {
    let parameters = Request::share_list(4096).encode(CodePage::default()).unwrap();
    for length in 0..parameters.len() {
        assert_eq!(host().answer(&parameters[..length], 4096).status, Status::INVALID_PARAMETER);
    }
}

#[test]
fn a_browse_list_is_sorted_filtered_and_can_be_resumed() {
    let names = |request: &Request<'_>| {
        let response = ask(request, 4096);
        let servers = response.servers(CodePage::default()).unwrap();
        (
            response.status,
            servers.iter().map(|it| format!("{} {:x}", it.name, it.roles)).collect::<Vec<_>>().join(", "),
        )
    };
    let (home, done) = ("home".into(), |text: &str| (Status::SUCCESS, text.to_owned()));
    assert_eq!(
        names(&Request::server_list(60, &home, None)),
        (Status::MORE_DATA, "LATHE 3, NAS 49203".into())
    );
    assert_eq!(names(&Request::server_list(60, &home, Some(&"nas".into()))), done("NAS 49203, PC 3"));
    assert_eq!(names(&Request::server_list(4096, &"SHOP".into(), None)), done(""));
    for (roles, expected) in
        [(u32::MAX, "DESK 1, LATHE 3, NAS 49203, PC 3"), (0x8000_0000, "HOME 80000000, SHOP 80001000")]
    {
        let mut request = Request::server_list(4096, &"".into(), None);
        request.arguments[2] = Value::Number(roles);
        assert_eq!(names(&request), done(expected));
    }
}
