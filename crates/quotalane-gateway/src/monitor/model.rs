//! Puts the library's [`Status`] of a model in the terms of `/status`.

use quotalane::{LimitStatus, Scope, State, Status};
use tokio::time::Instant;

use super::history::History;
use super::{Lane, Limit, Model, millis, ratio};

impl Model {
    pub(super) fn new(now: Instant, status: &Status, history: Option<&History>) -> Self {
        let (state, ready_at) = match status.state {
            State::Ready => ("ready", None),
            State::CoolingDown { until, .. } => ("cooling_down", Some(until)),
            State::OverLimit { retry_at, .. } => ("over_limit", Some(retry_at)),
            State::NoPermits => ("no_permits", None),
            State::StoreUnavailable => ("store_unavailable", None),
            _ => ("unknown", None),
        };
        let lanes = status.lanes.iter().zip(lane_fills(status)).enumerate();
        let lanes = lanes.map(|(index, (lane, fill))| {
            let (waits, history) = history.and_then(|it| it.of_lane(index)).unwrap_or_default();
            Lane {
                name: lane.lane.clone(),
                queued: lane.queued,
                in_flight: lane.in_flight,
                used: lane.used.clone(),
                fill,
                held: lane.held.map(|reason| reason.as_str().to_owned()),
                waits,
                history,
            }
        });
        let from_now = |at: Instant| millis(at.saturating_duration_since(now));
        Self {
            name: status.model.clone(),
            state: state.to_owned(),
            ready_in_ms: ready_at.map(from_now),
            next_probe_in_ms: status.breaker_open_until.map(from_now),
            queued: status.queued,
            in_flight: status.in_flight,
            max_concurrency: status.max_concurrency,
            limits: status.limits.iter().map(limit).collect(),
            lanes: lanes.collect(),
            history: history.map(|it| it.of_model(now)).unwrap_or_default(),
        }
    }

    pub(super) fn unavailable(name: String) -> Self {
        Self {
            name,
            state: "unavailable".to_owned(),
            ..Self::default()
        }
    }
}

fn limit(status: &LimitStatus) -> Limit {
    let (scope, scope_name) = match &status.scope {
        Scope::Account(provider) => ("account", Some(provider.clone())),
        Scope::Quota(quota) => ("quota", Some(quota.clone())),
        _ => ("model", None),
    };
    let if_known = |figure| status.in_effect.map_or(0, |_| figure);
    Limit {
        resource: status.limit.resource.as_str().to_owned(),
        amount: if_known(status.limit.amount),
        is_auto: status.is_auto,
        in_effect: status.in_effect,
        learned: status.learned.clone(),
        per_ms: millis(status.limit.per),
        scope: scope.to_owned(),
        scope_name,
        capacity: if_known(status.capacity),
        used: status.used,
        withheld: if_known(status.withheld),
    }
}

/// Each lane's part of one and the same limit, so that the parts can be stacked.
pub(super) fn lane_fills(status: &Status) -> Vec<f64> {
    let lanes = || status.lanes.iter();
    let limits = status.limits.iter().enumerate();
    let of_limits = limits.filter_map(|(index, limit)| {
        // A bucket's capacity is its burst, which a window's worth of use can far exceed.
        let whole = limit.in_effect?;
        let used = lanes().map(|lane| lane.used.get(index).copied().unwrap_or(0));
        Some(used.map(|used| ratio(used, whole)).collect::<Vec<_>>())
    });
    let fullest = of_limits.max_by(|a, b| a.iter().sum::<f64>().total_cmp(&b.iter().sum()));
    fullest.unwrap_or_else(|| {
        let of_permits = |held| (status.max_concurrency).map_or(0.0, |it| ratio(held, it.into()));
        (lanes().map(|lane| of_permits(lane.in_flight as u64))).collect()
    })
}
