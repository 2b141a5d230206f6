//! Referral between real servers, and referrals that a proxy has changed.

use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::thread;
use std::time::Duration;

use semba_client::{ErrorKind, Refusal};
use semba_nt::NtStatus;
use semba_testkit::{Direction, Lan, Proxy, Semba, Smbd, read_frame, wait_for};
use semba_wire::smb1::extensions::{SessionRequest, SessionResponse};
use semba_wire::smb1::{self, Block, Charset, Command, Header, status};

use super::peer::{Peer, block, commands};
use super::{DEVICE, TABLE, config, connect, options, semba, serve};
use crate::smb1::raw::Raw;

fn refer_to(targets: &[SocketAddr]) -> String {
    format!(
        "{TABLE}refer_to = {:?}\n",
        targets.iter().map(|target| format!("cifs://{target}")).collect::<Vec<_>>()
    )
}

/// Its share has a file `who` that holds its name.
fn named(name: &str, targets: &[SocketAddr]) -> Semba {
    let server = serve(&[&refer_to(targets), DEVICE, &format!("[server]\nname = '{name}'\n")]);
    server.site().write("share/who", name);
    server
}

fn expect_ready(referrer: &Semba, target: SocketAddr) {
    referrer.expect_log(&format!("cifs://{target} is ready for referrals"));
}

fn expect_skipped(referrer: &Semba, target: SocketAddr, cause: &str) {
    referrer.expect_log(&format!("cifs://{target} gets no referrals: {cause}"));
}

/// The servers that so many new clients end up at, sorted.
fn landings(server: &Semba, clients: usize) -> Vec<String> {
    let land = |_| semba("cat", server.address(), "who", &["--cifs-extensions"]).success();
    let mut names: Vec<_> = (0..clients).map(land).collect();
    names.sort();
    names
}

/// Turns each session reply of `server` into a referral.
fn forging(server: SocketAddr, status: NtStatus, target: Option<String>) -> Proxy {
    Proxy::changing(server, move |direction, message| {
        let header = Header::decode(message).unwrap();
        if direction == Direction::ToClient && header.command == Command::SESSION_REQUEST_ANDX {
            let referral = target.as_ref().map(|target| target.parse().unwrap());
            let response = SessionResponse {
                server: "cifs://forger".parse().unwrap(),
                version: "",
                error: "go\x1b[2J",
                referral,
            };
            message.clear();
            smb1::encode(&Header { status, ..header }, Charset::default(), &response, message).unwrap();
        }
    })
}

#[test]
fn clients_are_spread_over_the_ready_and_stay_when_none_is() {
    let (mut left, mut right) = (named("LEFT", &[]), named("RIGHT", &[]));
    let front = named("FRONT", &[left.address(), right.address()]);
    expect_ready(&front, left.address());
    expect_ready(&front, right.address());
    assert_eq!(landings(&front, 4), ["LEFT", "LEFT", "RIGHT", "RIGHT"]);
    left.expect_log(&format!(
        r#"client="nbt://SEMBA#00" server="cifs://{}" referrer="cifs://FRONT""#,
        left.address()
    ));
    assert!(!front.log().contains("login accepted"));
    // A client without the extensions cannot be referred.
    assert_eq!(semba("cat", front.address(), "who", &[]).success(), "FRONT");

    left.terminate();
    expect_skipped(&front, left.address(), "");
    assert_eq!(landings(&front, 2), ["RIGHT", "RIGHT"]);
    right.terminate();
    expect_skipped(&front, right.address(), "");
    assert_eq!(landings(&front, 1), ["FRONT"]);
}

