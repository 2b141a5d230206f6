//! The messages of the CIFS Extensions draft, against bytes written out from its tables.

#![cfg(test)]

use std::fmt::Debug;

use semba_nt::codec::DecodeError;
use semba_nt::{CodePage, FileTime, NtStatus, property};
use semba_wire::smb1::extensions::*;
use semba_wire::smb1::*;

/// `AndXCommand` for none, `AndXReserved` and `AndXOffset`.
const NO_LINK: &[u8] = &[0xFF, 0, 0, 0];

fn unicode() -> Charset {
    Charset { unicode: true, code_page: CodePage::default() }
}

fn name(text: &str) -> UrlName {
    text.parse().unwrap()
}

fn message(command: u8, block: &[&[u8]]) -> Vec<u8> {
    [&b"\xFFSMB"[..], &[command], &[0; 27], &block.concat()].concat()
}

fn decode<'a, T: Layout<'a>>(message: &'a [u8]) -> Result<T, DecodeError> {
    Block::first(message)?.decode(unicode())
}

/// Both ways, and no damage to the bytes causes a panic.
#[track_caller]
fn assert_bytes<'a, T: Layout<'a> + Debug + PartialEq>(command: Command, value: &T, expected: &'a [u8]) {
    let mut written = Vec::new();
    encode(&Header { command, ..Header::default() }, unicode(), value, &mut written).unwrap();
    assert_eq!(written, expected);
    assert_eq!(decode::<T>(expected).as_ref(), Ok(value));
    property::damage(expected, |damaged| {
        _ = Block::first(damaged).and_then(|block| check_request(&block));
        _ = decode::<SessionResponse<'_>>(damaged);
        _ = decode::<NegotiateXResponse>(damaged);
        _ = decode::<SessionSetup2Response>(damaged);
        _ = decode::<SecuritySetupResponse<'_>>(damaged);
    });
}

#[test]
fn session_request() {
    let request = SessionRequest {
        client: name("nbt://callingname#00:139"),
        version: "smbclient-1.9.18p1",
        server: name("nbt://calledname#20:139"),
        referrer: Some(name("cifs://194.1.1.2:139")),
    };
    let block: &[&[u8]] = &[
        &[6],     // WordCount
        NO_LINK,  //
        &[24, 0], // CLIENT_URL_NAME_LEN
        &[18, 0], // CLIENT_URL_VERSION_LEN
        &[23, 0], // SERVER_URL_NAME_LEN
        &[20, 0], // REFERRING_SERVER_URL_NAME_LEN
        &[85, 0], // ByteCount
        b"nbt://callingname#00:139",
        b"smbclient-1.9.18p1",
        b"nbt://calledname#20:139",
        b"cifs://194.1.1.2:139",
    ];
    assert_bytes(SessionRequest::COMMAND, &request, &message(0x76, block));
}

#[test]
fn a_text_of_length_zero_is_skipped_and_lengths_count_bytes() {
    let request =
        SessionRequest { client: name("cifs://a"), version: "é", server: name("cifs://b"), referrer: None };
    let block: &[&[u8]] = &[&[6], NO_LINK, &[8, 0, 2, 0, 8, 0, 0, 0], &[18, 0], b"cifs://a\xC3\xA9cifs://b"];
    assert_bytes(SessionRequest::COMMAND, &request, &message(0x76, block));
}

#[test]
fn session_response() {
    let response = SessionResponse {
        server: name("file://server.foo.com"),
        version: "samba-1.9.18p1",
        error: "referred",
        referral: Some(name("cifs://referral_server.foo.com:3020")),
    };
    let block: &[&[u8]] = &[
        &[6],     // WordCount
        NO_LINK,  //
        &[21, 0], // SERVER_URL_NAME_LEN
        &[14, 0], // SERVER_VERSION_LEN
        &[8, 0],  // ERROR_CODE_STRING_LEN
        &[35, 0], // SERVER_URL_REFERRAL_NAME_LEN
        &[78, 0], // ByteCount
        b"file://server.foo.com",
        b"samba-1.9.18p1",
        b"referred",
        b"cifs://referral_server.foo.com:3020",
    ];
    assert_bytes(SessionRequest::COMMAND, &response, &message(0x76, block));
}

