//! What is done by path.

use std::sync::Arc;
use std::time::SystemTime;

use semba_nt::security::SecurityInformation;
use semba_nt::{AccessMask, CreateOptions};

use crate::backend::{Handle, OpenRequest, Tree};
use crate::dfs::Repeat;
use crate::pool::Location;
use crate::raw::Raw;
use crate::{
    Client, Dialect, Error, ErrorKind, File, Metadata, NamedStream, OpenOptions, Pipe, ReadDir, RemotePath,
    Result, SecurityDescriptor, Space, Watcher,
};

/// How the traffic to a share is protected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Protection {
    /// The dialect in use.
    pub dialect: Dialect,
    /// Whether a changed message would be noticed. Encryption includes that.
    pub signed: bool,
    /// Whether others on the network cannot read it.
    pub encrypted: bool,
    /// Whether the server takes the client for a guest.
    pub guest: bool,
}

/// A share, from [`Client::connect`]. A clone is cheap, and any number of calls can run at once.
///
/// Paths start at its root, and DFS links on the way are followed.
#[derive(Clone, Debug)]
pub struct Share {
    client: Client,
    root: Location,
}

impl Share {
    pub(crate) fn new(client: Client, root: Location) -> Self {
        Self { client, root }
    }

    /// Opens a file for reading.
    pub async fn open(&self, path: impl Into<RemotePath>) -> Result<File> {
        self.open_with(path, OpenOptions::new().read(true)).await
    }

    /// Opens a file for writing. It is created if need be, and else emptied.
    pub async fn create(&self, path: impl Into<RemotePath>) -> Result<File> {
        self.open_with(path, OpenOptions::new().write(true).create(true).truncate(true)).await
    }

    /// Opens a file, or with `file:name` one of its named streams.
    pub async fn open_with(&self, path: impl Into<RemotePath>, options: OpenOptions) -> Result<File> {
        let (request, repeat) = options.request()?;
        let opened = self
            .run(path.into(), repeat, |tree, path| async move { tree.open(&path, request).await })
            .await?;
        Ok(File::new(opened, options.appends()))
    }

    /// The whole content of a file. All of it is held in memory, however much the server sends.
    pub async fn read(&self, path: impl Into<RemotePath>) -> Result<Vec<u8>> {
        self.open(path).await?.read_all().await
    }

    /// Makes `contents` the whole content of a file.
    pub async fn write(&self, path: impl Into<RemotePath>, contents: impl AsRef<[u8]>) -> Result<()> {
        let file = self.create(path).await?;
        file.write_all_at(contents.as_ref(), 0).await?;
        file.close().await
    }

    /// Copies the content of a file, and gives its size. The server does it alone if it can.
    pub async fn copy(&self, from: impl Into<RemotePath>, to: impl Into<RemotePath>) -> Result<u64> {
        // Denying writers also keeps the file from being emptied as its own target.
        let source = self.open_with(from, OpenOptions::new().read(true).share_write(false)).await?;
        let target = self.create(to).await?;
        let length = source.opened_metadata().len();
        target.copy_range(&source, 0..length).await?;
        target.close().await.map(|()| length)
    }

    /// The size, times and attributes of a file or a folder.
    pub async fn metadata(&self, path: impl Into<RemotePath>) -> Result<Metadata> {
        self.run(path.into(), Repeat::Safe, |tree, path| async move { tree.metadata(&path).await }).await
    }

    /// Sets the time of the last write. Before NT LM 0.12 that of a folder cannot be set.
    pub async fn set_modified(&self, path: impl Into<RemotePath>, time: SystemTime) -> Result<()> {
        let handle = self.existing(path.into(), AccessMask::WRITE_ATTRIBUTES, CreateOptions::empty()).await?;
        handle.set_modified(time.into()).await?;
        handle.close().await
    }

    /// Lists a folder.
    pub async fn read_dir(&self, path: impl Into<RemotePath>) -> Result<ReadDir> {
        let folder = path.into();
        let listing = self
            .run(folder.clone(), Repeat::Safe, |tree, path| async move { tree.list(&path).await })
            .await?;
        Ok(ReadDir::new(folder, listing))
    }

