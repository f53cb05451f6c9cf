//! Where attempts are noted: in memory always, and in the log if there is one.

use std::sync::Arc;
use std::time::Duration;

use quotalane_core::Moment;
use quotalane_core::report::Recent;

use super::Log;

/// How long a shutdown lets the callers that it refused take to wake up and say so, in steps.
const FLUSH_STEPS: u32 = 1_000;
const FLUSH_STEP: Duration = Duration::from_millis(1);

pub(crate) struct Recorder {
    pub(crate) recent: Recent,
    pub(crate) log: Option<Log>,
    pub(crate) runtime: String,
    /// Has a clone for each attempt that awaits its answer.
    asking: Arc<()>,
}

impl Recorder {
    pub(crate) fn new(now: Moment, runtime: u64, log: Option<Log>) -> Self {
        Self {
            recent: Recent::new(now),
            log,
            runtime: format!("{runtime:016x}"),
            asking: Arc::default(),
        }
    }

    /// While the result is held, [`flush`](Self::flush) expects a record to follow.
    pub(crate) fn expect_answer(&self) -> Option<Arc<()>> {
        self.log.as_ref().map(|_| Arc::clone(&self.asking))
    }

    pub(crate) async fn flush(&self) {
        if let Some(log) = &self.log {
            // A caller whose future is never polled again must not hold up the rest.
            for _ in (0..FLUSH_STEPS).take_while(|_| Arc::strong_count(&self.asking) > 1) {
                tokio::time::sleep(FLUSH_STEP).await;
            }
            log.flush().await;
        }
    }
}
