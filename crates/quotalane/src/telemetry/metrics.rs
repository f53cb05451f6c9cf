//! Turns events and snapshots into `metrics`. Every label comes from a bounded set.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use jiff::SignedDuration;
use metrics::{
    Counter, Histogram, Label, counter, describe_counter, describe_gauge, describe_histogram,
    gauge, histogram,
};
use quotalane_core::{FailureKind, LaneId, Reason, Resource, Snapshot};
use smol_str::SmolStr;

use super::{CallOutcome, EventKind, Subject};

pub(super) const WAIT: &str = "quotalane_wait_seconds";
pub(super) const DURATION: &str = "quotalane_request_duration_seconds";
pub(super) const ESTIMATE_RATIO: &str = "quotalane_estimate_ratio";
const REQUESTS: &str = "quotalane_requests_total";
const REJECTIONS: &str = "quotalane_rejections_total";
const OBSERVED: &str = "quotalane_observed_total";
const LOST_RECORDS: &str = "quotalane_usage_log_lost_total";
const RATE_LIMITS: &str = "quotalane_provider_rate_limits_total";
const ERRORS: &str = "quotalane_provider_errors_total";
const RETRIES: &str = "quotalane_retries_total";
const CHARGED: &str = "quotalane_charged_total";
const STREAMS: &str = "quotalane_streams_total";
const COOLDOWNS: &str = "quotalane_cooldowns_total";
const RESTARTS: &str = "quotalane_actor_restarts_total";
const FILL: &str = "quotalane_quota_fill_ratio";
const LANE_FILL: &str = "quotalane_lane_fill_ratio";
const QUEUE_DEPTH: &str = "quotalane_queue_depth";
const IN_FLIGHT: &str = "quotalane_in_flight";
const MAX_CONCURRENCY: &str = "quotalane_max_concurrency";
const COOLING_DOWN: &str = "quotalane_cooling_down";

/// The label of the unlisted models that came after the labels ran out.
const OTHER_MODELS: &str = "*";
const RESOURCES: [Resource; 4] = [
    Resource::Requests,
    Resource::Tokens,
    Resource::InputTokens,
    Resource::OutputTokens,
];

fn describe() {
    describe_histogram!(
        WAIT,
        "Time in the queue, for each attempt that was admitted."
    );
    describe_histogram!(
        DURATION,
        "Time from a call's start to its stop, waits included."
    );
    describe_histogram!(ESTIMATE_RATIO, "Estimated input tokens over reported ones.");
    describe_counter!(REQUESTS, "Calls that ended, by outcome.");
    describe_counter!(REJECTIONS, "Attempts that the gate refused, by reason.");
    describe_counter!(
        RATE_LIMITS,
        "Attempts that the provider refused with a rate limit."
    );
    describe_counter!(OBSERVED, "What an enforcing gate would have done.");
    describe_counter!(LOST_RECORDS, "Attempts missing from the usage log.");
    describe_counter!(ERRORS, "Attempts that failed in another way, by kind.");
    describe_counter!(RETRIES, "Attempts that were admitted after a call's first.");
    describe_counter!(CHARGED, "Quota charged, after settling, by resource.");
    describe_counter!(STREAMS, "Streams that ended, by outcome.");
    describe_counter!(COOLDOWNS, "Cooldowns begun or extended.");
    describe_counter!(RESTARTS, "Actors that were started again.");
    describe_gauge!(FILL, "The part of a limit that is spent or reserved.");
    describe_gauge!(
        LANE_FILL,
        "The part of a limit that a lane used within its window."
    );
    describe_gauge!(QUEUE_DEPTH, "Calls that are waiting.");
    describe_gauge!(IN_FLIGHT, "Calls that hold a permit.");
    describe_gauge!(MAX_CONCURRENCY, "The concurrency limit now.");
    describe_gauge!(COOLING_DOWN, "1 while a model cools down after a 429.");
}

pub(crate) struct ModelMetrics {
    model: Label,
    /// Models that share a label would overwrite each other's gauges.
    has_gauges: bool,
    lanes: Vec<(Label, OnceLock<Handles>)>,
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

fn label(key: &'static str, value: &str) -> Label {
    // The Prometheus exporter takes a backslash for an escape that is already made, so two names
    // could render as one series, and a scrape with a duplicate is refused whole.
    Label::new(key, Arc::<str>::from(value.replace('\\', "/")))
}

impl ModelMetrics {
    pub(crate) fn new(name: Option<SmolStr>, lanes: &[SmolStr]) -> Self {
        Self {
            has_gauges: name.is_some(),
            model: label("model", &name.unwrap_or(SmolStr::new_static(OTHER_MODELS))),
            lanes: (lanes
                .iter()
                .map(|lane| (label("lane", lane), OnceLock::new())))
            .collect(),
        }
    }