#[test]
fn a_server_that_merely_listens_is_not_ready_until_it_has_the_table() {
    let (smbd, plain) = (Smbd::start(), serve(&[DEVICE]));
    plain.site().write("share/who", "PLAIN");
    let front = named("FRONT", &[smbd.address(), plain.address()]);
    expect_skipped(&front, smbd.address(), "it does not answer a session request");
    expect_skipped(&front, plain.address(), "it does not answer a session request");
    assert_eq!(landings(&front, 1), ["FRONT"]);
    plain.reload(&config(&[TABLE, DEVICE]));
    expect_ready(&front, plain.address());
    assert_eq!(landings(&front, 2), ["PLAIN", "PLAIN"]);
}

#[test]
fn a_confined_server_finds_a_target_by_name() {
    let back = named("BACK", &[]);
    let target = format!("cifs://localhost:{}", back.address().port());
    let front = serve(&[&format!("{TABLE}refer_to = ['{target}']\n"), DEVICE, "[server]\nconfine = true\n"]);
    front.expect_log(&format!("{target} is ready for referrals"));
    assert_eq!(landings(&front, 1), ["BACK"]);
}

#[test]
fn a_server_in_its_own_list_takes_its_turn_and_serves_the_referred() {
    // A confined server could not reach the new ports.
    const FREE: &str = "[server]\nconfine = false\n";
    let [one, two] = ["ONE", "TWO"].map(|name| {
        let server = serve(&[TABLE, DEVICE, FREE]);
        server.site().write("share/who", name);
        server
    });
    let tables = [&refer_to(&[one.address(), two.address()]), DEVICE, FREE];
    for (server, other) in [(&one, &two), (&two, &one)] {
        server.reload(&config(&tables));
        server.expect_log(&format!("cifs://{} is this server", server.address()));
        expect_ready(server, other.address());
    }
    assert_eq!(landings(&one, 4), ["ONE", "ONE", "TWO", "TWO"]);
    assert_eq!(landings(&two, 2), ["ONE", "TWO"]);
}

#[test]
fn the_server_hangs_up_after_a_referral_and_after_rejecting_a_second() {
    let back = named("BACK", &[]);
    let front = named("FRONT", &[back.address()]);
    expect_ready(&front, back.address());
    for (referrer, status, referral) in [
        (None, status::SESSION_REFERRAL, Some(format!("cifs://{}", back.address()))),
        (Some("cifs://elsewhere"), NtStatus::REQUEST_NOT_ACCEPTED, None),
    ] {
        let mut peer = Peer::connect(front.address());
        let reply = peer.greet(referrer);
        assert_eq!((reply.status(), commands(&reply)), (status, vec![Command::SESSION_REQUEST_ANDX]));
        let response: SessionResponse = block(&reply, Command::SESSION_REQUEST_ANDX);
        assert_eq!(response.referral.map(|url| url.to_string()), referral);
        assert!(response.error.contains("referred"));
        peer.assert_dropped();
    }
    front.expect_log("session rejected from=127.0.0.1 reason=second-referral");

    // So nobody refers to it.
    let outer = named("OUTER", &[front.address()]);
    expect_skipped(&outer, front.address(), "it turns referred clients away");
    assert_eq!(landings(&outer, 1), ["OUTER"]);
    let forger =
        forging(back.address(), status::SESSION_REFERRAL, Some(format!("cifs://{}", front.address())));
    semba("cat", forger.address(), "who", &["--cifs-extensions"]).failure("cannot be referred again");
}

#[tokio::test]
async fn the_client_names_the_referrer_and_follows_no_second_referral() {
    let back = named("BACK", &[]);
    let last = Proxy::start(back.address());
    let second =
        forging(back.address(), status::SESSION_REFERRAL, Some(format!("cifs://{}", last.address())));
    let first =
        forging(back.address(), status::SESSION_REFERRAL, Some(format!("cifs://{}", second.address())));
    let error = connect(first.address(), options()).await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Protocol && error.to_string().contains("a second referral"),
        "{error}"
    );
    assert_eq!(last.capture().messages(Direction::ToServer).count(), 0);
    for (proxy, referrer) in [(first, None), (second, Some("cifs://forger".parse().unwrap()))] {
        let capture = proxy.capture();
        let [sent] = capture.messages(Direction::ToServer).collect::<Vec<_>>()[..] else {
            panic!("one message")
        };
        let request: SessionRequest = Block::first(sent).unwrap().decode(Charset::default()).unwrap();
        assert_eq!(request.referrer, referrer);
    }
}

