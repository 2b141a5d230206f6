//! Several clients do random things, once on a disk and once in memory. Both must answer alike, and end with
//! nothing left behind.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use fastrand::Rng;
use rustix::fs::{CWD, RenameFlags, renameat_with};
use semba_fs::{BREAK_TIMEOUT, ByteRange, Lock, Pending};
use semba_nt::info::{BasicInfo, ChangeFilter, ChangeList, ExtendedAttribute};
use semba_nt::{FileAttributes, ShareAccess};

use super::*;

const PATHS: [&str; 12] = ["", "a", "A", "b", "d", "D", r"d\a", r"d\e", r"d\e\a", "a:s", "a:T", "d:s"];
const SLOTS: usize = 6;

struct Client {
    open: Open,
    lease: Option<(u8, Breaks)>,
    locks: Vec<Pending<()>>,
    watches: Vec<Pending<ChangeList>>,
}

struct World {
    share: Arc<Share>,
    random: Rng,
    clients: [Option<Client>; SLOTS],
}

impl World {
    fn new(share: Arc<Share>, seed: u64) -> Self {
        Self { share, random: Rng::with_seed(seed), clients: Default::default() }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    /// Does one thing, and tells all that came of it.
    fn step(&mut self) -> String {
        let slot = self.random.usize(..SLOTS);
        let outcome = match self.clients[slot].take() {
            None => self.open(slot),
            Some(client) if self.random.u8(..5) == 0 => format!("close {:?}", client.open.close()),
            Some(mut client) => {
                let outcome = self.work(&mut client);
                self.clients[slot] = Some(client);
                outcome
            }
        };
        let mut ended = Vec::new();
        for Client { lease, locks, watches, .. } in self.clients.iter_mut().flatten() {
            locks.retain_mut(|lock| lock.outcome().map(|it| ended.push(format!("{it:?}"))).is_none());
            watches.retain_mut(|watch| watch.outcome().map(|it| ended.push(format!("{it:?}"))).is_none());
            ended.extend(lease.iter().map(|(_, breaks)| format!("{:?}", breaks.lock())));
        }
        format!("{outcome} by {slot}, then {ended:?}")
    }

    fn open(&mut self, slot: usize) -> String {
        use CreateDisposition::{Create, Open, OpenIf, Overwrite, OverwriteIf, Supersede};
        let path = self.pick(&PATHS);
        let disposition =
            self.pick(&[Open, OpenIf, OpenIf, OpenIf, Create, Overwrite, OverwriteIf, Supersede]);
        let access = self.pick(&[
            AccessMask::FILE_ALL,
            AccessMask::FILE_ALL,
            AccessMask::FILE_READ,
            AccessMask::READ_ATTRIBUTES,
        ]);
        let share =
            self.pick(&[ShareAccess::all(), ShareAccess::all(), ShareAccess::all(), ShareAccess::READ]);
        let mut options = CreateOptions::empty();
        options.set(CreateOptions::DIRECTORY_FILE, path.ends_with(['d', 'D', 'e']));
        options.set(CreateOptions::DELETE_ON_CLOSE, self.random.u8(..8) == 0);
        let key = self.random.u8(..16);
        let (cache, breaks) = (key < 6).then(|| lease_request(key)).unzip();
        let opened = status(self.share.open_with(path, |request| {
            *request = OpenRequest { access, share, disposition, options, cache, ..request.clone() };
        }));
        let outcome = opened.map(|Opened { open, action, metadata, cache, .. }| {
            let lease = breaks.map(|breaks| (key, breaks));
            self.clients[slot] = Some(Client { open, lease, locks: Vec::new(), watches: Vec::new() });
            (action, metadata.size, metadata.attributes, metadata.links, cache)
        });
        format!("open {outcome:?} of {path}")
    }

    fn work(&mut self, client: &mut Client) -> String {
        let (open, key) = (&client.open, LockKey::default());
        let range = ByteRange { offset: self.pick(&[0, 10, 3000]), length: self.pick(&[0, 10, 2500]) };
        let (path, flag) = (WideString::from(self.pick(&PATHS)), self.random.bool());
        let lock = Lock { range, exclusive: flag, key };
        match self.random.u8(..15) {
            0 | 1 => format!(
                "write {:?}",
                open.write(
                    &vec![self.random.u8(..); range.length.try_into().unwrap()],
                    range.offset,
                    key,
                    false
                )
            ),
            2 => {
                let mut bytes = Vec::new();
                format!("read {:?} {bytes:?}", open.read(&mut bytes, range.offset, 20, key))
            }
            3 => format!("resize {:?}", open.set_size(range.offset)),
            4 => format!("lock {:?}", open.lock_or_wait(lock).map(|waits| client.locks.extend(waits))),
            5 => format!("unlock {:?}", open.unlock(range, key)),
            6 => format!("rename {:?} to {path}", status(open.rename(&path, flag))),
            7 => format!("link {:?} to {path}", status(open.link(&path, flag))),
            8 => format!("delete {:?}", status(open.set_delete_pending(flag))),
            9 => {
                let attributes = self.pick(&[
                    FileAttributes::NORMAL,
                    FileAttributes::NORMAL,
                    FileAttributes::HIDDEN,
                    FileAttributes::READONLY,
                ]);
                format!("attributes {:?}", open.set_basic(&BasicInfo { attributes, ..BasicInfo::default() }))
            }
            10 => {
                let list =
                    [ExtendedAttribute { flags: 0, name: b"note".into(), value: vec![1; flag.into()] }];
                format!("ea {:?} {:?}", open.set_extended_attributes(&list), open.extended_attributes(&[]))
            }
            11 => format!(
                "watch {:?}",
                open.watch(ChangeFilter::all(), flag, self.pick(&[20, 200]))
                    .map(|watch| client.watches.push(watch))
            ),
            12 => {
                let mut entries = Vec::new();
                let listed = open.list(Pattern::new(&[]).unwrap()).and_then(|mut listing| {
                    listing.fill(|it| {
                        entries.push((it.name.clone(), it.end_of_file, it.attributes, it.ea_size));
                        true
                    })
                });
                format!("list {listed:?} {entries:?} {:?} {:?}", open.path(), open.stream_list())
            }
            13 => {
                let answer = client
                    .lease
                    .as_ref()
                    .and_then(|(key, breaks)| Some((lease_id(*key), breaks.lock().pop()?.to)));
                format!(
                    "acknowledge {:?}",
                    answer.map(|(lease, level)| self
                        .share
                        .volume
                        .file_system()
                        .acknowledge_lease(lease, level))
                )
            }
            _ => {
                *self.share.clock.lock() += BREAK_TIMEOUT / 2;
                "time passes".to_owned()
            }
        }
    }
}

#[test]
fn both_storages_answer_alike_and_nothing_is_left() {
    let mut kinds_seen = BTreeSet::new();
    for seed in 0..40 {
        let (on_disk, mut in_memory) = (Share::new(), Share::new());
        let storage = semba_fs::storage::in_memory(1 << 30);
        in_memory.volume = in_memory.volume.file_system().volume_on(storage, Path::new("/memory")).unwrap();
        let mut worlds = [on_disk, in_memory].map(|share| World::new(share.into(), seed));
        for step in 0..1000 {
            let [disk, memory] = worlds.each_mut().map(World::step);
            assert_eq!(disk, memory, "seed {seed}, step {step}");
            kinds_seen.extend(
                disk.split([' ', '(', ')'])
                    .filter(|word| word.starts_with(char::is_alphabetic))
                    .map(str::to_owned),
            );
        }
        for World { share, clients, .. } in worlds {
            drop(clients);
            assert!(share.volume.file_system().is_idle(), "seed {seed}");
        }
    }
    // A model that only ever fails to open anything would prove nothing.
    for kind in [
        "SHARING_VIOLATION",
        "DELETE_PENDING",
        "PENDING",
        "FILE_LOCK_CONFLICT",
        "DIRECTORY_NOT_EMPTY",
        "NOTIFY_ENUM_DIR",
        "ADDED,",
    ] {
        assert!(kinds_seen.contains(kind), "{kind} never came up");
    }
}

/// The outcomes depend on the race. That it ends, cleanly and with nothing changed outside, must not.
#[test]
fn clients_race_each_other_and_a_local_program_that_swaps_a_folder_for_a_link() {
    let (share, is_over) = (Arc::new(Share::new()), AtomicBool::new(false));
    share.write_locally("../outside/a", "secret");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                _ = std::os::unix::fs::symlink("../outside", share.path("swap"));
                for _ in 0..2 {
                    _ = renameat_with(CWD, share.path("d"), CWD, share.path("swap"), RenameFlags::EXCHANGE);
                    std::thread::sleep(Duration::from_micros(200));
                }
            }
        });
        let clients = [1, 2, 3, 4].map(|seed| {
            let mut world = World::new(share.clone(), seed);
            scope.spawn(move || (0..5000).any(|_| world.step().contains(&format!("{:?}", b"secret"))))
        });
        let has_read_the_secret = clients.map(|client| client.join().ok());
        is_over.store(true, Relaxed);
        assert_eq!(has_read_the_secret, [Some(false); 4]);
    });
    assert!(share.volume.file_system().is_idle());
    assert_eq!(std::fs::read_dir(share.path("../outside")).unwrap().count(), 1);
    assert_eq!(std::fs::read_to_string(share.path("../outside/a")).unwrap(), "secret");
}
