//! The ways from the session request to the tree, and who may take them.

use semba_client::{Dialect, ErrorKind, Refusal};
use semba_nt::NtStatus;
use semba_testkit::{Direction, PASSWORD, Proxy, SHARE, USER};
use semba_wire::smb1::extensions::*;
use semba_wire::smb1::{
    Capabilities, Command as C, CreateDirectoryRequest, NegotiateResponse, SecurityMode, status,
};

use super::peer::{Peer, answer, block, commands, initiator, introduction, offer, session_request};
use super::{DEVICE, TABLE, connect, headers, options, ordinary_options, semba, serve};
use crate::smb1::raw::tree_connect;

#[test]
fn two_chains_lead_to_a_signed_tree() {
    let server = serve(&[TABLE, DEVICE, "[server]\nname = 'NAS'\n"]);
    let mut peer = Peer::connect(server.address());
    let first = peer.greet(None);
    assert_eq!(commands(&first), [C::SESSION_REQUEST_ANDX, C::NEGOTIATE_PROTOCOL_X, C::SECURITY_SETUP_ANDX]);
    let session: SessionResponse = block(&first, C::SESSION_REQUEST_ANDX);
    assert_eq!(
        (session.server.to_string().as_str(), session.error, session.referral),
        ("cifs://NAS", "", None)
    );
    let NegotiateXResponse(agreed) = block(&first, C::NEGOTIATE_PROTOCOL_X);
    assert_eq!((agreed.dialect_index, agreed.security_mode), (1, SecurityMode::all()));
    assert!(agreed.capabilities.contains(Capabilities::EXTENDED_SECURITY));

    let (token, completion) = answer(initiator(USER, PASSWORD), &first);
    let last = peer.message().with(&introduction()).with(&SecuritySetupRequest { token: &token });
    let second = peer.conclude(last.with(&tree_connect(SHARE)), completion);
    assert_eq!(commands(&second), [C::SESSION_SETUP2_ANDX, C::SECURITY_SETUP_ANDX, C::TREE_CONNECT_ANDX]);
    assert_eq!(block::<SessionSetup2Response>(&second, C::SESSION_SETUP2_ANDX).domain, "WORKGROUP".into());
    peer.call(&CreateDirectoryRequest { path: "made".into() }).success();
    assert!(server.share().join("made").is_dir());
}

#[test]
fn each_command_may_go_alone_and_a_tree_needs_the_security_first() {
    let server = serve(&[TABLE, DEVICE]);
    let mut peer = Peer::connect(server.address());
    peer.call(&session_request(None)).success();
    peer.call(&offer(&[DIALECT])).success();
    assert_eq!(peer.call(&tree_connect(SHARE)).status(), status::SECURITY_NEGOTIATION_REQUIRED);
    let (token, completion) = peer.begin_login(USER, PASSWORD);
    assert_eq!(peer.call(&tree_connect(SHARE)).status(), status::SECURITY_NEGOTIATION_REQUIRED);
    peer.conclude(peer.leg(&token), completion).success();
    // What follows a login that needed no more processing.
    peer.exchange(peer.message().with(&introduction()).with(&tree_connect(SHARE))).success();
    peer.open("file");
}

#[test]
fn only_nt_lm_is_agreed_to_and_the_client_may_try_again() {
    let server = serve(&[TABLE, DEVICE]);
    let mut peer = Peer::connect(server.address());
    let alone = peer.call(&offer(&["LANMAN2.1"]));
    assert_eq!(alone.body::<NegotiateXResponse>().0.dialect_index, NegotiateResponse::NO_DIALECT);
    let chained =
        peer.exchange(peer.message().with(&offer(&["SMB 2.002"])).with(&SecuritySetupRequest { token: b"" }));
    assert_eq!(
        (chained.status(), commands(&chained)),
        (NtStatus::NOT_SUPPORTED, vec![C::NEGOTIATE_PROTOCOL_X])
    );
    assert_eq!(peer.greet(None).status(), NtStatus::MORE_PROCESSING_REQUIRED);
}

