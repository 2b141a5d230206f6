//! Runs Samba's smbtorture against semba, and holds each outcome against `xtask/torture/*.txt`.

use std::fmt;
use std::process::Command;
use std::sync::Mutex;

use anyhow::{Context, Result, bail, ensure};
use semba_testkit::{PASSWORD, SHARE, Semba, USER};

use crate::shell::{cargo, output, run, workspace};

/// Most tests spend their time asleep.
const AT_ONCE: usize = 8;
const SECONDS_FOR_ONE: &str = "400";
const OPTIONS: [&str; 4] = [
    "client min protocol=NT1",
    "torture:timelimit=1",
    "torture:sharedelay=1000000",
    "torture:writetimeupdatedelay=500000",
];

#[derive(clap::Args)]
pub(crate) struct Torture {
    /// Leave out the tests that are listed as slow
    #[arg(long)]
    quick: bool,
    /// Only the tests that start with one of these, such as `smb2.lease.`
    prefixes: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Passes,
    Fails,
    Skips,
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["passes", "fails", "skips"][*self as usize])
    }
}

/// A line of a list: `KIND PATTERN # REASON`. A pattern may have one `*`, and the first to match counts.
struct Rule {
    kind: String,
    pattern: String,
}

struct Rules(Vec<Rule>);

impl Rules {
    fn read() -> Result<Self> {
        let mut rules = Vec::new();
        for file in workspace().join("xtask/torture").read_dir()? {
            let text = std::fs::read_to_string(file?.path())?;
            for line in text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
                let rule = line.split_once(" # ").and_then(|(rule, _reason)| rule.split_once(' '));
                let (kind, pattern) =
                    rule.with_context(|| format!("`{line}` is not `KIND PATTERN # REASON`"))?;
                ensure!(
                    ["run", "omit", "slow", "fails", "skips"].contains(&kind),
                    "`{line}` is of no known kind"
                );
                rules.push(Rule { kind: kind.to_owned(), pattern: pattern.trim().to_owned() });
            }
        }
        Ok(Self(rules))
    }

    /// The first of `kinds` that is said of a test.
    fn find(&self, test: &str, kinds: &[&str]) -> Option<&str> {
        let mut rules = self.0.iter().filter(|rule| kinds.contains(&rule.kind.as_str()));
        rules.find(|rule| rule.matches(test)).map(|rule| rule.kind.as_str())
    }

    fn expected(&self, test: &str) -> Outcome {
        match self.find(test, &["fails", "skips"]) {
            Some("fails") => Outcome::Fails,
            Some(_) => Outcome::Skips,
            None => Outcome::Passes,
        }
    }
}

impl Rule {
    fn matches(&self, test: &str) -> bool {
        let around = self.pattern.split_once('*');
        around.map_or(test == self.pattern, |(start, end)| test.starts_with(start) && test.ends_with(end))
    }
}

impl Torture {
    pub(crate) fn quick() -> Self {
        Self { quick: true, prefixes: Vec::new() }
    }

    pub(crate) fn run(&self) -> Result<()> {
        // The same features as the tests, so that nothing is built twice.
        run(&mut cargo(&["build", "--locked", "--workspace", "--bins", "--tests"]))?;
        let binary = std::env::current_exe()?.with_file_name("semba");
        let (binary, rules) =
            (binary.to_str().context("the path of the binary is not UTF-8")?, Rules::read()?);
        let mut tests = all_tests()?;
        if let Some(stale) = rules.0.iter().find(|rule| !tests.iter().any(|test| rule.matches(test))) {
            bail!("`{}` matches no test of this smbtorture; the lists are for version 4.17", stale.pattern);
        }
        tests.retain(|test| {
            rules.find(test, &["run", "omit"]) == Some("run")
                && !(self.quick && rules.find(test, &["slow"]).is_some())
                && (self.prefixes.is_empty() || self.prefixes.iter().any(|start| test.starts_with(start)))
        });
        ensure!(!tests.is_empty(), "no test is selected");

        let (queue, outcomes) = (Mutex::new(tests.iter()), Mutex::new(Vec::new()));
        let work = || {
            while let Some(test) = queue.lock().ok().and_then(|mut queue| queue.next()) {
                let ((outcome, said), expected) = (run_one(binary, test), rules.expected(test));
                if outcome != expected {
                    eprintln!("{said}\n{test} {outcome}, and the lists say that it {expected}\n");
                }
                _ = outcomes.lock().map(|mut outcomes| outcomes.push((outcome, expected)));
            }
        };
        std::thread::scope(|scope| (0..AT_ONCE).for_each(|_| _ = scope.spawn(work)));
        let outcomes = outcomes.into_inner()?;
        let passed = outcomes.iter().filter(|(outcome, _)| *outcome == Outcome::Passes).count();
        let surprises = outcomes.iter().filter(|(outcome, expected)| outcome != expected).count();
        eprintln!("smbtorture: {passed} of {} pass", tests.len());
        ensure!(
            surprises == 0,
            "{surprises} tests went otherwise than xtask/torture says; mend the server or the list"
        );
        Ok(())
    }
}

/// smbtorture lists a test that is alone in its case with its name twice.
fn all_tests() -> Result<Vec<String>> {
    let shorten = |line: &str| {
        let halves = line.match_indices('.').map(|(dot, _)| (&line[..dot], &line[dot..]));
        halves
            .into_iter()
            .find(|(start, end)| start.ends_with(end))
            .map_or(line, |(start, _)| start)
            .to_owned()
    };
    Ok(output(Command::new("smbtorture").arg("--list"))?.lines().map(shorten).collect())
}

/// Each test gets a server of its own, and an empty share.
fn run_one(binary: &str, test: &str) -> (Outcome, String) {
    let server = Semba::serve(binary, &["--legacy"]);
    let mut command = Command::new("timeout");
    command.args([
        SECONDS_FOR_ONE,
        "smbtorture",
        &format!("//127.0.0.1/{SHARE}"),
        "--configfile=/dev/null",
        "--seed=1",
    ]);
    command.args([format!("--smb-ports={}", server.address().port()), format!("--user={USER}%{PASSWORD}")]);
    command.args(OPTIONS.map(|option| format!("--option={option}")));
    command.arg(format!("--option=torture:localdir={}", server.share().display()));
    let (succeeded, said) = match command.arg(test).current_dir(server.site().folder("client")).output() {
        Ok(ended) => (
            ended.status.success(),
            String::from_utf8_lossy(&[ended.stdout, ended.stderr].concat()).into_owned(),
        ),
        Err(error) => (false, error.to_string()),
    };
    let has = |verdict: &str| said.lines().any(|line| line.starts_with(verdict));
    let outcome = match (succeeded && !has("failure: ") && !has("error: "), has("success: "), has("skip: ")) {
        (true, true, _) => Outcome::Passes,
        (true, false, true) => Outcome::Skips,
        _ => Outcome::Fails,
    };
    (outcome, said)
}
