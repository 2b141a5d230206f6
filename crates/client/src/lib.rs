//! An SMB client for every dialect, from the Core protocol to SMB 3.1.1. It sends nothing weak unless
//! its [`Options`] allow it.
//!
//! A [`Client`] holds the connections. It gives a [`Share`], whose methods are those of `tokio::fs`.
//!
//! ```no_run
//! use semba_client::{Client, Credentials, Options};
//!
//! # async fn example() -> semba_client::Result<()> {
//! let client = Client::new(Options::new().credentials(Credentials::new("ann").with_password("secret")));
//! let share = client.connect(&"smb://nas/documents".parse()?).await?;
//! share.write("hello.txt", "Hello!").await?;
//! assert_eq!(share.read("hello.txt").await?, b"Hello!");
//! # Ok(())
//! # }
//! ```
//!
//! It needs a Tokio runtime with I/O and time. [`blocking`] brings its own, and [`raw`] sends single
//! messages.
//!
//! # Dropping
//!
//! Every future can be dropped at any point, and the connection stays usable. A request that was sent
//! still takes effect, but a file that it opened is closed, a lock that it won is released, and a wait is
//! cancelled. Dropping a [`File`] closes it; [`File::close`] also says whether all went well.
//!
//! # Lost connections
//!
//! A call on a [`Share`] connects again if the connection is gone. If it is lost during the call, a call
//! that changes nothing is repeated once, and any other fails with [`ErrorKind::Disconnected`], since it
//! may or may not have happened. A [`File`] and its locks come back with the connection if the server has
//! kept them; see [`OpenOptions::durable`]. Listings, watches and pipes fail, and are not revived.

#![forbid(unsafe_code)]
#![deny(missing_docs)]

mod backend;
pub mod blocking;
mod client;
mod dfs;
mod dir;
mod discover;
mod entropy;
mod error;
mod file;
mod grants;
mod login;
mod lookup;
mod metadata;
mod net;
mod options;
mod path;
mod pipe;
mod pool;
mod probe;
pub mod raw;
mod security;
mod share;
mod share_list;
mod smb1;
mod smb2;
mod url;
mod watch;

pub use client::Client;
pub use dir::{DirEntry, ReadDir};
pub use discover::{FoundBy, ServerInfo};
pub use error::{Error, ErrorKind, Refusal, Result, Status};
pub use file::{File, Lock, LockKind, OpenOptions};
pub use grants::Caching;
pub use login::Kerberos;
pub use lookup::NameSource;
pub use metadata::{Metadata, NamedStream, Space};
pub use options::{Credentials, Options, Signing};
pub use path::RemotePath;
pub use pipe::Pipe;
pub use probe::{LoginKind, Offering};
pub use security::{AccessRule, SecurityDescriptor};
pub use semba_auth::{PasswordForm, UnknownPasswordForm};
pub use semba_nt::{Dialect, UnknownDialect};
pub use share::{Protection, Share};
pub use share_list::{ShareInfo, ShareKind};
pub use url::Url;
pub use watch::{Change, ChangeKind, Watcher};

/// The share that holds a server's pipes.
const IPC: &str = "IPC$";
