//! Holds the arrows between our crates, and keeps the licences of all others permissive.

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use crate::shell::{cargo, output};

/// What each crate may use outside its tests.
const ARROWS: &[(&str, &[&str])] = &[
    ("semba-nt", &[]),
    ("semba-wire", &["nt"]),
    ("semba-auth", &["nt"]),
    ("semba-rpc", &["nt", "auth"]),
    ("semba-discovery", &["nt"]),
    ("semba-sys", &[]),
    ("semba-fs", &["nt", "sys"]),
    ("semba-domain", &["nt", "auth", "rpc"]),
    ("semba-client", &["nt", "wire", "auth", "rpc", "discovery", "domain"]),
    ("semba-server", &["nt", "wire", "auth", "rpc", "discovery", "domain", "sys", "fs"]),
    ("semba", &["server", "client"]),
    ("semba-testkit", &[]),
    ("semba-wire-bench", &[]),
    ("xtask", &["testkit"]),
];

/// Crates that do no I/O have no runtime either.
const WITHOUT_RUNTIME: &[&str] = &["semba-nt", "semba-wire", "semba-auth", "semba-rpc"];

const PERMISSIVE: &[&str] = &[
    "0BSD",
    "Apache-2.0",
    "BSD-2-Clause",
    "BSD-3-Clause",
    "BSL-1.0",
    "ISC",
    "MIT",
    "MIT-0",
    "Unicode-3.0",
    "Unlicense",
    "Zlib",
];

#[derive(Deserialize)]
struct Metadata {
    packages: Vec<Package>,
}

#[derive(Deserialize)]
struct Package {
    name: String,
    license: Option<String>,
    /// `None` for our own.
    source: Option<String>,
    dependencies: Vec<Dependency>,
}

#[derive(Deserialize)]
struct Dependency {
    name: String,
    kind: Option<String>,
}

pub(crate) fn check() -> Result<()> {
    let metadata = output(&mut cargo(&["metadata", "--locked", "--format-version=1"]))?;
    for package in serde_json::from_str::<Metadata>(&metadata)?.packages {
        let licence = package.license.as_deref().unwrap_or("none");
        ensure!(is_permissive(licence), "{} has a licence that is not permissive: {licence}", package.name);
        if package.source.is_none() {
            check_arrows(&package)?;
        }
    }
    Ok(())
}

fn check_arrows(Package { name, dependencies, .. }: &Package) -> Result<()> {
    let (_, allowed) = ARROWS
        .iter()
        .find(|(known, _)| known == name)
        .with_context(|| format!("{name} is a new crate; add it to {}", file!()))?;
    for Dependency { name: used, .. } in dependencies.iter().filter(|it| it.kind.as_deref() != Some("dev")) {
        let forbidden = match used.strip_prefix("semba-") {
            Some(ours) => !allowed.contains(&ours),
            None => used == "tokio" && WITHOUT_RUNTIME.contains(&name.as_str()),
        };
        ensure!(!forbidden, "{name} may not use {used}; see ARCHITECTURE.md");
    }
    Ok(())
}

/// Whether an SPDX expression can be met with permissive licences alone.
fn is_permissive(expression: &str) -> bool {
    /// Reads up to the end, or to the bracket that closes this level.
    fn alternatives<'a>(words: &mut impl Iterator<Item = &'a str>) -> bool {
        let (mut earlier, mut this) = (false, true);
        while let Some(word) = words.next() {
            match word {
                ")" => break,
                "(" => this &= alternatives(words),
                "OR" => (earlier, this) = (earlier || this, true),
                "AND" => {}
                // An exception only grants more.
                "WITH" => _ = words.next(),
                licence => this &= PERMISSIVE.contains(&licence),
            }
        }
        earlier || this
    }
    let spaced = expression.replace('/', " OR ").replace('(', " ( ").replace(')', " ) ");
    alternatives(&mut spaced.split_whitespace())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_licence_passes_only_if_a_permissive_choice_exists() {
        for expression in
            ["MIT/Apache-2.0", "MIT OR LGPL-2.1", "ISC AND (GPL-2.0 OR Apache-2.0 WITH LLVM-exception)"]
        {
            assert!(is_permissive(expression), "{expression}");
        }
        for expression in ["none", "GPL-3.0", "(MIT OR ISC) AND MPL-2.0"] {
            assert!(!is_permissive(expression), "{expression}");
        }
    }

    #[test]
    fn the_client_may_use_the_file_system_only_in_tests() {
        let client = |kind: Option<&str>| Package {
            name: "semba-client".to_owned(),
            license: None,
            source: None,
            dependencies: vec![Dependency { name: "semba-fs".to_owned(), kind: kind.map(str::to_owned) }],
        };
        assert!(check_arrows(&client(None)).is_err());
        assert!(check_arrows(&client(Some("dev"))).is_ok());
    }
}
