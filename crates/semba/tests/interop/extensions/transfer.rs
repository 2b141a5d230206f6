//! Our client across renewals, by the draft and in the standard way.

use std::fs;
use std::net::SocketAddr;
use std::thread::sleep;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt, TryStreamExt};
use semba_client::{Dialect, ErrorKind, File, LockKind, OpenOptions, Options, Share, Signing};
use semba_nt::NtStatus;
use semba_testkit::{Direction, Proxy, Smbclient, pattern, wait_for};
use semba_wire::smb1::{Command, Flags2, Header, status};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{
    DEVICE, NEW_PASSWORD, SHORT_LOGINS, TABLE, change_password, connect, headers, options, ordinary_options,
    serve,
};

const LIFETIME: Duration = Duration::from_secs(1);
const MIB: usize = 1 << 20;

fn standard() -> Options {
    ordinary_options().dialect(Dialect::Nt1)
}

async fn open(share: &Share) -> File {
    share.open_with("file", OpenOptions::new().read(true).write(true).create(true)).await.unwrap()
}

async fn assert_locked(server: SocketAddr, options: Options) {
    let rival = open(&connect(server, options).await.unwrap()).await;
    assert_eq!(rival.try_lock(0..1, LockKind::Shared).await.unwrap_err().kind(), ErrorKind::Locked);
}

/// Holds every `nth` request of some commands back until the login has run out, with the others in flight.
fn stalling(server: SocketAddr, commands: &'static [Command], nth: usize) -> Proxy {
    let mut seen = 0;
    Proxy::changing(server, move |direction, message| {
        if direction == Direction::ToServer && commands.contains(&Header::decode(message).unwrap().command) {
            seen += 1;
            if seen % nth == 0 {
                sleep(LIFETIME);
            }
        }
    })
}

async fn a_large_transfer_arrives_whole(options: Options, demand: NtStatus, setup: Command) {
    let server = serve(&[TABLE, DEVICE, SHORT_LOGINS]);
    // Each way takes some 1,000 requests.
    let (proxy, content) =
        (stalling(server.address(), &[Command::WRITE_ANDX, Command::READ_ANDX], 450), pattern(16 * MIB));
    let share = connect(proxy.address(), options).await.unwrap();
    let mut file = open(&share).await;
    let _lock = file.lock(0..content.len() as u64, LockKind::Exclusive).await.unwrap();
    file.write_all_at(&content, 0).await.unwrap();
    let mut back = Vec::new();
    file.read_to_end(&mut back).await.unwrap();
    assert!(back == content && fs::read(server.share().join("file")).unwrap() == content);
    assert_locked(server.address(), ordinary_options()).await;

    let replies = headers(&proxy, Direction::ToClient);
    let count =
        |command, status| replies.iter().filter(|it| (it.command, it.status) == (command, status)).count();
    let renewals = count(setup, NtStatus::SUCCESS) - usize::from(setup == Command::SESSION_SETUP_ANDX);
    let refused = [Command::WRITE_ANDX, Command::READ_ANDX].map(|command| count(command, demand));
    assert!(
        renewals >= 4 && refused.iter().all(|count| *count >= 2),
        "{renewals} renewals, {refused:?} refused"
    );
    assert_eq!(count(Command::NT_CREATE_ANDX, NtStatus::SUCCESS), 1);
    assert!(replies[2..].iter().all(|it| it.flags2.contains(Flags2::SIGNED)));
}

#[tokio::test]
async fn a_large_signed_transfer_crosses_renewals_and_keeps_its_lock() {
    a_large_transfer_arrives_whole(
        options(),
        status::SECURITY_NEGOTIATION_REQUIRED,
        Command::SECURITY_SETUP_ANDX,
    )
    .await;
}

#[tokio::test]
async fn a_large_signed_transfer_crosses_standard_renewals_and_keeps_its_lock() {
    a_large_transfer_arrives_whole(
        standard(),
        NtStatus::NETWORK_SESSION_EXPIRED,
        Command::SESSION_SETUP_ANDX,
    )
    .await;
}

#[tokio::test]
async fn a_transaction_of_several_messages_goes_again_whole() {
    let server = serve(&[TABLE, DEVICE, SHORT_LOGINS]);
    let proxy = stalling(server.address(), &[Command::NT_TRANSACT], 2);
    let file = open(&connect(proxy.address(), options()).await.unwrap()).await;
    // The control is unknown, which the server can say only when it has all the parts.
    for _ in 0..2 {
        assert_eq!(
            file.control(0x9_9999, &pattern(50_000), 0).await.unwrap_err().kind(),
            ErrorKind::Unsupported
        );
    }
    let is_refusal = |it: &Header| {
        (it.command, it.status) == (Command::NT_TRANSACT, status::SECURITY_NEGOTIATION_REQUIRED)
    };
    assert!(headers(&proxy, Direction::ToClient).iter().any(is_refusal));
}

#[test]
fn smbclient_cannot_renew_in_smb1_and_is_not_asked_to() {
    let server = serve(&[DEVICE, SHORT_LOGINS]);
    let proxy = stalling(server.address(), &[Command::WRITE_ANDX], 1);
    Smbclient::new(proxy.address()).dialect("NT1").round_trip("file", 1000);
}