    fn labels(&self, lane: Option<LaneId>, more: &[(&'static str, &'static str)]) -> Vec<Label> {
        let lane = lane.map(|lane| self.lanes[lane.0].0.clone());
        let more = (more.iter()).map(|(key, value)| Label::from_static_parts(key, value));
        ([self.model.clone()].into_iter().chain(lane).chain(more)).collect()
    }

    fn handles(&self, lane: LaneId) -> &Handles {
        self.lanes[lane.0].1.get_or_init(|| {
            describe();
            let labels = |more: &[_]| self.labels(Some(lane), more);
            Handles {
                wait: histogram!(WAIT, labels(&[])),
                duration: histogram!(DURATION, labels(&[])),
                estimate_ratio: histogram!(ESTIMATE_RATIO, self.labels(None, &[])),
                completed: counter!(
                    REQUESTS,
                    labels(&[("outcome", CallOutcome::Completed.as_str())])
                ),
                rate_limits: counter!(RATE_LIMITS, labels(&[])),
                charged: RESOURCES
                    .map(|it| counter!(CHARGED, labels(&[("resource", it.as_str())]))),
            }
        })
    }

    fn record(&self, lane: LaneId, elapsed: Duration, kind: &EventKind) {
        let handles = self.handles(lane);
        let count = |name, more: &[_]| counter!(name, self.labels(Some(lane), more)).increment(1);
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
                let reason = reason.map_or(rejection.as_str(), Reason::as_str);
                count(REJECTIONS, &[("reason", reason)]);
            }
            EventKind::QuotaObserved {
                decision,
                ref reason,
                ..
            } => {
                let mut labels = self.labels(Some(lane), &[("decision", decision.as_str())]);
                labels.push(label("reason", reason.as_deref().unwrap_or("none")));
                counter!(OBSERVED, labels).increment(1);
            }
            EventKind::QuotaSettled {
                charged,
                estimated_input_tokens: estimated,
                usage,
                ..
            } => {
                for (counter, resource) in handles.charged.iter().zip(RESOURCES) {
                    counter.increment(charged[resource]);
                }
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
            _ => {}
        }
    }

    pub(crate) fn record_gauges(&self, snapshot: &Snapshot) {
        if !self.has_gauges {
            return;
        }
        describe();
        let blocked_by = snapshot.blocked.as_ref().map(|blocked| blocked.reason);
        let cooling = blocked_by == Some(Reason::CoolingDown);
        gauge!(COOLING_DOWN, self.labels(None, &[])).set(u8::from(cooling));
        if let Some(limit) = snapshot.concurrency {
            gauge!(MAX_CONCURRENCY, self.labels(None, &[])).set(limit);
        }
        for (lane, load) in snapshot.lanes.iter().enumerate() {
            let labels = || self.labels(Some(LaneId(lane)), &[]);
            gauge!(QUEUE_DEPTH, labels()).set(load.queued as f64);
            gauge!(IN_FLIGHT, labels()).set(load.in_flight as f64);
        }
        for level in &snapshot.limits {
            let per = SignedDuration::try_from(level.limit.per).unwrap_or(SignedDuration::MAX);
            let window = label("window", &format!("{per:#}"));
            let set = |name, lane, used: u64| {
                let mut labels = self.labels(lane, &[("resource", level.limit.resource.as_str())]);
                labels.push(window.clone());
                gauge!(name, labels).set(used as f64 / level.capacity as f64);
            };
            set(FILL, None, level.used);
            for (lane, used) in level.used_by_lane.iter().enumerate() {
                set(LANE_FILL, Some(LaneId(lane)), *used);
            }
        }
    }
}

pub(crate) fn count_lost_records(cause: &'static str, count: u64) {
    counter!(LOST_RECORDS, "cause" => cause).increment(count);
}

pub(super) fn record(subject: Subject<'_>, elapsed: Duration, kind: &EventKind) {
    let metrics = subject.model.map(|model| &model.metrics);
    match (kind, metrics, subject.lane) {
        (EventKind::ActorRestarted { actor, .. }, ..) => {
            let model = metrics.map_or_else(|| label("model", ""), |it| it.model.clone());
            counter!(RESTARTS, vec![model, label("actor", actor.as_str())]).increment(1);
        }
        (EventKind::RetryWindowSet { .. }, Some(metrics), _) => {
            counter!(COOLDOWNS, metrics.labels(None, &[])).increment(1);
        }
        (_, Some(metrics), Some(lane)) => metrics.record(lane, elapsed, kind),
        _ => {}
    }
}
