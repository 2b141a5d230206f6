//! Copying on the server, [MS-SMB2] 3.3.5.15.6 and [MS-SMB] 3.3.5.11.1.2.

use semba_fs::{ByteRange, Flavor, Open};
use semba_nt::{AccessMask, ControlCode, NtStatus};
use semba_wire::smb2::{CopyChunk, CopyChunkResponse};

/// Windows Server's, which clients assume.
const LIMITS: CopyChunkResponse =
    CopyChunkResponse { chunks: 256, chunk_bytes: 1 << 20, total_bytes: 16 << 20 };

/// A status that comes with a response is still sent with it: that tells the limits, or how far the copy got.
/// From a Mac, no chunks mean the whole file.
pub(crate) fn copy_chunks(
    code: ControlCode,
    source: &Open,
    target: &Open,
    chunks: &[CopyChunk],
) -> Result<(NtStatus, CopyChunkResponse), NtStatus> {
    let total: u64 = chunks.iter().map(|chunk| u64::from(chunk.length)).sum();
    if chunks.len() > LIMITS.chunks as usize
        || total > LIMITS.total_bytes.into()
        || chunks.iter().any(|chunk| !(1..=LIMITS.chunk_bytes).contains(&chunk.length))
    {
        return Ok((NtStatus::INVALID_PARAMETER, LIMITS));
    }
    let mut needed = AccessMask::WRITE_DATA;
    needed.set(AccessMask::READ_DATA, code == ControlCode::COPYCHUNK);
    if !target.access().contains(needed)
        || !source.access().intersects(AccessMask::READ_DATA | AccessMask::EXECUTE)
    {
        return Err(NtStatus::ACCESS_DENIED);
    }
    if chunks.is_empty() && target.flavor() == Flavor::Apple {
        let total_bytes = target.copy_whole(source)?.try_into().unwrap_or(u32::MAX);
        return Ok((NtStatus::SUCCESS, CopyChunkResponse { total_bytes, ..CopyChunkResponse::default() }));
    }
    let mut done = CopyChunkResponse::default();
    let outcome = chunks.iter().try_for_each(|chunk| {
        let range = ByteRange { offset: chunk.source_offset, length: chunk.length.into() };
        target.copy_from(source, range, chunk.target_offset)?;
        (done.chunks, done.total_bytes) = (done.chunks + 1, done.total_bytes + chunk.length);
        Ok(())
    });
    Ok((outcome.err().unwrap_or(NtStatus::SUCCESS), done))
}
