//! What the handle, the runner and the spiller share.

use std::collections::{HashMap, HashSet};
use std::fmt::Write;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use quotalane_core::{Moment, Spill};
use quotalane_store::jobs::{JobStore, Move};
use sha2::{Digest, Sha256};
use tokio::sync::Notify;

use super::JobState;
use super::record::Queue;
use super::sender::Sender;
use crate::Gate;
use crate::call::Tags;
use crate::config::JobSettings;
use crate::http::relay::Relay;
use crate::lanes::Lanes;
use crate::telemetry::{EventKind, Subject};

/// How many queues anything is remembered about. The others are found again in the store.
pub(super) const MAX_QUEUES: usize = 4_096;

/// What the config in force says.
pub(crate) struct Terms {
    pub(crate) settings: Arc<JobSettings>,
    pub(crate) lanes: Arc<Lanes>,
    pub(crate) shutdown_timeout: Duration,
}

/// A lane and a model, whose queues share one quota.
pub(super) type Backlog = (String, String);

pub(super) struct Desk {
    pub(super) gate: Gate,
    pub(super) relay: Relay,
    pub(super) store: JobStore,
    pub(super) sender: Sender,
    /// Tells the runner that it may have something to do.
    pub(super) bell: Notify,
    /// The queues that have got jobs since the runner last looked.
    pub(super) news: Mutex<HashSet<String>>,
    /// The jobs that were sent since the spiller last looked.
    pub(super) sent: Mutex<HashMap<Backlog, u64>>,
    /// Not the runtime's seed, which replicas may share.
    entropy: RandomState,
    draws: AtomicU64,
}

impl Terms {
    pub(super) fn spill(&self, lane: &str) -> Option<Spill> {
        self.lanes.policies[self.lanes.find(Some(lane))?.0].spill
    }
}

impl Desk {
    pub(super) fn new(gate: Gate, store: JobStore, sender: Sender) -> Self {
        Self {
            relay: Relay::new(gate.clone()),
            gate,
            store,
            sender,
            bell: Notify::new(),
            news: Mutex::default(),
            sent: Mutex::default(),
            entropy: RandomState::new(),
            draws: AtomicU64::new(0),
        }
    }

    pub(super) fn now(&self) -> Moment {
        self.gate.registry().context.clock.now()
    }

    pub(super) fn terms(&self) -> Terms {
        self.gate.registry().job_terms()
    }

    /// 32 hex digits that nobody else comes up with.
    pub(super) fn unique(&self) -> String {
        format!("{:016x}{:016x}", self.draw(), self.draw())
    }

    /// From 0 to 1.
    pub(super) fn chance(&self) -> f64 {
        self.draw() as f64 / u64::MAX as f64
    }

    fn draw(&self) -> u64 {
        self.entropy
            .hash_one(self.draws.fetch_add(1, Ordering::Relaxed))
    }

    pub(super) fn announce(&self, queues: impl IntoIterator<Item = String>) {
        let mut news = self.news.lock();
        let room = MAX_QUEUES - news.len();
        news.extend(queues.into_iter().take(room));
        self.bell.notify_one();
    }

    pub(super) fn count_sent(&self, queue: &Queue) {
        let mut sent = self.sent.lock();
        let (backlog, has_room) = (queue.backlog(), sent.len() < MAX_QUEUES);
        if has_room || sent.contains_key(&backlog) {
            *sent.entry(backlog).or_default() += 1;
        }
    }

    /// Ends a job, which is kept from now on for as long as the config says.
    pub(super) fn finish(&self, change: Move, state: JobState) -> Move {
        Move {
            to: state,
            due: self.now() + self.terms().settings.keep_at_least,
            ..change
        }
    }

    pub(super) fn emit(&self, queue: &Queue, event: EventKind) {
        let (registry, now) = (self.gate.registry(), self.now());
        let target = registry.resolve(&queue.model).ok().map(|(first, _)| first);
        let tags = Tags {
            tenant: queue.tenant.as_deref().map(Into::into),
            feature: queue.feature.as_deref().map(Into::into),
            prompt_version: None,
        };
        let subject = Subject {
            model: target.as_ref().map(|target| &***target),
            lane: self.terms().lanes.find(Some(&queue.lane)),
            tags: Some(&tags),
            ..Subject::since(now)
        };
        registry.context.emit(now, subject, event);
    }
}

impl Queue {
    pub(super) fn backlog(&self) -> Backlog {
        (self.lane.clone(), self.model.clone())
    }
}

/// Returns a job that `holder` has to the front of its queue, unchanged.
pub(super) fn put_back(id: String, holder: &str) -> Move {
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

/// 32 hex digits. No part can pass for the start of the next.
pub(super) fn digest(parts: &[&[u8]]) -> String {
    let mut hash = Sha256::new();
    for part in parts {
        hash.update((part.len() as u64).to_le_bytes());
        hash.update(part);
    }
    (hash.finalize().iter().take(16)).fold(String::new(), |mut hex, byte| {
        // Writing to a string cannot fail.
        let _ = write!(hex, "{byte:02x}");
        hex
    })
}
