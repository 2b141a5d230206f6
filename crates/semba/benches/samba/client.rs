//! The client beside smbclient, both against Samba's server.

use std::time::Instant;

use semba_testkit::{SHARE, Site, USER};

use crate::Bench;
use crate::data::Sample;
use crate::process::Process;
use crate::server::{Program, Protection, finish};
use crate::table::{Figures, Group, Workload};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    Get,
    Put,
}

pub(crate) fn group() -> Group {
    let mut workloads = Vec::new();
    for (what, sample) in [("1 GiB", Sample::Large), ("5,000 files", Sample::Tree)] {
        for (verb, direction) in [("get", Direction::Get), ("put", Direction::Put)] {
            workloads.extend(Protection::ALL.map(|(how, protection)| {
                Workload::new(format!("{verb} {what}, {how}"), Program::BOTH, move |bench, client| {
                    copy(bench, client, direction, sample, protection)
                })
            }));
        }
    }
    Group { name: "client", headings: ["semba", "smbclient", "smbclient ÷ semba"], runs: 1, workloads }
}

fn copy(bench: &Bench, client: Program, direction: Direction, sample: Sample, how: Protection) -> Figures {
    let (server, site) = (bench.start(Program::Samba), Site::new(&bench.binary));
    let (url, local, name) =
        (format!("smb://{USER}@{}/{SHARE}", server.address()), site.folder("local"), sample.name());
    let (verb, source, target, operands) = match direction {
        Direction::Get => ("get", server.share(), &*local, [format!("{url}/{name}"), ".".into()]),
        Direction::Put => ("put", &*local, server.share(), [name.into(), url]),
    };
    let mut command = match client {
        Program::Semba => site.command(&[verb, "-r", &operands[0], &operands[1], flag(how)]),
        Program::Samba => {
            let script = match sample {
                Sample::Large => format!("{verb} {name}"),
                Sample::Folder | Sample::Tree => format!("recurse; prompt; m{verb} {name}"),
            };
            server.smbclient(how).argument(&format!("--command={script}")).command()
        }
    };

    bench.data.put(sample, source);
    let cpu = || Process::find(std::process::id()).unwrap().ended_children;
    let (before, start) = (cpu(), Instant::now());
    finish(command.current_dir(&local));
    let figures = vec![("wall s", start.elapsed().as_secs_f64()), ("CPU s", cpu() - before)];
    bench.data.check(sample, target);
    figures
}

fn flag(protection: Protection) -> &'static str {
    match protection {
        Protection::Plain => "--signing=offered",
        Protection::Signed => "--signing=required",
        Protection::Encrypted => "--encrypt",
    }
}
