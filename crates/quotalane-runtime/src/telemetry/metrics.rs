//! Turns events into `metrics`. Every label comes from a bounded set.

pub(crate) mod names;

use std::sync::Arc;
use std::time::Duration;

use metrics::{Counter, Histogram, Label, counter, histogram};
use names::{
    CHARGED, COOLDOWNS, DOWNGRADES, DURATION, ERRORS, ESTIMATE_RATIO, FALLBACKS, LOST_RECORDS,
    OBSERVED, RATE_LIMITS, REJECTIONS, RELOADS, REQUESTS, RESTARTS, RETRIES, STREAMS,
    TENANT_REJECTIONS, TENANT_TOKENS, WAIT, describe,
};
use quotalane_core::{FailureKind, Funding, LaneId, Reason, Resource};
use smol_str::SmolStr;

use super::{CallOutcome, Caller, EventKind, Subject, Telemetry};
use crate::call::Tags;
use crate::lanes::PerLane;

/// With more listed tenants than this, none has a label of its own.
pub(crate) const MAX_TENANT_LABELS: usize = 1_000;
/// The label that models and tenants without one of their own share.
const OTHERS: &str = "*";
const RESOURCES: [Resource; 4] = [
    Resource::Requests,
    Resource::Tokens,
    Resource::InputTokens,
    Resource::OutputTokens,
];

/// How one model is named in events and metrics.
pub(crate) struct ModelLabels {
    pub(crate) name: SmolStr,
    /// Otherwise it shares its name in metrics with others.
    pub(crate) has_label: bool,
    label: Label,
    lane_names: Arc<PerLane<SmolStr>>,
    lanes: PerLane<Handles>,
}

impl ModelLabels {
    pub(crate) fn new(telemetry: &Telemetry, name: &SmolStr, has_label: bool) -> Self {
        Self {
            name: name.clone(),
            has_label,
            label: label("model", if has_label { name } else { OTHERS }),
            lane_names: Arc::clone(&telemetry.lane_names),
            lanes: PerLane::default(),
        }
    }
}

/// What every call touches. They are bound to the recorder of the lane's first call.
struct Handles {
    wait: Histogram,
    duration: Histogram,
    estimate_ratio: Histogram,
    completed: Counter,
    rate_limits: Counter,
    charged: [Counter; RESOURCES.len()],
}

impl Handles {
    fn new(model: &ModelLabels, lane: LaneId) -> Self {
        describe();
        let of_lane = |more: &[_]| labels(model, Some(lane), more);
        Self {
            wait: histogram!(WAIT, of_lane(&[])),
            duration: histogram!(DURATION, of_lane(&[])),
            estimate_ratio: histogram!(ESTIMATE_RATIO, labels(model, None, &[])),
            completed: counter!(
                REQUESTS,
                of_lane(&[("outcome", CallOutcome::Completed.as_str())])
            ),
            rate_limits: counter!(RATE_LIMITS, of_lane(&[])),
            charged: RESOURCES.map(|it| counter!(CHARGED, of_lane(&[("resource", it.as_str())]))),
        }
    }
}

pub(crate) fn label(key: &'static str, value: &str) -> Label {
    // The Prometheus exporter takes a backslash for an escape that is already made, so two names
    // could render as one series, and a scrape with a duplicate is refused whole.
    Label::new(key, Arc::<str>::from(value.replace('\\', "/")))
}

pub(crate) fn labels(
    model: &ModelLabels,
    lane: Option<LaneId>,
    more: &[(&'static str, &'static str)],
) -> Vec<Label> {
    let lane = lane.and_then(|lane| Some(label("lane", model.lane_names.get(lane)?)));
    let more = (more.iter()).map(|(key, value)| Label::from_static_parts(key, value));
    ([model.label.clone()].into_iter().chain(lane).chain(more)).collect()
}

pub(crate) fn count_lost_records(cause: &'static str, count: u64) {
    counter!(LOST_RECORDS, "cause" => cause).increment(count);
}

/// Sets the gauges of jobs by state.
#[cfg(feature = "jobs")]
pub fn record_jobs(counts: quotalane_store::jobs::Counts) {
    describe();
    for (state, count) in std::iter::zip(quotalane_core::JobState::ALL, counts) {
        metrics::gauge!(names::JOBS, "state" => state.as_str()).set(count as f64);
    }
}

