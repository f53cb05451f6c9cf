//! Makes the events of jobs. Their variants may gain fields, so only this crate can.

use jiff::Timestamp;
use quotalane_core::JobState;

use crate::telemetry::EventKind;

/// `job` has failed `attempts` times, and waits `until` its next.
pub fn job_retrying(job: String, attempts: u32, until: Timestamp) -> EventKind {
    EventKind::JobRetrying {
        job,
        attempts,
        until,
    }
}

/// `job` has ended in `state`.
pub fn job_finished(job: String, state: JobState) -> EventKind {
    EventKind::JobFinished { job, state }
}

/// The provider has `batch`, of so many `jobs`.
pub fn batch_submitted(batch: String, jobs: u64) -> EventKind {
    EventKind::BatchSubmitted { batch, jobs }
}

/// `batch` is over, and so many of its jobs are `requeued`.
pub fn batch_ended(batch: String, requeued: u64, cause: Option<String>) -> EventKind {
    EventKind::BatchEnded {
        batch,
        requeued,
        cause,
    }
}
