//! Every SMB1 message survives encoding and decoding, slack is accepted, and bad chains and
//! transactions are refused.

#![cfg(test)]

use arbitrary::Unstructured;
use semba_nt::codec::DecodeError;
use semba_nt::info::DirectoryEntry;
use semba_nt::{FileTime, WideString, property};
use semba_wire::smb1::*;

fn charset(unicode: bool) -> Charset {
    Charset { unicode, ..Charset::default() }
}

/// Turns generated values into ones that the protocol can carry.
trait Tame {
    fn tame(&mut self);
}

impl Tame for WideString {
    /// No terminator inside, and only letters of the default code page.
    fn tame(&mut self) {
        let letters = WideString::from("az\\.ßé");
        self.0.truncate(12);
        self.0.iter_mut().for_each(|unit| *unit = letters[usize::from(*unit) % letters.len()]);
    }
}

impl Tame for &[u8] {
    fn tame(&mut self) {
        *self = self.split(|&byte| byte == 0).next().unwrap();
    }
}

fn message<'a>(command: Command, charset: Charset, body: &impl Layout<'a>) -> Vec<u8> {
    let mut message = Vec::new();
    encode(&Header { command, ..Header::default() }, charset, body, &mut message).unwrap();
    message
}

fn decode<'a, T: Layout<'a>>(command: Command, charset: Charset, bytes: &'a [u8]) -> Result<T, DecodeError> {
    if command == Command::NONE {
        T::from_buffer(bytes, charset)
    } else {
        Block::first(bytes)?.decode(charset)
    }
}

/// A test for each layout, in a block of `command` or else in a transaction's buffer. The fields in
/// brackets are tamed, and the closure-like part does what else the protocol demands.
macro_rules! survives {
    ($($test:ident: $layout:ty $(, in $command:ident)? $(, [$($field:ident),*])? $(, |$value:ident| $adjust:block)?;)*) => {$(
        #[test]
        fn $test() {
            property::check(|source| {
                let charset = charset(source.arbitrary()?);
                let value: $layout = source.arbitrary()?;
                $(let value = { let mut value = value; $(value.$field.tame();)* value };)?
                $(let value = { let mut $value = value; $adjust; $value };)?
                let command = [$(Command::$command,)? Command::NONE][0];
                let bytes = match command {
                    Command::NONE => value.to_buffer(charset).unwrap(),
                    _ => message(command, charset, &value),
                };
                assert_eq!(decode(command, charset, &bytes), Ok(value));
                property::damage(&bytes, |damaged| _ = decode::<$layout>(command, charset, damaged));
                Ok(())
            });
        }
    )*};
}

