//! DFS roots and their links.

use std::fs;
use std::process::Command;

use semba_nt::NtStatus;
use semba_nt::info::Info;
use semba_testkit::{Lan, Machine, PASSWORD, Proxy, Semba, Site, USER, run};
use semba_wire::dfs::{Referral, ReferralFlags, ReferralRequest};
use semba_wire::smb2::{ControlCode, FileId, IoctlFlags, IoctlRequest, IoctlResponse};

use super::{BINARY, assert_holds, config, server_with};
use crate::smb2::raw::{Raw, create};

const LINKS: &str = r"links = { archive = ['//old/archive', '\\new\archive\2025'] }";

/// It has the file `folder/name`, which holds its address.
fn server_on(machine: &Machine, more: &str) -> Semba {
    let (site, address) = (Site::new(BINARY), machine.address());
    site.folder("share/folder");
    site.write("share/folder/name", address.to_string());
    let config = config(&format!("listen = ['{address}:445']"), more).replace("127.0.0.1", "10.77.0.0/24");
    machine.enter(|| site.serve_config(&config))
}

/// It connects anew for a referral, so it has to know the root by its address.
fn smbclient(dialect: &str, commands: &str) -> String {
    let mut command = Command::new("smbclient");
    command.args([
        "//10.77.0.1/share",
        "--configfile=/dev/null",
        "--use-kerberos=off",
        "--command",
        commands,
    ]);
    command.args(["min", "max"].map(|end| format!("--option=client {end} protocol={dialect}")));
    run(command.arg(format!("--user={USER}%{PASSWORD}"))).text()
}

#[test]
fn one_namespace_spans_three_servers_and_outlives_a_target() {
    let lan = Lan::new();
    let [hub, old, new, desk] = [1, 2, 3, 4].map(|number| lan.machine(number));
    let links = "links = { archive = ['//10.77.0.2/share', '//10.77.0.3/share'], deep = ['//10.77.0.3/share/folder'] }";
    let (root, mut first, second) = (server_on(&hub, links), server_on(&old, ""), server_on(&new, ""));
    fs::write(root.share().join("ARCHIVE"), "hidden by the link").unwrap();
    let mut tap = desk.tap();

    let read_everywhere = |archive: &str| {
        for (theirs, ours) in [("NT1", "nt1"), ("SMB2_10", "2.1"), ("SMB3_11", "3.1.1")] {
            let places =
                [("folder/name", "10.77.0.1"), ("Archive/folder/name", archive), ("deep/name", "10.77.0.3")];
            for (path, expected) in places {
                let said = smbclient(theirs, &format!("get {path} -"));
                assert!(said.starts_with(expected), "{theirs} {path}: {said}");
                let url = format!("smb://{USER}@10.77.0.1/share/{path}");
                assert_eq!(
                    run(&mut root.site().command(&["cat", &url, "--dialect", ours])).success(),
                    expected
                );
            }
        }
    };
    desk.enter(|| {
        read_everywhere("10.77.0.2");
        for dialect in ["NT1", "SMB3_11"] {
            let commands = "mkdir made; rename made moved; ls; rmdir moved; cd deep; mkdir there; ls";
            let said = smbclient(dialect, commands);
            assert_holds(&said, &["archive Dr 0", "deep Dr 0", "moved D 0", "there D 0"]);
            assert!(!said.contains("ARCHIVE") && !said.contains("NT_STATUS"), "{said}");
            fs::remove_dir(second.share().join("folder/there")).unwrap();
        }
        first.terminate();
        read_everywhere("10.77.0.3");
    });
    assert_eq!(tap.tshark("tcp.srcport == 445 && _ws.malformed", &["frame.number"]), [""; 0]);
    assert!(!tap.tshark("smb.dfs.referral.node", &["frame.number"]).is_empty());
}

