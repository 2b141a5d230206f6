//! Appends a line to a file on a LAN Manager server, under a lock:
//! `cargo run --example old_device smb://ann:secret@lathe/jobs/LOG.TXT`

use semba_client::blocking::Client;
use semba_client::{LockKind, OpenOptions, Options, PasswordForm, Url};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url: Url = std::env::args().nth(1).ok_or("give the URL of a file")?.parse()?;
    let options = Options::new().legacy(true).passwords(PasswordForm::Lm).code_page(437)?;
    let share = Client::new(options)?.connect(&url)?;
    let log = share.open_with(url.path(), OpenOptions::new().write(true).create(true))?;
    let lock = log.lock(0..1, LockKind::Exclusive)?;
    log.write_all_at(b"job done\r\n", log.metadata()?.len())?;
    drop(lock);
    Ok(log.close()?)
}