    /// Makes a folder.
    pub async fn create_dir(&self, path: impl Into<RemotePath>) -> Result<()> {
        self.run(path.into(), Repeat::Unsafe, |tree, path| async move { tree.create_dir(&path).await }).await
    }

    /// Makes a folder and those above it, as far as they do not exist.
    pub async fn create_dir_all(&self, path: impl Into<RemotePath>) -> Result<()> {
        let (path, mut folder) = (path.into(), RemotePath::default());
        let names: Vec<_> = path.names().collect();
        for name in names {
            folder = folder.join_units(name);
            // A server may deny access where the folder is already there.
            if let Err(error) = self.create_dir(&folder).await
                && !self.metadata(&folder).await.is_ok_and(|found| found.is_dir())
            {
                return Err(error);
            }
        }
        Ok(())
    }

    /// Deletes a file.
    pub async fn remove_file(&self, path: impl Into<RemotePath>) -> Result<()> {
        self.run(path.into(), Repeat::Unsafe, |tree, path| async move { tree.remove_file(&path).await }).await
    }

    /// Deletes an empty folder.
    pub async fn remove_dir(&self, path: impl Into<RemotePath>) -> Result<()> {
        self.run(path.into(), Repeat::Unsafe, |tree, path| async move { tree.remove_dir(&path).await }).await
    }

    /// Renames a file or a folder, and replaces a file that has the new name. SMB1 cannot replace in one
    /// step: there the old file is renamed first, and deleted last.
    pub async fn rename(&self, from: impl Into<RemotePath>, to: impl Into<RemotePath>) -> Result<()> {
        let (from, to) = (from.into(), to.into());
        let (Some(folder), Some(name)) = (to.parent(), to.file_name_utf16()) else {
            return Err(Error::invalid("nothing can take the place of the root of a share"));
        };
        // Only the server knows whether a DFS link lies on the way.
        let locate = |tree: Arc<dyn Tree>, path| async move {
            if tree.is_dfs() {
                tree.metadata(&path).await?;
            }
            Ok((tree, path))
        };
        let rename = |tree: Arc<dyn Tree>, from| {
            let folder = folder.clone();
            async move {
                let (target, folder) = self.run(folder, Repeat::Safe, locate).await?;
                if !Arc::ptr_eq(&tree, &target) {
                    // Either may be out of date: the source is, if its server refers it elsewhere.
                    tree.metadata(&from).await?;
                    return Err(Error::new(
                        ErrorKind::CrossesDevices,
                        "DFS puts the two names on different shares",
                    ));
                }
                tree.rename(&from, &folder.join_units(name)).await
            }
        };
        self.run(from, Repeat::Unsafe, rename).await
    }

    /// Watches a folder, and with `recursive` all below it. Every change after this returns is reported.
    pub async fn watch(&self, path: impl Into<RemotePath>, recursive: bool) -> Result<Watcher> {
        let folder = &path.into();
        let request = OpenRequest::existing(AccessMask::READ_DATA, CreateOptions::DIRECTORY_FILE);
        let watch = |tree: Arc<dyn Tree>, path| async move {
            let watcher = Watcher::new(folder.clone(), tree.open(&path, request).await?.handle, recursive);
            // Requests leave in order, so the server has the watch when it answers this.
            tree.echo().await.map(|()| watcher)
        };
        self.run(folder.clone(), Repeat::Safe, watch).await
    }

    /// The named streams of a file or a folder.
    pub async fn streams(&self, path: impl Into<RemotePath>) -> Result<Vec<NamedStream>> {
        let handle = self.existing(path.into(), AccessMask::READ_ATTRIBUTES, CreateOptions::empty()).await?;
        Ok(handle.streams().await?.0.iter().filter_map(NamedStream::of).collect())
    }

