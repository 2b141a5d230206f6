//! The client beside smbclient, against one private smbd: `cargo bench -p semba --bench client`.
//!
//! It needs root, and 4 GiB in `TMPDIR`. Words after `--` keep only the rows whose names hold one of them.

#![allow(clippy::unwrap_used, reason = "a panic is how a benchmark fails")]

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use semba_testkit::{PASSWORD, SHARE, Site, Smbd, USER, pattern};

/// The two programs take turns, and the median of each is shown.
const ROUNDS: usize = 5;
const LARGE_MIB: usize = 1024;
const FOLDERS: usize = 50;
const FILES_PER_FOLDER: usize = 100;
const SMALL_SIZE: usize = 4096;
const NAMES: usize = 1_000_000;

/// A name, our flag, and smbclient's `--client-protection`.
const PROTECTIONS: [(&str, &str, &str); 3] = [
    ("plain", "--signing=offered", "off"),
    ("signed", "--signing=required", "sign"),
    ("encrypted", "--encrypt", "encrypt"),
];

fn main() {
    let filters: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with("--")).collect();
    let wanted = |name: &str| filters.is_empty() || filters.iter().any(|filter| name.contains(filter));
    let (smbd, site) = (Smbd::start(), Site::new(env!("CARGO_BIN_EXE_semba")));
    let (url, local) = (format!("smb://{USER}@{}/{SHARE}", smbd.address()), site.path(""));
    for root in [smbd.share(), &local] {
        fill(root);
    }
    println!(
        "| Task | semba, s | smbclient, s | Ratio | semba CPU, s | smbclient CPU, s |\n|---|---|---|---|---|---|"
    );
    for (protection, flag, level) in PROTECTIONS {
        let tasks = [
            (
                "get 1 GiB",
                vec!["get".into(), format!("{url}/large"), "out/large".into()],
                "get large out/large",
                &*local,
            ),
            (
                "put 1 GiB",
                vec!["put".into(), "large".into(), format!("{url}/out/large")],
                "put large out/large",
                smbd.share(),
            ),
            (
                "get 5,000 files",
                vec!["get".into(), "-r".into(), format!("{url}/tree"), "out".into()],
                "lcd out; recurse; prompt; mget tree",
                &local,
            ),
            (
                "put 5,000 files",
                vec!["put".into(), "-r".into(), "tree".into(), format!("{url}/out")],
                "cd out; recurse; prompt; mput tree",
                smbd.share(),
            ),
        ];
        for (task, arguments, script, target) in tasks {
            let name = format!("{task}, {protection}");
            let mut ours = site.command(&[]);
            ours.args::<Vec<String>, _>(arguments).arg(flag);
            let mut theirs = Command::new("smbclient");
            theirs.args([
                &format!("//127.0.0.1/{SHARE}"),
                "-s",
                "/dev/null",
                "-p",
                &smbd.address().port().to_string(),
                "-c",
                script,
            ]);
            theirs
                .args([format!("--user={USER}%{PASSWORD}"), format!("--client-protection={level}")])
                .current_dir(&local);
            let bytes =
                if task.contains("GiB") { LARGE_MIB << 20 } else { FOLDERS * FILES_PER_FOLDER * SMALL_SIZE };
            if wanted(&name) {
                compare(&name, [ours, theirs], &target.join("out"), bytes as u64);
            }
        }
    }
    if wanted("list") {
        list(&smbd, site.command(&["ls", &format!("{url}/many")]));
    }
    println!("\nLoad average: {}", fs::read_to_string("/proc/loadavg").unwrap().trim());
}

fn fill(root: &Path) {
    let (block, mut large) = (pattern(1 << 20), File::create(root.join("large")).unwrap());
    (0..LARGE_MIB).try_for_each(|_| large.write_all(&block)).unwrap();
    for folder in (0..FOLDERS).map(|number| root.join(format!("tree/folder{number}"))) {
        fs::create_dir_all(&folder).unwrap();
        (0..FILES_PER_FOLDER)
            .try_for_each(|number| fs::write(folder.join(format!("file{number}.txt")), &block[..SMALL_SIZE]))
            .unwrap();
    }
}

fn compare(name: &str, mut commands: [Command; 2], target: &Path, bytes: u64) {
    let mut samples = [const { [Vec::new(), Vec::new()] }; 2];
    for _ in 0..ROUNDS {
        for (command, [wall, cpu]) in commands.iter_mut().zip(&mut samples) {
            fs::create_dir(target).unwrap();
            let (start, cpu_before) = (Instant::now(), cpu_of_children());
            assert!(
                command.stdout(Stdio::null()).stderr(Stdio::null()).status().unwrap().success(),
                "{command:?}"
            );
            wall.push(start.elapsed().as_secs_f64());
            cpu.push(cpu_of_children() - cpu_before);
            assert_eq!(size_of_tree(target), bytes, "{command:?}");
            fs::remove_dir_all(target).unwrap();
        }
    }
    let [[ours, our_cpu], [theirs, their_cpu]] = samples.map(|pair| pair.map(median));
    println!("| {name} | {ours:.2} | {theirs:.2} | {:.2} | {our_cpu:.2} | {their_cpu:.2} |", ours / theirs);
}

fn list(smbd: &Smbd, mut command: Command) {
    let folder = smbd.share().join("many");
    fs::create_dir(&folder).unwrap();
    (0..NAMES)
        .try_for_each(|number| File::create(folder.join(format!("file{number:07}.txt"))).map(drop))
        .unwrap();
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    // More than the pipe holds is left, so the process is still there to be asked.
    let early = lines.by_ref().take(NAMES - 5000).count();
    let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
    assert!(early + lines.count() == NAMES && child.wait().unwrap().success());
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    println!("\nPeak memory for listing {NAMES} names: {}", peak.trim());
}

/// Of those that have ended, in seconds.
fn cpu_of_children() -> f64 {
    const TICKS_PER_SECOND: f64 = 100.0;
    let stat = fs::read_to_string("/proc/self/stat").unwrap();
    let user_and_system = stat.rsplit(')').next().unwrap().split_whitespace().skip(13).take(2);
    user_and_system.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / TICKS_PER_SECOND
}

fn size_of_tree(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| size_of_tree(&entry.unwrap().path())).sum(),
        Err(_) => fs::metadata(path).unwrap().len(),
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
