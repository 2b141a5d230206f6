//! Lists a folder: `cargo run --example list smb://ann:secret@nas/photos/2025`

use semba_client::{Client, Options, Url};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url: Url = std::env::args().nth(1).ok_or("give the URL of a folder")?.parse()?;
    let share = Client::new(Options::new()).connect(&url).await?;
    let mut entries = share.read_dir(url.path()).await?;
    while let Some(entry) = entries.next_entry().await? {
        println!("{:>12}  {}", entry.metadata().len(), entry.path());
    }
    Ok(())
}
