//! Servers that fail, stall or lie.

use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use semba_client::{Dialect, ErrorKind, Signing};
use semba_nt::{NtStatus, WideString};
use semba_testkit::{Direction, Proxy, Smbd};
use semba_wire::smb2::{
    AsyncId, Body, Command, ErrorResponse, Header, MessageId, ReadResponse, Route, WriteResponse,
};

use super::mock::{Exchange, Mishap, Mock};
use super::{Desk, assert_one_line, connect, options, plant, tree};

fn numbered(range: std::ops::Range<usize>) -> impl Iterator<Item = WideString> {
    range.map(|number| format!("{number:07}.txt").as_str().into())
}

fn interim(exchange: &Exchange<'_>) -> Vec<u8> {
    let header = Header { route: Route::Async(AsyncId(1)), ..exchange.response_header(NtStatus::PENDING) };
    let mut message = Vec::new();
    ErrorResponse::default().encode(&header, &mut message).unwrap();
    message
}

/// Lists 120 names, and ends the listing in the way of `cut`.
fn cut_listing(cut: Mishap) -> Mock {
    let mut first = false;
    Mock::smb2(move |exchange| {
        exchange.is(Command::QueryDirectory) && {
            first = !first;
            if first { exchange.list(numbered(0..120)) } else { cut(exchange) }
        }
    })
}

#[test]
fn a_listing_that_is_cut_off_fails_and_deletes_nothing() {
    let cuts: [Mishap; 3] = [
        |exchange| exchange.line.hang_up(),
        |exchange| exchange.fail(NtStatus::NO_MEMORY),
        |exchange| exchange.fail(NtStatus::NO_SUCH_FILE),
    ];
    for cut in cuts {
        let mock = cut_listing(cut);
        let desk = mock.desk("");
        assert_one_line(&desk.run("ls @"), 1, &["cut off"]);
        assert!(serde_json::from_slice::<serde_json::Value>(&desk.run("ls @ --json").stdout).is_err());
        plant(&desk.path("local"), &["precious"]);
        assert_one_line(&desk.run("sync @ local --delete"), 1, &["cut off", "nothing was deleted"]);
        assert_eq!(tree(&desk.path("local")), ["precious"]);
    }
}

#[test]
fn a_folder_that_cannot_be_listed_stops_all_deleting() {
    let mut pages = 0;
    let mock = Mock::smb2(move |exchange| {
        pages += usize::from(exchange.is(Command::QueryDirectory));
        match pages {
            1 if exchange.is(Command::QueryDirectory) => exchange.list(["locked".into(), "new.txt".into()]),
            3 if exchange.is(Command::QueryDirectory) => exchange.fail(NtStatus::ACCESS_DENIED),
            _ => false,
        }
    });
    let desk = mock.desk("");
    plant(&desk.path("local"), &["locked/precious", "precious"]);
    desk.run("sync @ local --delete").failure("nothing is deleted");
    assert_eq!(tree(&desk.path("local")), ["locked/precious", "new.txt", "precious"]);
}

#[test]
fn a_long_listing_is_printed_while_it_still_comes() {
    const PAGES: usize = 200;
    let sent = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&sent);
    let mock = Mock::smb2(move |exchange| {
        exchange.is(Command::QueryDirectory) && {
            let page = counter.fetch_add(1, Ordering::SeqCst);
            page < PAGES && exchange.list(numbered(page * 500..(page + 1) * 500))
        }
    });
    let desk = mock.desk("");
    let mut child = desk.command("ls @").stdout(std::process::Stdio::piped()).spawn().unwrap();
    let mut lines = std::io::BufRead::lines(std::io::BufReader::new(child.stdout.take().unwrap()));
    // While nobody reads the output, the client cannot get further than its buffers hold.
    assert!(lines.next().unwrap().unwrap().ends_with("0000000.txt"));
    assert!(sent.load(Ordering::SeqCst) < PAGES / 4);
    assert_eq!(lines.count() + 1, PAGES * 500);
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_listing_that_gets_nowhere_ends() {
    for page in [vec![], vec![".".into()], vec![WideString::from("same.txt")]] {
        let mock =
            Mock::smb2(move |exchange| exchange.is(Command::QueryDirectory) && exchange.list(page.clone()));
        assert_one_line(&mock.desk("").run("ls @"), 1, &["neither goes on nor ends"]);
    }
    let bottomless = Mock::listing(vec![vec!["deeper".into()]]);
    for line in ["ls -r @", "get -r @ down", "rm -r @/deeper"] {
        assert_one_line(&bottomless.desk("").run(line), 1, &["deeper than 256"]);
    }
}

