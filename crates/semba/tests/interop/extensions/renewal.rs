//! Renewing security by the draft, message by message.

use semba_nt::NtStatus;
use semba_testkit::{PASSWORD, SHARE, USER, wait_for};
use semba_wire::smb1::status::SECURITY_NEGOTIATION_REQUIRED as REQUIRED;
use semba_wire::smb1::*;

use super::peer::{Peer, introduction, lock};
use super::{DEVICE, NEW_PASSWORD, SHORT_LOGINS, TABLE, change_password, config, serve};
use crate::smb1::raw::tree_connect;

const TABLES: &[&str] = &[TABLE, DEVICE];

fn until_due(peer: &mut Peer, fid: Fid) {
    wait_for("the login to be due", || (peer.read(fid) == REQUIRED).then_some(()));
}

#[test]
fn after_a_new_password_nothing_but_the_security_is_served_and_nothing_is_lost() {
    let server = serve(TABLES);
    let (mut peer, mut rival) = (Peer::on_share(server.address()), Peer::on_share(server.address()));
    let fid = peer.open("file");
    peer.call(&lock(fid, 0)).success();
    change_password(&server, TABLES);
    until_due(&mut peer, fid);
    let replies = [
        peer.call(&Echo { number: 1, data: b"?" }),
        peer.call(&CreateDirectoryRequest { path: "made".into() }),
        peer.call(&CloseRequest { fid, last_write: UnixTime::UNSET }),
        peer.call(&lock(fid, 0)),
        peer.call(&introduction()),
        peer.call(&tree_connect(SHARE)),
        peer.call(&TreeDisconnectRequest),
        peer.call(&LogoffRequest),
    ];
    assert_eq!(replies.map(|reply| reply.status()), [REQUIRED; 8]);
    assert!(!server.share().join("made").exists());

    assert_eq!(peer.log_in(USER, PASSWORD), NtStatus::LOGON_FAILURE);
    assert_eq!(peer.read(fid), REQUIRED);
    assert_eq!(peer.log_in(USER, NEW_PASSWORD), NtStatus::SUCCESS);
    assert_eq!(peer.read(fid), NtStatus::SUCCESS);
    assert_eq!(rival.log_in(USER, NEW_PASSWORD), NtStatus::SUCCESS);
    let same = rival.open("file");
    assert_eq!(rival.call(&lock(same, 0)).status(), NtStatus::LOCK_NOT_GRANTED);
}

#[test]
fn a_login_runs_out_after_its_lifetime() {
    let server = serve(&[TABLE, DEVICE, SHORT_LOGINS]);
    let mut peer = Peer::on_share(server.address());
    let make = CreateDirectoryRequest { path: "made".into() };
    wait_for("the login to run out", || {
        (peer.call(&Echo { number: 1, data: b"" }).status() == REQUIRED).then_some(())
    });
    assert_eq!(peer.call(&make).status(), REQUIRED);
    server.reload(&config(TABLES));
    assert_eq!(peer.log_in(USER, PASSWORD), NtStatus::SUCCESS);
    peer.call(&make).success();
}

#[test]
fn the_old_key_ends_with_the_renewal() {
    let server = serve(TABLES);
    let mut peer = Peer::on_share(server.address());
    let (token, completion) = peer.begin_login(USER, PASSWORD);
    let sequence = peer.send(peer.leg(&token));
    let verdict = peer.raw.receive();
    verdict.success();
    let key = completion.finish(&[]).unwrap().unwrap();
    assert!(Signer::new(key.as_bytes(), &[]).verify(&verdict.message, sequence).is_ok());
    peer.send(peer.message().with(&CreateDirectoryRequest { path: "made".into() }));
    peer.assert_dropped();
    assert!(!server.share().join("made").exists());
}

#[test]
fn requests_go_on_beside_a_renewal_and_one_that_waits_is_answered_under_the_new_key() {
    let server = serve(TABLES);
    let (mut peer, mut holder) = (Peer::on_share(server.address()), Peer::on_share(server.address()));
    let (fid, held) = (peer.open("file"), holder.open("file"));
    holder.call(&lock(held, 0)).success();
    let waiting = peer.send(peer.message().with(&lock(fid, LockingRequest::FOR_EVER)));
    peer.raw.header.mid = Mid(1);

    let (token, completion) = peer.begin_login(USER, PASSWORD);
    peer.open("between the legs");
    peer.conclude(peer.leg(&token), completion).success();
    holder.call(&CloseRequest { fid: held, last_write: UnixTime::UNSET }).success();
    peer.receive(waiting).success();
}

#[test]
fn a_wait_can_be_cancelled_while_the_login_is_due() {
    let server = serve(TABLES);
    let (mut peer, mut holder) = (Peer::on_share(server.address()), Peer::on_share(server.address()));
    let (fid, held) = (peer.open("file"), holder.open("file"));
    holder.call(&lock(held, 0)).success();
    let waiting = peer.send(peer.message().with(&lock(fid, LockingRequest::FOR_EVER)));
    peer.open("the lock has arrived");
    change_password(&server, TABLES);
    until_due(&mut peer, fid);
    peer.send(peer.message().with(&CancelRequest));
    assert_eq!(peer.receive(waiting).status(), NtStatus::FILE_LOCK_CONFLICT);
}

#[test]
fn renewing_as_another_user_is_refused_and_changes_nothing() {
    let server = serve(&["read = ['guest']\n", TABLE, DEVICE]);
    let mut peer = Peer::on_share(server.address());
    let fid = peer.open("file");
    for (user, password) in [("other", PASSWORD), ("guest", "")] {
        assert_eq!(peer.log_in(user, password), NtStatus::ACCESS_DENIED);
        assert_eq!(peer.read(fid), NtStatus::SUCCESS);
    }
    change_password(&server, TABLES);
    until_due(&mut peer, fid);
    assert_eq!(peer.log_in("other", PASSWORD), NtStatus::ACCESS_DENIED);
    assert_eq!(peer.read(fid), REQUIRED);
}