survives! {
    negotiate_request: NegotiateRequest, in NEGOTIATE, |it| { it.dialects.iter_mut().for_each(Tame::tame) };
    negotiate_core: NegotiateResponse, in NEGOTIATE, |it| {
        it = NegotiateResponse { dialect_index: it.dialect_index, ..NegotiateResponse::default() };
    };
    negotiate_lanman: NegotiateResponse, in NEGOTIATE, [domain], |it| {
        it = NegotiateResponse {
            form: NegotiateForm::Lanman,
            max_buffer_size: it.max_buffer_size & 0xFFFF,
            max_raw_size: 0,
            capabilities: it.capabilities & Capabilities::RAW_MODE,
            time: DosTime::new(it.time, it.zone).to_file_time(it.zone),
            server: WideString::default(),
            guid: [0; 16],
            token: &[],
            ..it
        };
    };
    negotiate_nt: NegotiateResponse, in NEGOTIATE, [domain, server], |it| {
        it = NegotiateResponse { form: NegotiateForm::Nt, challenge: b"12345678", guid: [0; 16], token: &[], ..it };
        it.capabilities -= Capabilities::EXTENDED_SECURITY;
    };
    negotiate_extended: NegotiateResponse, in NEGOTIATE, |it| {
        it = NegotiateResponse { form: NegotiateForm::Nt, challenge: &[], domain: "".into(), server: "".into(), ..it };
        it.capabilities |= Capabilities::EXTENDED_SECURITY;
    };
    session_setup_request: SessionSetupRequest, in SESSION_SETUP_ANDX, [native_os, native_lan_manager], |it| {
        if let Credentials::Lanman { user, domain, .. } | Credentials::Nt { user, domain, .. } = &mut it.credentials {
            user.tame();
            domain.tame();
        }
        if matches!(it.credentials, Credentials::Lanman { .. }) {
            it.capabilities = Capabilities::empty();
        }
    };
    session_setup_response: SessionSetupResponse, in SESSION_SETUP_ANDX, [native_os, native_lan_manager, domain];
    logoff: LogoffRequest, in LOGOFF_ANDX;
    tree_connect_request: TreeConnectRequest, in TREE_CONNECT_ANDX, [path, service];
    tree_connect_response: TreeConnectResponse, in TREE_CONNECT_ANDX, [service, file_system], |it| {
        if it.support.is_none() {
            (it.access, it.file_system) = (None, WideString::default());
        }
    };
    core_tree_connect_request: CoreTreeConnectRequest, in TREE_CONNECT, [path, password, service];
    core_tree_connect_response: CoreTreeConnectResponse, in TREE_CONNECT;
    echo: Echo, in ECHO;
    open_request: OpenRequest, in OPEN, [path];
    open_response: OpenResponse, in OPEN;
    create: CreateRequest, in CREATE, [path];
    create_temporary_request: CreateTemporaryRequest, in CREATE_TEMPORARY, [folder];
    create_temporary_response: CreateTemporaryResponse, in CREATE_TEMPORARY, [name];
    open_andx_request: OpenAndXRequest, in OPEN_ANDX, [path];
    open_andx_response: OpenAndXResponse, in OPEN_ANDX;
    nt_create_request: NtCreateRequest, in NT_CREATE_ANDX, [path];
    nt_create_response: NtCreateResponse, in NT_CREATE_ANDX;
    close: CloseRequest, in CLOSE;
    flush: FlushRequest, in FLUSH;
    open_print_file: OpenPrintFileRequest, in OPEN_PRINT_FILE, [title];
    write_print_file: WritePrintFileRequest, in WRITE_PRINT_FILE;
    close_print_file: ClosePrintFileRequest, in CLOSE_PRINT_FILE;
    read_request: ReadRequest, in READ;
    read_response: ReadResponse, in READ;
    write: WriteRequest, in WRITE;
    seek: SeekRequest, in SEEK;
    write_and_close: WriteAndCloseRequest, in WRITE_AND_CLOSE;
    read_andx_request: ReadAndXRequest, in READ_ANDX;
    read_andx_response: ReadAndXResponse, in READ_ANDX;
    write_andx_request: WriteAndXRequest, in WRITE_ANDX;
    write_andx_response: WriteAndXResponse, in WRITE_ANDX;
    read_raw: ReadRawRequest, in READ_RAW;
    write_raw: WriteRawRequest, in WRITE_RAW;
    ioctl_request: IoctlRequest, in IOCTL;
    ioctl_response: IoctlResponse, in IOCTL;
    lock: LockRequest, in LOCK_BYTE_RANGE;
    large_locking: LockingRequest, in LOCKING_ANDX, |it| { it.flags |= LockFlags::LARGE_FILES };
    small_locking: LockingRequest, in LOCKING_ANDX, |it| {
        it.flags -= LockFlags::LARGE_FILES;
        for range in it.locks.iter_mut().chain(&mut it.unlocks) {
            (range.offset, range.length) = (range.offset >> 32, range.length >> 32);
        }
    };
    create_directory: CreateDirectoryRequest, in CREATE_DIRECTORY, [path];
    delete_directory: DeleteDirectoryRequest, in DELETE_DIRECTORY, [path];
    check_directory: CheckDirectoryRequest, in CHECK_DIRECTORY, [path];
    delete: DeleteRequest, in DELETE, [path];
    rename: RenameRequest, in RENAME, [from, to];
    nt_rename: NtRenameRequest, in NT_RENAME, [from, to];
    query_information: QueryInformationRequest, in QUERY_INFORMATION, [path];
    core_info: CoreInfo, in QUERY_INFORMATION;
    set_information: SetInformationRequest, in SET_INFORMATION, [path];
    query_information2: QueryInformation2Request, in QUERY_INFORMATION2;
    dos_info: DosInfo, in QUERY_INFORMATION2;
    set_information2: SetInformation2Request, in SET_INFORMATION2;
    disk_info: DiskInfo, in QUERY_INFORMATION_DISK;
    search_request: SearchRequest, in SEARCH, [pattern];
    search_response: SearchResponse, in SEARCH, |it| {
        for entry in &mut it.entries {
            entry.name.tame();
            entry.attributes &= DosAttributes::all();
        }
    };
    find_close: FindCloseRequest, in FIND_CLOSE2;
    find_first_request: FindFirstRequest, [pattern];
    find_first_response: FindFirstResponse;
    find_next_request: FindNextRequest, [last_name];
    open2_request: Open2Request, [path];
    open2_response: Open2Response;
    path_info: PathInfoRequest, [path];
    set_file: SetFileRequest;
    set_fs: SetFsRequest;
    create_directory2: CreateDirectory2Request, [path];
    nt_transact_create_request: NtTransactCreateRequest, [path];
    nt_transact_create_response: NtTransactCreateResponse;
    ioctl_setup: IoctlSetup;
    notify_setup: NotifySetup;
    security_request: SecurityRequest;
    all_info: AllInfo;
    rename_info: RenameInfo, [name];
    label_info: LabelInfo, [label];
    allocation_info: AllocationInfo;
    fea_list: FeaList;
    gea_list: GeaList;
    unix_version: unix::Version;
    unix_file_info: unix::FileInfo;
    unix_fs_info: unix::FsInfo;
    unix_link: unix::Link, [target];
    unix_open_request: unix::OpenRequest;
    unix_open_response: unix::OpenResponse;
}

