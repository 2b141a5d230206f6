//! The keys of the configuration, and what each one sets.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use semba_server::{Device, Protection, Security, Settings, Share, Spool, User};

use super::document::{Fault, Table, Value};
use super::secrets;
use crate::host::identity::{self, Identity};
use crate::host::password::Password;
use crate::host::plan::{Folder, Plan};
use crate::host::{listen, state};

const ROOT: &[&str] = &["server", "users", "shares", "devices"];
pub(super) const SERVER: &[&str] =
    &["name", "workgroup", "listen", "signing", "encryption", "lockout", "run_as", "confine", "state_dir"];
const LOCKOUT: &[&str] = &["attempts", "minutes"];
pub(super) const USER: &[&str] = &["password_file", "password_env", "groups"];
pub(super) const SHARE: &[&str] = &[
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
];
pub(super) const DEVICE: &[&str] = &[
    "from",
    "shares",
    "oldest_dialect",
    "passwords",
    "security",
    "user",
    "signing",
    "encryption",
    "code_page",
];

pub(super) fn read(
    root: &Value<'_>,
    path: &Path,
    secrets: &mut secrets::Reader<'_>,
) -> Result<(Settings, Plan), Fault> {
    let plan = Plan { files: vec![path.to_owned()], state: state::location(None), ..Plan::default() };
    let mut reader = Reader { base: path.parent().unwrap_or(path), secrets, plan };
    let tables = root.table(ROOT)?;
    let entries = |key| tables.get(key).map_or(Ok(Vec::new()), Value::entries);

    let mut settings = match tables.get("server") {
        Some(server) => reader.server(&server.table(SERVER)?)?,
        None => Settings::new(identity::machine_name()),
    };
    for user in entries("users")? {
        settings = settings.user(reader.user(&user)?);
    }
    for share in entries("shares")? {
        settings = settings.share(reader.share(&share)?);
    }
    for entry in entries("devices")? {
        settings = settings.device(device(&entry)?);
    }
    if entries("shares")?.is_empty() {
        return Err(root.fault("nothing is shared; add a [shares.NAME] table with a `path`"));
    }
    Ok((settings, reader.plan))
}

struct Reader<'a, 'secrets> {
    /// Relative paths start at the configuration's folder.
    base: &'a Path,
    secrets: &'a mut secrets::Reader<'secrets>,
    plan: Plan,
}

impl Reader<'_, '_> {
    fn server(&mut self, table: &Table<'_>) -> Result<Settings, Fault> {
        let name = table.get("name").map(Value::text).transpose()?;
        let mut settings = Settings::new(name.map_or_else(identity::machine_name, str::to_owned));
        settings = with(settings, table.get("workgroup").map(Value::text), Settings::workgroup)?;
        settings = with(settings, table.get("signing").map(protection), Settings::signing)?;
        settings = with(settings, table.get("encryption").map(protection), Settings::encryption)?;
        if let Some(lockout) = table.get("lockout") {
            let lockout = lockout.table(LOCKOUT)?;
            let number = |key, default| lockout.get(key).map_or(Ok(default), Value::number);
            let duration = Duration::from_mins(number("minutes", 15)?.into());
            settings = settings.lockout(number("attempts", 10)?.into(), duration);
        }

        if let Some(listen) = table.get("listen") {
            self.plan.listen =
                listen.list()?.iter().map(|it| it.parsed(listen::parse)).collect::<Result<_, _>>()?;
            if self.plan.listen.is_empty() {
                return Err(listen.fault("`listen` is empty; add an address, or remove the key to use all"));
            }
        }
        let unix_user =
            |name: &str| Identity::parse(name).ok_or("name a user of /etc/passwd, or write \"UID:GID\"");
        self.plan.run_as = table.get("run_as").map(|value| value.parsed(unix_user)).transpose()?;
        self.plan.confine = table.get("confine").map(Value::flag).transpose()?;
        self.plan.state = state::location(table.get("state_dir").map(|value| self.path(value)).transpose()?);
        Ok(settings)
    }

