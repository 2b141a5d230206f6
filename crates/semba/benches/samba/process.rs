//! What Linux has counted for a process and its descendants.

use std::fs;
use std::path::PathBuf;

const TICKS_PER_SECOND: f64 = 100.0;

pub(crate) struct Process {
    folder: PathBuf,
    id: u32,
    parent: u32,
    /// In CPU seconds, to a tick.
    own: f64,
    /// The same for the children that it has waited for.
    pub(crate) ended_children: f64,
}

impl Process {
    /// `None` if it has ended.
    pub(crate) fn find(id: u32) -> Option<Self> {
        let folder = PathBuf::from(format!("/proc/{id}"));
        let stat = fs::read_to_string(folder.join("stat")).ok()?;
        // The fields of proc_pid_stat(5), from the third on.
        let fields: Vec<_> = stat.rsplit_once(')')?.1.split_whitespace().collect();
        let seconds = |at| fields[at..][..2].iter().map(|it| number(it)).sum::<f64>() / TICKS_PER_SECOND;
        Some(Self {
            folder,
            id,
            parent: fields[1].parse().ok()?,
            own: seconds(11),
            ended_children: seconds(13),
        })
    }

    pub(crate) fn family(root: u32) -> Vec<Self> {
        let names = fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.file_name());
        let mut others: Vec<_> = names.filter_map(|name| Self::find(name.to_str()?.parse().ok()?)).collect();
        let (mut family, mut next) = (vec![Self::find(root).unwrap()], 0);
        while let Some(&Self { id, .. }) = family.get(next) {
            family.extend(others.extract_if(.., |other| other.parent == id));
            next += 1;
        }
        family
    }

    /// The CPU seconds of each thread that still runs, to a nanosecond.
    pub(crate) fn threads(&self) -> impl Iterator<Item = f64> + use<> {
        fs::read_dir(self.folder.join("task")).into_iter().flatten().filter_map(|task| {
            let counts = fs::read_to_string(task.ok()?.path().join("schedstat")).ok()?;
            Some(number(counts.split(' ').next()?) / 1e9)
        })
    }

    /// The fine count lacks the threads that have ended, and the coarse one is rounded down.
    pub(crate) fn cpu_seconds(&self) -> f64 {
        self.own.max(self.threads().sum()) + self.ended_children
    }

    /// Pages that are shared count in part.
    pub(crate) fn memory_kib(&self) -> f64 {
        self.kib("smaps_rollup", "Pss:").unwrap_or_default()
    }

    pub(crate) fn peak_memory_kib(&self) -> f64 {
        self.kib("status", "VmHWM:").unwrap()
    }

    fn kib(&self, file: &str, label: &str) -> Option<f64> {
        let text = fs::read_to_string(self.folder.join(file)).ok()?;
        text.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next()).map(number)
    }
}

fn number(text: &str) -> f64 {
    text.parse().unwrap()
}

/// Over the last minute.
pub(crate) fn load() -> String {
    fs::read_to_string("/proc/loadavg").unwrap().split(' ').next().unwrap().to_owned()
}
