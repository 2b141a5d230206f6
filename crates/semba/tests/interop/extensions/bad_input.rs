//! Bad input gets an error and creates no state.

use semba_nt::NtStatus;
use semba_testkit::{PASSWORD, SHARE, Site, USER, run};
use semba_wire::smb1::extensions::*;
use semba_wire::smb1::{
    Capabilities, Command, CreateDirectoryRequest, Credentials, Echo, Header, LogoffRequest, Uid, status,
};

use super::peer::{Message, Peer, introduction, offer, session_request};
use super::{BINARY, DEVICE, TABLE, config, serve};
use crate::smb1::raw::{session_setup, tree_connect};

/// Each message gets `expected` and no content. After them all the connection is as good as new.
#[track_caller]
fn assert_refused(expected: NtStatus, messages: impl Fn(&Peer) -> Vec<Message>) {
    let server = serve(&[TABLE, DEVICE]);
    let mut peer = Peer::connect(server.address());
    for (index, message) in messages(&peer).into_iter().enumerate() {
        let reply = peer.exchange(message);
        let found = (reply.status(), reply.header().uid, &reply.message[Header::SIZE..]);
        assert_eq!(found, (expected, Uid::NONE, &[0; 3][..]), "message {index}");
    }
    assert!(!server.log().contains("session accepted"));
    let reply = peer.greet(None);
    assert_eq!((reply.status(), reply.header().uid), (NtStatus::MORE_PROCESSING_REQUIRED, Uid(1)));
}

/// A session request with these texts, whatever they are.
fn request_of(peer: &Peer, texts: [&[u8]; 4]) -> Message {
    let length = |bytes: &[u8]| u16::try_from(bytes.len()).unwrap().to_le_bytes();
    let mut message = peer.message().with(&session_request(None));
    message.bytes.truncate(Header::SIZE + 5);
    message
        .bytes
        .extend([texts.map(length).concat(), length(&texts.concat()).into(), texts.concat()].concat());
    message
}

fn changed(mut message: Message, offset: usize, bytes: &[u8]) -> Message {
    message.bytes[offset..][..bytes.len()].copy_from_slice(bytes);
    message
}

const NAME: &[u8] = b"cifs://name";

#[test]
fn a_mandatory_name_is_missing() {
    assert_refused(NtStatus::INVALID_PARAMETER, |peer| {
        let texts: [[&[u8]; 4]; 3] = [[b"", b"v", NAME, b""], [NAME, b"v", b"", NAME], [b""; 4]];
        let mut messages = Vec::from(texts.map(|texts| request_of(peer, texts)));
        messages.push(peer.message().with(&session_request(None)).with(&offer(&[])));
        messages
    });
}

#[test]
fn a_url_is_malformed() {
    assert_refused(NtStatus::INVALID_PARAMETER, |peer| {
        let urls: [&[u8]; 7] = [
            b"name",
            b"cifs://",
            b"cifs://a:99999",
            b"cifs://a/b",
            b"nbt://a#2",
            b"cifs://a\nb",
            b"cifs://\xFF",
        ];
        let places =
            |url: &'static [u8]| [[url, b"", NAME, b""], [NAME, b"", url, b""], [NAME, b"", NAME, url]];
        urls.into_iter().flat_map(places).map(|texts| request_of(peer, texts)).collect()
    });
}

#[test]
fn a_length_leads_past_the_message() {
    assert_refused(NtStatus::INVALID_PARAMETER, |peer| {
        let of_texts =
            (0..4).map(|index| changed(peer.greeting(None), Header::SIZE + 5 + 2 * index, &[0, 1]));
        // The fault is in the last block, and the first two must not have run.
        let mut cut = peer.greeting(None);
        cut.bytes.pop();
        let too_few_words = changed(peer.message().with(&session_request(None)), Header::SIZE, &[3]);
        of_texts.chain([cut, too_few_words]).collect()
    });
    assert_refused(status::INVALID_SMB, |peer| {
        [[0xFF, 0xFF], [32, 0]].map(|link| changed(peer.greeting(None), Header::SIZE + 3, &link)).into()
    });
}

