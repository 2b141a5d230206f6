//! What one item costs semba among few, and among ten times as many.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use semba_nt::info::Info;
use semba_nt::{Caching, NtStatus};
use semba_testkit::{SHARE, Site, USER};
use semba_wire::smb2::{
    CreateContext, CreateRequest, CreateResponse, EchoRequest, FileId, LeaseContext, LeaseFlags, LockElement,
    LockFlags, LockRequest, LockSequence, OplockLevel, Request,
};

use crate::process::Process;
use crate::raw::{self, Answer, Raw};
use crate::server::{Program, Server};
use crate::table::{Figures, Group, Workload, grouped, real};
use crate::{Bench, data};

/// Requests on their way at once. They keep the cost of waking the server from hiding that of the work.
const BATCH: usize = 50;
/// One connection may have only half of the server's descriptors.
const CONNECTIONS: usize = 4;

#[derive(Clone, Copy)]
enum Opens {
    ManyFiles,
    OneFile,
    OneLease,
    LeaseEach,
    LockEach,
}

pub(crate) fn group(bench: &Bench) -> Group {
    // Each open and each connection takes a descriptor.
    let room = bench.descriptors / 1000 * 900;
    let mut workloads = vec![
        workload("creates in one folder", 50_000, |_, server, count| create(server, count)),
        workload("names listed", 1_000_000, list),
        workload("logins", 2000.min(room), |_, server, count| log_in(server, count)),
        workload("logins", 10_000.min(room), |_, server, count| log_in(server, count)),
        workload("locks", 100_000, |_, server, count| lock(server, count, false)),
        workload("locks beside a long one", 100_000, |_, server, count| lock(server, count, true)),
    ];
    let opens = [
        ("opens of as many files", Opens::ManyFiles),
        ("opens of one file", Opens::OneFile),
        ("opens of one file, with a lease for each of four clients", Opens::OneLease),
        ("opens of one file, with a lease each", Opens::LeaseEach),
        ("opens of one file, with a lock each", Opens::LockEach),
    ];
    workloads.extend(opens.map(|(name, kind)| {
        workload(name, 100_000.min(room), move |_, server, count| open(server, count, kind))
    }));
    Group { name: "growth", headings: ["At a tenth", "At full size", "Growth"], runs: 1, workloads }
}

fn workload(
    name: &str,
    size: usize,
    measure: impl Fn(&Bench, &Server, usize) -> Figures + 'static,
) -> Workload {
    Workload::new(format!("{} {name}", grouped(size)), [size / 10, size], move |bench, count| {
        measure(bench, &bench.start(Program::Semba), count)
    })
}

fn cpu_each(server: &Server, count: usize, work: impl FnOnce()) -> Figures {
    vec![("CPU µs each", 1e6 * server.cost(work).cpu / real(count))]
}

/// Each request must succeed.
fn call_all<'a, R: Request<'a>>(client: &mut Raw, requests: impl IntoIterator<Item = R>) -> Vec<Answer> {
    let mut answers = Vec::new();
    for batch in requests.into_iter().collect::<Vec<_>>().chunks(BATCH) {
        for request in batch {
            let message = client.encode(request);
            client.send(vec![message]);
        }
        let end = answers.len() + batch.len();
        while answers.len() < end {
            answers.extend(client.receive().unwrap().into_iter().filter(|it| !it.header.is_interim()));
        }
    }
    for answer in &answers {
        assert_eq!(answer.header.status, NtStatus::SUCCESS);
    }
    answers
}

