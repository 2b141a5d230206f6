//! The table `[discovery]`.

use semba_server::{Discovery, Settings};

use super::document::{Fault, Value};
use super::keys::with;

pub(super) const KEYS: &[&str] =
    &["netbios", "ws_discovery", "mdns", "scope", "wins", "wins_server", "browser_rank", "answer"];

/// Without the table, every protocol is on.
pub(super) fn read(settings: Settings, table: Option<&Value<'_>>) -> Result<Settings, Fault> {
    let mut discovery = Discovery::new();
    let Some(table) = table else { return Ok(settings.discovery(discovery)) };
    let table = table.table(KEYS)?;
    let (flag, list) =
        (|key| table.get(key).map(Value::flag), |key| table.get(key).map_or(Ok(Vec::new()), Value::list));
    discovery = with(discovery, flag("netbios"), Discovery::netbios)?;
    discovery = with(discovery, flag("ws_discovery"), Discovery::ws_discovery)?;
    discovery = with(discovery, flag("mdns"), Discovery::mdns)?;
    discovery = with(discovery, flag("wins_server"), Discovery::wins_server)?;
    discovery = with(discovery, table.get("scope").map(Value::text), Discovery::scope)?;
    discovery = with(discovery, table.get("browser_rank").map(rank), Discovery::browser_rank)?;
    for server in list("wins")? {
        let address =
            server.parsed(|text| text.parse().map_err(|_| "write an IPv4 address, such as \"192.168.1.2\""));
        discovery = discovery.wins(address?);
    }
    for network in list("answer")? {
        discovery = discovery.answer(network.parsed(str::parse)?);
    }
    Ok(settings.discovery(discovery))
}

fn rank(value: &Value<'_>) -> Result<u8, Fault> {
    let rank = value.number().ok().and_then(|number| number.try_into().ok());
    rank.ok_or_else(|| value.fault("`browser_rank` takes a whole number from 0 to 255, without quotes"))
}
