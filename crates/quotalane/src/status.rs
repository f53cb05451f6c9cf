//! How a model stands at one moment.

use quotalane_core::{Rate, Reason, Snapshot};
use tokio::time::Instant;

use crate::model::Model;

/// How a model stands at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The model, with aliases resolved.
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
}

/// How full one limit is.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LimitStatus {
    /// The limit as it was configured.
    pub limit: Rate,
    /// The most that it holds, after the safety margin.
    pub capacity: u64,
    /// What is spent or reserved. It exceeds `capacity` while the limit is in debt.
    pub used: u64,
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
}

impl Status {
    pub(crate) fn new(model: &Model, snapshot: Snapshot) -> Self {
        let context = &model.context;
        let blocked = snapshot.blocked.filter(|_| context.mode.is_limiting());
        let state = blocked.map_or(State::Ready, |blocked| {
            let retry_at = context.clock.instant(blocked.retry_at);
            match blocked.reason {
                Reason::CoolingDown => State::CoolingDown { until: retry_at },
                Reason::NoPermits => State::NoPermits,
                _ => State::OverLimit { retry_at },
            }
        });
        let limits = snapshot.limits.iter().map(|level| LimitStatus {
            limit: level.limit,
            capacity: level.capacity,
            used: level.used,
        });
        let lanes = snapshot
            .lanes
            .iter()
            .enumerate()
            .map(|(index, load)| LaneStatus {
                lane: context.lane_names[index].to_string(),
                queued: load.queued,
                in_flight: load.in_flight,
                used: (snapshot
                    .limits
                    .iter()
                    .map(|level| level.used_by_lane[index]))
                .collect(),
            });
        Self {
            model: model.name.to_string(),
            state,
            limits: limits.collect(),
            lanes: lanes.collect(),
            queued: snapshot.lanes.iter().map(|load| load.queued).sum(),
            in_flight: snapshot.lanes.iter().map(|load| load.in_flight).sum(),
            max_concurrency: snapshot.concurrency,
        }
    }
}
