//! semba beside Samba. `cargo xtask bench` runs this, and `docs/performance.md` gives the method.

#![allow(clippy::panic, clippy::unwrap_used, reason = "a panic is how a benchmark fails")]

mod chart;
mod client;
mod data;
mod fairness;
mod growth;
mod process;
#[path = "../../tests/interop/smb2/raw.rs"]
#[allow(dead_code, clippy::wildcard_imports, reason = "the tests use the rest")]
mod raw;
mod server;
mod serving;
mod table;

use std::fs;
use std::num::NonZero;
use std::path::PathBuf;

use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use data::Data;
use server::{Program, Server};

#[derive(Parser)]
struct Arguments {
    /// The semba to measure
    #[arg(long, default_value = env!("CARGO_BIN_EXE_semba"))]
    binary: PathBuf,
    /// Turns for each side, if not as many as each group takes by itself
    #[arg(long)]
    runs: Option<NonZero<usize>>,
    /// Where the shares and the clients' files go
    #[arg(long, default_value = "/dev/shm")]
    folder: PathBuf,
    /// The page in which to replace the table of each group that has run whole. The chart goes beside it.
    #[arg(long)]
    page: Option<PathBuf>,
    /// Keep only the workloads whose GROUP/NAME holds one of these
    filters: Vec<String>,
    /// `cargo bench` passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

/// What every workload has at hand.
struct Bench {
    binary: PathBuf,
    data: Data,
    /// The most that a process may have open.
    descriptors: usize,
}

impl Bench {
    /// A fresh one, with an empty share.
    fn start(&self, program: Program) -> Server {
        Server::start(program, &self.binary)
    }
}

fn main() {
    let Arguments { binary, runs, folder, page, filters, .. } = Arguments::parse();
    tempfile::env::override_temp_dir(&folder).unwrap();
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let descriptors = maximum.map_or(usize::MAX, |limit| limit.try_into().unwrap());
    let bench = Bench { binary, data: Data::new(), descriptors };

    let mut has_run = false;
    for mut group in [serving::group(), growth::group(&bench), fairness::group(), client::group()] {
        let (name, whole) = (group.name, group.workloads.len());
        group.workloads.retain(|workload| {
            let path = format!("{name}/{}", workload.name);
            filters.is_empty() || filters.iter().any(|filter| path.contains(filter))
        });
        if group.workloads.is_empty() {
            continue;
        }
        has_run = true;
        println!("## {name}\n");
        let table = group.run(&bench, runs.map_or(group.runs, NonZero::get));
        if let Some(page) = page.as_ref().filter(|_| group.workloads.len() == whole) {
            fs::write(page, table.put_into(&fs::read_to_string(page).unwrap(), name)).unwrap();
            if name == serving::NAME {
                fs::write(page.with_extension("svg"), chart::draw(&table)).unwrap();
            }
        }
    }
    assert!(has_run, "no workload matches {filters:?}");
}
