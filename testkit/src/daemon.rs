//! A program that runs beside a test.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use crate::tool::{poll, spawn};

/// It is killed, with its children, when dropped. A failing test prints its log.
#[derive(Debug)]
pub struct Daemon {
    child: Child,
    log: PathBuf,
}

impl Daemon {
    pub fn start(command: &mut Command, log: PathBuf) -> Self {
        let sink = File::create(&log).unwrap();
        let child = spawn(
            command.process_group(0).stdin(Stdio::null()).stdout(sink.try_clone().unwrap()).stderr(sink),
        );
        Self { child, log }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Waits until `ready` yields something, or the program has ended.
    pub(crate) fn until<T>(&mut self, ready: impl Fn(&Self) -> Option<T>) -> Option<T> {
        poll(|| ready(self).map(Some).or_else(|| self.child.try_wait().unwrap().map(|_| None)))?
    }

    pub fn wait(&mut self) -> ExitStatus {
        poll(|| self.child.try_wait().unwrap()).expect("the program should have ended")
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // Once the child has been waited for, its id may be another process's.
        if matches!(self.child.try_wait(), Ok(None)) {
            _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
            _ = self.child.wait();
        }
        if std::thread::panicking() {
            eprintln!("--- {}\n{}---", self.log.display(), self.log());
        }
    }
}
