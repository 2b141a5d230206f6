//! What the client does on a terminal, which `script` provides.

use std::io::{Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

use semba_testkit::{PASSWORD, Smbd, pattern, wait_for};

use super::{Desk, plant, tree};

struct Terminal {
    child: Child,
    screen: Arc<Mutex<Vec<u8>>>,
    seen: usize,
}

impl Terminal {
    fn open(command: &Command) -> Self {
        let words =
            [command.get_program()].into_iter().chain(command.get_args()).map(|word| word.to_str().unwrap());
        let line = format!("stty cols 120 rows 40; exec {}", shlex::try_join(words).unwrap());
        let mut script = Command::new("script");
        script
            .args(["--quiet", "--return", "--command", &line, "/dev/null"])
            .current_dir(command.get_current_dir().unwrap());
        for (name, value) in command.get_envs() {
            match value {
                Some(value) => script.env(name, value),
                None => script.env_remove(name),
            };
        }
        script.env("TERM", "xterm").env("SHELL", "/bin/sh").env_remove("NO_COLOR");
        let mut child = script.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (mut stdout, screen) = (child.stdout.take().unwrap(), Arc::<Mutex<Vec<u8>>>::default());
        let shared = Arc::clone(&screen);
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(length @ 1..) = stdout.read(&mut buffer) {
                shared.lock().unwrap().extend(&buffer[..length]);
            }
        });
        Self { child, screen, seen: 0 }
    }

    #[track_caller]
    fn expect(&mut self, text: &str) -> &mut Self {
        let find = || {
            self.screen.lock().unwrap()[self.seen..]
                .windows(text.len())
                .position(|bytes| bytes == text.as_bytes())
        };
        self.seen += wait_for(text, find) + text.len();
        self
    }

    fn press(&mut self, keys: &str) -> &mut Self {
        self.child.stdin.as_ref().unwrap().write_all(keys.as_bytes()).unwrap();
        self
    }

    fn succeeds(&mut self) {
        assert!(wait_for("the end", || self.child.try_wait().unwrap()).success());
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        _ = self.child.kill().and_then(|()| self.child.wait());
        if std::thread::panicking() {
            eprintln!("{:?}", String::from_utf8_lossy(&self.screen.lock().unwrap()));
        }
    }
}

#[test]
fn a_password_is_asked_for_once() {
    let smbd = Smbd::start();
    plant(smbd.share(), &["file"]);
    let desk = Desk::new(smbd.address(), "");
    let mut terminal = Terminal::open(desk.command("cp @/file @/copy").env_remove("SEMBA_PASSWORD"));
    terminal.expect("Password for tester@127.0.0.1: ").press(&format!("{PASSWORD}\n")).succeeds();
    assert_eq!(tree(smbd.share()), ["copy", "file"]);
}

#[test]
fn a_transfer_shows_its_rate_and_the_time_left_only_on_a_terminal() {
    let smbd = Smbd::start();
    let desk = Desk::new(smbd.address(), "");
    desk.site.write("big", pattern(3 << 20));
    Terminal::open(&desk.command("put big @")).expect("/3.00 MiB").expect("B/s").expect(" left").succeeds();
    assert_eq!(desk.run("put big @").text(), "");
}

#[test]
fn the_shell_completes_remote_names_and_remembers_its_lines() {
    let smbd = Smbd::start();
    plant(smbd.share(), &["My Documents/letter.txt"]);
    let desk = Desk::new(smbd.address(), "");
    let mut shell = Terminal::open(&desk.command("shell @"));
    shell
        .expect("/share> ")
        .press("cat my\t")
        .expect("Documents/")
        .press("l\t")
        .expect("etter.txt")
        .press("\r");
    shell.expect("My Documents/letter.txt").expect("/share> ").press("\x04").succeeds();

    let mut shell = Terminal::open(&desk.command("shell @"));
    shell
        .expect("/share> ")
        .press("\x1b[A")
        .expect(r"cat My\ Documents/letter.txt")
        .press("\x15bogus\r")
        .expect("`help`");
    shell.expect("/share> ").press("exit\r").succeeds();
}
