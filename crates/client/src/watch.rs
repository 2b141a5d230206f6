//! Watching a folder.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};
use semba_nt::info::{ChangeAction, ChangeFilter, ChangeList};

use crate::backend::Handle;
use crate::{Error, RemotePath, Result};

pub(crate) const FILTER: ChangeFilter = ChangeFilter::FILE_NAME
    .union(ChangeFilter::DIR_NAME)
    .union(ChangeFilter::ATTRIBUTES)
    .union(ChangeFilter::SIZE)
    .union(ChangeFilter::LAST_WRITE);

/// Something that happened in a watched folder.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// What happened.
    pub kind: ChangeKind,
    /// To what, from the root of the share. It is never outside the folder.
    pub path: RemotePath,
}

/// The kind of a [`Change`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ChangeKind {
    /// It was created, or moved here.
    Added,
    /// It was deleted, or moved away.
    Removed,
    /// Its content, its time or its attributes changed.
    Modified,
    /// It had this name until the [`RenamedTo`](Self::RenamedTo) that follows.
    RenamedFrom,
    /// It now has this name.
    RenamedTo,
    /// The server lost count, so the folder must be listed again.
    Overflow,
}

/// The changes in a folder. It ends only after an error.
pub struct Watcher(BoxStream<'static, Result<Change>>);

impl Watcher {
    /// The server keeps what happens between two requests, but only once it has had the first.
    pub(crate) fn new(folder: RemotePath, handle: Arc<dyn Handle>, recursive: bool) -> Self {
        let batches =
            stream::try_unfold((handle.changes(recursive), handle), move |(next, handle)| async move {
                let batch = next.await?;
                Ok::<_, Error>(Some((batch, (handle.changes(recursive), handle))))
            });
        Self(
            batches
                .map_ok(move |batch| stream::iter(convert(&folder, &batch)).map(Ok))
                .try_flatten()
                .fuse()
                .boxed(),
        )
    }

    /// Waits for the next change. Cancel safe.
    pub async fn next_change(&mut self) -> Result<Change> {
        self.next().await.unwrap_or_else(|| Err(Error::invalid("the watch has already failed")))
    }
}

fn convert(folder: &RemotePath, ChangeList(batch): &ChangeList) -> Vec<Change> {
    if batch.is_empty() {
        return vec![Change { kind: ChangeKind::Overflow, path: folder.clone() }];
    }
    let change = |change: &semba_nt::info::Change| Change {
        kind: match change.action {
            ChangeAction::ADDED => ChangeKind::Added,
            ChangeAction::REMOVED => ChangeKind::Removed,
            ChangeAction::RENAMED_FROM => ChangeKind::RenamedFrom,
            ChangeAction::RENAMED_TO => ChangeKind::RenamedTo,
            _ => ChangeKind::Modified,
        },
        // Resolved alone first, so that `..` has nowhere to go.
        path: folder.join_units(RemotePath::default().join_units(&change.path).wide()),
    };
    batch.iter().map(change).collect()
}

impl Stream for Watcher {
    type Item = Result<Change>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl fmt::Debug for Watcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watcher").finish_non_exhaustive()
    }
}
