//! What the handle, the runner and the spiller share.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};

use parking_lot::Mutex;
use quotalane_core::{Moment, Spill};
use quotalane_http::Relay;
use quotalane_runtime::layers::{GateExt, JobConfig, Tags};
use quotalane_runtime::{EventKind, Gate};
use quotalane_store::jobs::{JobStore, Move, QueueLoad, StoreError};
use tokio::sync::Notify;

use crate::JobState;
use crate::record::Queue;
use crate::sender::Sender;

/// How many queues anything is remembered about. The others are found again in the store.
pub(crate) const MAX_QUEUES: usize = 4_096;
const QUEUES_PER_PAGE: usize = 256;

/// A lane and a model, whose queues share one quota.
pub(crate) type Backlog = (String, String);

pub(crate) struct JobContext {
    pub(crate) gate: Gate,
    pub(crate) relay: Relay,
    pub(crate) store: JobStore,
    pub(crate) sender: Sender,
    /// Tells the runner that it may have something to do.
    pub(crate) wake: Notify,
    /// The queues that have got jobs since the runner last looked.
    pub(crate) news: Mutex<HashSet<String>>,
    /// The jobs that were sent since the spiller last looked.
    pub(crate) sent: Mutex<HashMap<Backlog, u64>>,
}

impl JobContext {
    pub(crate) fn new(gate: Gate, store: JobStore, sender: Sender) -> Self {
        Self {
            relay: Relay::new(gate.clone()),
            gate,
            store,
            sender,
            wake: Notify::new(),
            news: Mutex::default(),
            sent: Mutex::default(),
        }
    }

    pub(crate) fn now(&self) -> Moment {
        self.gate.registry().wall_time()
    }

    pub(crate) fn config(&self) -> JobConfig {
        self.gate.registry().job_config()
    }

    /// The page of the store's queues that follows `after`, which moves on to its last name. After
    /// the final page it is `None`, and so starts over.
    pub(crate) async fn queues(
        &self,
        after: &mut Option<String>,
    ) -> Result<Vec<QueueLoad>, StoreError> {
        let last = after.clone().unwrap_or_default();
        let page = self.store.queues(self.now(), last, QUEUES_PER_PAGE).await?;
        *after = page.get(QUEUES_PER_PAGE - 1).map(|it| it.name.clone());
        Ok(page)
    }

    pub(crate) fn announce(&self, queues: impl IntoIterator<Item = String>) {
        let mut news = self.news.lock();
        let room = MAX_QUEUES - news.len();
        news.extend(queues.into_iter().take(room));
        self.wake.notify_one();
    }

    pub(crate) fn count_sent(&self, queue: &Queue) {
        let mut sent = self.sent.lock();
        let (backlog, has_room) = (queue.backlog(), sent.len() < MAX_QUEUES);
        if has_room || sent.contains_key(&backlog) {
            *sent.entry(backlog).or_default() += 1;
        }
    }

    /// Ends a job, which is kept from now on for as long as the config says.
    pub(crate) fn finish(&self, change: Move, state: JobState) -> Move {
        Move {
            to: state,
            due: self.now() + self.config().settings.keep_at_least,
            ..change
        }
    }

    pub(crate) fn emit(&self, queue: &Queue, event: EventKind) {
        let tags = Tags {
            tenant: queue.tenant.as_deref().map(Into::into),
            feature: queue.feature.as_deref().map(Into::into),
            prompt_version: None,
        };
        let registry = self.gate.registry();
        registry.emit(&queue.model, &queue.lane, &tags, event);
    }

    /// When `lane` hands jobs to a batch API, if it does.
    pub(crate) fn spill(&self, lane: &str) -> Option<Spill> {
        let lanes = self.config().lanes;
        lanes.policies[lanes.find(Some(lane))?.0].spill
    }
}

impl Queue {
    pub(crate) fn backlog(&self) -> Backlog {
        (self.lane.clone(), self.model.clone())
    }
}

/// Returns a job that `holder` has to the front of its queue, unchanged.
pub(crate) fn put_back(id: String, holder: &str) -> Move {
    Move {
        id,
        from: &[JobState::Running, JobState::Batched],
        holder: Some(holder.to_owned()),
        to: JobState::Queued,
        // A time that has come goes before the jobs that wait their turn.
        due: Moment::from_nanos(1),
        attempts: None,
        note: None,
        queue: None,
        reply: None,
    }
}

/// Not from the runtime's seed, which replicas may share.
pub(crate) fn random() -> u64 {
    RandomState::new().hash_one(())
}

/// 32 hex digits that nobody else comes up with.
pub(crate) fn unique() -> String {
    format!("{:016x}{:016x}", random(), random())
}