#[test]
fn negotiate_request() {
    let request = NegotiateXRequest(NegotiateRequest { dialects: vec![b"LANMAN1.0", b"NT LM 0.12"] });
    let block: &[&[u8]] = &[&[2], NO_LINK, &[23, 0], b"\x02LANMAN1.0\0", b"\x02NT LM 0.12\0"];
    assert_bytes(NegotiateXRequest::COMMAND, &request, &message(0x77, block));
}

#[test]
fn negotiate_response() {
    let response = NegotiateXResponse(NegotiateResponse {
        form: NegotiateForm::Nt,
        dialect_index: 1,
        security_mode: SecurityMode::all(),
        max_pending: 50,
        max_circuits: 1,
        max_buffer_size: 0x4104,
        max_raw_size: 0x1_0000,
        session_key: 0x0403_0201,
        capabilities: Capabilities::EXTENDED_SECURITY | Capabilities::UNICODE,
        time: FileTime(0x01BD_2536_1122_3344),
        zone: Zone(-60),
        ..NegotiateResponse::default()
    });
    let block: &[&[u8]] = &[
        &[19],                     // WordCount
        NO_LINK,                   //
        &[1, 0],                   // DialectIndex
        &[0x0F],                   // SecurityMode
        &[50, 0],                  // MaxMpxCount
        &[1, 0],                   // MaxNumberVcs
        &[0x04, 0x41, 0, 0],       // MaxBufferSize
        &[0, 0, 1, 0],             // MaxRawSize
        &[1, 2, 3, 4],             // SessionKey
        &[4, 0, 0, 0x80],          // Capabilities
        &[0x44, 0x33, 0x22, 0x11], // SystemTimeLow
        &[0x36, 0x25, 0xBD, 0x01], // SystemTimeHigh
        &[0xC4, 0xFF],             // ServerTimeZone
        &[0],                      // The rest of the 19th word
        &[0, 0],                   // ByteCount
    ];
    let bytes = message(0x77, block);
    assert_bytes(NegotiateXRequest::COMMAND, &response, &bytes);
    // The table has no byte count.
    assert_eq!(decode(&bytes[..bytes.len() - 2]), Ok(response));
}

#[test]
fn negotiate_response_without_a_dialect() {
    let response = NegotiateResponse { dialect_index: 0xFFFF, ..NegotiateResponse::default() };
    let block: &[&[u8]] = &[&[3], NO_LINK, &[0xFF, 0xFF], &[0, 0]];
    assert_bytes(NegotiateXRequest::COMMAND, &NegotiateXResponse(response), &message(0x77, block));
}

#[test]
fn session_setup2_request() {
    let request = SessionSetup2Request {
        max_buffer_size: 0xF000,
        max_pending: 50,
        circuit: 1,
        session_key: 0x0403_0201,
        capabilities: Capabilities::EXTENDED_SECURITY | Capabilities::NT_STATUS,
        native_os: "OS".into(),
        native_lan_manager: "LM".into(),
    };
    let block: &[&[u8]] = &[
        &[11],               // WordCount
        NO_LINK,             //
        &[0, 0xF0],          // MaxBufferSize
        &[50, 0],            // MaxMpxCount
        &[1, 0],             // VcNumber
        &[1, 2, 3, 4],       // SessionKey
        &[0, 0, 0, 0],       // Reserved
        &[0x40, 0, 0, 0x80], // Capabilities
        &[13, 0],            // ByteCount
        &[0],                // Unicode starts at an even offset
        b"O\0S\0\0\0",
        b"L\0M\0\0\0",
    ];
    assert_bytes(SessionSetup2Request::COMMAND, &request, &message(0x78, block));
}

#[test]
fn session_setup2_response() {
    let response =
        SessionSetup2Response { native_os: "OS".into(), native_lan_manager: "LM".into(), domain: "D".into() };
    let block: &[&[u8]] = &[&[2], NO_LINK, &[17, 0], &[0], b"O\0S\0\0\0", b"L\0M\0\0\0", b"D\0\0\0"];
    assert_bytes(SessionSetup2Request::COMMAND, &response, &message(0x78, block));
}

