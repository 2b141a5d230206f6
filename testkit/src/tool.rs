//! Runs a program to its end.

use std::fmt;
use std::fs::File;
use std::io::{Read, Seek, Write};
use std::net::SocketAddr;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

/// Far beyond what anything takes on a loaded machine. It only keeps a hang from stopping the suite.
pub(crate) const PATIENCE: Duration = Duration::from_mins(2);

/// How a program ended, and what it printed.
pub struct Outcome {
    /// `None` after a signal.
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
    command: String,
}

impl Outcome {
    pub fn succeeded(&self) -> bool {
        self.code == Some(0)
    }

    /// Both outputs.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into_owned() + &self.stderr
    }

    /// Asserts success, and returns the standard output.
    #[track_caller]
    pub fn success(&self) -> String {
        assert!(self.succeeded(), "{self:?}");
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    /// Asserts a failure whose output holds `words`.
    #[track_caller]
    pub fn failure(&self, words: &str) {
        assert!(
            !self.succeeded() && self.text().contains(words),
            "expected a failure with {words:?}: {self:?}"
        );
    }
}

impl fmt::Debug for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ended with {:?}:\n{}", self.command, self.code, self.text())
    }
}

/// Runs a command with nothing on its standard input.
pub fn run(command: &mut Command) -> Outcome {
    run_with_input(command, b"")
}

pub fn run_with_input(command: &mut Command, input: &[u8]) -> Outcome {
    // Files, unlike pipes, never fill up.
    let [mut stdin, stdout, stderr] = [(); 3].map(|()| tempfile::tempfile().unwrap());
    stdin.write_all(input).and_then(|()| stdin.rewind()).unwrap();
    let mut child =
        spawn(command.stdin(stdin).stdout(stdout.try_clone().unwrap()).stderr(stderr.try_clone().unwrap()));
    let status = poll(|| child.try_wait().unwrap())
        .unwrap_or_else(|| child.kill().and_then(|()| child.wait()).unwrap());
    let stderr = String::from_utf8_lossy(&contents(stderr)).into_owned();
    Outcome { code: status.code(), stdout: contents(stdout), stderr, command: format!("{command:?}") }
}

/// Runs Python source under the interpreter that has Debian's impacket. Its
/// arguments are the server's host and port, and then `arguments`.
pub fn impacket(source: &str, server: SocketAddr, arguments: &[&str]) -> Outcome {
    let address = [server.ip().to_string(), server.port().to_string()];
    run_with_input(Command::new("/usr/bin/python3").arg("-").args(address).args(arguments), source.as_bytes())
}

/// Waits until `attempt` yields something.
#[track_caller]
pub fn wait_for<T>(what: &str, attempt: impl FnMut() -> Option<T>) -> T {
    poll(attempt).unwrap_or_else(|| panic!("waited in vain for {what}"))
}

/// Bytes in which a block at the wrong offset shows.
pub fn pattern(length: usize) -> Vec<u8> {
    let words = (0u64..).map(|index| index.wrapping_mul(0x9E37_79B9_7F4A_7C15).to_be_bytes());
    words.flatten().take(length).collect()
}

pub(crate) fn poll<T>(mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    loop {
        match attempt() {
            None if start.elapsed() < PATIENCE => std::thread::sleep(Duration::from_millis(10)),
            outcome => return outcome,
        }
    }
}

pub(crate) fn spawn(command: &mut Command) -> Child {
    command.spawn().unwrap_or_else(|error| {
        panic!(
            "cannot run {}: {error}; `cargo xtask tools` installs the test tools",
            command.get_program().display()
        )
    })
}

fn contents(mut file: File) -> Vec<u8> {
    let mut bytes = Vec::new();
    file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
    bytes
}