fn open_all<'a>(client: &mut Raw, requests: impl IntoIterator<Item = CreateRequest<'a>>) -> Vec<FileId> {
    call_all(client, requests).iter().map(|it| it.body::<CreateResponse<'_>>().unwrap().file_id).collect()
}

fn create(server: &Server, count: usize) -> Figures {
    let mut client = server.connect();
    let figures = cpu_each(server, count, || {
        for first in (0..count).step_by(BATCH) {
            let files = open_all(&mut client, (first..first + BATCH).map(|it| raw::create(&data::name(it))));
            call_all(&mut client, files.into_iter().map(raw::close));
        }
    });
    assert_eq!(fs::read_dir(server.share()).unwrap().count(), count);
    figures
}

fn list(bench: &Bench, server: &Server, count: usize) -> Figures {
    data::touch(server.share(), count);
    let (site, url) = (Site::new(&bench.binary), format!("smb://{USER}@{}/{SHARE}", server.address()));
    let mut peak = 0.0;
    let mut figures = cpu_each(server, count, || {
        let mut client = site.command(&["ls", &url]).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(client.stdout.take().unwrap()).lines();
        // More than the pipe holds is left, so the process is still there to be asked.
        let early = lines.by_ref().take(count - 10_000).count();
        peak = Process::find(client.id()).unwrap().peak_memory_kib();
        assert_eq!(early + lines.count(), count);
        assert!(client.wait().unwrap().success());
    });
    figures.push(("MiB in `semba ls`", peak / 1024.0));
    figures
}

fn log_in(server: &Server, count: usize) -> Figures {
    let (before, mut clients) = (server.memory_kib(), Vec::new());
    let mut figures = cpu_each(server, count, || clients.extend((0..count).map(|_| server.connect())));
    let after = server.memory_kib();
    figures.extend([("KiB each", (after - before) / real(count)), ("MiB in the server", after / 1024.0)]);
    for client in &mut clients {
        assert_eq!(client.status(&EchoRequest), NtStatus::SUCCESS);
    }
    figures
}

const TAKE: LockFlags = LockFlags::EXCLUSIVE.union(LockFlags::FAIL_IMMEDIATELY);

fn range(file_id: FileId, offset: usize, length: u64, flags: LockFlags) -> LockRequest {
    let locks = vec![LockElement { offset: offset as u64, length, flags }];
    LockRequest { sequence: LockSequence::default(), file_id, locks }
}

/// Takes them all, and then gives them back.
fn lock(server: &Server, count: usize, beside_a_long_one: bool) -> Figures {
    let mut client = server.connect();
    let file = client.open(&raw::create("file")).unwrap();
    call_all(&mut client, beside_a_long_one.then(|| range(file, count, 1 << 62, TAKE)));
    cpu_each(server, count, || {
        for flags in [TAKE, LockFlags::UNLOCK] {
            call_all(&mut client, (0..count).map(|offset| range(file, offset, 1, flags)));
        }
    })
}

/// Opens them all, and then closes them.
fn open(server: &Server, count: usize, kind: Opens) -> Figures {
    data::touch(server.share(), count);
    let mut clients: Vec<_> = (0..CONNECTIONS).map(|_| (server.connect(), Vec::new())).collect();
    let lease = |key: usize| {
        let (key, state) = ((key as u128).to_le_bytes(), Caching::READ | Caching::HANDLE);
        LeaseContext { key, state, flags: LeaseFlags::empty(), v2: None }.to_bytes().unwrap()
    };
    let leases: Vec<_> = (0..count).map(lease).collect();
    let with_lease = |data| CreateRequest {
        oplock: OplockLevel::LEASE,
        contexts: vec![CreateContext { name: CreateContext::LEASE, data }],
        ..raw::create(&data::name(0))
    };
    let request = |number: usize| match kind {
        Opens::ManyFiles => raw::create(&data::name(number)),
        Opens::OneFile | Opens::LockEach => raw::create(&data::name(0)),
        Opens::OneLease => with_lease(&leases[0]),
        Opens::LeaseEach => with_lease(&leases[number]),
    };
    cpu_each(server, count, || {
        for (index, (client, files)) in clients.iter_mut().enumerate() {
            let numbers = (index..count).step_by(CONNECTIONS);
            *files = open_all(client, numbers.clone().map(request));
            if matches!(kind, Opens::LockEach) {
                call_all(client, numbers.zip(&*files).map(|(offset, file)| range(*file, offset, 1, TAKE)));
            }
        }
        for (client, files) in &mut clients {
            call_all(client, files.drain(..).map(raw::close));
        }
    })
}
