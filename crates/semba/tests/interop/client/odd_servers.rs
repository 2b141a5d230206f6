//! What real servers are reported to do, within the protocol or near it.

use std::fs;

use semba_nt::codec::Reader;
use semba_nt::info::{DirectoryEntry, FileInfoClass};
use semba_nt::{CodePage, NtStatus, WideString};
use semba_wire::frame::Protocol;
use semba_wire::smb1;
use semba_wire::smb2::{
    AsyncId, Body, Command, CreateRequest, ErrorResponse, Header, QueryDirectoryFlags, QueryDirectoryRequest,
    Route, SessionSetupResponse, SetInfoRequest, compound,
};

use super::mock::{CONTENT, Mock, TREE, smb1_reply, smb1_welcome};
use super::{assert_one_line, connect, options};

const USER_AND_CHALLENGE: smb1::SecurityMode =
    smb1::SecurityMode::USER_LEVEL.union(smb1::SecurityMode::CHALLENGE);

/// Writes every length of DER in the long form with two bytes, which is only BER.
fn loosen(mut der: &[u8]) -> Vec<u8> {
    let mut ber = Vec::new();
    while let [tag, first, rest @ ..] = der {
        let (size, rest) = rest.split_at(usize::from(first.saturating_sub(0x80)));
        let length = if size.is_empty() {
            usize::from(*first)
        } else {
            size.iter().fold(0, |sum, byte| sum << 8 | usize::from(*byte))
        };
        let content = if tag & 0x20 == 0 { rest[..length].to_vec() } else { loosen(&rest[..length]) };
        ber.extend(
            [&[*tag, 0x82][..], &u16::try_from(content.len()).unwrap().to_be_bytes(), &content].concat(),
        );
        der = &rest[length..];
    }
    ber
}

#[test]
fn spnego_lengths_with_leading_zeros_are_read() {
    let mock = Mock::smb2(|exchange| {
        exchange.is(Command::SessionSetup) && {
            let usual = exchange.usual();
            let response = SessionSetupResponse::decode(&usual).unwrap();
            let token = loosen(response.token);
            assert_eq!(token[1..3], [0x82, 0]);
            exchange.line.send(&exchange.encode(
                Header::decode(&usual).unwrap().status,
                &SessionSetupResponse { token: &token, ..response },
            ))
        }
    });
    assert_eq!(mock.desk("").run("cat @/a.txt").stdout, CONTENT);
}

#[test]
fn a_listing_is_paged_without_an_index() {
    let pages = [&["1.x", "2.x"][..], &["3.x", "4.x"], &["5.x"]];
    let mock =
        Mock::listing(pages.iter().map(|page| page.iter().map(|name| (*name).into()).collect()).collect());
    assert_eq!(mock.desk("").column("ls @", "name"), pages.concat());
    let flags = mock
        .requests(Command::QueryDirectory)
        .into_iter()
        .map(|request| QueryDirectoryRequest::decode(&request).unwrap().flags);
    assert_eq!(flags.collect::<Vec<_>>(), [QueryDirectoryFlags::empty(); 4]);
}

#[test]
fn negotiate_contexts_are_padded_no_more_than_needed() {
    let mock = Mock::smb2(|_| false);
    for length in 1..=16 {
        let name = "n".repeat(length);
        mock.desk("")
            .run(&format!("ls smb://{name}:{}/share --resolve {name}=127.0.0.1", mock.address.port()))
            .success();
    }
    for (length, request) in (1..).zip(mock.requests(Command::Negotiate)) {
        let message = Reader::new(&request);
        let number = |offset| usize::from(message.at(offset).unwrap().get::<u16>().unwrap());
        let (mut end, mut last_length) = (Header::SIZE + 36 + 2 * number(Header::SIZE + 2), 0);
        assert_eq!(number(Header::SIZE + 28), end.next_multiple_of(8));
        for _ in 0..number(Header::SIZE + 32) {
            let start = end.next_multiple_of(8);
            assert_ne!(number(start), 0, "a context's type");
            last_length = number(start + 2);
            end = start + 8 + last_length;
        }
        assert_eq!((end, last_length), (request.len(), 2 * length));
    }
}

