//! Either server behind one face, and what a piece of work costs it.

use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use semba_testkit::{Semba, Smbclient, Smbd};

use crate::process::Process;
use crate::raw::Raw;

/// Samba's fastest settings for files in memory: no copy where it can do without, and no hop to a thread.
const SAMBA_TUNING: &str = "
use sendfile = yes
min receivefile size = 16384
aio read size = 0
aio write size = 0
";

/// For a server to finish what a client has left it to do.
const SETTLING: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub(crate) enum Program {
    Semba,
    Samba,
}

impl Program {
    pub(crate) const BOTH: [Self; 2] = [Self::Semba, Self::Samba];
}

#[derive(Clone, Copy)]
pub(crate) enum Protection {
    Plain,
    Signed,
    Encrypted,
}

impl Protection {
    pub(crate) const ALL: [(&str, Self); 3] =
        [("plain", Self::Plain), ("signed", Self::Signed), ("encrypted", Self::Encrypted)];
}

pub(crate) enum Server {
    Semba(Semba),
    Samba(Smbd),
}

/// In seconds.
pub(crate) struct Cost {
    pub(crate) wall: f64,
    pub(crate) cpu: f64,
}

impl Server {
    pub(crate) fn start(program: Program, binary: &Path) -> Self {
        match program {
            Program::Semba => Self::Semba(Semba::serve(binary, &["--legacy"])),
            Program::Samba => Self::Samba(Smbd::with(SAMBA_TUNING)),
        }
    }

    pub(crate) fn address(&self) -> SocketAddr {
        match self {
            Self::Semba(it) => it.address(),
            Self::Samba(it) => it.address(),
        }
    }

    pub(crate) fn share(&self) -> &Path {
        match self {
            Self::Semba(it) => it.share(),
            Self::Samba(it) => it.share(),
        }
    }

    pub(crate) fn processes(&self) -> Vec<Process> {
        Process::family(match self {
            Self::Semba(it) => it.process_id(),
            Self::Samba(it) => it.process_id(),
        })
    }

    pub(crate) fn memory_kib(&self) -> f64 {
        self.processes().iter().map(Process::memory_kib).sum()
    }

    pub(crate) fn cost(&self, work: impl FnOnce()) -> Cost {
        let cpu = || self.processes().iter().map(Process::cpu_seconds).sum::<f64>();
        let (before, start) = (cpu(), Instant::now());
        work();
        let wall = start.elapsed().as_secs_f64();
        std::thread::sleep(SETTLING);
        Cost { wall, cpu: cpu() - before }
    }

    pub(crate) fn connect(&self) -> Raw {
        Raw::connect(self.address())
    }

    /// On SMB 3.1.1.
    pub(crate) fn smbclient(&self, protection: Protection) -> Smbclient {
        let smbclient = Smbclient::new(self.address()).dialect("SMB3_11");
        match protection {
            Protection::Plain => smbclient.option("client signing", "disabled"),
            Protection::Signed => smbclient.argument("--client-protection=sign"),
            Protection::Encrypted => smbclient.argument("--client-protection=encrypt"),
        }
    }
}

/// Runs a client that must succeed, and gives all that it printed. Unlike the test kit, it does not poll.
pub(crate) fn finish(command: &mut Command) -> String {
    let output = command.stdin(Stdio::null()).output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && !text.contains("NT_STATUS"), "{command:?}: {text}");
    text
}