#[test]
fn the_header_survives() {
    property::check(|source| {
        let header: Header = source.arbitrary()?;
        assert_eq!(Header::decode(&header.to_bytes()), Ok(header));
        Ok(())
    });
}

#[test]
fn listings_survive_at_every_level() {
    property::check(|source| {
        let level = FindLevel(*source.choose(&[1, 2, 3, 0x101, 0x102, 0x103, 0x104, 0x105, 0x106, 0x202])?);
        let format =
            FindFormat { level, resume_keys: true, charset: charset(source.arbitrary()?), zone: Zone(0) };
        let mut entries: [FindEntry; 3] = source.arbitrary()?;
        let write = |entries: &[FindEntry]| {
            let mut writer = FindWriter::new(format, u16::MAX);
            assert!(entries.iter().all(|entry| writer.push(entry)));
            writer.finish(true).1
        };
        for FindEntry { entry: DirectoryEntry { name, times, .. }, .. } in &mut entries {
            name.tame();
            times.creation = FileTime::UNSET;
        }
        let data = write(&entries);
        let read = format.decode(&data, 3).unwrap();
        let key = |found: &FindEntry| (found.entry.name.clone(), found.entry.file_index);
        assert!(read.iter().map(key).eq(entries.iter().map(key)));
        assert_eq!(write(&read), data);
        property::damage(&data, |damaged| _ = format.decode(damaged, 3));
        Ok(())
    });
}

fn transaction(source: &mut Unstructured<'_>) -> arbitrary::Result<Transaction> {
    let mut call =
        Call { setup: source.arbitrary::<[u16; 2]>()?.into(), ..Call::new(source.arbitrary()?, 4096) };
    match call.kind {
        TransactionKind::Named => call.name = r"\PIPE\".into(),
        TransactionKind::Trans2 => call.flags = source.arbitrary()?,
        TransactionKind::Nt => call.function = source.arbitrary()?,
    }
    let mut bytes = || Ok((0..=u8::MAX).cycle().take(source.int_in_range(0..=600)?).collect());
    Ok(Transaction { call, payload: Payload { parameters: bytes()?, data: bytes()? } })
}

#[test]
fn a_request_survives_being_split_and_coming_out_of_order() {
    property::check(|source| {
        let (sent, charset) = (transaction(source)?, charset(source.arbitrary()?));
        let max_size = source.int_in_range(120..=900)?;
        let messages = sent.messages(&Header::default(), charset, max_size, 0).unwrap();
        assert!(messages.iter().all(|message| message.len() <= max_size));

        let primary: Primary = Block::first(&messages[0]).unwrap().decode(charset).unwrap();
        let mut assembly = Assembly::new(600);
        let mut payload = assembly.add(&primary.fragment).unwrap();
        for message in messages[1..].iter().rev() {
            let secondary: Secondary = Block::first(message).unwrap().decode(charset).unwrap();
            assert_eq!(std::mem::replace(&mut payload, assembly.add(&secondary.fragment).unwrap()), None);
        }
        assert_eq!(Transaction { call: primary.call, payload: payload.unwrap() }, sent);
        property::damage(&messages[0], |damaged| {
            _ = decode::<Primary>(Command::TRANSACTION, charset, damaged);
        });
        Ok(())
    });
}