#[tokio::test]
async fn a_compound_reply_is_split_by_its_links_alone() {
    let mut chain = Vec::new();
    let mock = Mock::smb2(move |exchange| match exchange.header.command {
        Command::Read => {
            // An error body of eight bytes, so the next header stands 0x48 bytes on.
            let start = chain.len();
            chain.extend(&exchange.encode(NtStatus::FILE_LOCK_CONFLICT, &ErrorResponse::default())[..0x48]);
            compound::link(&mut chain, start).is_ok()
        }
        Command::Echo => {
            chain.extend(exchange.usual());
            compound::link(&mut chain, 2 * 0x48).is_ok()
        }
        Command::Close => {
            let unpadded = exchange.usual();
            assert_eq!(unpadded.len(), 124);
            exchange.line.send(&[std::mem::take(&mut chain), unpadded].concat())
        }
        _ => false,
    });
    let share =
        connect(mock.address, options(semba_client::Dialect::Smb210).signing(semba_client::Signing::Offered))
            .await;
    let (file, other) = (share.open("a.txt").await.unwrap(), share.open("b.txt").await.unwrap());
    let (mut first, mut second) = ([0], [0]);
    let (first, second, echo, close) = tokio::join!(biased; file.read_at(&mut first, 0), file.read_at(&mut second, 1), share.echo(), other.close());
    assert_eq!([first, second].map(|read| read.unwrap_err().kind()), [semba_client::ErrorKind::Locked; 2]);
    echo.and(close).unwrap();
}

#[test]
fn a_rename_to_one_letter_is_padded() {
    let mock = Mock::smb2(|exchange| match exchange.header.command {
        Command::Create if CreateRequest::decode(exchange.message).unwrap().path == "b".into() => {
            exchange.fail(NtStatus::OBJECT_NAME_NOT_FOUND)
        }
        Command::SetInfo if SetInfoRequest::decode(exchange.message).unwrap().input.len() < 24 => {
            exchange.fail(NtStatus::INFO_LENGTH_MISMATCH)
        }
        _ => false,
    });
    mock.desk("").run("mv @/a.txt @/b").success();
    assert_eq!(
        SetInfoRequest::decode(&mock.requests(Command::SetInfo)[0]).unwrap().class,
        FileInfoClass::RENAME.0
    );
}

#[test]
fn an_interim_reply_is_waited_out_and_changes_no_id() {
    let mock = Mock::smb2(|exchange| {
        exchange.is(Command::Create)
            && [exchange.encode(NtStatus::PENDING, &ErrorResponse::default()), exchange.usual()]
                .iter_mut()
                .all(|message| {
                    let header =
                        Header { route: Route::Async(AsyncId(9)), ..Header::decode(message).unwrap() };
                    message[..Header::SIZE].copy_from_slice(&header.to_bytes());
                    exchange.line.send(message)
                })
    });
    let desk = mock.desk("");
    desk.site.write("a.txt", "text");
    desk.run("put a.txt @").success();
    assert_eq!(Header::decode(&mock.requests(Command::Write)[0]).unwrap().tree(), TREE);
}

#[test]
fn a_name_with_a_lone_surrogate_is_listed_and_opened() {
    let broken = WideString(vec![0x61, 0xD800, 0x2E, 0xFFFE]);
    let mock = Mock::listing(vec![vec!["1.x".into(), broken.clone(), "z.x".into()]]);
    let desk = mock.desk("");
    assert_eq!(desk.column("ls @", "name"), ["1.x", "a\u{FFFD}.\u{FFFE}", "z.x"]);
    let opens = || {
        mock.requests(Command::Create)
            .iter()
            .filter(|request| CreateRequest::decode(request).unwrap().path == broken)
            .count()
    };
    desk.run("get -r @ down").success();
    assert_eq!((opens(), fs::read_dir(desk.path("down")).unwrap().count()), (1, 3));
    desk.run("put -r down/. @").success();
    assert_eq!(opens(), 2);
}

