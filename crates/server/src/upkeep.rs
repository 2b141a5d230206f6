//! Work that no client asks for.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::access::Gate;

const INTERVAL: Duration = Duration::from_hours(1);

/// Empties the recycle bins of what is old: at the start, and then every hour.
pub(crate) async fn run(gate: Arc<Gate>) {
    loop {
        let volumes = gate.file_system().volumes().into_iter().filter(|volume| volume.has_recycle_bin());
        for volume in volumes {
            _ = tokio::task::spawn_blocking(move || volume.empty_recycle_bin(SystemTime::now())).await;
        }
        tokio::time::sleep(INTERVAL).await;
    }
}
