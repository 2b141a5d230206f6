//! Downloads a file, encrypted: `cargo run --example download smb://ann:secret@nas/docs/a.pdf a.pdf`

use semba_client::{Client, Options, Url};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, url, local] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("give the URL of a file and a new local name".into());
    };
    let url: Url = url.parse()?;
    let share = Client::new(Options::new().encrypt(true)).connect(&url).await?;
    let mut source = share.open(url.path()).await?;
    let bytes = tokio::io::copy_buf(&mut source, &mut tokio::fs::File::create_new(local).await?).await?;
    println!("{bytes} bytes");
    Ok(())
}
