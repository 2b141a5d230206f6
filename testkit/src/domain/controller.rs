//! Samba as a controller of Active Directory.

use std::fs;
use std::net::{Ipv4Addr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use super::Realm;
use crate::{Daemon, Machine, PASSWORD, run};

/// The one controller of the domain `CORP`, with LDAP, Kerberos, `NETLOGON`, DNS and smbd. It takes some seconds to
/// make. The user `Administrator` has [`PASSWORD`].
#[derive(Debug)]
pub struct Controller {
    daemon: Daemon,
    pub realm: Realm,
    root: TempDir,
}

impl Controller {
    pub const REALM: &str = "CORP.TEST";

    pub fn start(machine: &Machine) -> Self {
        let root = tempfile::Builder::new().permissions(fs::Permissions::from_mode(0o755)).tempdir().unwrap();
        let (folder, address) = (root.path(), machine.address());
        let realm = Realm::new(folder, Self::REALM, address);
        let config = folder.join("etc/smb.conf");
        fs::create_dir(folder.join("etc")).and_then(|()| fs::write(&config, "")).unwrap();
        fs::write(folder.join("resolv.conf"), format!("nameserver {address}\n")).unwrap();
        fs::write(folder.join("nsswitch.conf"), "passwd: files\ngroup: files\nhosts: dns\n").unwrap();

        let mut provision = Command::new("samba-tool");
        provision.args(["domain", "provision", "--domain=CORP", "--host-name=dc", "--realm", Self::REALM]);
        provision
            .args(["--adminpass", PASSWORD, "--host-ip", &address.to_string(), "--targetdir"])
            .arg(folder);
        provision
            .arg("--configfile")
            .arg(&config)
            .args(options(folder, address).map(|it| format!("--option={it}")));
        machine.enter(|| run(provision.env("KRB5_CONFIG", realm.config()))).success();

        // Its parts find each other at a fixed place in `/run`, so it gets one of its own.
        let mut samba = Command::new("unshare");
        samba.args(["--mount", "--propagation=private", "sh", "-c"]);
        samba.args([
            r#"mount -t tmpfs -o mode=755 run /run && mkdir /run/samba && exec "$0" "$@""#,
            "/usr/sbin/samba",
        ]);
        samba.args(["--interactive", "--model=single", "--no-process-group", "--configfile"]).arg(&config);
        samba
            .args(options(folder, address).map(|it| format!("--option={it}")))
            .env("KRB5_CONFIG", realm.config());
        let daemon = machine.enter(|| {
            let mut daemon = Daemon::start(&mut samba, folder.join("log"));
            let listens = |_: &Daemon| {
                [53, 88, 135, 389, 445]
                    .iter()
                    .try_for_each(|&port| TcpStream::connect((address, port)).ok().map(drop))
            };
            daemon.until(listens).expect("the controller should start");
            daemon
        });
        let this = Self { daemon, realm, root };
        // A service that is left out here would register this name.
        this.script(
            r"db.modify_ldif('dn: CN=DC,OU=Domain Controllers,DC=corp,DC=test\nchangetype: modify\n'
                'add: servicePrincipalName\nservicePrincipalName: ldap/dc.corp.test\n')",
        );
        this
    }

    /// Runs Python in which `db` is Samba's `SamDB` and `PASSWORD` is [`PASSWORD`], and gives what it prints.
    /// One call is much quicker than several of `samba-tool`.
    pub fn script(&self, source: &str) -> String {
        const START: &str = "import sys\nfrom samba import auth, param, samdb\n\
            settings, PASSWORD = param.LoadParm(), sys.argv[2]\nsettings.load(sys.argv[1])\n\
            db = samdb.SamDB(lp=settings, session_info=auth.system_session())\n";
        let mut python = Command::new("/usr/bin/python3");
        python
            .args(["-c", &format!("{START}{source}")])
            .arg(self.root.path().join("etc/smb.conf"))
            .arg(PASSWORD);
        run(python.env("KRB5_CONFIG", self.realm.config())).success().trim().to_owned()
    }

    /// The same command, for which this controller is the only source of names.
    pub fn with_dns(&self, command: &Command) -> Command {
        const SCRIPT: &str = r#"for file in resolv.conf nsswitch.conf; do
            mount --bind "$0/$file" "/etc/$file" || exit; done; exec "$@""#;
        let mut wrapped = Command::new("unshare");
        wrapped.args(["--mount", "--propagation=private", "sh", "-c", SCRIPT]).arg(self.root.path());
        wrapped.arg(command.get_program()).args(command.get_args());
        wrapped.current_dir(command.get_current_dir().unwrap_or(Path::new(".")));
        for (name, value) in command.get_envs() {
            match value {
                Some(value) => wrapped.env(name, value),
                None => wrapped.env_remove(name),
            };
        }
        wrapped
    }

    /// It still accepts connections, and answers nothing.
    pub fn freeze(&self) {
        self.daemon.signal(Signal::STOP);
    }

    pub fn thaw(&self) {
        self.daemon.signal(Signal::CONT);
    }
}

fn options(folder: &Path, address: Ipv4Addr) -> impl Iterator<Item = String> {
    let fixed = [
        "server services=rpc ldap kdc dns s3fs winbindd",
        "bind interfaces only=yes",
        "tls enabled=no",
        "ntlm auth=yes",
    ];
    let own = [format!("interfaces={address}"), format!("log file={}/samba.log", folder.display())];
    fixed.map(str::to_owned).into_iter().chain(own)
}
