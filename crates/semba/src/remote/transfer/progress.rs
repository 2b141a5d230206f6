//! The bar that a transfer shows on a terminal.

use std::cell::Cell;

use indicatif::{ProgressBar, ProgressStyle};

const TEMPLATE: &str = "{wide_bar} {bytes}/{total_bytes}  {binary_bytes_per_sec}  {eta} left  {msg}";

pub(super) struct Progress {
    bar: ProgressBar,
    files: usize,
    done: Cell<usize>,
}

impl Progress {
    /// It stays hidden unless standard error is a terminal.
    pub(super) fn new(bytes: u64, files: usize) -> Self {
        let style = ProgressStyle::with_template(TEMPLATE).unwrap_or_else(|_| ProgressStyle::default_bar());
        Self { bar: ProgressBar::new(bytes).with_style(style), files, done: Cell::new(0) }
    }

    pub(super) fn is_shown(&self) -> bool {
        !self.bar.is_hidden()
    }

    /// Runs something that prints.
    pub(super) fn aside<T>(&self, print: impl FnOnce() -> T) -> T {
        self.bar.suspend(print)
    }

    pub(super) fn file(&self) -> FileProgress<'_> {
        FileProgress { all: self, reached: 0 }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

/// One file's share of the bar.
pub(super) struct FileProgress<'a> {
    all: &'a Progress,
    reached: u64,
}

impl FileProgress<'_> {
    /// Bytes that a second attempt repeats count once.
    pub(super) fn reach(&mut self, position: u64) {
        self.all.bar.inc(position.saturating_sub(self.reached));
        self.reached = self.reached.max(position);
    }

    /// What an earlier run did must not count towards the rate.
    pub(super) fn resume_at(&mut self, position: u64) {
        if position > self.reached {
            self.reach(position);
            self.all.bar.reset_eta();
        }
    }
}

impl Drop for FileProgress<'_> {
    fn drop(&mut self) {
        let Progress { bar, files, done } = self.all;
        done.set(done.get() + 1);
        if *files > 1 && self.all.is_shown() {
            bar.set_message(format!("{}/{files} files", done.get()));
        }
    }
}
