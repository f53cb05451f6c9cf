//! Notices that a file has changed.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use tokio::time::sleep;

const INTERVAL: Duration = Duration::from_millis(500);

type Stamp = Option<(u64, SystemTime)>;

/// It looks by path, because editors and Kubernetes replace a file or a link to it, which a watch
/// on the file itself would miss.
pub(super) struct Changes {
    file: PathBuf,
    seen: Stamp,
}

impl Changes {
    pub(super) async fn to(file: &Path) -> Self {
        let (seen, file) = (stamp(file).await, file.to_owned());
        Self { file, seen }
    }

    /// Waits for a change, and then until the file is left alone: half of a config can be valid.
    pub(super) async fn next(&mut self) {
        let mut last = self.seen;
        loop {
            sleep(INTERVAL).await;
            let now = stamp(&self.file).await;
            if now == last && now != self.seen {
                self.seen = now;
                return;
            }
            last = now;
        }
    }
}

async fn stamp(file: &Path) -> Stamp {
    let metadata = tokio::fs::metadata(file).await.ok()?;
    (metadata.is_file()).then_some((metadata.len(), metadata.modified().ok()?))
}