/// An SMB1 server without extended security, whose files have their data at `data_offset` in a reply.
fn old_server(data_offset: u16) -> Mock {
    Mock::start(move |request, line| {
        if Protocol::of(request) == Some(Protocol::Smb2) {
            let negotiate = smb1::Header { command: smb1::Command::NEGOTIATE, ..Default::default() };
            let error = smb1_reply(&negotiate.to_bytes(), smb1::status::INVALID_SMB, &smb1::Empty);
            assert_eq!(error.len(), 35);
            line.send(&error);
        } else if !smb1_welcome(request, line, USER_AND_CHALLENGE) {
            line.send(&serve_old(request, data_offset));
        }
    })
}

fn serve_old(request: &[u8], data_offset: u16) -> Vec<u8> {
    const DONE: NtStatus = NtStatus::SUCCESS;
    let (block, charset) = (
        smb1::Block::first(request).unwrap(),
        smb1::Charset { unicode: false, code_page: CodePage::default() },
    );
    match block.command {
        _ if smb1::Header::decode(request).unwrap().tid != smb1::Tid(0) => {
            smb1_reply(request, smb1::status::BAD_TID, &smb1::Empty)
        }
        smb1::Command::OPEN_ANDX => smb1_reply(request, DONE, &[0u8; 26]),
        smb1::Command::READ_ANDX => {
            let data = if block.decode::<smb1::ReadAndXRequest>(charset).unwrap().offset == 0 {
                CONTENT
            } else {
                &[]
            };
            let words = [0, 0, 0, data.len().try_into().unwrap(), data_offset, 0, 0, 0, 0, 0u16]
                .map(u16::to_le_bytes);
            let mut reply = smb1_reply(request, DONE, &<[u8; 20]>::try_from(words.concat()).unwrap());
            reply.resize(data_offset.into(), 0);
            reply.extend(data);
            reply[57] = u8::try_from(reply.len() - 59).unwrap();
            reply
        }
        smb1::Command::TRANSACTION2 => {
            let format = smb1::FindFormat {
                level: smb1::FindLevel::STANDARD,
                resume_keys: true,
                charset,
                zone: smb1::Zone(0),
            };
            let mut found = smb1::FindWriter::new(format, 1000);
            assert!(found.push(&smb1::FindEntry {
                entry: DirectoryEntry { name: "a.txt".into(), ..Default::default() },
                ..Default::default()
            }));
            let (page, data) = found.finish(true);
            let parameters =
                smb1::Layout::to_buffer(&smb1::FindFirstResponse { id: smb1::SearchId(1), page }, charset)
                    .unwrap();
            let payload = smb1::Payload { parameters, data };
            let fragment = payload.fragments(1000, 1000).next().unwrap();
            smb1_reply(
                request,
                DONE,
                &smb1::ResponsePart { kind: smb1::TransactionKind::Trans2, setup: Vec::new(), fragment },
            )
        }
        _ => smb1_reply(request, DONE, &smb1::Empty),
    }
}

#[test]
fn a_server_with_only_smb1_is_recognised_and_then_reached_without_spnego() {
    let mock = old_server(60);
    assert_one_line(&super::Desk::new(mock.address, "").run("ls @"), 1, &["only SMB1", "--legacy"]);
    assert_eq!(super::Desk::new(mock.address, "--legacy").run("cat @/a.txt").stdout, CONTENT);
    let setup = &mock.seen()[2];
    let setup: smb1::SessionSetupRequest<'_> =
        smb1::Block::first(setup).unwrap().decode(smb1::Charset::default()).unwrap();
    assert!(
        matches!(setup.credentials, smb1::Credentials::Nt { unicode_password, .. } if unicode_password.len() > 24)
    );
}

#[test]
fn smb1_data_is_found_by_its_offset() {
    for data_offset in [59, 60, 64] {
        assert_eq!(old_server(data_offset).desk("--legacy").run("cat @/a.txt").stdout, CONTENT);
    }
}

#[test]
fn a_tree_id_of_zero_is_a_tree_id() {
    assert_eq!(old_server(60).desk("--legacy").column("ls @", "name"), ["a.txt"]);
}
