//! Prints the changes in a folder, without async: `cargo run --example watch smb://ann:secret@nas/scans`

use semba_client::blocking::Client;
use semba_client::{Options, Url};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url: Url = std::env::args().nth(1).ok_or("give the URL of a folder")?.parse()?;
    let share = Client::new(Options::new())?.connect(&url)?;
    for change in share.watch(url.path(), true)? {
        let change = change?;
        println!("{:?} {}", change.kind, change.path);
    }
    Ok(())
}
