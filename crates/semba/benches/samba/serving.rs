//! The two servers, driven by Samba's own smbclient and smbtorture.

use std::process::Command;

use semba_testkit::{PASSWORD, SHARE, Smbclient, USER};
use tempfile::TempDir;

use crate::Bench;
use crate::data::{self, Sample};
use crate::server::{Cost, Program, Protection, Server, finish};
use crate::table::{Figures, Group, Workload, real};

pub(crate) const NAME: &str = "server";

/// `None` stands for unsigned SMB1.
type Mode = Option<Protection>;

pub(crate) fn group() -> Group {
    let mut workloads = Vec::new();
    for (verb, transfer) in [("read", read as fn(&Bench, &Server, Mode) -> Cost), ("write", write)] {
        let modes = Protection::ALL.map(|(name, protection)| (name, Some(protection)));
        for (name, mode) in modes.into_iter().chain([("SMB1", None)]) {
            workloads.push(workload(&format!("{verb}, {name}"), move |bench, server| {
                let Cost { wall, cpu } = transfer(bench, server, mode);
                vec![("CPU s/GiB", cpu), ("wall s/GiB", wall)]
            }));
        }
    }
    workloads.extend([
        workload("create 5,000 files", create),
        workload("list 100,000 names", |_, server| list(server)),
        workload("open and close", |_, server| torture(server, "path-contention-shared", "open")),
        workload("echo", |_, server| torture(server, "echo", "echo")),
        workload("an idle login", |_, server| idle(server)),
        workload("the server at rest", |_, server| vec![("MiB", server.memory_kib() / 1024.0)]),
    ]);
    Group { name: NAME, headings: ["semba", "Samba", "Samba ÷ semba"], runs: 3, workloads }
}

/// Each turn gets a fresh server.
pub(crate) fn workload(name: &str, measure: impl Fn(&Bench, &Server) -> Figures + 'static) -> Workload {
    Workload::new(name, Program::BOTH, move |bench, program| measure(bench, &bench.start(program)))
}

fn smbclient(server: &Server, mode: Mode, script: &str) -> Command {
    let smb1 = || Smbclient::new(server.address()).dialect("NT1").option("client signing", "disabled");
    let mut command = mode.map_or_else(smb1, |protection| server.smbclient(protection)).command();
    command.args(["--command", script]);
    command
}

fn read(bench: &Bench, server: &Server, mode: Mode) -> Cost {
    let local = TempDir::new().unwrap();
    bench.data.put(Sample::Large, server.share());
    let cost = server.cost(|| _ = finish(smbclient(server, mode, "get large").current_dir(&local)));
    bench.data.check(Sample::Large, local.path());
    cost
}

fn write(bench: &Bench, server: &Server, mode: Mode) -> Cost {
    send(bench, server, Sample::Large, &mut smbclient(server, mode, "put large"))
}

fn create(bench: &Bench, server: &Server) -> Figures {
    let mut command = smbclient(server, Some(Protection::Signed), "prompt; recurse; mput folder");
    let Cost { wall, cpu } = send(bench, server, Sample::Folder, &mut command);
    vec![("CPU s", cpu), ("wall s", wall)]
}

fn send(bench: &Bench, server: &Server, sample: Sample, command: &mut Command) -> Cost {
    let local = bench.data.folder_with(sample);
    let cost = server.cost(|| _ = finish(command.current_dir(&local)));
    bench.data.check(sample, server.share());
    cost
}

fn list(server: &Server) -> Figures {
    const NAMES: usize = 100_000;
    data::touch(server.share(), NAMES);
    let mut listing = String::new();
    let Cost { wall, cpu } =
        server.cost(|| listing = finish(&mut smbclient(server, Some(Protection::Signed), "ls")));
    assert_eq!(listing.matches(data::PREFIX).count(), NAMES);
    vec![("CPU s", cpu), ("wall s", wall)]
}

/// One of smbtorture's benchmarks, which ends by printing the rate of its `operation`.
fn torture(server: &Server, test: &str, operation: &str) -> Figures {
    const SECONDS: u8 = 3;
    let mut command = Command::new("smbtorture");
    command.args([&format!("//127.0.0.1/{SHARE}"), "--configfile=/dev/null"]);
    command.args([format!("--smb-ports={}", server.address().port()), format!("--user={USER}%{PASSWORD}")]);
    let options = [&format!("timelimit={SECONDS}"), "nprocs=4", "qdepth=8"];
    command
        .args(options.map(|option| format!("--option=torture:{option}")))
        .arg(format!("smb2.bench.{test}"));
    let mut output = String::new();
    let Cost { cpu, .. } = server.cost(|| output = finish(&mut command));
    let (_, last) = output.rsplit_once(&format!("{operation}[num/s=")).unwrap();
    let rate: f64 = last.split(|it: char| !it.is_ascii_digit()).next().unwrap().parse().unwrap();
    vec![("CPU µs", 1e6 * cpu / (rate * f64::from(SECONDS))), ("wall µs", 1e6 / rate)]
}

fn idle(server: &Server) -> Figures {
    const LOGINS: usize = 200;
    let before = server.memory_kib();
    let _logins: Vec<_> = (0..LOGINS).map(|_| server.connect()).collect();
    vec![("KiB", (server.memory_kib() - before) / real(LOGINS))]
}
