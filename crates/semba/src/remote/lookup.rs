//! The flags for finding a server by its name.

use std::env;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use semba_client::{NameSource, Options};

use super::problem::{At, Problem, Result};

const ORDER_VARIABLE: &str = "SEMBA_NAME_ORDER";
const USUAL_ORDER: &str = "dns,lmhosts,wins,broadcast";
const USUAL_LMHOSTS: &str = "/etc/samba/lmhosts";

#[derive(clap::Args)]
pub(super) struct LookupFlags {
    #[arg(
        long,
        value_name = "LIST",
        help = format!("Where to look for a server's name [default: {ORDER_VARIABLE}, else {USUAL_ORDER}]")
    )]
    name_order: Option<String>,
    /// Look for names in this file [default: /etc/samba/lmhosts, if there is one]
    #[arg(long, value_name = "FILE")]
    lmhosts: Option<PathBuf>,
    /// Ask this WINS server for names; may be repeated
    #[arg(long, value_name = "ADDRESS")]
    wins: Vec<Ipv4Addr>,
    /// The NetBIOS scope id of names that have no dot
    #[arg(long, value_name = "ID", default_value = "", hide_default_value = true)]
    scope: String,
}

impl LookupFlags {
    pub(super) fn apply(&self, options: Options) -> Result<Options> {
        let (origin, order) = match (&self.name_order, env::var_os(ORDER_VARIABLE)) {
            (Some(order), _) => ("--name-order", order.clone()),
            (None, Some(order)) if !order.is_empty() => {
                (ORDER_VARIABLE, order.to_string_lossy().into_owned())
            }
            (None, _) => ("", USUAL_ORDER.to_owned()),
        };
        let order: Result<Vec<NameSource>, _> =
            order.split([',', ' ']).filter(|it| !it.is_empty()).map(str::parse).collect();
        let order = order.map_err(|error| Problem::usage(format_args!("{origin}: {error}")))?;
        let options =
            options.scope(&self.scope).map_err(|error| Problem::usage(format_args!("--scope: {error}")))?;
        let options = self.wins.iter().copied().fold(options.name_order(order), Options::wins);
        Ok(match &self.lmhosts {
            Some(path) => path.metadata().at(path.display()).map(|_| options.lmhosts(path))?,
            None if Path::new(USUAL_LMHOSTS).exists() => options.lmhosts(USUAL_LMHOSTS),
            None => options,
        })
    }
}
