//! The client for programs that are not async.
//!
//! Each [`Client`] has a thread for its connections, so breaks are answered while the program does
//! other things. Its methods are those of the async types, and panic if called from async code.
//!
//! ```no_run
//! use std::io::Read;
//!
//! use semba_client::Options;
//! use semba_client::blocking::Client;
//!
//! let share = Client::new(Options::new().guest(true))?.connect(&"smb://nas/public".parse()?)?;
//! let mut text = String::new();
//! share.open("readme.txt")?.read_to_string(&mut text)?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use std::io::{self, BufRead, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::{Stream, StreamExt};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncSeekExt, AsyncWriteExt};
use tokio::runtime::Runtime;

use crate::{
    Error, ErrorKind, Lock, LockKind, Metadata, NamedStream, Offering, OpenOptions, Options, Protection,
    ReadDir, RemotePath, Result, SecurityDescriptor, ServerInfo, ShareInfo, Space, Url, Watcher,
};

/// Declares methods that wait for the async ones of the same name.
macro_rules! waiting {
    ($type:ident { $(fn $name:ident($($argument:ident: $kind:ty),*) -> $output:ty;)* }) => {
        impl $type {$(
            #[doc = concat!("See [`crate::", stringify!($type), "::", stringify!($name), "`].")]
            pub fn $name(&self, $($argument: $kind),*) -> Result<$output> {
                self.runtime.block_on(self.inner.$name($($argument),*))
            }
        )*}
    };
}

/// See [`crate::Client`].
#[derive(Clone, Debug)]
pub struct Client {
    inner: crate::Client,
    runtime: Arc<Runtime>,
}

impl Client {
    /// Starts the thread. It connects to nothing yet.
    pub fn new(options: Options) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let runtime = runtime
            .map_err(|error| Error::new(ErrorKind::Other, format_args!("cannot start a thread: {error}")))?;
        Ok(Self { inner: crate::Client::new(options), runtime: runtime.into() })
    }

    /// See [`crate::Client::connect`].
    pub fn connect(&self, url: &Url) -> Result<Share> {
        Ok(Share {
            inner: self.runtime.block_on(self.inner.connect(url))?,
            runtime: Arc::clone(&self.runtime),
        })
    }
}

waiting!(Client {
    fn discover() -> Vec<ServerInfo>;
    fn workgroup(url: &Url) -> Vec<ServerInfo>;
    fn shares(url: &Url) -> Vec<ShareInfo>;
    fn probe(url: &Url) -> Vec<Offering>;
});

/// See [`crate::Share`].
#[derive(Clone, Debug)]
pub struct Share {
    inner: crate::Share,
    runtime: Arc<Runtime>,
}

impl Share {
    /// See [`crate::Share::open`].
    pub fn open(&self, path: impl Into<RemotePath>) -> Result<File> {
        self.file(self.inner.open(path))
    }

    /// See [`crate::Share::create`].
    pub fn create(&self, path: impl Into<RemotePath>) -> Result<File> {
        self.file(self.inner.create(path))
    }

    /// See [`crate::Share::open_with`].
    pub fn open_with(&self, path: impl Into<RemotePath>, options: OpenOptions) -> Result<File> {
        self.file(self.inner.open_with(path, options))
    }

    /// See [`crate::Share::create_print_job`].
    pub fn create_print_job(&self, title: &str) -> Result<File> {
        self.file(self.inner.create_print_job(title))
    }

    /// See [`crate::Share::read_dir`].
    pub fn read_dir(&self, path: impl Into<RemotePath>) -> Result<Iter<ReadDir>> {
        Ok(self.items(self.runtime.block_on(self.inner.read_dir(path))?))
    }

    /// See [`crate::Share::watch`].
    pub fn watch(&self, path: impl Into<RemotePath>, recursive: bool) -> Result<Iter<Watcher>> {
        Ok(self.items(self.runtime.block_on(self.inner.watch(path, recursive))?))
    }

