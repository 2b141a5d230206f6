//! FLUSH, [MS-SMB2] 3.3.5.11.

use semba_wire::smb2::{EmptyResponse, FlushRequest};

use super::{Context, Stop};

pub(super) fn flush(cx: &mut Context<'_>) -> Result<(), Stop> {
    let request: FlushRequest = cx.request()?;
    let handle = cx.find_handle(request.file_id)?;
    cx.in_background(
        &handle.clone(),
        move || handle.open.flush(),
        |cx, flushed| {
            flushed?;
            cx.reply(&EmptyResponse)
        },
    )
}
