//! The client against impacket's server, and against our own where Samba cannot serve.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use semba_client::Dialect;
use semba_testkit::{Direction, PASSWORD, Proxy, SHARE, Semba, Site, USER, pattern, wait_for};

use super::dialects::everyday_work;
use super::library::{file_work, lock_work};
use super::{Desk, connect, options, plant, tree};

struct Impacket(Child);

impl Drop for Impacket {
    fn drop(&mut self) {
        _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn impacket_on_smb1_and_smb2() {
    for (family, flags) in [("smb1", "--legacy"), ("smb2", ""), ("smb2", "--legacy")] {
        let folder = tempfile::tempdir().unwrap();
        let mut python = Command::new("/usr/bin/python3");
        python
            .args(["-c", include_str!("impacket_server.py")])
            .arg(folder.path())
            .args([SHARE, USER, PASSWORD, family]);
        let mut server = Impacket(python.stdout(Stdio::piped()).spawn().unwrap());
        let port = BufReader::new(server.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let desk = Desk::new(([127, 0, 0, 1], port.parse().unwrap()).into(), flags);

        desk.round_trip(folder.path(), 1_200_001);
        desk.round_trip(folder.path(), 10);
        desk.run("mkdir @/new").success();
        desk.run("mv @/trip.bin @/new").success();
        plant(folder.path(), &["new/other.txt"]);
        assert_eq!(desk.column("ls -r @", "path"), ["new", "new/other.txt", "new/trip.bin"]);
        assert_eq!(desk.run("cat @/new/other.txt").success(), "new/other.txt");
        assert!(desk.column("shares ^", "name").contains(&SHARE.to_uppercase()));
        desk.run("rm -r @/new").success();
        assert_eq!(tree(folder.path()), [""; 0]);
    }
}

/// Our server, with these keys in the entry of the device that loopback is.
pub(super) fn for_a_device(keys: &str) -> Semba {
    let site = Site::new(env!("CARGO_BIN_EXE_semba"));
    site.folder("spool");
    site.write("password", PASSWORD);
    let password = if keys.contains("security") { "write_password_file = 'password'" } else { "" };
    site.serve_config(&format!(
        "[users.{USER}]\npassword_env = 'SEMBA_PASSWORD'\n\
         [shares.{SHARE}]\npath = '{SHARE}'\nwrite = ['{USER}']\n{password}\n\
         [shares.laser]\nprint_folder = 'spool'\nwrite = ['{USER}']\n{password}\n\
         [devices.old]\nfrom = ['127.0.0.1']\nshares = ['*']\n{keys}\n"
    ))
}

#[tokio::test]
async fn our_server_on_the_core_dialects() {
    let server = for_a_device("oldest_dialect = 'core'\npasswords = 'plaintext'\nsecurity = 'share'");
    for dialect in [Dialect::Core, Dialect::CorePlus] {
        let proxy = Proxy::start(server.address());
        let desk = Desk::new(proxy.address(), &format!("--dialect {dialect} --passwords plaintext"));
        everyday_work(&desk, server.share());
        assert!(desk.column("shares ^", "name").contains(&SHARE.to_owned()));

        desk.site.write("page.ps", pattern(100_000));
        desk.run("print page.ps ^/laser").success();
        let spool = server.site().path("spool");
        let job = spool.join(wait_for("the job", || tree(&spool).pop()));
        assert!(std::fs::read(&job).unwrap() == pattern(100_000));
        std::fs::remove_file(job).unwrap();
        proxy.capture().assert_well_formed(Direction::ToServer);
        file_work(connect(server.address(), options(dialect)).await).await;
        lock_work(server.address(), dialect).await;
        std::fs::remove_file(server.share().join("db")).unwrap();
    }
}

#[tokio::test]
async fn our_server_on_the_later_dialects() {
    let server = Semba::serve(env!("CARGO_BIN_EXE_semba"), &["--legacy"]);
    for dialect in Dialect::ALL.iter().filter(|dialect| **dialect >= Dialect::Lanman1) {
        file_work(connect(server.address(), options(*dialect)).await).await;
    }
    for flags in ["--dialect lanman2 --passwords lm", "--dialect nt1", "--encrypt"] {
        let desk = Desk::new(server.address(), flags);
        everyday_work(&desk, server.share());
        assert_eq!(desk.column("shares ^", "name"), [SHARE, "IPC$"]);
    }
}
