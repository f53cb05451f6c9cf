//! The events, as subscribers receive and serialise them.

use std::time::Duration;

use jiff::Timestamp;
use quotalane_core::ledger::OnFailure;
use quotalane_core::{
    Cost, Decision, DriftCause, Failure, FailureKind, Funding, JobState, Observation, Reason,
    Resource, Usage,
};
use serde::{Deserialize, Serialize};

use super::{ActorKind, CallOutcome, Rejection};
use crate::millis;
use crate::status::BudgetStatus;

/// Something that happened in a runtime. It serialises as one flat object, named by `event`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Event {
    /// What happened.
    #[serde(flatten)]
    pub kind: EventKind,
    /// When.
    pub at: Timestamp,
    /// The time since the call began, or for a restart since the actor died.
    #[serde(rename = "elapsed_ms", with = "millis")]
    pub elapsed: Duration,
    /// The same for all events of one call, and unique within the runtime.
    pub call: Option<u64>,
    /// The model, with aliases resolved.
    pub model: Option<String>,
    /// The call's lane.
    pub lane: Option<String>,
    /// The call's feature.
    pub feature: Option<String>,
    /// The call's tenant.
    pub tenant: Option<String>,
    /// The call's prompt version.
    pub prompt_version: Option<String>,
}

/// What happened, with its details.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event")]
#[non_exhaustive]
pub enum EventKind {
    /// A call came to the gate.
    #[serde(rename = "request.start")]
    #[non_exhaustive]
    RequestStart,

    /// A call is over. Every `request.start` has exactly one.
    #[serde(rename = "request.stop")]
    #[non_exhaustive]
    RequestStop {
        /// How it ended.
        outcome: CallOutcome,
        /// How many attempts were admitted.
        attempts: u32,
        /// Its time in queues and backoffs.
        #[serde(rename = "waited_ms", with = "millis")]
        waited: Duration,
    },

    /// A call began to wait.
    #[serde(rename = "wait")]
    #[non_exhaustive]
    Wait {
        /// What is in its way, or `None` if it is backing off before a retry.
        reason: Option<Reason>,
        /// When it is expected to go at the earliest.
        until: Timestamp,
    },

    /// An attempt failed at the provider, or on the way to it.
    #[serde(rename = "error")]
    #[non_exhaustive]
    Error {
        /// The cause.
        kind: FailureKind,
        /// The HTTP status, if there was one.
        status: Option<u16>,
        /// The provider's name for the quota that ran out.
        quota_metric: Option<String>,
        /// Which attempt it was, from 1.
        attempt: u32,
    },

    /// An attempt was admitted.
    #[serde(rename = "quota.reserved")]
    #[non_exhaustive]
    QuotaReserved {
        /// Which attempt it is, from 1.
        attempt: u32,
        /// What was reserved.
        reserved: Cost,
        /// Whose quota it goes on, if its tenant has limits for the model.
        funding: Option<Funding>,
        /// Its time in the queue.
        #[serde(rename = "waited_ms", with = "millis")]
        waited: Duration,
    },

    /// The gate refused an attempt, and charged nothing.
    #[serde(rename = "quota.rejected")]
    #[non_exhaustive]
    QuotaRejected {
        /// Which error the caller got.
        rejection: Rejection,
        /// What was in the way of a call that was rate limited.
        reason: Option<Reason>,
        /// When it could try again.
        retry_at: Option<Timestamp>,
    },

    /// In observe mode, what an enforcing gate would have done with an attempt.
    #[serde(rename = "quota.observed")]
    #[non_exhaustive]
    QuotaObserved {
        /// Whether it would have gone at once, later or not at all.
        decision: Decision,
        /// What was in the way, by its name in metrics, such as `paced` or `too_large`.
        reason: Option<String>,
        /// How long it would have been in the way, if that can be known.
        #[serde(rename = "delay_ms", with = "millis::optional")]
        delay: Option<Duration>,
    },

    /// An attempt ended, and its permit is free.
    #[serde(rename = "quota.settled")]
    #[non_exhaustive]
    QuotaSettled {
        /// What was reserved.
        reserved: Cost,
        /// What stays charged.
        charged: Cost,
        /// The input that was expected, before `estimate_multiplier`.
        estimated_input_tokens: u64,
        /// What the provider reported.
        reported: Option<Usage>,
        /// Whose quota it went on, if its tenant has limits for the model.
        funding: Option<Funding>,
        /// How long the permit was held.
        #[serde(rename = "held_ms", with = "millis")]
        held: Duration,
    },