#[test]
fn security_setup_request() {
    let block: &[&[u8]] = &[
        &[5],          // WordCount
        NO_LINK,       //
        &[4, 0],       // SecurityBlobLength
        &[0, 0, 0, 0], // Reserved
        &[4, 0],       // ByteCount
        b"blob",
    ];
    assert_bytes(
        SecuritySetupRequest::COMMAND,
        &SecuritySetupRequest { token: b"blob" },
        &message(0x79, block),
    );
}

#[test]
fn security_setup_response() {
    let response =
        SecuritySetupResponse { flags: SessionFlags::GUEST, guid: *b"0123456789ABCDEF", token: b"blob" };
    let block: &[&[u8]] = &[
        &[4],     // WordCount
        NO_LINK,  //
        &[1, 0],  // Action
        &[4, 0],  // SecurityBlobLength
        &[20, 0], // ByteCount
        b"0123456789ABCDEF",
        b"blob",
    ];
    assert_bytes(SecuritySetupRequest::COMMAND, &response, &message(0x79, block));
}

#[test]
fn the_first_message_of_appendix_a() {
    let request =
        SessionRequest { client: name("cifs://a"), version: "", server: name("cifs://b"), referrer: None };
    let offer = NegotiateXRequest(NegotiateRequest { dialects: vec![DIALECT.as_bytes()] });
    let mut written = Vec::new();
    let mut chain =
        Chain::begin(&Header { command: SessionRequest::COMMAND, ..Header::default() }, &mut written);
    chain.push(SessionRequest::COMMAND, unicode(), &request, &mut written).unwrap();
    chain.push(NegotiateXRequest::COMMAND, unicode(), &offer, &mut written).unwrap();
    chain
        .push(SecuritySetupRequest::COMMAND, unicode(), &SecuritySetupRequest { token: b"T" }, &mut written)
        .unwrap();
    let blocks: &[&[u8]] = &[
        b"\x06\x77\0\x40\0\x08\0\0\0\x08\0\0\0\x10\0cifs://acifs://b\0",
        b"\x02\x79\0\x54\0\x0C\0\x02NT LM 0.12\0\0",
        b"\x05\xFF\0\0\0\x01\0\0\0\0\0\x01\0T",
    ];
    assert_eq!(written, message(0x76, blocks));
}

#[test]
fn the_statuses_keep_their_numbers_for_a_client_that_asks_for_dos_errors() {
    for (status, bytes) in [
        (status::SESSION_REFERRAL, [1, 0, 0, 0xE0]),
        (status::SECURITY_NEGOTIATION_REQUIRED, [2, 0, 0, 0xE0]),
        (NtStatus::NETWORK_SESSION_EXPIRED, [0x5C, 3, 0, 0xC0]),
    ] {
        let mut header = Header::default();
        header.set_status(status);
        assert_eq!((&header.to_bytes()[5..9], header.flags2), (&bytes[..], Flags2::NT_STATUS));
        assert_eq!(header.nt_status(), status);
    }
}

#[test]
fn only_the_chains_of_the_draft_are_allowed() {
    let followers =
        |first| (0..=0xFE).filter(|next| may_chain(Command(first), Command(*next))).collect::<Vec<u8>>();
    assert_eq!(followers(0x76), [0x77]);
    assert_eq!(followers(0x77), [0x79]);
    assert_eq!(followers(0x78), [0x75, 0x79]);
    assert_eq!(
        followers(0x79),
        [0, 1, 2, 3, 6, 7, 8, 9, 0x0F, 0x10, 0x25, 0x29, 0x2D, 0x75, 0x82, 0x83, 0xA5, 0xC0, 0xC3]
    );
    assert!((0x76..=0x79).all(|next| !followers(0x73).contains(&next)));
}

