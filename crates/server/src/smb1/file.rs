//! What a FID stands for, and closing and flushing it.

use std::sync::Arc;

use semba_fs::{LockKey, Open};
use semba_nt::info::{BasicInfo, FileTimes};
use semba_nt::{FileTime, NtStatus};
use semba_wire::smb1::{CloseRequest, Empty, Fid, FlushRequest, Pid, UnixTime};

use super::context::{Context, Outcome};
use super::pipe::OpenPipe;
use super::state::Owner;
use crate::printing::Job;

#[derive(Debug)]
pub(super) struct File {
    pub(super) owner: Owner,
    pub(super) target: Target,
    /// For `SEEK`. It is the end of the last read or write.
    pub(super) pointer: u32,
    /// The id of the file, if this is in compatibility mode.
    pub(super) compatible_with: Option<u64>,
    pub(super) last_refused_lock: Option<u64>,
    /// Of a raw write that had no reply. The next request gets it.
    pub(super) unreported: Option<NtStatus>,
}

#[derive(Debug)]
pub(super) enum Target {
    Disk(Arc<Open>),
    Printer(Job),
    Pipe(Box<OpenPipe>),
}

impl File {
    pub(super) fn new(owner: Owner, target: Target) -> Self {
        Self { owner, target, pointer: 0, compatible_with: None, last_refused_lock: None, unreported: None }
    }

    pub(super) fn open(&self) -> Result<&Arc<Open>, NtStatus> {
        match &self.target {
            Target::Disk(open) => Ok(open),
            _ => Err(NtStatus::INVALID_DEVICE_REQUEST),
        }
    }

    /// The pointer has 32 bits, and wraps.
    pub(super) fn move_past(&mut self, offset: u64, length: usize) {
        self.pointer = u32::try_from(offset.wrapping_add(length as u64) & 0xFFFF_FFFF).unwrap_or_default();
    }

    /// For an end that the client did not ask for by this FID. A print job is dropped.
    pub(super) fn abandon(self) {
        _ = self.open().and_then(|open| open.close());
    }
}

/// Only the low half of a process id tells the owners of locks apart.
pub(super) fn lock_key(pid: Pid) -> LockKey {
    LockKey(pid.0 & 0xFFFF)
}

pub(super) fn set_write_time(open: &Open, last_write: FileTime) -> Result<(), NtStatus> {
    let times = FileTimes { last_write, ..FileTimes::default() };
    if last_write == FileTime::UNSET {
        Ok(())
    } else {
        open.set_basic(&BasicInfo { times, ..BasicInfo::default() })
    }
}

impl Context<'_> {
    /// In a chain, the FID of an earlier open takes the place of the one that was sent.
    pub(super) fn fid(&self, sent: Fid) -> Fid {
        self.carry.opened.unwrap_or(sent)
    }

    pub(super) fn file(&mut self, fid: Fid) -> Result<&mut File, NtStatus> {
        let (fid, header) = (self.fid(fid), self.header);
        let file = self.state.files.get_mut(fid.0).filter(|file| file.owner.admits(&header));
        let file = file.ok_or(NtStatus::INVALID_HANDLE)?;
        file.unreported.take().map_or(Ok(file), Err)
    }

    pub(super) fn open(&mut self, fid: Fid) -> Result<Arc<Open>, NtStatus> {
        self.file(fid)?.open().cloned()
    }

    /// The FID is gone whatever the outcome.
    pub(super) fn close(&mut self, fid: Fid, last_write: UnixTime) -> Result<(), NtStatus> {
        let earlier = self.file(fid).map(drop);
        if earlier == Err(NtStatus::INVALID_HANDLE) {
            return earlier;
        }
        let fid = self.fid(fid);
        earlier.and(match self.state.files.remove(fid.0).ok_or(NtStatus::INVALID_HANDLE)?.target {
            Target::Disk(open) => {
                // Clients send a time even for a file that they may only read.
                _ = set_write_time(&open, last_write.to_file_time(self.state.agreement.zone));
                open.close()
            }
            Target::Printer(job) => job.submit(),
            Target::Pipe(_) => Ok(()),
        })
    }
}

/// [MS-CIFS] 3.3.5.7.
pub(super) fn close(cx: &mut Context<'_>, request: CloseRequest) -> Outcome {
    cx.close(request.fid, request.last_write)?;
    cx.reply(&Empty)
}

/// [MS-CIFS] 3.3.5.8.
pub(super) fn flush(cx: &mut Context<'_>, request: FlushRequest) -> Outcome {
    // An open that cannot write has nothing to flush.
    let flush = |file: &File| match file.open().map(|open| open.flush()) {
        Ok(Err(status)) if status != NtStatus::ACCESS_DENIED => Err(status),
        _ => Ok(()),
    };
    if cx.fid(request.fid) == Fid::ALL {
        let files = cx.state.files.iter().map(|(_, file)| file);
        files.filter(|file| file.owner.pid == cx.header.pid).try_for_each(flush)?;
    } else {
        flush(cx.file(request.fid)?)?;
    }
    cx.reply(&Empty)
}
