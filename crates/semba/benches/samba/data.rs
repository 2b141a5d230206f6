//! The files that are moved, and the check that they have arrived.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use semba_testkit::pattern;
use tempfile::TempDir;

pub(crate) const MIB: usize = 1 << 20;
pub(crate) const SMALL_SIZE: usize = 4096;

#[derive(Clone, Copy)]
pub(crate) enum Sample {
    /// One file of 1 GiB.
    Large,
    /// 5,000 small files in one folder.
    Folder,
    /// As many in 50 folders.
    Tree,
}

impl Sample {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Large => "large",
            Self::Folder => "folder",
            Self::Tree => "tree",
        }
    }
}

/// The originals, each made when it is first needed.
pub(crate) struct Data(TempDir);

impl Data {
    pub(crate) fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn original(&self, sample: Sample) -> PathBuf {
        let path = self.0.path().join(sample.name());
        match sample {
            _ if path.exists() => {}
            Sample::Large => write_blocks(&path, MIB, 0..1024),
            Sample::Folder => write_small_files(&path, 0..5000),
            Sample::Tree => (0..50).for_each(|it| {
                write_small_files(&path.join(format!("folder{it}")), it * 100..(it + 1) * 100);
            }),
        }
        path
    }

    /// Links the sample into a folder, under its name.
    pub(crate) fn put(&self, sample: Sample, folder: &Path) {
        link(&self.original(sample), &folder.join(sample.name()));
    }

    /// A temporary folder with the sample in it.
    pub(crate) fn folder_with(&self, sample: Sample) -> TempDir {
        let folder = TempDir::new().unwrap();
        self.put(sample, folder.path());
        folder
    }

    /// Asserts that a folder has the sample, byte for byte.
    pub(crate) fn check(&self, sample: Sample, folder: &Path) {
        compare(&self.original(sample), &folder.join(sample.name()));
    }
}

/// Each block starts with its number, so no two are the same.
fn write_blocks(path: &Path, size: usize, numbers: impl IntoIterator<Item = u32>) {
    let (mut block, mut file) = (pattern(size), File::create(path).unwrap());
    for number in numbers {
        block[..4].copy_from_slice(&number.to_le_bytes());
        file.write_all(&block).unwrap();
    }
}

fn write_small_files(folder: &Path, numbers: impl Iterator<Item = u32>) {
    fs::create_dir_all(folder).unwrap();
    numbers.for_each(|number| write_blocks(&folder.join(format!("Note {number}.txt")), SMALL_SIZE, [number]));
}

/// What the names of [`touch`] start with.
pub(crate) const PREFIX: &str = "IMG_";

pub(crate) fn name(number: usize) -> String {
    format!("{PREFIX}{number:07}.jpg")
}

/// Makes empty files.
pub(crate) fn touch(folder: &Path, count: usize) {
    (0..count).for_each(|number| _ = File::create(folder.join(name(number))).unwrap());
}

fn names_in(folder: &Path) -> impl Iterator<Item = std::ffi::OsString> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name())
}

fn link(original: &Path, copy: &Path) {
    if original.is_dir() {
        fs::create_dir(copy).unwrap();
        names_in(original).for_each(|name| link(&original.join(&name), &copy.join(name)));
    } else {
        fs::hard_link(original, copy).unwrap();
    }
}

fn compare(original: &Path, copy: &Path) {
    if original.is_dir() {
        assert_eq!(names_in(original).count(), names_in(copy).count(), "in {}", copy.display());
        return names_in(original).for_each(|name| compare(&original.join(&name), &copy.join(name)));
    }
    let mut sides = [original, copy].map(|path| (File::open(path).unwrap(), Vec::new()));
    loop {
        let [expected, found] = sides.each_mut().map(|(file, block)| {
            block.clear();
            file.take(MIB as u64).read_to_end(block).unwrap();
            block
        });
        assert!(expected == found, "{} differs from its original", copy.display());
        if expected.is_empty() {
            return;
        }
    }
}