#[tokio::test]
async fn the_client_follows_only_schemes_that_it_speaks() {
    let back = named("BACK", &[]);
    let target = Proxy::start(back.address());
    let referring =
        |status, scheme| forging(back.address(), status, Some(format!("{scheme}://{}", target.address())));
    for scheme in ["nfs", "http", "nbt", "file"] {
        let error =
            connect(referring(status::SESSION_REFERRAL, scheme).address(), options()).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Unsupported && error.to_string().contains(scheme), "{error}");
    }
    assert_eq!(target.capture().messages(Direction::ToServer).count(), 0);
    // The draft also calls a referral a positive response.
    let share = connect(referring(NtStatus::SUCCESS, "smb").address(), options()).await.unwrap();
    assert_eq!(share.read("who").await.unwrap(), b"BACK");
}

#[tokio::test]
async fn a_referral_to_nowhere_and_a_rejection_are_clear_errors() {
    let back = named("BACK", &[]);
    for (status, words) in [
        (status::SESSION_REFERRAL, "a referral that names no server"),
        (NtStatus::ACCESS_DENIED, r"rejected the session: go\u{1b}[2J"),
    ] {
        let error = connect(forging(back.address(), status, None).address(), options()).await.unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[tokio::test]
async fn the_new_server_is_held_to_the_rules_of_the_first() {
    // It asks for no login, and so has no key to sign with.
    let lax = serve(&[
        TABLE,
        "[devices.d]\nfrom = ['127.0.0.1']\nshares = ['*']\noldest_dialect = 'nt1'\nuser = 'other'\n",
    ]);
    let front = named("FRONT", &[lax.address()]);
    expect_ready(&front, lax.address());
    let error = connect(front.address(), options()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Refused(Refusal::Unsigned));
    lax.expect_log("client=\"nbt://SEMBA#00\"");
    assert!(!lax.log().contains("login accepted"));
}

#[test]
fn the_client_hangs_up_by_itself_and_goes_on_without_netbios_even_on_port_139() {
    let lan = Lan::new();
    lan.machine(1).enter(|| {
        let [referrer, target] = [0, 139].map(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).unwrap());
        let address = referrer.local_addr().unwrap();
        let client = thread::spawn(move || semba("cat", address, "who", &["--cifs-extensions"]));
        let answer = |listener: TcpListener, status, referral: Option<&str>| {
            listener.set_nonblocking(true).unwrap();
            let mut end = Raw::over(wait_for("the client", || listener.accept().ok()).0);
            end.stream.set_read_timeout(Some(Duration::from_mins(1))).unwrap();
            let (kind, request) = read_frame(&mut end.stream).unwrap();
            assert_eq!((kind, request[4]), (0, Command::SESSION_REQUEST_ANDX.0));
            end.header = Header { status, ..Header::decode(&request).unwrap() };
            let (server, referral) =
                ("cifs://mock".parse().unwrap(), referral.map(|url| url.parse().unwrap()));
            end.send(
                Command::SESSION_REQUEST_ANDX,
                &SessionResponse { server, version: "", error: "full", referral },
            );
            assert_eq!(end.stream.read(&mut [0]).unwrap(), 0);
        };
        answer(referrer, status::SESSION_REFERRAL, Some("cifs://127.0.0.1:139"));
        answer(target, NtStatus::REQUEST_NOT_ACCEPTED, None);
        client
            .join()
            .unwrap()
            .failure("refers to cifs://127.0.0.1:139: the server rejected the session: full");
    });
}