pub(super) fn record(subject: Subject<'_>, elapsed: Duration, kind: &EventKind) {
    match (kind, subject.model, subject.caller) {
        (EventKind::ActorRestarted { actor, .. }, model, _) => {
            let model = model.map_or_else(|| label("model", ""), |it| it.label.clone());
            counter!(RESTARTS, vec![model, label("actor", actor.as_str())]).increment(1);
        }
        (EventKind::ConfigReloaded, ..) => counter!(RELOADS).increment(1),
        (EventKind::JobFinished { state, .. }, ..) => {
            counter!(names::JOBS_FINISHED, "state" => state.as_str()).increment(1);
        }
        (EventKind::JobRetrying { .. }, ..) => counter!(names::JOB_RETRIES).increment(1),
        (EventKind::BatchSubmitted { jobs, .. }, ..) => {
            counter!(names::JOBS_SPILLED).increment(*jobs)
        }
        (EventKind::RetryWindowSet { .. }, Some(model), _) => {
            counter!(COOLDOWNS, labels(model, None, &[])).increment(1);
        }
        (_, Some(model), Some(caller)) => record_call(model, caller, subject.tags, elapsed, kind),
        _ => {}
    }
}

fn record_call(
    model: &ModelLabels,
    caller: &Caller,
    tags: Option<&Tags>,
    elapsed: Duration,
    kind: &EventKind,
) {
    let lane = caller.lane;
    let handles = (model.lanes).get_or_init(lane, || Handles::new(model, lane));
    let count = |name, more: &[_]| counter!(name, labels(model, Some(lane), more)).increment(1);
    let count_for_tenant = |name, more, amount| {
        if let Some(tenant) = tags.and_then(|tags| tags.tenant.as_ref()) {
            let mut labels = labels(model, None, &[more]);
            labels.push(if caller.has_tenant_label {
                label("tenant", tenant)
            } else {
                Label::from_static_parts("tenant", OTHERS)
            });
            counter!(name, labels).increment(amount);
        }
    };
    match *kind {
        EventKind::RequestStop { outcome, .. } => {
            handles.duration.record(elapsed);
            match outcome {
                CallOutcome::Completed => handles.completed.increment(1),
                other => count(REQUESTS, &[("outcome", other.as_str())]),
            }
        }
        EventKind::QuotaReserved {
            attempt, waited, ..
        } => {
            handles.wait.record(waited);
            if attempt > 1 {
                count(RETRIES, &[]);
            }
        }
        EventKind::QuotaRejected {
            rejection, reason, ..
        } => {
            let reason = ("reason", reason.map_or(rejection.as_str(), Reason::as_str));
            count(REJECTIONS, &[reason]);
            count_for_tenant(TENANT_REJECTIONS, reason, 1);
        }
        EventKind::QuotaObserved {
            decision,
            ref reason,
            ..
        } => {
            let mut labels = labels(model, Some(lane), &[("decision", decision.as_str())]);
            labels.push(label("reason", reason.as_deref().unwrap_or("none")));
            counter!(OBSERVED, labels).increment(1);
        }
        EventKind::QuotaSettled {
            charged,
            estimated_input_tokens: estimated,
            reported: usage,
            funding,
            ..
        } => {
            for (counter, resource) in handles.charged.iter().zip(RESOURCES) {
                counter.increment(charged[resource]);
            }
            let funding = ("funding", funding.map_or("none", Funding::as_str));
            count_for_tenant(TENANT_TOKENS, funding, charged.tokens);
            let reported = usage.map_or(0, |usage| usage.input_tokens);
            if estimated > 0 && reported > 0 {
                (handles.estimate_ratio).record(estimated as f64 / reported as f64);
            }
        }
        EventKind::Error { kind, .. } => match kind {
            FailureKind::RateLimited => handles.rate_limits.increment(1),
            other => count(ERRORS, &[("kind", other.as_str())]),
        },
        EventKind::StreamCompleted => count(STREAMS, &[("outcome", "completed")]),
        EventKind::StreamError { .. } => count(STREAMS, &[("outcome", "error")]),
        EventKind::StreamStopped => count(STREAMS, &[("outcome", "stopped")]),
        EventKind::RouteFallback { .. } => count(FALLBACKS, &[]),
        EventKind::BudgetDowngrade { .. } => count(DOWNGRADES, &[]),
        _ => {}
    }
}
