//! How a model stands at one moment.

mod tenant;

use std::fmt;

use quotalane_core::{Rate, Reason};
pub use tenant::{BudgetStatus, TenantStatus};
use tokio::time::Instant;

/// How a model stands at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The model. For an alias, the first that it stands for.
    pub model: String,
    /// What a small call in the top lane would meet.
    pub state: State,
    /// How full each limit is.
    pub limits: Vec<LimitStatus>,
    /// Each lane's calls, the top lane first.
    pub lanes: Vec<LaneStatus>,
    /// Calls that are waiting, in all lanes.
    pub queued: usize,
    /// Calls that hold a permit, in all lanes.
    pub in_flight: usize,
    /// The concurrency limit now, which adaptive concurrency moves.
    pub max_concurrency: Option<u32>,
    /// While its circuit breaker is open, when the next probe may go.
    pub breaker_open_until: Option<Instant>,
}

/// What a small call in a model's top lane would meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// It would go at once.
    Ready,
    /// The provider answered 429, and calls are held.
    #[non_exhaustive]
    CoolingDown {
        /// When the first of them may go.
        until: Instant,
    },
    /// A limit is spent.
    #[non_exhaustive]
    OverLimit {
        /// When there will be room.
        retry_at: Instant,
    },
    /// All concurrency permits are taken.
    NoPermits,
    /// The store is out of reach, and its `on_failure` is `closed`.
    StoreUnavailable,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Ready => "ready",
            Self::CoolingDown { .. } => "cooling down",
            Self::OverLimit { .. } => "over limit",
            Self::NoPermits => "no permits",
            Self::StoreUnavailable => "store unavailable",
        })
    }
}

/// How full one limit is.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LimitStatus {
    /// The limit as it was configured. If that is `"auto"`, its amount is the one in effect.
    pub limit: Rate,
    /// Whether the config leaves its amount to the provider.
    pub is_auto: bool,
    /// The amount that calls are admitted by: the provider's, if that is lower than the config's.
    /// `None` while it is `"auto"` and no reply has told it. `limit` and `capacity` then bound nothing.
    pub in_effect: Option<u64>,
    /// What the provider's replies have shown of its shape and charging, in words for people, such
    /// as "bucket, one minute deep; output cap not held".
    pub learned: Option<String>,
    /// Whose limit it is.
    pub scope: Scope,
    /// The most that it holds, after the safety margin.
    pub capacity: u64,
    /// How much of it the provider seems not to have for us.
    pub withheld: u64,
    /// What is spent or reserved. It exceeds `capacity` while the limit is in debt.
    pub used: u64,
}

/// Whose limit it is.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scope {
    /// The model's own.
    Model,
    /// That of all of this provider's models together.
    Account(String),
    /// That of all the models that draw on this quota.
    Quota(String),
}

/// One lane's calls.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LaneStatus {
    /// The lane's name.
    pub lane: String,
    /// Calls that are waiting.
    pub queued: usize,
    /// Calls that hold a permit.
    pub in_flight: usize,
    /// What the lane was charged within each limit's window, in the order of [`Status::limits`].
    pub used: Vec<u64>,
    /// What holds the whole lane back: [`Reason::Paused`], [`Reason::OutsideSchedule`], or
    /// [`Reason::Paced`] while it starts slowly under an `"auto"` limit.
    pub held: Option<Reason>,
}

/// How the store stands.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct StoreStatus {
    /// The `url` under `[store]` without its password, or `memory`.
    pub url: String,
    /// Why it cannot be reached or written, while that is so.
    pub outage: Option<String>,
    /// How many replicas were last known to share it, this one included.
    pub replicas: u64,
}