#[tokio::test]
async fn the_first_tree_takes_fewer_round_trips_than_with_the_ordinary_login() {
    let server = serve(&[TABLE, DEVICE]);
    let sent = async |options| {
        let proxy = Proxy::start(server.address());
        let protection = connect(proxy.address(), options).await.unwrap().protection().await.unwrap();
        assert!(protection.signed && protection.dialect == Dialect::Nt1);
        assert_eq!(headers(&proxy, Direction::ToClient).len(), headers(&proxy, Direction::ToServer).len());
        headers(&proxy, Direction::ToServer).iter().map(|header| header.command).collect::<Vec<_>>()
    };
    assert_eq!(
        sent(ordinary_options().dialect(Dialect::Nt1)).await,
        [C::NEGOTIATE, C::SESSION_SETUP_ANDX, C::SESSION_SETUP_ANDX, C::TREE_CONNECT_ANDX]
    );
    assert_eq!(
        sent(options()).await,
        [C::SESSION_REQUEST_ANDX, C::SESSION_SETUP2_ANDX, C::TREE_CONNECT_ANDX]
    );
}

#[test]
fn the_flag_turns_the_client_on_and_a_wrong_password_counts_once() {
    let server = serve(&[TABLE, DEVICE]);
    server.site().write("share/file", "content");
    assert_eq!(semba("cat", server.address(), "file", &["--cifs-extensions"]).success(), "content");
    server.expect_log("session accepted from=127.0.0.1 client=\"nbt://SEMBA#00\"");
    server.expect_log("login accepted from=127.0.0.1 dialect=nt1 user=\"tester\" password=ntlmv2");

    super::change_password(&server, &[TABLE, DEVICE]);
    semba("cat", server.address(), "file", &["--cifs-extensions"]).failure("password is wrong");
    assert_eq!(server.log().matches("reason=wrong-password").count(), 1);
}

#[tokio::test]
async fn a_guest_gets_in_only_if_the_client_wants_to_be_one() {
    let server = serve(&["read = ['guest']\n", TABLE, DEVICE]);
    let nobody = || semba_client::Options::new().cifs_extensions(true);
    let share = connect(server.address(), nobody().guest(true)).await.unwrap();
    let protection = share.protection().await.unwrap();
    assert!(protection.guest && protection.dialect == Dialect::Nt1);
    share.renew_login().await.unwrap();
    assert_eq!(
        connect(server.address(), nobody()).await.unwrap_err().kind(),
        ErrorKind::Refused(Refusal::Guest)
    );
}

#[test]
fn the_commands_are_unknown_without_the_table_and_to_a_peer_that_the_policy_keeps_out() {
    let by_shares =
        "[devices.old]\nfrom = ['127.0.0.1']\nshares = ['*']\noldest_dialect = 'nt1'\nsecurity = 'share'\n";
    for tables in [&[DEVICE][..], &[TABLE, by_shares], &[TABLE]] {
        let server = serve(tables);
        let mut peer = Peer::connect(server.address());
        let replies = [
            peer.greet(None),
            peer.call(&offer(&[DIALECT])),
            peer.call(&introduction()),
            peer.call(&SecuritySetupRequest { token: b"" }),
        ];
        for reply in replies {
            assert_eq!((reply.status(), reply.message.len()), (NtStatus::NOT_IMPLEMENTED, 35), "{tables:?}");
        }
        if tables == [TABLE] {
            server.expect_log("oldest_dialect = \"nt1\"");
        }
    }
    let server = serve(&[DEVICE]);
    let mut peer = Peer::standard(server.address(), Capabilities::all());
    assert_eq!(peer.call(&SecuritySetupRequest { token: b"" }).status(), NtStatus::NOT_IMPLEMENTED);
}

#[test]
fn smbclient_is_served_as_ever_and_signs_because_it_must() {
    let server = serve(&[TABLE, DEVICE]);
    server.smbclient().dialect("NT1").round_trip("old.bin", 100_000);
    server.smbclient().round_trip("new.bin", 100_000);
}