#[test]
fn a_response_survives_being_split() {
    property::check(|source| {
        let (Transaction { call: Call { kind, setup, .. }, payload }, room) =
            (transaction(source)?, source.int_in_range(50..=900)?);
        let mut assembly = Assembly::new(600);
        let whole = payload.fragments(room, room).find_map(|fragment| {
            let part = ResponsePart { kind, setup: setup.clone(), fragment };
            let message = message(kind.command(), charset(true), &part);
            assert!(message.len() <= Header::SIZE + kind.overhead() + 2 * setup.len() + room);
            assert_eq!(Block::first(&message).unwrap().decode(charset(true)), Ok(part));
            assembly.add(&fragment).unwrap()
        });
        assert_eq!(whole, Some(payload));
        Ok(())
    });
}

#[test]
fn parts_that_overlap_overrun_or_grow_are_refused() {
    let part = |total, displacement, bytes| Fragment {
        data: Piece { total, displacement, bytes },
        ..Fragment::default()
    };
    for bad in [part(8, 3, b"xx"), part(8, 1, b"xx"), part(8, 7, b"xx"), part(9, 4, b"xx"), part(3, 0, b"xx")]
    {
        let mut assembly = Assembly::new(100);
        assert_eq!(assembly.add(&part(8, 2, b"ab")), Ok(None));
        assert!(assembly.add(&bad).is_err(), "{bad:?}");
    }
    assert!(Assembly::new(100).add(&part(101, 0, b"ab")).is_err());
    let mut endless = Assembly::new(100);
    assert!((0..10_000).any(|_| {
        endless
            .add(&Fragment { data: Piece { total: 8, ..Piece::default() }, ..Fragment::default() })
            .is_err()
    }));
}

#[test]
fn a_chain_survives_and_cannot_lead_backwards() {
    let read = ReadAndXResponse { available: NOT_A_PIPE, data: b"abc" };
    let mut message = Vec::new();
    let mut chain = Chain::begin(&Header { command: Command::READ_ANDX, ..Header::default() }, &mut message);
    chain.push(Command::READ_ANDX, charset(true), &read, &mut message).unwrap();
    chain.push(Command::READ_ANDX, charset(true), &read, &mut message).unwrap();
    chain.push_failure(Command::CLOSE, &mut message).unwrap();

    let second = Block::first(&message).unwrap().next().unwrap().unwrap();
    assert_eq!(second.decode(charset(true)), Ok(read));
    assert!(second.next().unwrap().is_some_and(|last| last.command == Command::CLOSE && last.has_no_words()));
    for offset in [0, 32, 58, 200] {
        message[35] = offset;
        assert_eq!(Block::first(&message).unwrap_err(), DecodeError::Invalid("AndX offset"));
    }
}

#[test]
fn large_payloads_outgrow_the_byte_count() {
    let (data, charset) = (vec![7; 0x2_FFFF], charset(false));
    let write = WriteAndXRequest { fid: Fid(1), offset: 1 << 40, mode: WriteMode::empty(), data: &data };
    assert_eq!(
        Block::first(&message(Command::WRITE_ANDX, charset, &write)).unwrap().decode(charset),
        Ok(write)
    );

    let mut head = message(Command::READ_ANDX, charset, &ReadAndXResponse { available: 0, data: &[] });
    ReadAndXResponse::set_length(&mut head, data.len()).unwrap();
    assert_eq!(head.len(), 60);
    assert!(
        [head, data.clone()].concat()
            == message(Command::READ_ANDX, charset, &ReadAndXResponse { available: 0, data: &data })
    );
}

#[test]
fn a_wrong_byte_count_or_a_missing_terminator_is_accepted() {
    let request = CheckDirectoryRequest { path: "abc".into() };
    for charset in [charset(false), charset(true)] {
        let valid = message(Command::CHECK_DIRECTORY, charset, &request);
        let with_count = |count: u8| [&valid[..33], &[count], &valid[34..]].concat();
        let unterminated = valid[..valid.len() - charset.unit()].to_vec();
        for slack in [with_count(0), with_count(200), unterminated, [&valid[..], b"x"].concat()] {
            assert_eq!(Block::first(&slack).unwrap().decode(charset), Ok(request.clone()));
        }
    }
}

#[test]
fn the_mac_covers_every_byte_and_the_sequence_number() {
    let signer = Signer::new(&[7; 16], b"response");
    let mut echo = message(Command::ECHO, charset(false), &Echo { number: 1, data: b"semba" });
    signer.sign(&mut echo, Sequence(2));
    assert_eq!(signer.verify(&echo, Sequence(2)), Ok(()));
    assert!(signer.verify(&echo, Sequence(4)).is_err());
    for index in 0..echo.len() {
        let mut changed = echo.clone();
        changed[index] ^= 1;
        assert!(signer.verify(&changed, Sequence(2)).is_err());
    }
}