#[test]
fn missing_names_and_lengths_past_the_message_are_refused() {
    let request = |lengths: [u8; 4], texts: &[u8]| {
        let lengths = lengths.map(|length| [length, 0]).concat();
        let bytes = message(0x76, &[&[6], NO_LINK, &lengths, &[texts.len().try_into().unwrap(), 0], texts]);
        decode::<SessionRequest<'_>>(&bytes).map(drop)
    };
    assert_eq!(request([8, 0, 8, 0], b"cifs://acifs://b"), Ok(()));
    assert_eq!(request([0, 0, 8, 0], b"cifs://b"), Err(DecodeError::Invalid("URL name of the client")));
    assert_eq!(request([8, 0, 0, 0], b"cifs://a"), Err(DecodeError::Invalid("URL name of the server")));
    assert_eq!(request([8, 0, 9, 0], b"cifs://acifs://b"), Err(DecodeError::OutOfBounds));
    assert_eq!(request([8, 1, 8, 0], b"cifs://a\xFFcifs://b"), Err(DecodeError::Invalid("UTF-8 text")));
    let nameless = message(0x76, &[&[6], NO_LINK, &[0; 10]]);
    assert_eq!(decode::<SessionResponse<'_>>(&nameless), Err(DecodeError::Invalid("URL name of the server")));
    let long = message(0x79, &[&[5], NO_LINK, &[5, 0, 0, 0, 0, 0, 4, 0], b"blob"]);
    assert_eq!(decode::<SecuritySetupRequest<'_>>(&long), Err(DecodeError::OutOfBounds));
}

#[test]
fn url_names_have_the_forms_of_the_draft() {
    for (text, scheme, host, suffix, port) in [
        ("file://server.foo.com", "file", "server.foo.com", None, None),
        ("file://ftp.foo.com:139", "file", "ftp.foo.com", None, Some(139)),
        ("cifs://referral_server.foo.com:3020", "cifs", "referral_server.foo.com", None, Some(3020)),
        ("nfs://referral_sun_server.foo.com:2049", "nfs", "referral_sun_server.foo.com", None, Some(2049)),
        ("cifs://194.1.1.2:139", "cifs", "194.1.1.2", None, Some(139)),
        ("nbt://callingname#00:139", "nbt", "callingname", Some(0), Some(139)),
        ("nbt://*SMBSERVER#20", "nbt", "*SMBSERVER", Some(0x20), None),
        ("nbt://B%C3%9CRO%20PC#1B", "nbt", "BÜRO PC", Some(0x1B), None),
        ("cifs://[fe80::1]:445", "cifs", "fe80::1", None, Some(445)),
    ] {
        let url = UrlName { scheme: scheme.into(), host: host.into(), suffix, port };
        assert_eq!((text.parse().as_ref(), url.to_string().as_str()), (Ok(&url), text));
    }
    assert_eq!(name("CIFS://::1"), name("cifs://[::1]"));
    assert_eq!(name("cifs://büro"), name("cifs://b%C3%BCro"));
    assert_eq!(UrlName::cifs("fe80::1%eth0", None).to_string(), "cifs://[fe80::1]");
}

#[test]
fn malformed_url_names_are_refused_with_the_cause() {
    let long = format!("cifs://{}", "a".repeat(256));
    let hosts = ["cifs://", "cifs://:445", "cifs://a/b", "cifs://a b", "cifs://a\n", "cifs://ann@a", &long];
    let escapes = ["cifs://a%0A", "cifs://a%2Fb", "cifs://a%F", "cifs://%FF", "cifs://[x]", "cifs://a:1:2"];
    for (error, texts) in [
        (InvalidUrl::Scheme, &["", "server", "://a", "1x://a", "ci fs://a", r"\\a"][..]),
        (InvalidUrl::Host, &hosts),
        (InvalidUrl::Host, &escapes),
        (InvalidUrl::Suffix, &["cifs://a#20", "nbt://a#", "nbt://a#2", "nbt://a#+2", "nbt://a#2G:139"]),
        (InvalidUrl::Port, &["cifs://a:", "cifs://a:0", "cifs://a:65536", "cifs://a:+1", "cifs://a:x"]),
    ] {
        for text in texts {
            assert_eq!(text.parse::<UrlName>(), Err(error), "{text:?}");
        }
    }
}
