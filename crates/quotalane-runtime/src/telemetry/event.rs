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

/// Declares [`EventKind`], so that an event has one name in JSON, in logs and in [`Event::name`].
macro_rules! event_kinds {
    ($($(#[$doc:meta])* $variant:ident = $name:literal $({ $($fields:tt)* })?,)*) => {
        /// What happened, with its details.
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(tag = "event")]
        #[non_exhaustive]
        pub enum EventKind {$(
            $(#[$doc])*
            #[serde(rename = $name)]
            #[non_exhaustive]
            $variant $({ $($fields)* })?,
        )*}

        impl EventKind {
            pub(crate) fn name(&self) -> &'static str {
                match self {
                    $(Self::$variant { .. } => $name,)*
                }
            }
        }
    };
}

event_kinds! {
    /// A call came to the gate.
    RequestStart = "request.start",

    /// A call is over. Every `request.start` has exactly one.
    RequestStop = "request.stop" {
        /// How it ended.
        outcome: CallOutcome,
        /// How many attempts were admitted.
        attempts: u32,
        /// Its time in queues and backoffs.
        #[serde(rename = "waited_ms", with = "millis")]
        waited: Duration,
    },

    /// A call began to wait.
    Wait = "wait" {
        /// What is in its way, or `None` if it is backing off before a retry.
        reason: Option<Reason>,
        /// When it is expected to go at the earliest.
        until: Timestamp,
    },

    /// An attempt failed at the provider, or on the way to it.
    Error = "error" {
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
    QuotaReserved = "quota.reserved" {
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
    QuotaRejected = "quota.rejected" {
        /// Which error the caller got.
        rejection: Rejection,
        /// What was in the way of a call that was rate limited.
        reason: Option<Reason>,
        /// When it could try again.
        retry_at: Option<Timestamp>,
    },

    /// In observe mode, what an enforcing gate would have done with an attempt.
    QuotaObserved = "quota.observed" {
        /// Whether it would have gone at once, later or not at all.
        decision: Decision,
        /// What was in the way, by its name in metrics, such as `paced` or `too_large`.
        reason: Option<String>,
        /// How long it would have been in the way, if that can be known.
        #[serde(rename = "delay_ms", with = "millis::optional")]
        delay: Option<Duration>,
    },

    /// An attempt ended, and its permit is free.
    QuotaSettled = "quota.settled" {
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
    RetryWindowSet = "retry_window.set" {
        /// When it ends.
        until: Timestamp,
        /// The provider's name for the quota that ran out.
        quota_metric: Option<String>,
    },

    /// A call came during a cooldown.
    RetryWindowHit = "retry_window.hit" {
        /// When the cooldown ends.
        until: Timestamp,
    },

    /// A model's cooldown ended.
    RetryWindowRelease = "retry_window.release" {
        /// Its whole length.
        #[serde(rename = "lasted_ms", with = "millis")]
        lasted: Duration,
    },

    /// A reply began as a stream.
    StreamStarted = "stream.started",

    /// A stream came to its end.
    StreamCompleted = "stream.completed",

    /// A stream broke off, or carried an error.
    StreamError = "stream.error" {
        /// The cause.
        kind: FailureKind,
    },

    /// The caller left a stream before its end.
    StreamStopped = "stream.stopped",

    /// Adaptive concurrency moved a model's limit.
    ConcurrencyChanged = "concurrency.changed" {
        /// The old limit.
        from: u32,
        /// The new limit.
        to: u32,
    },

    /// Our view of a limit moved, following the provider.
    QuotaDrift = "quota.drift" {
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
    QuotaLearned = "quota.learned" {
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
    BudgetWarning = "budget.warning" {
        /// How it stands.
        budget: Box<BudgetStatus>,
    },

    /// A spent budget sent a call to a cheaper model.
    BudgetDowngrade = "budget.downgrade" {
        /// The cheaper model.
        to_model: String,
    },

    /// An attempt goes to this model as a fallback.
    RouteFallback = "route.fallback" {
        /// The model that was the first choice.
        from_model: String,
    },

    /// A model keeps failing, and calls that have another choice skip it.
    BreakerOpened = "breaker.opened" {
        /// When the first probe may go.
        until: Timestamp,
    },

    /// A probe succeeded, and the model serves again.
    BreakerClosed = "breaker.closed",

    /// A lane paused on this model, because the lane that it yields to is unhealthy.
    LanePaused = "lane.paused",

    /// A paused lane runs again.
    LaneResumed = "lane.resumed",

    /// A new config is in force.
    ConfigReloaded = "config.reloaded",

    /// The store cannot be reached or written, or has lost what it held.
    StoreLost = "store.lost" {
        /// What went wrong.
        cause: String,
        /// What calls do meanwhile. Without Redis they go on as before, which counts as `Local`.
        on_failure: OnFailure,
    },

    /// The store is back, and is told what it has missed.
    StoreRecovered = "store.recovered" {
        /// How long it was lost.
        #[serde(rename = "lasted_ms", with = "millis")]
        lasted: Duration,
    },

    /// A job's attempt failed, and it has another.
    JobRetrying = "job.retrying" {
        /// Its id.
        job: String,
        /// The attempts that it has used.
        attempts: u32,
        /// When the next may go.
        until: Timestamp,
    },

    /// A job succeeded, failed or was cancelled, and that is stored.
    JobFinished = "job.finished" {
        /// Its id.
        job: String,
        /// Which of the two.
        state: JobState,
    },

    /// Jobs went to a provider's batch API.
    BatchSubmitted = "batch.submitted" {
        /// Our name for the batch.
        batch: String,
        /// How many jobs it has.
        jobs: u64,
    },

    /// A batch is over, or could not be made.
    BatchEnded = "batch.ended" {
        /// Our name for the batch.
        batch: String,
        /// How many of its jobs went back to their queue.
        requeued: u64,
        /// Why it failed as a whole, if it did.
        cause: Option<String>,
    },

    /// A supervisor started an actor again.
    ActorRestarted = "actor.restarted" {
        /// Which kind of actor.
        actor: ActorKind,
        /// Its restarts in a row, this one included.
        restarts: u32,
        /// Why it died.
        cause: String,
    },

    /// This subscriber fell behind.
    EventsMissed = "events.missed" {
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
