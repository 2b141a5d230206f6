//! Copying between two open files.

use std::ops::Range;

use futures_util::{StreamExt, TryStreamExt, stream};
use semba_nt::codec::Writer;
use semba_nt::info::Info;
use semba_nt::{ControlCode, NtStatus};
use semba_wire::smb2::{CopyChunk, CopyChunkRequest, CopyChunkResponse, ResumeKey};

use super::cursor::{at_most, write_whole, write_window};
use crate::backend::Handle;
use crate::error::OrError;
use crate::{Error, ErrorKind, Result};

/// Within the limits of Windows and of Samba, [MS-SMB2] 3.3.3.
const CHUNK: usize = 1 << 20;
const CHUNKS_PER_REQUEST: usize = 16;

pub(super) async fn copy(source: &dyn Handle, target: &dyn Handle, range: Range<u64>) -> Result<()> {
    // A key means nothing to another server, or worse, means another file.
    if source.connection() == target.connection() && !range.is_empty() {
        match on_server(source, target, range.clone()).await {
            Err(error) if declined(&error) => {}
            outcome => return outcome,
        }
    }
    through_client(source, target, range).await
}

fn declined(error: &Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::Unsupported
            | ErrorKind::NotFound
            | ErrorKind::CrossesDevices
            | ErrorKind::PermissionDenied
    ) || error.is(NtStatus::INVALID_PARAMETER)
}

/// The offset and the length of each piece.
fn pieces(range: Range<u64>, size: usize) -> impl Iterator<Item = (u64, usize)> {
    range
        .clone()
        .step_by(size)
        .map(move |offset| (offset, usize::try_from(range.end - offset).map_or(size, |left| left.min(size))))
}

async fn on_server(source: &dyn Handle, target: &dyn Handle, range: Range<u64>) -> Result<()> {
    let key =
        ResumeKey::decode(&source.control(ControlCode::REQUEST_RESUME_KEY, &[], 32).await?).or_error()?;
    for (start, total) in pieces(range, CHUNK * CHUNKS_PER_REQUEST) {
        let chunk = |(offset, length): (u64, usize)| CopyChunk {
            source_offset: offset,
            target_offset: offset,
            length: length.try_into().unwrap_or(u32::MAX),
        };
        let request = CopyChunkRequest {
            source: key,
            chunks: pieces(start..start + total as u64, CHUNK).map(chunk).collect(),
        };
        let input = Writer::collect(|writer| request.write(writer)).or_error()?;
        let response =
            CopyChunkResponse::decode(&target.control(ControlCode::COPYCHUNK_WRITE, &input, 12).await?)
                .or_error()?;
        if response.total_bytes as usize != total {
            return Err(ended_early());
        }
    }
    Ok(())
}

async fn through_client(source: &dyn Handle, target: &dyn Handle, range: Range<u64>) -> Result<()> {
    let piece = |(mut offset, mut length): (u64, usize)| async move {
        while length > 0 {
            let data = at_most(source.read(offset, length).await?, length)?;
            if data.is_empty() {
                return Err(ended_early());
            }
            write_whole(target, offset, &data).await?;
            (offset, length) = (offset + data.len() as u64, length - data.len());
        }
        Ok(())
    };
    let size = source.largest_read().min(target.largest_write());
    stream::iter(pieces(range, size).map(piece)).buffered(write_window(target)).boxed().try_collect().await
}

fn ended_early() -> Error {
    Error::new(ErrorKind::Other, "the source ended before all of it was copied")
}
