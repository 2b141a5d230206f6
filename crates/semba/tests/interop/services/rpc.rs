//! The named pipes, against rpcclient, smbclient and impacket.

use std::fmt::Write;
use std::net::SocketAddr;
use std::process::Command;

use semba_testkit::{Direction, PASSWORD, Proxy, Semba, Site, Smbclient, USER, impacket, run, wait_for};

use super::{BINARY, assert_holds, config, server_with};
use crate::smb2::raw::{Raw, close, create};

const ANN: &str = "S-1-5-21-699990332-1856064220-4164707519-1000";

/// `ann` is the administrator, and the device at 127.0.0.9 sees only `public`.
fn office() -> Semba {
    let more = "comment = 'Größe'\n\
        [shares.public]\npath = 'share'\nread = ['guest']\n\
        [shares.secret]\npath = 'share'\nread = ['@staff', 'ann']\nhidden = true\n\
        [shares.hers]\npath = 'share'\nread = ['ann']\n\
        [users.ann]\npassword_env = 'SEMBA_PASSWORD'\n\
        [devices.scanner]\nfrom = ['127.0.0.9']\nshares = ['public']";
    Site::new(BINARY).serve_config(&config("administrators = ['ann']\ncomment = 'Attic'", more))
}

/// An empty user is anonymous.
fn rpcclient(server: SocketAddr, dialect: &str, user: &str, commands: &str) -> String {
    let password = if user.is_empty() { "" } else { PASSWORD };
    let mut command = Command::new("rpcclient");
    command.args(["--configfile=/dev/null", "--use-kerberos=off", "--user", &format!("{user}%{password}")]);
    command.args(["min", "max"].map(|end| format!("--option=client ipc {end} protocol={dialect}")));
    command.args([format!("--port={}", server.port()), server.ip().to_string()]).env("LC_ALL", "C.UTF-8");
    run(command.args(["--command", commands])).text()
}

#[test]
fn rpcclient_gets_its_answers_in_both_families() {
    let server = office();
    for dialect in ["NT1", "SMB3_11"] {
        let proxy = Proxy::start(server.address());
        let commands = format!(
            "srvinfo; srvinfo 102; netshareenumall; netshareenum 1; netsharegetinfo hers 502; netremotetod; \
             wkssvc_wkstagetinfo; getusername; lsaquery 5; lookupsids {ANN} S-1-1-0 S-1-5-32-545 S-1-5-21-1-2-3-4; \
             lookupnames ANN nas\\\\staff nobody"
        );
        let said = rpcclient(proxy.address(), dialect, "ann", &commands);
        let path = format!("path: C:{}", server.share().display()).replace('/', "\\");
        assert_holds(
            &said,
            &["NAS Wk Sv NT SNT Attic", "netname: hers", "Account Name: ann, Authority Name: NAS"],
        );
        assert_holds(&said, &[&path, "Domain Name: NAS", &format!(r"{ANN} NAS\ann (1)"), r"\Everyone (5)"]);
        assert_holds(&said, &[r"BUILTIN\Users (4)", "*unknown* (8)", &format!("ANN {ANN} (User: 1)")]);
        assert_holds(&said, &["-1001 (Local Group: 4)", "nobody S-0-0 (UNKNOWN: 8)"]);
        assert!(!said.contains("WERR_") && !said.contains("netname: share"), "{said}");

        let capture = proxy.capture();
        capture.assert_well_formed(Direction::ToClient);
        let fields = ["srvsvc.srvsvc_NetRemoteTODInfo.year", "wkssvc.wkssvc_NetWkstaInfo100.domain_name"];
        let found = capture.tshark(&fields.join(" || "), &fields).concat();
        assert!(found.starts_with("20") && found.ends_with("WORKGROUP"), "{found}");
    }
}

#[test]
fn each_caller_learns_only_what_is_for_it() {
    let server = office();
    let ask = |user, commands: &str| rpcclient(server.address(), "SMB3_11", user, commands);
    let names = |said: String| {
        said.lines().filter_map(|line| line.strip_prefix("netname: ")).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(names(ask(USER, "netshareenumall 1; netsharegetinfo secret 1")), "share public IPC$ secret");
    assert_eq!(names(ask("", "netshareenumall 1; netsharegetinfo secret 1")), "public IPC$");
    let scanner = Proxy::from_address([127, 0, 0, 9].into(), server.address());
    let commands = "netshareenumall 502; netsharegetinfo hers 1";
    assert_eq!(names(rpcclient(scanner.address(), "SMB3_11", "ann", commands)), "public IPC$");

    let private = "netshareenumall 2; netsharegetinfo share 502; netsessenum; netconnenum; netfileenum";
    assert_eq!(ask(USER, private).matches("WERR_ACCESS_DENIED").count(), 5);
    assert_holds(&ask(USER, &format!("lookupsids {ANN}")), &[r"NAS\ann"]);
    assert_holds(&ask("", &format!("lookupsids {ANN}; lookupnames ann")), &["*unknown* (8)", "NONE_MAPPED"]);
}

#[test]
fn an_administrator_sees_sessions_connections_and_files_come_and_go() {
    let server = office();
    let activity = || impacket(include_str!("activity.py"), server.address(), &["ann", PASSWORD]).success();
    let mut new = Raw::connect(server.address());
    new.open(&create("kept")).unwrap();
    let closed = new.open(&create("closed")).unwrap();
    new.call(&close(closed));
    let mut old = crate::smb1::raw::Raw::nt1(server.address());
    old.open("old");

    let path = server.share().display().to_string().replace('/', "\\");
    let expected = [
        "session 127.0.0.1 tester 1 3.1.1",
        "session 127.0.0.1 tester 1 nt1",
        "session 127.0.0.1 ann 0 3.0",
        "connection tester 127.0.0.1 1",
        "connection tester 127.0.0.1 1",
        &format!(r"file C:{path}\kept tester 3"),
        &format!(r"file C:{path}\old tester 3"),
    ];
    assert_eq!(activity().lines().collect::<Vec<_>>(), expected);
    drop((new, old));
    wait_for("the others to be gone", || (activity().trim() == expected[2]).then_some(()));
}

#[test]
fn long_calls_and_answers_go_in_fragments() {
    let mut shares = String::new();
    for number in 0..200 {
        writeln!(shares, "[shares.s{number}]\npath = 'share'\nread = ['tester']\ncomment = '{number:>50}'")
            .unwrap();
    }
    let server = server_with(&shares);
    for dialect in ["NT1", "SMB3_11"] {
        let proxy = Proxy::start(server.address());
        let client = Smbclient::new(proxy.address()).dialect(dialect).option("disable netbios", "yes");
        assert_eq!(client.argument("-gL127.0.0.1").run("").text().matches("Disk|s").count(), 201);
        let said =
            rpcclient(proxy.address(), dialect, USER, &format!("lookupsids{}", " S-1-5-18".repeat(500)));
        assert_eq!(said.matches(r"NT AUTHORITY\SYSTEM").count(), 500, "{said}");

        let capture = proxy.capture();
        capture.assert_well_formed(Direction::ToClient);
        let kinds = capture.tshark("dcerpc.cn_flags.last_frag == 0", &["dcerpc.pkt_type"]);
        assert!(["0", "2"].iter().all(|kind| kinds.iter().any(|it| it == kind)), "{kinds:?}");
    }
}
