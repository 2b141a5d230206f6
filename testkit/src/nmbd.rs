//! A private Samba name server and browser.

use std::fs;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::{Daemon, Machine};

#[derive(Debug)]
pub struct Nmbd {
    daemon: Daemon,
    root: TempDir,
}

impl Nmbd {
    /// `extra` goes at the end of `[global]`. It takes a few seconds more to claim its name.
    pub fn start(machine: &Machine, name: &str, extra: &str) -> Self {
        let root = tempfile::tempdir().unwrap();
        let folders =
            ["private dir", "lock directory", "state directory", "cache directory", "pid directory"];
        let folders = folders.map(|key| format!("{key} = {}\n", root.path().display())).concat();
        let config = format!(
            "[global]\nnetbios name = {name}\nserver string = Samba here\ninterfaces = {}/24\nlog level = 1\n\
             log file = {root}/log\nnmbd:socket dir = {root}/sockets\nncalrpc dir = {root}/rpc\n\
             server min protocol = NT1\nload printers = no\n{folders}{extra}\n",
            machine.address(),
            root = root.path().display(),
        );
        fs::write(root.path().join("smb.conf"), config).unwrap();
        Self { daemon: start(machine, "nmbd", root.path()), root }
    }

    /// Starts an smbd with no shares beside it, which hands out its browse list.
    pub fn smbd(&self, machine: &Machine) -> Daemon {
        start(machine, "smbd", self.root.path())
    }

    /// The servers and workgroups that it knows of, as it writes them down for smbd now and then.
    pub fn browse_list(&self) -> String {
        fs::read_to_string(self.root.path().join("browse.dat")).unwrap_or_default()
    }

    pub fn log(&self) -> String {
        self.daemon.log()
    }
}

fn start(machine: &Machine, program: &str, root: &Path) -> Daemon {
    let mut command = Command::new(Path::new("/usr/sbin").join(program));
    command.args(["--foreground", "--no-process-group", "--debug-stdout", "--configfile"]);
    machine
        .enter(|| Daemon::start(command.arg(root.join("smb.conf")), root.join(format!("{program}.output"))))
}
