//! What can be learned about jobs.

use jiff::Timestamp;
use quotalane_core::Moment;
use quotalane_store::jobs::{Counts, StoreError, StoredJob};
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};

use crate::JobState;
use crate::record::{About, Note, Queue, Record};

/// A job is stored, and will be run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Receipt {
    /// By this it is found again.
    pub id: String,
    /// False if an earlier submit with the same idempotency key made it.
    pub is_new: bool,
}

/// How a job stands. The gateway gives the same as JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Job {
    /// As in its [`Receipt`].
    pub id: String,
    /// Where it stands.
    pub state: JobState,
    /// The lane that it runs in.
    pub lane: String,
    /// The model or alias that its request names.
    pub model: String,
    /// Whose it is.
    pub tenant: Option<String>,
    /// What it is for.
    pub feature: Option<String>,
    /// The jobs that it belongs with.
    pub group: Option<String>,
    /// Its submitter's name for it.
    pub custom_id: Option<String>,
    /// The attempts that have ended.
    pub attempts: u32,
    /// When it was submitted.
    pub created_at: Timestamp,
    /// If it waits for its not-before time or for a retry, until when.
    pub next_attempt_at: Option<Timestamp>,
    /// When it succeeded, failed or was cancelled.
    pub finished_at: Option<Timestamp>,
    /// Once it is finished, the time before which it is never removed.
    pub kept_until: Option<Timestamp>,
    /// Why its last attempt failed, or which limit it has to wait long for.
    pub cause: Option<String>,
    /// The provider's last reply, once the job has succeeded or failed.
    pub response: Option<JobResponse>,
}

/// What the provider answered.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JobResponse {
    /// The HTTP status.
    pub status_code: u16,
    /// Its JSON, unchanged. A body that is not JSON is given as a JSON string.
    pub body: Box<RawValue>,
}

/// How many jobs are in each [state](JobState).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JobCounts {
    /// They wait in the store.
    pub queued: u64,
    /// They wait at the gate, or are at the provider.
    pub running: u64,
    /// They are in a provider's batch.
    pub batched: u64,
    /// They were answered, and are still kept.
    pub succeeded: u64,
    /// They were given up, and are still kept.
    pub failed: u64,
    /// They were cancelled, and are still kept.
    pub cancelled: u64,
}

/// Which jobs to list. The default is the first 100 of all, without their responses.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct JobQuery {
    pub(crate) group: Option<String>,
    pub(crate) state: Option<JobState>,
    pub(crate) after: u64,
    pub(crate) limit: Option<usize>,
    pub(crate) has_responses: bool,
}

/// Some jobs, in the order of their submission.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JobPage {
    /// There may be fewer than the limit, even none, although more follow.
    pub jobs: Vec<Job>,
    /// What to give [`JobQuery::after`] for the next page. `None` at the end.
    pub next: Option<u64>,
}

impl Job {
    pub(crate) fn new(now: Moment, stored: StoredJob) -> Result<Self, StoreError> {
        let (queue, note) = (Queue::read(&stored.queue)?, Note::read(&stored.note)?);
        let is_finished = stored.state.is_finished();
        let reply = note.status.zip(stored.payload);
        let response = reply.and_then(|(status_code, body)| {
            let as_text = |_| to_raw_value(&String::from_utf8_lossy(&body));
            let body = serde_json::from_slice(&body).or_else(as_text).ok()?;
            Some(JobResponse { status_code, body })
        });
        Ok(Self {
            id: stored.id,
            state: stored.state,
            lane: queue.lane,
            model: queue.model,
            tenant: queue.tenant,
            feature: queue.feature,
            group: Some(stored.group).filter(|it| !it.is_empty()),
            custom_id: About::read(&stored.about)?.custom_id,
            attempts: stored.attempts,
            created_at: stored.created.into(),
            next_attempt_at: (stored.state == JobState::Queued && stored.due > now)
                .then(|| stored.due.into()),
            finished_at: is_finished.then(|| stored.changed.into()),
            kept_until: is_finished.then(|| stored.due.into()),
            cause: note.cause,
            response,
        })
    }
}

impl JobCounts {
    pub(crate) fn new([queued, running, batched, succeeded, failed, cancelled]: Counts) -> Self {
        Self {
            queued,
            running,
            batched,
            succeeded,
            failed,
            cancelled,
        }
    }

    /// The backlog: those that are queued, running or batched.
    pub fn unfinished(&self) -> u64 {
        self.queued
            .saturating_add(self.running)
            .saturating_add(self.batched)
    }

    /// All others.
    pub fn finished(&self) -> u64 {
        self.succeeded
            .saturating_add(self.failed)
            .saturating_add(self.cancelled)
    }
}

impl JobQuery {
    /// Only those of this group.
    pub fn group(mut self, group: impl Into<String>) -> Self {
        self.group = Some(group.into());
        self
    }

    /// Only those in this state.
    pub fn state(mut self, state: JobState) -> Self {
        self.state = Some(state);
        self
    }

    /// Goes on where the page with this [`next`](JobPage::next) ended.
    pub fn after(mut self, next: u64) -> Self {
        self.after = next;
        self
    }

    /// The most jobs in the page, from 1 to 1,000.
    pub fn limit(mut self, jobs: usize) -> Self {
        self.limit = Some(jobs);
        self
    }

    /// Fetches each job's [`response`](Job::response) too.
    pub fn with_responses(mut self) -> Self {
        self.has_responses = true;
        self
    }
}