    /// A 429 began or extended a model's cooldown.
    #[serde(rename = "retry_window.set")]
    #[non_exhaustive]
    RetryWindowSet {
        /// When it ends.
        until: Timestamp,
        /// The provider's name for the quota that ran out.
        quota_metric: Option<String>,
    },

    /// A call came during a cooldown.
    #[serde(rename = "retry_window.hit")]
    #[non_exhaustive]
    RetryWindowHit {
        /// When the cooldown ends.
        until: Timestamp,
    },

    /// A model's cooldown ended.
    #[serde(rename = "retry_window.release")]
    #[non_exhaustive]
    RetryWindowRelease {
        /// Its whole length.
        #[serde(rename = "lasted_ms", with = "millis")]
        lasted: Duration,
    },

    /// A reply began as a stream.
    #[serde(rename = "stream.started")]
    #[non_exhaustive]
    StreamStarted,

    /// A stream came to its end.
    #[serde(rename = "stream.completed")]
    #[non_exhaustive]
    StreamCompleted,

    /// A stream broke off, or carried an error.
    #[serde(rename = "stream.error")]
    #[non_exhaustive]
    StreamError {
        /// The cause.
        kind: FailureKind,
    },

    /// The caller left a stream before its end.
    #[serde(rename = "stream.stopped")]
    #[non_exhaustive]
    StreamStopped,

    /// Adaptive concurrency moved a model's limit.
    #[serde(rename = "concurrency.changed")]
    #[non_exhaustive]
    ConcurrencyChanged {
        /// The old limit.
        from: u32,
        /// The new limit.
        to: u32,
    },

    /// Our view of a limit moved, following the provider.
    #[serde(rename = "quota.drift")]
    #[non_exhaustive]
    QuotaDrift {
        /// What the limit counts.
        resource: Resource,
        /// Its window.
        #[serde(rename = "per_ms", with = "millis")]
        per: Duration,
        /// The amount in the config.
        configured: u64,
        /// How much of it is taken to be ours now.
        effective: u64,
        /// Why.
        cause: DriftCause,
    },

    /// The provider's replies have shown something new about a limit.
    #[serde(rename = "quota.learned")]
    #[non_exhaustive]
    QuotaLearned {
        /// What the limit counts.
        resource: Resource,
        /// Its window.
        #[serde(rename = "per_ms", with = "millis")]
        per: Duration,
        /// The amount that calls are now admitted by, if one is known.
        in_effect: Option<u64>,
        /// Its shape and charging rule, in words for people, if they are known.
        learned: Option<String>,
    },

    /// A budget is 80% spent. It comes once in each of the budget's periods.
    #[serde(rename = "budget.warning")]
    #[non_exhaustive]
    BudgetWarning {
        /// How it stands.
        budget: Box<BudgetStatus>,
    },

    /// A spent budget sent a call to a cheaper model.
    #[serde(rename = "budget.downgrade")]
    #[non_exhaustive]
    BudgetDowngrade {
        /// The cheaper model.
        to_model: String,
    },

    /// An attempt goes to this model as a fallback.
    #[serde(rename = "route.fallback")]
    #[non_exhaustive]
    RouteFallback {
        /// The model that was the first choice.
        from_model: String,
    },

    /// A model keeps failing, and calls that have another choice skip it.
    #[serde(rename = "breaker.opened")]
    #[non_exhaustive]
    BreakerOpened {
        /// When the first probe may go.
        until: Timestamp,
    },

    /// A probe succeeded, and the model serves again.
    #[serde(rename = "breaker.closed")]
    #[non_exhaustive]
    BreakerClosed,

    /// A lane paused on this model, because the lane that it yields to is unhealthy.
    #[serde(rename = "lane.paused")]
    #[non_exhaustive]
    LanePaused,

    /// A paused lane runs again.
    #[serde(rename = "lane.resumed")]
    #[non_exhaustive]
    LaneResumed,

    /// A new config is in force.
    #[serde(rename = "config.reloaded")]
    #[non_exhaustive]
    ConfigReloaded,

    /// The store cannot be reached or written, or has lost what it held.
    #[serde(rename = "store.lost")]
    #[non_exhaustive]
    StoreLost {
        /// What went wrong.
        cause: String,
        /// What calls do meanwhile. Without Redis they go on as before, which counts as `Local`.
        on_failure: OnFailure,
    },

