//! The table as an administrator sees it.

use std::path::Path;
use std::sync::Arc;

use semba_nt::AccessMask;

use super::Table;
use crate::Caller;

#[derive(Clone, Debug)]
pub struct OpenSummary {
    /// Never the same twice.
    pub id: u64,
    /// The very one that was given to the open.
    pub caller: Arc<Caller>,
    pub path: Arc<Path>,
    pub stream: Option<String>,
    pub access: AccessMask,
    /// The byte ranges that it has locked.
    pub locks: usize,
}

impl Table {
    pub(crate) fn summaries(&self) -> Vec<OpenSummary> {
        let mut summaries = Vec::new();
        for (file, stream) in
            self.files.values().flat_map(|file| file.streams.iter().map(move |it| (file, it)))
        {
            let locks = stream.locks.count_by_open();
            summaries.extend(stream.opens.iter().filter_map(|(id, open)| {
                Some(OpenSummary {
                    id: id.0,
                    caller: open.caller.clone(),
                    path: file.links.iter().find(|link| link.id == open.link)?.place.path.clone(),
                    stream: stream.name.clone(),
                    access: open.sharing.access,
                    locks: locks.get(id).copied().unwrap_or(0),
                })
            }));
        }
        summaries
    }
}
