//! Following DFS links.

use std::os::unix::fs::symlink;

use semba_client::{Client, Dialect, ErrorKind};
use semba_nt::NtStatus;
use semba_nt::info::Info;
use semba_testkit::{Direction, Proxy, SHARE, Smbd};
use semba_wire::dfs::{Referral, ReferralFlags, ReferralRequest, Version};
use semba_wire::smb2::{
    Body, Command, CreateRequest, HeaderFlags, IoctlRequest, IoctlResponse, ShareCapabilities,
    TreeConnectRequest,
};

use super::mock::{CONTENT, Mock, tree_response};
use super::{Desk, assert_one_line, options, plant, tree, url};

/// The share is a root with these links. `second` is an ordinary share, and `proxy` stands for it.
fn namespace(links: &[(&str, &str)]) -> Smbd {
    let smbd = Smbd::with(
        "host msdfs = yes\n[share]\nmsdfs root = yes\n[second]\npath = {root}/second\nread only = no\nforce user = root\n\
         [proxy]\nmsdfs root = yes\nmsdfs proxy = \\127.0.0.1\\second",
    );
    plant(smbd.root(), &["second/deep/file", "share/folder/own"]);
    for (name, targets) in links {
        symlink(format!("msdfs:{targets}"), smbd.share().join(name)).unwrap();
    }
    smbd
}

#[test]
fn links_are_followed_by_every_command() {
    let smbd = namespace(&[("link", r"other\second"), ("folder/inner", r"127.0.0.1\second\deep")]);
    for dialect in ["nt1", "2.1", "3.1.1"] {
        let proxy = Proxy::start(smbd.address());
        let desk = Desk::new(proxy.address(), &format!("--dialect {dialect} --resolve other=127.0.0.1"));
        for place in ["@/link/deep/file", "@/LINK/deep/file", "@/folder/inner/file", "^/proxy/deep/file"] {
            assert_eq!(desk.run(&format!("cat {place}")).success(), "second/deep/file");
        }
        assert_eq!(
            desk.column("ls -r @/folder", "path"),
            ["folder/inner", "folder/own", "folder/inner/file"]
        );
        desk.run("cp @/folder/own @/link/copy").success();
        desk.run("mv @/link/copy @/link/deep/moved").success();
        assert_one_line(
            &desk.run("mv @/link/deep/moved @/folder/back"),
            1,
            &["different shares", "semba cp"],
        );
        desk.run("mv @/folder/own @/folder/renamed").success();
        desk.run("mv @/folder/renamed @/folder/own").success();
        // Deleting a folder does not reach through the links in it.
        desk.run("sync share @/folder --delete --dry-run")
            .success()
            .lines()
            .for_each(|line| assert!(!line.contains("inner/"), "{dialect}: {line}"));
        desk.run("rm @/link/deep/moved").success();
        assert_eq!(tree(&smbd.root().join("second")), ["deep/file"]);
        proxy.capture().assert_well_formed(Direction::ToServer);
    }
}

#[tokio::test]
async fn a_dead_target_is_passed_over_and_remembered() {
    let smbd = namespace(&[
        ("link", r"127.0.0.2\second,127.0.0.1\gone,127.0.0.1\second"),
        ("dead", r"127.0.0.2\second"),
    ]);
    let proxy = Proxy::start(smbd.address());
    let deaf = tokio::net::TcpSocket::new_v4().unwrap();
    deaf.bind(([127, 0, 0, 2], proxy.address().port()).into()).unwrap();
    let share = Client::new(options(Dialect::Smb311)).connect(&url(proxy.address(), SHARE)).await.unwrap();
    assert!(share.metadata("link/deep").await.unwrap().is_dir());
    let requests = || {
        proxy.capture().messages(Direction::ToServer).filter(|message| [3, 11].contains(&message[12])).count()
    };
    let (tree_connects_and_referrals, content) = (requests(), share.read("link/deep/file").await.unwrap());
    assert_eq!((requests(), content), (tree_connects_and_referrals, b"second/deep/file".into()));

    let error = share.metadata("dead").await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Unreachable && error.to_string().contains("//127.0.0.2/second"),
        "{error}"
    );
}

#[test]
fn a_loop_of_links_ends() {
    let smbd = namespace(&[
        ("ping", r"127.0.0.1\share\pong"),
        ("pong", r"127.0.0.1\share\ping"),
        ("grows", r"127.0.0.1\share\grows\more"),
    ]);
    for link in ["ping", "grows"] {
        assert_one_line(
            &Desk::new(smbd.address(), "").run(&format!("ls @/{link}")),
            1,
            &["round in a circle"],
        );
    }
}

/// A root in which `link` is not covered, and whose referral has these targets.
fn root_with(version: Version, targets: &'static [&str]) -> Mock {
    Mock::smb2(move |exchange| match exchange.header.command {
        Command::TreeConnect
            if TreeConnectRequest::decode(exchange.message).unwrap().path.to_string().ends_with(SHARE) =>
        {
            exchange.reply(&tree_response(ShareCapabilities::DFS))
        }
        Command::Create if exchange.header.flags.contains(HeaderFlags::DFS) => {
            exchange.fail(NtStatus::PATH_NOT_COVERED)
        }
        Command::Ioctl => {
            let IoctlRequest { code, file_id, input, .. } = IoctlRequest::decode(exchange.message).unwrap();
            assert_eq!(ReferralRequest::decode(input).unwrap().path, r"\127.0.0.1\share\link\a.txt".into());
            let path = semba_nt::WideString::from(r"\127.0.0.1\share\link");
            let (consumed, targets) = (
                path.byte_len().try_into().unwrap(),
                targets.iter().map(|target| (*target).into()).collect(),
            );
            let referral = Referral {
                version,
                consumed,
                flags: ReferralFlags::STORAGE_SERVERS,
                path,
                lifetime_seconds: 0,
                targets,
            };
            exchange.reply(&IoctlResponse { code, file_id, output: &referral.to_bytes().unwrap() })
        }
        _ => false,
    })
}

#[test]
fn a_referral_of_any_version_is_followed_and_an_empty_one_is_not_found() {
    assert_one_line(&root_with(Version::V3, &[]).desk("").run("cat @/link/a.txt"), 1, &["no such file"]);
    for version in [Version::V1, Version::V2, Version::V3, Version::V4] {
        let mock = root_with(version, &[r"\127.0.0.1\second\sub"]);
        assert_eq!(mock.desk("").run("cat @/link/a.txt").stdout, CONTENT);
        let paths: Vec<_> = mock
            .requests(Command::Create)
            .iter()
            .map(|request| CreateRequest::decode(request).unwrap().path.to_string())
            .collect();
        assert_eq!(paths, [r"127.0.0.1\share\link\a.txt", r"sub\a.txt"]);
    }
}