#[tokio::test]
async fn the_client_renews_of_its_own_accord_amid_writes_a_listing_a_watch_and_a_wait() {
    for options in [options(), standard()] {
        let server = serve(&[TABLE, DEVICE]);
        let folder = server.site().folder("share/folder");
        (0..1500).for_each(|number| fs::write(folder.join(format!("{number:040}")), "").unwrap());
        let holder = open(&connect(server.address(), ordinary_options()).await.unwrap()).await;
        let held = holder.lock(1 << 40..1 << 41, LockKind::Exclusive).await.unwrap();

        let share = connect(server.address(), options).await.unwrap();
        let (file, waiter, content) = (open(&share).await, open(&share).await, pattern(2 * MIB));
        let mut watcher = share.watch("folder", false).await.unwrap();
        let mut listing = share.read_dir("folder").await.unwrap();
        listing.next().await.unwrap().unwrap();
        let renew = async {
            for _ in 0..5 {
                share.renew_login().await?;
            }
            drop(held);
            Ok(())
        };
        let (_granted, (), ()) = tokio::try_join!(
            waiter.lock(1 << 40..1 << 41, LockKind::Shared),
            file.write_all_at(&content, 0),
            renew
        )
        .unwrap();
        assert!(fs::read(server.share().join("file")).unwrap() == content);
        assert_eq!(listing.try_collect::<Vec<_>>().await.unwrap().len(), 1499);
        share.create_dir("folder/new").await.unwrap();
        assert!(format!("{:?}", watcher.next().await.unwrap().unwrap()).contains("new"));
        assert_eq!(server.log().matches("dialect=nt1 user=\"tester\"").count(), 6);
    }
}

#[tokio::test]
async fn a_close_does_not_overtake_the_writes_that_a_standard_server_refuses() {
    let server = serve(&[DEVICE, SHORT_LOGINS]);
    let (proxy, content) = (stalling(server.address(), &[Command::WRITE_ANDX], 3), pattern(40_000));
    let share = connect(proxy.address(), standard()).await.unwrap();
    let mut file = open(&share).await;
    file.write_all(&content).await.unwrap();
    // It may or may not be sent by now, and nobody waits for it.
    _ = file.flush().now_or_never();
    drop(file);
    assert!(share.read("file").await.unwrap() == content);
}

#[tokio::test]
async fn a_new_password_rescues_the_open_file_and_the_old_one_is_tried_only_once() {
    let server = serve(&[TABLE, DEVICE]);
    let share = connect(server.address(), options()).await.unwrap();
    let file = open(&share).await;
    let _lock = file.lock(0..1, LockKind::Exclusive).await.unwrap();
    change_password(&server, &[TABLE, DEVICE]);
    while share.echo().await.is_ok() {}
    for _ in 0..20 {
        assert_eq!(file.write_all_at(b"lost", 0).await.unwrap_err().kind(), ErrorKind::LoginFailed);
    }
    assert_eq!(server.log().matches("reason=wrong-password").count(), 1);

    assert_eq!(share.renew_login_with("a slip").await.unwrap_err().kind(), ErrorKind::LoginFailed);
    share.renew_login_with(NEW_PASSWORD).await.unwrap();
    file.write_all_at(b"kept", 0).await.unwrap();
    share.renew_login().await.unwrap();
    let credentials = semba_client::Credentials::new(semba_testkit::USER).with_password(NEW_PASSWORD);
    assert_locked(server.address(), ordinary_options().credentials(credentials)).await;
    assert_eq!(fs::read(server.share().join("file")).unwrap(), b"kept");
}

#[tokio::test]
async fn a_new_password_can_be_given_on_standard_smb_too() {
    for options in [standard(), ordinary_options()] {
        let server = serve(&[DEVICE]);
        let share = connect(server.address(), options).await.unwrap();
        let file = open(&share).await;
        change_password(&server, &[DEVICE]);
        share.renew_login_with(NEW_PASSWORD).await.unwrap();
        file.write_all_at(b"kept", 0).await.unwrap();
        assert_eq!(share.read("file").await.unwrap(), b"kept");
    }
}

#[tokio::test]
async fn a_later_connection_has_the_new_password_too() {
    let server = serve(&[TABLE, DEVICE]);
    let proxy = Proxy::changing(server.address(), |direction, message| {
        if direction == Direction::ToClient && message[4] == Command::CREATE_DIRECTORY.0 {
            message[0] = 0;
        }
    });
    let share = connect(proxy.address(), options()).await.unwrap();
    change_password(&server, &[TABLE, DEVICE]);
    share.renew_login_with(NEW_PASSWORD).await.unwrap();
    assert_eq!(share.create_dir("breaks the connection").await.unwrap_err().kind(), ErrorKind::Protocol);
    share.echo().await.unwrap();
}

#[tokio::test]
async fn a_renewal_whose_verdict_was_changed_ends_the_connection() {
    let server = serve(&[TABLE, DEVICE]);
    let proxy = Proxy::changing(server.address(), |direction, message| {
        let Header { command, status, .. } = Header::decode(message).unwrap();
        if (direction, command, status)
            == (Direction::ToClient, Command::SECURITY_SETUP_ANDX, NtStatus::SUCCESS)
        {
            message[14] ^= 1;
        }
    });
    let share = connect(proxy.address(), options()).await.unwrap();
    assert_eq!(share.renew_login().await.unwrap_err().kind(), ErrorKind::Tampered);
}

#[tokio::test]
async fn a_server_that_is_never_content_gets_only_so_many_renewals() {
    let server = serve(&[TABLE, &DEVICE.replace("required", "offered")]);
    let proxy = Proxy::changing(server.address(), |direction, message| {
        if direction == Direction::ToClient && message[4] == Command::ECHO.0 {
            message[5..9].copy_from_slice(&status::SECURITY_NEGOTIATION_REQUIRED.0.to_le_bytes());
        }
    });
    let share = connect(proxy.address(), options().signing(Signing::Offered)).await.unwrap();
    assert!(share.echo().await.unwrap_err().to_string().contains("again and again"));
    wait_for("the log", || (server.log().matches("login accepted").count() == 9).then_some(()));
}