#[test]
fn names_cannot_lead_out_of_the_local_folder() {
    let mut names =
        ["../up.txt", r"..\up.txt", "sub/../../up.txt", "nul\0.txt", "", "good.txt", "linked.txt"]
            .map(WideString::from)
            .to_vec();
    let desk = Desk::new(([127, 0, 0, 1], 1).into(), "");
    names.push(desk.path("work/absolute.txt").to_str().unwrap().into());
    let mock = Mock::listing(vec![names]);
    let desk = Desk { server: mock.address, flags: "--signing offered".into(), ..desk };
    plant(&desk.path("work"), &["down/", "victim"]);
    symlink("../victim", desk.path("work/down/linked.txt")).unwrap();
    let outcome = desk.run("get -r @ work/down");
    outcome.failure("6 items failed");
    assert_eq!(tree(&desk.path("work")), ["down/good.txt", "down/linked.txt", "victim"]);
    assert_eq!(fs::read(desk.path("work/victim")).unwrap(), b"victim");

    let mock = Mock::listing(vec![vec!["folder".into()]]);
    let desk = mock.desk("");
    plant(&desk.path("work"), &["down/", "outside/"]);
    symlink("../outside", desk.path("work/down/folder")).unwrap();
    desk.run("get -r @ work/down").failure("does not follow links");
    assert_eq!(tree(&desk.path("work/outside")), [""; 0]);
}

#[test]
fn names_put_no_control_codes_on_the_terminal() {
    let mock = Mock::listing(vec![vec!["\x1b[2J\u{9b}\r\u{202E}.txt".into(), "\x1b]0;x\x07/.txt".into()]]);
    for line in ["ls @", "ls @ --json", "stat -r @", "sync @ down --dry-run", "sync @ down --json"] {
        let text = mock.desk("").run(line).text();
        assert!(text.contains("[2J") && text.contains("]0;x"), "{text}");
        assert!(!text.contains(['\x1b', '\x07', '\u{9b}', '\r', '\u{202E}']), "{text:?}");
    }
}

#[test]
fn a_stall_of_any_kind_ends() {
    let stalls: [(Command, Mishap); 6] = [
        (Command::Negotiate, |_| true),
        (Command::SessionSetup, |_| true),
        (Command::Read, |_| true),
        (Command::Read, |exchange| exchange.line.stream.write_all(b"\0\0\x10\0half a frame").is_ok()),
        (Command::Read, |exchange| repeat(exchange, b"\x85\0\0\0")),
        (Command::Read, |exchange| {
            let message = interim(exchange);
            repeat(exchange, &[&u32::try_from(message.len()).unwrap().to_be_bytes()[..], &message].concat())
        }),
    ];
    std::thread::scope(|scope| {
        for (command, stall) in stalls {
            scope.spawn(move || {
                let mock = Mock::smb2(move |exchange| exchange.is(command) && stall(exchange));
                assert_one_line(
                    &mock.desk("--timeout 1").run("cat @/a.txt"),
                    1,
                    &["did not answer", "--timeout"],
                );
            });
        }
    });
}

fn repeat(exchange: &mut Exchange<'_>, bytes: &[u8]) -> bool {
    while exchange.line.stream.write_all(bytes).is_ok() {
        std::thread::sleep(Duration::from_millis(20));
    }
    true
}

#[tokio::test]
async fn a_watch_waits_for_as_long_as_echoes_are_answered() {
    let mut echoes = 0;
    let mock = Mock::smb2(move |exchange| {
        echoes += usize::from(exchange.is(Command::Echo));
        if exchange.is(Command::ChangeNotify) {
            exchange.line.send(&interim(exchange))
        } else {
            exchange.is(Command::Echo) && echoes > 2
        }
    });
    let share = connect(
        mock.address,
        options(Dialect::Smb210).signing(Signing::Offered).timeout(Duration::from_secs(3)),
    )
    .await;
    let error = share.watch("", false).await.unwrap().next_change().await.unwrap_err();
    assert_eq!((error.kind(), mock.requests(Command::Echo).len()), (ErrorKind::TimedOut, 3));
}

