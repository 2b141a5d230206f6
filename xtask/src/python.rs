//! Lints the Python that drives impacket in the tests.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::shell::run;

const ENVIRONMENT: &str = "target/python";
const REQUIREMENTS: [&str; 2] = ["ruff==0.17.8", "mypy==2.5.0"];

pub(crate) fn check() -> Result<()> {
    let mut scripts = Vec::new();
    for folder in ["crates", "testkit", "xtask"] {
        find_scripts(Path::new(folder), &mut scripts)?;
    }
    if scripts.is_empty() {
        return Ok(());
    }
    let tool = |name| Command::new(Path::new(ENVIRONMENT).join("bin").join(name));
    if !Path::new(ENVIRONMENT).join("bin/pip").exists() {
        run(Command::new("/usr/bin/python3").args(["-m", "venv", ENVIRONMENT]))?;
    }
    run(tool("python")
        .args(["-m", "pip", "install", "--quiet", "--disable-pip-version-check"])
        .args(REQUIREMENTS))?;
    run(tool("ruff").args(["format", "--check"]).args(&scripts))?;
    run(tool("ruff").arg("check").args(&scripts))?;
    // One by one: they are separate programs, and two may have the same name.
    scripts.iter().try_for_each(|script| run(tool("python").args(["-m", "mypy"]).arg(script)))
}

fn find_scripts(folder: &Path, found: &mut Vec<PathBuf>) -> Result<()> {
    for entry in folder.read_dir()? {
        let path = entry?.path();
        if path.is_dir() {
            find_scripts(&path, found)?;
        } else if path.extension().is_some_and(|extension| extension == "py") {
            found.push(path);
        }
    }
    Ok(())
}