    /// The owner, the group and the access rules of a file or a folder.
    pub async fn security_descriptor(&self, path: impl Into<RemotePath>) -> Result<SecurityDescriptor> {
        let handle = self.existing(path.into(), AccessMask::READ_CONTROL, CreateOptions::empty()).await?;
        let parts = SecurityInformation::OWNER | SecurityInformation::GROUP | SecurityInformation::DACL;
        SecurityDescriptor::from_bytes(&handle.security(parts).await?).map_err(Error::protocol)
    }

    /// Sets whichever of the owner, the group and the access rules `descriptor` has.
    pub async fn set_security_descriptor(
        &self,
        path: impl Into<RemotePath>,
        descriptor: &SecurityDescriptor,
    ) -> Result<()> {
        let (parts, mut access) = (descriptor.parts(), AccessMask::READ_CONTROL);
        access.set(AccessMask::WRITE_DAC, parts.contains(SecurityInformation::DACL));
        access.set(
            AccessMask::WRITE_OWNER,
            parts.intersects(SecurityInformation::OWNER | SecurityInformation::GROUP),
        );
        self.existing(path.into(), access, CreateOptions::empty())
            .await?
            .set_security(parts, descriptor.as_bytes())
            .await
    }

    /// The size of the disk that holds a path.
    pub async fn space(&self, path: impl Into<RemotePath>) -> Result<Space> {
        self.run(path.into(), Repeat::Safe, |tree, path| async move { tree.space(&path).await }).await
    }

    /// Opens a named pipe, such as `srvsvc`, on the share `IPC$`.
    pub async fn open_pipe(&self, name: &str) -> Result<Pipe> {
        self.existing(name.into(), AccessMask::FILE_READ | AccessMask::FILE_WRITE, CreateOptions::empty())
            .await
            .map(Pipe)
    }

    /// Starts a job on a printer's share. Write it from its start to its end; closing it prints it.
    pub async fn create_print_job(&self, title: &str) -> Result<File> {
        let title = title
            .replace(|character: char| character.is_control() || r#"\/:*?"<>|"#.contains(character), "_");
        let start = |tree: Arc<dyn Tree>, name| async move { tree.open_print_job(&name).await };
        self.run(title.into(), Repeat::Unsafe, start).await.map(|opened| File::new(opened, false))
    }

    /// Waits for the server to answer an echo.
    pub async fn echo(&self) -> Result<()> {
        self.run(RemotePath::default(), Repeat::Safe, |tree, _| async move { tree.echo().await }).await
    }

    /// How the root of the share is reached. The target of a DFS link meets the same options, but may differ.
    pub async fn protection(&self) -> Result<Protection> {
        self.run(RemotePath::default(), Repeat::Safe, |tree, _| async move { Ok(tree.protection()) }).await
    }

    /// Logs in to the share's server again, while files, locks and listings stay open. Calls that are under
    /// way go on. The client does this by itself when a server asks for it.
    pub async fn renew_login(&self) -> Result<()> {
        self.client.0.pool.renew(&self.root.account, None).await
    }

    /// As [`renew_login`](Self::renew_login), after the user's password has changed. If the server accepts
    /// the new one, the client uses it for this server from now on.
    pub async fn renew_login_with(&self, password: impl Into<String>) -> Result<()> {
        let credentials = self.root.account.credentials.clone().with_password(password);
        self.client.0.pool.renew(&self.root.account, Some(credentials)).await
    }

    /// The layer for single messages.
    pub fn raw(&self) -> Raw<'_> {
        Raw(self)
    }

    async fn existing(
        &self,
        path: RemotePath,
        access: AccessMask,
        options: CreateOptions,
    ) -> Result<Arc<dyn Handle>> {
        let request = OpenRequest::existing(access, options);
        self.run(path, Repeat::Safe, |tree, path| async move { Ok(tree.open(&path, request).await?.handle) })
            .await
    }

    pub(crate) async fn run<T, F>(
        &self,
        path: RemotePath,
        repeat: Repeat,
        call: impl Fn(Arc<dyn Tree>, RemotePath) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        self.client.0.run(Location { path, ..self.root.clone() }, repeat, call).await
    }
}