    /// The store is back, and is told what it has missed.
    #[serde(rename = "store.recovered")]
    #[non_exhaustive]
    StoreRecovered {
        /// How long it was lost.
        #[serde(rename = "lasted_ms", with = "millis")]
        lasted: Duration,
    },

    /// A job's attempt failed, and it has another.
    #[serde(rename = "job.retrying")]
    #[non_exhaustive]
    JobRetrying {
        /// Its id.
        job: String,
        /// The attempts that it has used.
        attempts: u32,
        /// When the next may go.
        until: Timestamp,
    },

    /// A job succeeded, failed or was cancelled, and that is stored.
    #[serde(rename = "job.finished")]
    #[non_exhaustive]
    JobFinished {
        /// Its id.
        job: String,
        /// Which of the two.
        state: JobState,
    },

    /// Jobs went to a provider's batch API.
    #[serde(rename = "batch.submitted")]
    #[non_exhaustive]
    BatchSubmitted {
        /// Our name for the batch.
        batch: String,
        /// How many jobs it has.
        jobs: u64,
    },

    /// A batch is over, or could not be made.
    #[serde(rename = "batch.ended")]
    #[non_exhaustive]
    BatchEnded {
        /// Our name for the batch.
        batch: String,
        /// How many of its jobs went back to their queue.
        requeued: u64,
        /// Why it failed as a whole, if it did.
        cause: Option<String>,
    },

    /// A supervisor started an actor again.
    #[serde(rename = "actor.restarted")]
    #[non_exhaustive]
    ActorRestarted {
        /// Which kind of actor.
        actor: ActorKind,
        /// Its restarts in a row, this one included.
        restarts: u32,
        /// Why it died.
        cause: String,
    },

    /// This subscriber fell behind.
    #[serde(rename = "events.missed")]
    #[non_exhaustive]
    EventsMissed {
        /// How many events it lost.
        count: u64,
    },
}

impl Event {
    /// The event's name, such as `quota.reserved`.
    pub fn name(&self) -> &'static str {
        self.kind.name()
    }
}

impl EventKind {
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::RequestStart => "request.start",
            Self::RequestStop { .. } => "request.stop",
            Self::Wait { .. } => "wait",
            Self::Error { .. } => "error",
            Self::QuotaReserved { .. } => "quota.reserved",
            Self::QuotaRejected { .. } => "quota.rejected",
            Self::QuotaObserved { .. } => "quota.observed",
            Self::QuotaSettled { .. } => "quota.settled",
            Self::RetryWindowSet { .. } => "retry_window.set",
            Self::RetryWindowHit { .. } => "retry_window.hit",
            Self::RetryWindowRelease { .. } => "retry_window.release",
            Self::StreamStarted => "stream.started",
            Self::StreamCompleted => "stream.completed",
            Self::StreamError { .. } => "stream.error",
            Self::StreamStopped => "stream.stopped",
            Self::ConcurrencyChanged { .. } => "concurrency.changed",
            Self::QuotaDrift { .. } => "quota.drift",
            Self::QuotaLearned { .. } => "quota.learned",
            Self::BudgetWarning { .. } => "budget.warning",
            Self::BudgetDowngrade { .. } => "budget.downgrade",
            Self::RouteFallback { .. } => "route.fallback",
            Self::BreakerOpened { .. } => "breaker.opened",
            Self::BreakerClosed => "breaker.closed",
            Self::LanePaused => "lane.paused",
            Self::LaneResumed => "lane.resumed",
            Self::ConfigReloaded => "config.reloaded",
            Self::StoreLost { .. } => "store.lost",
            Self::StoreRecovered { .. } => "store.recovered",
            Self::JobRetrying { .. } => "job.retrying",
            Self::JobFinished { .. } => "job.finished",
            Self::BatchSubmitted { .. } => "batch.submitted",
            Self::BatchEnded { .. } => "batch.ended",
            Self::ActorRestarted { .. } => "actor.restarted",
            Self::EventsMissed { .. } => "events.missed",
        }
    }

    pub(crate) fn observed(observation: Observation) -> Self {
        Self::QuotaObserved {
            decision: observation.decision,
            reason: observation.reason.map(str::to_owned),
            delay: observation.delay,
        }
    }

    pub(crate) fn error(failure: &Failure, attempt: u32) -> Self {
        Self::Error {
            kind: failure.kind,
            status: failure.status,
            quota_metric: failure.quota_metric.clone(),
            attempt,
        }
    }
}