    /// Runs async code on the share, for what has no method here: pipes and the [`raw`](crate::raw) layer.
    pub fn block_on<T>(&self, work: impl AsyncFnOnce(&crate::Share) -> T) -> T {
        self.runtime.block_on(work(&self.inner))
    }

    fn file(&self, open: impl Future<Output = Result<crate::File>>) -> Result<File> {
        Ok(File { inner: self.runtime.block_on(open)?, runtime: Arc::clone(&self.runtime) })
    }

    fn items<S>(&self, stream: S) -> Iter<S> {
        Iter { stream, runtime: Arc::clone(&self.runtime) }
    }
}

waiting!(Share {
    fn read(path: impl Into<RemotePath>) -> Vec<u8>;
    fn write(path: impl Into<RemotePath>, contents: impl AsRef<[u8]>) -> ();
    fn copy(from: impl Into<RemotePath>, to: impl Into<RemotePath>) -> u64;
    fn metadata(path: impl Into<RemotePath>) -> Metadata;
    fn set_modified(path: impl Into<RemotePath>, time: SystemTime) -> ();
    fn create_dir(path: impl Into<RemotePath>) -> ();
    fn create_dir_all(path: impl Into<RemotePath>) -> ();
    fn remove_file(path: impl Into<RemotePath>) -> ();
    fn remove_dir(path: impl Into<RemotePath>) -> ();
    fn rename(from: impl Into<RemotePath>, to: impl Into<RemotePath>) -> ();
    fn streams(path: impl Into<RemotePath>) -> Vec<NamedStream>;
    fn security_descriptor(path: impl Into<RemotePath>) -> SecurityDescriptor;
    fn set_security_descriptor(path: impl Into<RemotePath>, descriptor: &SecurityDescriptor) -> ();
    fn space(path: impl Into<RemotePath>) -> Space;
    fn echo() -> ();
    fn renew_login() -> ();
    fn renew_login_with(password: impl Into<String>) -> ();
    fn protection() -> Protection;
});

/// The entries of a folder or the changes in it, as an iterator.
#[derive(Debug)]
pub struct Iter<S> {
    stream: S,
    runtime: Arc<Runtime>,
}

impl<S: Stream + Unpin> Iterator for Iter<S> {
    type Item = S::Item;

    fn next(&mut self) -> Option<S::Item> {
        self.runtime.block_on(self.stream.next())
    }
}

/// See [`crate::File`]. Dropping it waits for its writes, but only [`close`](Self::close) and a flush tell
/// of their failure.
#[derive(Debug)]
pub struct File {
    inner: crate::File,
    runtime: Arc<Runtime>,
}

impl File {
    /// See [`crate::File::close`].
    pub fn close(self) -> Result<()> {
        self.runtime.block_on(self.inner.finish())
    }
}

impl Drop for File {
    /// The thread may end with this file, and take with it what is not yet sent.
    fn drop(&mut self) {
        _ = self.runtime.block_on(self.inner.finish());
    }
}

waiting!(File {
    fn metadata() -> Metadata;
    fn read_at(buffer: &mut [u8], offset: u64) -> usize;
    fn write_all_at(data: &[u8], offset: u64) -> ();
    fn set_len(length: u64) -> ();
    fn set_modified(time: SystemTime) -> ();
    fn sync_all() -> ();
    fn lock(range: Range<u64>, kind: LockKind) -> Lock;
    fn try_lock(range: Range<u64>, kind: LockKind) -> Lock;
});

impl Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.runtime.block_on(self.inner.read(buffer))
    }
}

impl BufRead for File {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.runtime.block_on(self.inner.fill_buf())
    }

    fn consume(&mut self, amount: usize) {
        self.inner.consume(amount);
    }
}

impl Write for File {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.runtime.block_on(self.inner.write(data))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.runtime.block_on(self.inner.flush())
    }
}

impl Seek for File {
    fn seek(&mut self, target: SeekFrom) -> io::Result<u64> {
        self.runtime.block_on(self.inner.seek(target))
    }
}
