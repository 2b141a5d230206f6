//! The print commands of the Core protocol, [MS-CIFS] 3.3.5.54 to 3.3.5.56.

use semba_fs::OpenRequest;
use semba_nt::{AccessMask, NtStatus};
use semba_wire::smb1::{
    ClosePrintFileRequest, Empty, Fid, IoctlRequest, IoctlResponse, OpenPrintFileRequest, UnixTime,
    WritePrintFileRequest, status,
};

use super::context::{Context, Outcome};
use super::file::Target;
use crate::access::Resource;
use crate::printing::Job;

fn job<'a>(cx: &'a mut Context<'_>, fid: Fid) -> Result<&'a Job, NtStatus> {
    match &cx.file(fid)?.target {
        Target::Printer(job) => Ok(job),
        _ => Err(status::INVALID_SMB),
    }
}

/// The bytes reach the printer as they are, in text mode too.
pub(super) fn open(cx: &mut Context<'_>, request: OpenPrintFileRequest) -> Outcome {
    if !matches!(cx.tree()?.grant.share.resource, Resource::Printer(_)) {
        return Err(NtStatus::BAD_DEVICE_TYPE.into());
    }
    let granted = cx.admit(&OpenRequest::new(&request.title, AccessMask::FILE_WRITE), None)?;
    cx.reply(&granted.fid)
}

pub(super) fn write(cx: &mut Context<'_>, request: WritePrintFileRequest<'_>) -> Outcome {
    let job = job(cx, request.fid)?;
    job.write(job.size()?, request.data)?;
    cx.reply(&Empty)
}

pub(super) fn close(cx: &mut Context<'_>, request: ClosePrintFileRequest) -> Outcome {
    job(cx, request.fid)?;
    cx.close(request.fid, UnixTime::UNSET)?;
    cx.reply(&Empty)
}

/// The one `IOCTL` in use asks for the number of a job, and the names of its server and its queue.
pub(super) fn ioctl(cx: &mut Context<'_>, request: IoctlRequest) -> Outcome {
    const QUERY_JOB: (u16, u16) = (0x53, 0x60);
    let number = job(cx, request.fid).ok().filter(|_| (request.category, request.function) == QUERY_JOB);
    let mut data = number.ok_or(status::INVALID_SMB)?.number.to_le_bytes().to_vec();
    for (name, size) in [(cx.state.gate.names().server.as_str(), 16), (cx.tree()?.grant.share.name(), 14)] {
        let name = cx.charset.oem().encode(&name.into()).into_iter().take(size - 1);
        data.extend(name.chain(std::iter::repeat(0)).take(size));
    }
    cx.reply(&IoctlResponse { data: &data })
}