fn refer(client: &mut Raw, max_version: u16, path: &str, max_output: u32) -> Result<Referral, NtStatus> {
    let input = &ReferralRequest { max_version, path: path.into() }.to_bytes().unwrap();
    let (code, flags) = (ControlCode::DFS_GET_REFERRALS, IoctlFlags::IS_FSCTL);
    let answer =
        client.call(&IoctlRequest { code, file_id: FileId::NONE, input, max_input: 0, max_output, flags });
    answer.body().map(|response: IoctlResponse<'_>| Referral::decode(response.output).unwrap())
}

#[test]
fn referrals_come_in_every_version_and_only_for_those_who_may_use_the_root() {
    let server = server_with(&format!("{LINKS}\n[shares.closed]\npath = 'share'\n{LINKS}"));
    let proxy = Proxy::start(server.address());
    let mut client = Raw::connect(proxy.address());
    client.connect_tree("IPC$");
    for asked in 1..=5 {
        let link = refer(&mut client, asked, r"\any\SHARE\Archive\a\b", 4096).unwrap();
        assert_eq!((link.version as u16, link.consumed), (asked.min(4), 36));
    }
    let seen = proxy
        .capture()
        .tshark("smb.dfs.referral.node", &["smb.dfs.referral.version", "smb.dfs.referral.node"]);
    assert_eq!(seen, [1, 2, 3, 4, 4].map(|it| format!("{it},{it}\t\\old\\archive,\\new\\archive\\2025")));

    let root = refer(&mut client, 4, r"\any\share\archives", 4096).unwrap();
    assert_eq!(
        (root.consumed, root.flags, root.targets),
        (20, ReferralFlags::all(), vec![r"\any\share".into()])
    );
    assert_eq!(refer(&mut client, 4, r"\any\share\archive", 200).unwrap().targets.len(), 1);
    assert_eq!(refer(&mut client, 4, r"\any\share\archive", 20), Err(NtStatus::BUFFER_OVERFLOW));
    assert_eq!(refer(&mut client, 0, r"\any\share", 4096), Err(NtStatus::INVALID_PARAMETER));
    for path in ["", r"\", r"\any", r"\any\IPC$", r"\any\closed\archive", r"\any\none"] {
        assert_eq!(refer(&mut client, 4, path, 4096), Err(NtStatus::NOT_FOUND), "{path}");
    }
}

#[test]
fn a_link_takes_no_files_and_a_reload_changes_it_under_a_connected_client() {
    let server = server_with(&format!("{LINKS}\n[shares.plain]\npath = 'share'\nwrite = ['tester']"));
    let mut client = Raw::connect(server.address());
    for path in ["archive", r"ARCHIVE\a", r"x\..\archive", "archive:stream"] {
        assert_eq!(client.open(&create(path)), Err(NtStatus::PATH_NOT_COVERED), "{path}");
    }
    let file = client.open(&create("file")).unwrap();
    let onto_link = semba_nt::info::RenameInfo { replace: true, root_directory: 0, path: "archive".into() };
    assert_eq!(
        client.set(file, semba_nt::info::FileInfoClass::RENAME, &onto_link),
        NtStatus::NOT_SAME_DEVICE
    );
    assert!(!server.smbclient().share("plain").run("ls").success().contains("archive"));

    server.reload(&config("", "links = { other = ['//new/other'] }"));
    assert_eq!(client.open(&create("other")), Err(NtStatus::PATH_NOT_COVERED));
    assert!(client.open(&create("archive")).is_ok());
}

#[test]
fn a_bad_link_is_named_with_its_line() {
    for (link, words) in [
        ("'a/b' = ['//x/y']", "not the name of one folder"),
        ("a = []", "needs 1 to 16 targets"),
        ("a = '//x/y'", "a list in brackets"),
        ("a = ['//x']", "write \"//server/share\""),
        ("a = ['//x:4450/y']", "with no port"),
        ("a = ['//x/y/..']", "cannot lead to"),
        ("a = ['//x/y'], A = ['//x/y']", "comes twice"),
    ] {
        let site = Site::new(BINARY);
        site.write_config(&config("", &format!("links = {{ {link} }}")));
        let outcome = run(&mut site.command(&["check", "--config", "semba.toml"]));
        outcome.failure(words);
        outcome.failure("line 16");
    }
}
