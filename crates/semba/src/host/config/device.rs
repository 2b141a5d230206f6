//! The tables `[devices.NAME]`.

use std::str::FromStr;

use semba_server::{Device, Security};

use super::document::{Fault, Value};
use super::keys::{protection, with, with_each};
use crate::host::plan::Plan;

pub(super) const KEYS: &[&str] = &[
    "from",
    "shares",
    "oldest_dialect",
    "passwords",
    "security",
    "user",
    "password_server",
    "signing",
    "encryption",
    "code_page",
];

pub(super) fn read(entry: &Value<'_>, plan: &mut Plan) -> Result<Device, Fault> {
    fn parsed<T: FromStr<Err: std::fmt::Display>>(value: &Value<'_>) -> Result<T, Fault> {
        value.parsed(str::parse)
    }
    let table = entry.table(KEYS)?;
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
    if let Some(server) = table.get("password_server") {
        table.at_most_one(["user", "password_server"])?;
        if security == Security::Share {
            table.at_most_one(["security", "password_server"])?;
        }
        let (host, port) = server.parsed(host_and_port)?;
        plan.connects.push(port);
        plan.resolves_names |= host.parse::<std::net::IpAddr>().is_err();
        return Ok(device.security(Security::PassThrough(host, port)));
    }
    let user = table.get("user").map(Value::text).transpose()?;
    Ok(device.security(user.map_or(security, |user| Security::NoLogin(user.to_owned()))))
}

fn host_and_port(text: &str) -> Result<(String, u16), &'static str> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if host.ends_with(']') || !host.contains(':') => {
            (host, port.parse().map_err(|_| "write HOST or HOST:PORT")?)
        }
        _ => (text, 445),
    };
    Ok((host.trim_matches(['[', ']']).to_owned(), port))
}
