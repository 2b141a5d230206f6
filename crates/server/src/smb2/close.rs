//! CLOSE, [MS-SMB2] 3.3.5.10.

use semba_wire::smb2::{CloseFlags, CloseRequest, CloseResponse};

use super::create::summary;
use super::{Context, Stop};

pub(super) fn close(cx: &mut Context<'_>) -> Result<(), Stop> {
    let request: CloseRequest = cx.request()?;
    let handle = cx.handle(request.file_id)?;
    let metadata =
        request.flags.contains(CloseFlags::QUERY_ATTRIBUTES).then(|| handle.open.metadata().ok()).flatten();
    cx.session()?.forget(&handle);
    handle.close();
    let describe =
        |metadata| CloseResponse { flags: CloseFlags::QUERY_ATTRIBUTES, summary: summary(&metadata) };
    cx.reply(&metadata.map(describe).unwrap_or_default())
}