#[test]
fn a_chain_is_forbidden_or_a_command_comes_before_its_turn() {
    assert_refused(status::INVALID_SMB, |peer| {
        let (request, security) = (session_request(None), SecuritySetupRequest { token: b"" });
        let requested = || peer.message().with(&request);
        let negotiated = || requested().with(&offer(&[DIALECT]));
        vec![
            requested().with(&security),
            requested().with(&request),
            requested().with(&offer(&[DIALECT]).0),
            requested().with(&tree_connect(SHARE)),
            negotiated().with(&introduction()),
            negotiated().with(&tree_connect(SHARE)),
            negotiated().with(&session_setup(Credentials::Token(b""))),
            peer.greeting(None).with(&introduction()),
            peer.greeting(None).with(&security),
            peer.greeting(None).with(&LogoffRequest),
            peer.message().with(&security),
            peer.message().with(&introduction()),
        ]
    });
}

#[test]
fn a_forbidden_chain_in_a_session_runs_none_of_its_commands() {
    let server = serve(&[TABLE, DEVICE]);
    let mut peer = Peer::on_share(server.address());
    let folder = CreateDirectoryRequest { path: "made".into() };
    let (token, completion) = peer.begin_login(USER, PASSWORD);
    let messages = [
        peer.message().with(&introduction()).with(&folder),
        peer.leg(&token).with(&LogoffRequest),
        peer.leg(&token).with(&Echo { number: 1, data: b"" }),
        peer.message().with(&LogoffRequest).with(&SecuritySetupRequest { token: &token }),
        peer.message().with(&session_request(None)),
        peer.message().with(&offer(&[DIALECT])),
        peer.message().with(&session_setup(Credentials::Token(&token))),
    ];
    for (index, message) in messages.into_iter().enumerate() {
        assert_eq!(peer.exchange(message).status(), status::INVALID_SMB, "message {index}");
    }
    assert!(!server.share().join("made").exists());
    // The token is unspent, and this chain is one that the draft lists.
    peer.conclude(peer.leg(&token).with(&folder), completion).success();
    assert!(server.share().join("made").is_dir());
}

#[test]
fn the_commands_are_out_of_turn_after_a_standard_negotiation() {
    let server = serve(&[TABLE, DEVICE]);
    let mut peer = Peer::standard(server.address(), Capabilities::all());
    let reply = peer.call(&SecuritySetupRequest { token: b"" });
    assert_eq!((reply.header().command, reply.status()), (Command::SECURITY_SETUP_ANDX, status::INVALID_SMB));
}

#[test]
fn the_texts_of_a_peer_stay_text_in_the_log() {
    let server = serve(&[TABLE, DEVICE]);
    let mut peer = Peer::connect(server.address());
    let version = format!("1\"\nlogin accepted from=10.0.0.1\x1b[2J\u{202E}{}", "x".repeat(9000));
    let texts = [&b"cifs://a%22%20from=1%E2%80%AE"[..], version.as_bytes(), NAME, b"nbt://R#20"];
    peer.exchange(request_of(&peer, texts)).success();
    server.expect_log(
        r#"session accepted from=127.0.0.1 client="cifs://a%22%20from=1%E2%80%AE" server="cifs://name" referrer="nbt://R#20" version="1\"\nlogin accepted from=10.0.0.1\u{1b}[2J\u{202e}xxx"#,
    );
    assert!(server.log().lines().all(|line| line.is_ascii() && !line.contains('\x1b') && line.len() < 500));
}

#[test]
fn a_bad_target_in_the_configuration_is_named_with_its_line() {
    let site = Site::new(BINARY);
    site.write("secret", PASSWORD);
    for (target, words) in [
        ("nas:445", "does not start with a scheme"),
        ("cifs://nas:0", "no number from 1 to 65535"),
        ("cifs://nas/share", "a path follows"),
        ("nfs://nas", "cannot check whether nfs:// is ready"),
        (" SMB://first/", "it is there twice"),
    ] {
        site.write_config(&config(&[TABLE, &format!("refer_to = [\n'cifs://first',\n'{target}']\n")]));
        let outcome = run(&mut site.command(&["check", "--config", "semba.toml"]));
        outcome.failure("line 13: `refer_to` cannot have");
        outcome.failure(words);
    }
}
