//! Expiry and re-authentication on standard NT LM 0.12, [MS-SMB] 3.3.5.1 and 3.3.5.3.

use semba_client::{Dialect, ErrorKind, LockKind, OpenOptions};
use semba_nt::NtStatus;
use semba_testkit::{Direction, PASSWORD, Proxy, SHARE, Smbd, USER, impacket, wait_for};
use semba_wire::smb1::*;

use super::peer::{Peer, lock};
use super::{DEVICE, NEW_PASSWORD, SHORT_LOGINS, change_password, connect, headers, ordinary_options, serve};

const EXPIRED: NtStatus = NtStatus::NETWORK_SESSION_EXPIRED;
const CANNOT_RENEW: Capabilities = Capabilities::all().difference(Capabilities::DYNAMIC_REAUTH);

#[test]
fn an_expired_session_can_only_let_go_and_log_in_again() {
    let server = serve(&[DEVICE]);
    let mut peer = Peer::standard(server.address(), Capabilities::all());
    let (kept, closed) = (peer.open("kept"), peer.open("closed"));
    change_password(&server, &[DEVICE]);
    wait_for("the session to expire", || (peer.read(kept) == EXPIRED).then_some(()));
    peer.call(&FlushRequest { fid: closed }).success();
    peer.call(&CloseRequest { fid: closed, last_write: UnixTime::UNSET }).success();
    let read = ReadAndXRequest { fid: kept, offset: 0, length: 1 };
    assert_eq!(peer.exchange(peer.message().with(&lock(kept, 0)).with(&read)).status(), EXPIRED);

    assert_eq!(peer.log_in("other", PASSWORD), NtStatus::ACCESS_DENIED);
    assert_eq!(peer.read(kept), EXPIRED);
    assert_eq!(peer.log_in(USER, NEW_PASSWORD), NtStatus::SUCCESS);
    assert_eq!((peer.read(kept), peer.read(closed)), (NtStatus::SUCCESS, NtStatus::INVALID_HANDLE));
}

#[test]
fn nothing_runs_during_a_renewal_and_its_failure_ends_the_session() {
    let server = serve(&[DEVICE]);
    let mut peer = Peer::standard(server.address(), Capabilities::all());
    let fid = peer.open("file");
    let (token, completion) = peer.begin_login(USER, "wrong");
    assert_eq!(peer.read(fid), EXPIRED);
    assert_eq!(peer.conclude(peer.leg(&token), completion).status(), NtStatus::LOGON_FAILURE);
    assert_eq!(peer.call(&LogoffRequest).status(), status::BAD_UID);
}

#[test]
fn a_client_that_cannot_renew_outlives_the_lifetime_but_not_the_password() {
    let server = serve(&[DEVICE, SHORT_LOGINS]);
    let mut old = Peer::standard(server.address(), CANNOT_RENEW);
    let fid = old.open("file");
    // This later login is the clock.
    let mut clock = Peer::connect(server.address()).logged_in(Capabilities::all());
    wait_for("a login to run out", || (clock.read(fid) == EXPIRED).then_some(()));
    assert_eq!(old.read(fid), NtStatus::SUCCESS);
    change_password(&server, &[DEVICE]);
    wait_for("the session to end", || (old.read(fid) == NtStatus::INVALID_HANDLE).then_some(()));
}

#[test]
fn impacket_is_told_of_the_expiry_and_goes_on_with_its_file() {
    // impacket would take the key of each login for its signatures.
    let server = serve(&[&DEVICE.replace("required", "offered"), SHORT_LOGINS]);
    impacket(include_str!("renew.py"), server.address(), &[USER, PASSWORD, SHARE]).success();
    assert_eq!(std::fs::read(server.share().join("file")).unwrap(), b"012");
}

#[tokio::test]
async fn our_client_renews_its_login_to_samba_and_keeps_its_lock() {
    let smbd = Smbd::start();
    let (proxy, options) = (Proxy::start(smbd.address()), || ordinary_options().dialect(Dialect::Nt1));
    let share = connect(proxy.address(), options()).await.unwrap();
    let writable = || OpenOptions::new().read(true).write(true).create(true);
    let file = share.open_with("file", writable()).await.unwrap();
    let _lock = file.lock(0..5, LockKind::Exclusive).await.unwrap();
    share.renew_login().await.unwrap();
    file.write_all_at(b"after", 0).await.unwrap();

    let rival =
        connect(smbd.address(), options()).await.unwrap().open_with("file", writable()).await.unwrap();
    assert_eq!(rival.try_lock(0..5, LockKind::Shared).await.unwrap_err().kind(), ErrorKind::Locked);
    let replies = headers(&proxy, Direction::ToClient);
    let logins: Vec<_> = replies.iter().filter(|it| it.command == Command::SESSION_SETUP_ANDX).collect();
    assert!(logins.len() == 4 && logins.iter().all(|it| it.uid == logins[0].uid), "{logins:?}");
}
