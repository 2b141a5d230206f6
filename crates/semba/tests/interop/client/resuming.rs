//! Lost connections, and transfers that go on where they stopped.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use semba_client::{Dialect, ErrorKind, Signing};
use semba_nt::NtStatus;
use semba_testkit::{Direction, Proxy, Smbd, pattern};
use semba_wire::smb2::Command;

use super::mock::{CONTENT, Mishap, Mock};
use super::{Desk, LONG_AGO, assert_one_line, connect, options, set_time, tree};

const MIB: usize = 1 << 20;

/// Passes `allowed` bytes of file data, damages the rest, and counts what it passed.
fn failing_after(smbd: &Smbd, allowed: usize) -> (Proxy, Arc<AtomicUsize>) {
    let passed = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&passed);
    let proxy = Proxy::changing(smbd.address(), move |direction, message| {
        let is_over = message.len() > 4096 && counter.fetch_add(message.len(), Ordering::SeqCst) > allowed;
        if direction == Direction::ToClient && (is_over || counter.load(Ordering::SeqCst) > allowed) {
            message[0] = 0;
        }
    });
    (proxy, passed)
}

#[test]
fn a_download_goes_on_where_it_stopped_unless_the_file_has_changed() {
    let smbd = Smbd::start();
    for changes in [false, true] {
        let mut content = pattern(12 * MIB);
        fs::write(smbd.share().join("big"), &content).unwrap();
        let (proxy, passed) = failing_after(&smbd, 11 * MIB);
        let desk = Desk::new(proxy.address(), "");
        desk.site.write("share/big", "old");
        assert_one_line(&desk.run("get @/big share"), 1, &["the same command goes on"]);
        assert_eq!(
            (fs::read(desk.path("share/big")).unwrap(), tree(&desk.path("share")).len()),
            (b"old".into(), 2)
        );

        if changes {
            content[0] = 1;
            fs::write(smbd.share().join("big"), &content).unwrap();
            set_time(&smbd.share().join("big"), LONG_AGO);
            Desk { server: smbd.address(), ..desk }.run_and_compare("sync @ share --delete", &content);
        } else {
            // The whole file would not get through this time either.
            passed.store(0, Ordering::SeqCst);
            desk.run_and_compare("sync @ share --delete", &content);
            assert_eq!(tree(&desk.path("share")), ["big"]);
        }
    }
}

impl Desk {
    fn run_and_compare(&self, line: &str, content: &[u8]) {
        self.run(line).success();
        assert!(fs::read(self.path("share/big")).unwrap() == content);
    }
}

#[test]
fn an_upload_goes_on_where_it_stopped() {
    let smbd = Smbd::start();
    let content = pattern(48 * MIB);
    fs::write(smbd.share().join("big"), "old").unwrap();
    let (proxy, passed) = failing_after(&smbd, 36 * MIB);
    let desk = Desk::new(proxy.address(), "");
    desk.site.write("big", &content);
    assert_one_line(&desk.run("put big @"), 1, &["the same command goes on"]);
    assert_eq!(fs::read(smbd.share().join("big")).unwrap(), b"old");

    // The whole file would not get through this time either.
    passed.store(0, Ordering::SeqCst);
    desk.run("put big @").success();
    assert!(fs::read(smbd.share().join("big")).unwrap() == content);
    assert_eq!(tree(smbd.share()), ["big"]);
}

/// The first request of `command` meets `mishap`.
fn failing_once(command: Command, mishap: Mishap) -> Mock {
    let mut armed = true;
    Mock::smb2(move |exchange| exchange.is(command) && std::mem::take(&mut armed) && mishap(exchange))
}

#[tokio::test]
async fn only_what_is_safe_is_repeated_on_a_new_connection() {
    let options = || options(Dialect::Smb210).signing(Signing::Offered);
    let mishaps: [Mishap; 2] =
        [|exchange| exchange.line.hang_up(), |exchange| exchange.fail(NtStatus::USER_SESSION_DELETED)];
    for mishap in mishaps {
        let mock = failing_once(Command::Create, mishap);
        assert_eq!(connect(mock.address, options()).await.read("a.txt").await.unwrap(), CONTENT);
        assert_eq!(mock.requests(Command::Negotiate).len(), 2);

        let mock = failing_once(Command::Create, mishap);
        let share = connect(mock.address, options()).await;
        assert_eq!(share.create_dir("new").await.unwrap_err().kind(), ErrorKind::Disconnected);
        assert_eq!(mock.requests(Command::Create).len(), 1);
        share.create_dir("new").await.unwrap();
    }

    let mock = failing_once(Command::Create, |exchange| exchange.fail(NtStatus::NETWORK_SESSION_EXPIRED));
    connect(mock.address, options()).await.create_dir("new").await.unwrap();
    assert_eq!([Command::Negotiate, Command::Create].map(|command| mock.requests(command).len()), [1, 2]);

    let mock = failing_once(Command::Create, |exchange| exchange.fail(NtStatus::NETWORK_NAME_DELETED));
    connect(mock.address, options()).await.create_dir("new").await.unwrap();
    assert_eq!(
        [Command::Negotiate, Command::TreeConnect].map(|command| mock.requests(command).len()),
        [1, 2]
    );
}

#[test]
fn a_transfer_outlives_a_lost_connection_but_not_many() {
    let mock = failing_once(Command::Read, |exchange| exchange.line.hang_up());
    let desk = mock.desk("");
    desk.run("get @/a.txt").success();
    assert_eq!(fs::read(desk.path("a.txt")).unwrap(), CONTENT);

    let mock = Mock::smb2(|exchange| exchange.is(Command::Read) && exchange.line.hang_up());
    assert_one_line(&mock.desk("").run("get @/a.txt"), 1, &["connection was lost"]);
    assert_eq!(mock.requests(Command::Read).len(), 3);
}