#[test]
fn nonsense_is_an_error() {
    let lies: [(Command, Mishap, &str); 6] = [
        (
            Command::Negotiate,
            |exchange| exchange.line.stream.write_all(b"HTTP/1.1 400 Bad Request\r\n").is_ok(),
            "not SMB",
        ),
        (
            Command::Read,
            |exchange| exchange.line.stream.write_all(b"\0\xFF\xFF\xFF").is_ok(),
            "a frame of 16777215 bytes",
        ),
        (Command::Read, |exchange| exchange.line.send(b"short"), "broke the protocol"),
        (Command::Read, |exchange| exchange.reply(&ReadResponse { data: &[0; 100] }), "more than was asked"),
        (Command::Read, |exchange| exchange.fail(NtStatus::END_OF_FILE), "became shorter"),
        (
            Command::Read,
            |exchange| {
                exchange.header.message_id = MessageId(999);
                exchange.fail(NtStatus::SUCCESS)
            },
            "matches no request",
        ),
    ];
    for (command, lie, words) in lies {
        let mock = Mock::smb2(move |exchange| exchange.is(command) && lie(exchange));
        let desk = mock.desk("");
        plant(&desk.path("local"), &["old"]);
        assert_one_line(&desk.run("get @/a.txt local/old"), 1, &[words]);
        assert_eq!(
            (tree(&desk.path("local")), fs::read(desk.path("local/old")).unwrap()),
            (vec!["old".into()], b"old".into())
        );
    }
}

#[test]
fn a_full_disk_fails_an_upload_before_it_replaces_anything() {
    let fills: [Mishap; 2] = [
        |exchange| exchange.fail(NtStatus::DISK_FULL),
        |exchange| exchange.reply(&WriteResponse { count: 1 }),
    ];
    for fill in fills {
        let mock = Mock::smb2(move |exchange| exchange.is(Command::Write) && fill(exchange));
        let desk = mock.desk("");
        desk.site.write("a.txt", "new text");
        assert_one_line(&desk.run("put a.txt @/a.txt"), 1, &["full", "make room"]);
        let classes = mock
            .requests(Command::SetInfo)
            .into_iter()
            .map(|request| semba_wire::smb2::SetInfoRequest::decode(&request).unwrap().class);
        assert_eq!(classes.collect::<Vec<_>>(), [semba_nt::info::FileInfoClass::DISPOSITION.0]);
    }
}

/// Without a signature any byte of any reply may be wrong. Whatever follows, it is no panic and no hang.
#[tokio::test]
async fn damaged_replies_never_cause_a_panic() {
    let smbd = Smbd::start();
    plant(smbd.share(), &["folder/file"]);
    let runs = [Dialect::Lanman1, Dialect::Lanman2, Dialect::Nt1, Dialect::Smb210]
        .into_iter()
        .flat_map(|dialect| (0..25).map(move |seed| (dialect, seed)));
    let mut failures = 0;
    for (dialect, seed) in runs {
        let mut random = fastrand::Rng::with_seed(seed);
        let proxy = Proxy::changing(smbd.address(), move |direction, message| {
            if direction == Direction::ToClient && random.u8(..6) == 0 {
                let index = random.usize(..message.len());
                message[index] = if random.bool() { 0xFF } else { random.u8(..) };
            }
        });
        let client = semba_client::Client::new(
            options(dialect).signing(Signing::Offered).timeout(Duration::from_millis(300)),
        );
        let work = async {
            let share = client.connect(&super::url(proxy.address(), super::SHARE)).await?;
            share.read_dir("folder").await?.next_entry().await?;
            share
                .metadata("folder/file")
                .await
                .and(share.read("folder/file").await)
                .and(share.space("").await)
        };
        let error = work.await.err();
        assert!(
            error.as_ref().is_none_or(
                |error| !error.to_string().contains("panicked") && !error.to_string().contains("runtime")
            ),
            "{dialect} {seed}"
        );
        failures += usize::from(error.is_some());
    }
    assert!(failures > 0);
}
