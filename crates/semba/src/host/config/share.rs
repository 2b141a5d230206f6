//! The tables `[shares.NAME]`.

use semba_server::{Share, Spool};

use super::document::{Fault, Table, Value};
use super::keys::{Reader, protection, with, with_each};
use crate::host::plan::Folder;

pub(super) const KEYS: &[&str] = &[
    "path",
    "read",
    "write",
    "comment",
    "hidden",
    "encryption",
    "read_password_file",
    "write_password_file",
    "print_folder",
    "print_command",
    "links",
];

impl Reader<'_, '_> {
    pub(super) fn share(&mut self, entry: &Value<'_>) -> Result<Share, Fault> {
        let table = entry.table(KEYS)?;
        let mut share = self.content(entry, &table)?;
        share = with_each(share, table.get("read"), Share::read)?;
        share = with_each(share, table.get("write"), Share::write)?;
        share = with(share, table.get("comment").map(Value::text), Share::comment)?;
        share = with(share, table.get("hidden").map(Value::flag), Share::hidden)?;
        share = with(share, table.get("encryption").map(protection), Share::encryption)?;
        for link in table.get("links").map_or(Ok(Vec::new()), Value::entries)? {
            let targets = link.list()?;
            share = share.link(&link.key, targets.iter().map(Value::text).collect::<Result<Vec<_>, _>>()?);
        }
        let mut secret = |key| table.get(key).map(|value| self.secret(value));
        share = with(share, secret("read_password_file"), |share, it| share.read_password(&it))?;
        with(share, secret("write_password_file"), |share, it| share.write_password(&it))
    }

    fn content(&mut self, entry: &Value<'_>, table: &Table<'_>) -> Result<Share, Fault> {
        for pair in [["path", "print_folder"], ["path", "print_command"], ["print_folder", "print_command"]] {
            table.at_most_one(pair)?;
        }
        let name = &entry.key;
        if let Some(command) = table.get("print_command") {
            let mut words =
                with_each(Vec::new(), Some(command), |words, word| [words, vec![word.to_owned()]].concat())?;
            if let Some(program) = words.first_mut() {
                if program.contains('/') {
                    *program = self.base.join(&program).to_string_lossy().into_owned();
                }
                self.plan.programs.push(program.clone());
            }
            return Ok(Share::printer(name, Spool::Command(words)));
        }
        let Some(value) = table.get("path").or(table.get("print_folder")) else {
            return Err(
                entry.fault(format_args!("the share {name:?} has no folder; add path = \"/its/folder\""))
            );
        };
        let path = self.path(value)?;
        let has_writers = table.get("write").or(table.get("write_password_file")).is_some();
        self.plan.folders.push(Folder { path: path.clone(), has_writers });
        Ok(if value.key == "path" {
            Share::folder(name, path)
        } else {
            Share::printer(name, Spool::Folder(path))
        })
    }
}
