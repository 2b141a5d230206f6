//! What one client's load means for another.

use std::fs;
use std::thread;
use std::time::{Duration, Instant};

use semba_testkit::pattern;
use semba_wire::smb2::{FileId, ReadResponse};

use crate::Bench;
use crate::data::{MIB, SMALL_SIZE, Sample};
use crate::process::Process;
use crate::raw::{self, Raw};
use crate::server::{Cost, Protection, Server, finish};
use crate::serving::workload;
use crate::table::{Figures, Group, percentile};

const PAUSE: Duration = Duration::from_millis(1);

pub(crate) fn group() -> Group {
    let workloads = vec![
        workload("small reads, alone", |_, server| probe(server, idle)),
        workload("beside a bulk read", |bench, server| beside_copy(bench, server, "get")),
        workload("beside a bulk write", |bench, server| beside_copy(bench, server, "put")),
        workload("beside a client that has stopped reading", beside_stalled),
        workload("four clients read at once", |_, server| together(server)),
    ];
    Group { name: "fairness", headings: ["semba", "Samba", "Samba ÷ semba"], runs: 3, workloads }
}

fn idle() {
    thread::sleep(Duration::from_secs(2));
}

/// A client with a file of its own.
struct Reader {
    client: Raw,
    file: FileId,
    content: Vec<u8>,
}

impl Reader {
    fn new(server: &Server, name: &str, size: usize) -> Self {
        let (content, mut client) = (pattern(size), server.connect());
        fs::write(server.share().join(name), &content).unwrap();
        Self { file: client.open(&raw::create(name)).unwrap(), client, content }
    }

    fn read(&mut self) {
        let answer = self.client.call(&raw::read(self.file, 0, self.content.len().try_into().unwrap()));
        assert!(answer.body::<ReadResponse<'_>>().unwrap().data == self.content, "the data differs");
    }
}

/// Times small reads for as long as `load` runs.
fn probe(server: &Server, load: impl FnOnce() + Send) -> Figures {
    let (mut reader, mut times) = (Reader::new(server, "small", SMALL_SIZE), Vec::new());
    thread::scope(|scope| {
        let load = scope.spawn(load);
        while !load.is_finished() {
            let start = Instant::now();
            reader.read();
            times.push(1e3 * start.elapsed().as_secs_f64());
            thread::sleep(PAUSE);
        }
    });
    vec![("median ms", percentile(times.clone(), 50)), ("99th percentile ms", percentile(times, 99))]
}

fn beside_copy(bench: &Bench, server: &Server, verb: &str) -> Figures {
    let local = tempfile::tempdir().unwrap();
    let (source, target) =
        if verb == "get" { (server.share(), local.path()) } else { (local.path(), server.share()) };
    bench.data.put(Sample::Large, source);
    let mut command = server.smbclient(Protection::Signed).command();
    command.args(["--command", &format!("{verb} large; {verb} large")]).current_dir(&local);
    let figures = probe(server, || _ = finish(&mut command));
    bench.data.check(Sample::Large, target);
    figures
}

/// The other client asks for far more than its socket holds, and takes none of it.
fn beside_stalled(_: &Bench, server: &Server) -> Figures {
    const READS: usize = 64;
    let mut stalled = Reader::new(server, "stalled", MIB);
    // Each answer brings credits for more.
    (0..READS).for_each(|_| stalled.read());
    for _ in 0..READS {
        let message = stalled.client.encode(&raw::read(stalled.file, 0, MIB.try_into().unwrap()));
        stalled.client.send(vec![message]);
    }
    probe(server, idle)
}

/// 1 GiB between them. A server that did all on one thread would show 100%.
fn together(server: &Server) -> Figures {
    let mut readers = ["a", "b", "c", "d"].map(|name| Reader::new(server, name, MIB));
    let Cost { wall, .. } = server.cost(|| {
        thread::scope(|scope| {
            for reader in &mut readers {
                scope.spawn(|| (0..256).for_each(|_| reader.read()));
            }
        });
    });
    let threads: Vec<_> = server.processes().iter().flat_map(Process::threads).collect();
    let busiest = threads.iter().copied().fold(0.0, f64::max) / threads.iter().sum::<f64>();
    vec![("wall s/GiB", wall), ("% of the work on the busiest thread", 100.0 * busiest)]
}