    fn user(&mut self, entry: &Value<'_>) -> Result<User, Fault> {
        let table = entry.table(USER)?;
        table.at_most_one(["password_file", "password_env"])?;
        let from_variable =
            |value: &Value<'_>| self.secrets.variable(value.text()?).map_err(|why| value.fault(why));
        let password = table.get("password_env").map(from_variable);
        let password = password.or_else(|| table.get("password_file").map(|value| self.secret(value)));
        let user = with(User::new(&entry.key), password, |user, password| user.password(&password))?;
        with_each(user, table.get("groups"), User::group)
    }

    fn share(&mut self, entry: &Value<'_>) -> Result<Share, Fault> {
        let table = entry.table(SHARE)?;
        let mut share = self.content(entry, &table)?;
        share = with_each(share, table.get("read"), Share::read)?;
        share = with_each(share, table.get("write"), Share::write)?;
        share = with(share, table.get("comment").map(Value::text), Share::comment)?;
        share = with(share, table.get("hidden").map(Value::flag), Share::hidden)?;
        share = with(share, table.get("encryption").map(protection), Share::encryption)?;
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

    fn path(&self, value: &Value<'_>) -> Result<PathBuf, Fault> {
        value.parsed(|text| match text {
            "" => Err("write a path"),
            _ if text.starts_with('~') => Err("write the home folder's path in full"),
            _ => Ok(self.base.join(text)),
        })
    }

    fn secret(&mut self, value: &Value<'_>) -> Result<Password, Fault> {
        let path = self.path(value)?;
        let password = self.secrets.file(&path).map_err(|why| value.fault(why))?;
        self.plan.files.push(path);
        Ok(password)
    }
}

fn device(entry: &Value<'_>) -> Result<Device, Fault> {
    fn parsed<T: FromStr<Err: std::fmt::Display>>(value: &Value<'_>) -> Result<T, Fault> {
        value.parsed(str::parse)
    }
    let table = entry.table(DEVICE)?;
    let mut device = with_each(Device::new(&entry.key), table.get("shares"), Device::share)?;
    for network in table.get("from").map_or(Ok(Vec::new()), Value::list)? {
        device = device.network(parsed(&network)?);
    }
    device = with(device, table.get("oldest_dialect").map(parsed), Device::oldest_dialect)?;
    device = with(device, table.get("passwords").map(parsed), Device::passwords)?;
    device = with(device, table.get("signing").map(protection), Device::signing)?;
    device = with(device, table.get("encryption").map(protection), Device::encryption)?;
    device = with(device, table.get("code_page").map(Value::number), Device::code_page)?;

    let levels = [("user", Security::User), ("share", Security::Share)];
    let security = table.get("security").map_or(Ok(Security::User), |value| value.choice(&levels))?;
    if security == Security::Share {
        table.at_most_one(["security", "user"])?;
    }
    let user = table.get("user").map(Value::text).transpose()?;
    Ok(device.security(user.map_or(security, |user| Security::NoLogin(user.to_owned()))))
}

fn protection(value: &Value<'_>) -> Result<Protection, Fault> {
    value.choice(&[("required", Protection::Required), ("offered", Protection::Offered)])
}

/// Gives a builder the value of a key, if the key is there.
fn with<B, T>(builder: B, value: Option<Result<T, Fault>>, set: impl FnOnce(B, T) -> B) -> Result<B, Fault> {
    Ok(match value.transpose()? {
        Some(value) => set(builder, value),
        None => builder,
    })
}

/// Gives a builder each text of a list, if the key is there.
fn with_each<B>(builder: B, list: Option<&Value<'_>>, add: impl Fn(B, &str) -> B) -> Result<B, Fault> {
    let items = list.map_or(Ok(Vec::new()), Value::list)?;
    items.iter().try_fold(builder, |builder, item| Ok(add(builder, item.text()?)))
}
