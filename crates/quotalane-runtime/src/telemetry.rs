//! Sends each fact to subscribers, `tracing` and `metrics` alike.
//!
//! Facts about a call are published on the caller's task, inside its span, and cost the actors
//! nothing. No event has a field that could hold a prompt or a key.

mod bus;
mod event;
mod kinds;
pub(crate) mod metrics;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use quotalane_core::{LaneId, Moment, Notice, Ticket};
use smol_str::SmolStr;
use tracing::Level;

use self::bus::Bus;
pub use self::bus::Events;
pub use self::event::{Event, EventKind};
pub use self::kinds::{ActorKind, CallOutcome, Rejection};
pub(crate) use self::metrics::ModelLabels;
use crate::call::Tags;
use crate::clock::Clock;
use crate::lanes::PerLane;
use crate::status::BudgetStatus;

/// Where one runtime's events go.
pub(crate) struct Telemetry {
    pub(crate) bus: Bus,
    pub(crate) lane_names: Arc<PerLane<SmolStr>>,
    clock: Clock,
}

/// Which call it is.
#[derive(Clone, Copy)]
pub(crate) struct Caller {
    pub(crate) ticket: Ticket,
    pub(crate) lane: LaneId,
    pub(crate) has_tenant_label: bool,
    pub(crate) started: Moment,
}

impl Caller {
    pub(crate) fn subject<'a>(&'a self, model: &'a ModelLabels, tags: &'a Tags) -> Subject<'a> {
        Subject {
            lane: Some(self.lane),
            caller: Some(self),
            tags: Some(tags),
            ..Subject::model(model, self.started)
        }
    }
}

/// What an event is about.
#[derive(Clone, Copy)]
pub(crate) struct Subject<'a> {
    pub(crate) model: Option<&'a ModelLabels>,
    pub(crate) lane: Option<LaneId>,
    pub(crate) caller: Option<&'a Caller>,
    pub(crate) tags: Option<&'a Tags>,
    /// Where [`Event::elapsed`] counts from.
    pub(crate) since: Moment,
}

impl<'a> Subject<'a> {
    pub(crate) fn since(since: Moment) -> Self {
        Self {
            model: None,
            lane: None,
            caller: None,
            tags: None,
            since,
        }
    }

    pub(crate) fn model(model: &'a ModelLabels, since: Moment) -> Self {
        Self {
            model: Some(model),
            ..Self::since(since)
        }
    }
}

/// Runs code that calls the application's subscriber or recorder. Events are also published while
/// a panic unwinds, where a second one would abort the process.
pub(crate) fn shielded(report: impl FnOnce()) {
    // The panic hook has told of it.
    let _ = catch_unwind(AssertUnwindSafe(report));
}

impl Telemetry {
    pub(crate) fn new(clock: &Clock, event_buffer: usize) -> Self {
        Self {
            bus: Bus::new(event_buffer),
            lane_names: Arc::default(),
            clock: clock.clone(),
        }
    }

    pub(crate) fn publish(&self, now: Moment, subject: Subject<'_>, kind: EventKind) {
        let elapsed = now.since(subject.since);
        shielded(|| metrics::record(subject, elapsed, &kind));

        let model = || subject.model.map(|model| model.name.as_str());
        let lane = || Some(self.lane_names.get(subject.lane?)?.as_str());
        let call = || subject.caller.map(|caller| caller.ticket.0);
        let tags = subject.tags;
        let feature = || tags?.feature.as_deref();
        let tenant = || tags?.tenant.as_deref();
        let prompt_version = || tags?.prompt_version.as_deref();
        // A `tracing` level must be a constant at each call site.
        macro_rules! trace_at {
            ($level:expr) => {
                tracing::event!(
                    target: "quotalane",
                    $level,
                    model = model(),
                    lane = lane(),
                    feature = feature(),
                    tenant = tenant(),
                    prompt_version = prompt_version(),
                    call = call(),
                    ?elapsed,
                    details = ?kind,
                    "{}",
                    kind.name(),
                )
            };
        }
        shielded(|| match kind {
            EventKind::ActorRestarted { .. }
            | EventKind::RetryWindowSet { .. }
            | EventKind::BudgetWarning { .. }
            | EventKind::BreakerOpened { .. }
            | EventKind::StoreLost { .. }
            | EventKind::StoreRecovered { .. }
            | EventKind::BatchEnded { cause: Some(_), .. }
            | EventKind::LanePaused => {
                trace_at!(Level::WARN);
            }
            EventKind::Error { .. }
            | EventKind::QuotaRejected { .. }
            | EventKind::RetryWindowRelease { .. }
            | EventKind::QuotaDrift { .. }
            | EventKind::QuotaLearned { .. }
            | EventKind::BreakerClosed
            | EventKind::LaneResumed
            | EventKind::ConfigReloaded
            | EventKind::BatchSubmitted { .. }
            | EventKind::BatchEnded { .. }
            | EventKind::ConcurrencyChanged { .. } => trace_at!(Level::INFO),
            _ => trace_at!(Level::DEBUG),
        });

        self.bus.send(|| Event {
            at: self.clock.timestamp(now),
            elapsed,
            call: call(),
            model: model().map(str::to_owned),
            lane: lane().map(str::to_owned),
            feature: feature().map(str::to_owned),
            tenant: tenant().map(str::to_owned),
            prompt_version: prompt_version().map(str::to_owned),
            kind,
        });
    }

    pub(crate) fn publish_notice(&self, now: Moment, model: &ModelLabels, notice: Notice) {
        let (mut subject, mut tags) = (Subject::model(model, now), Tags::default());
        let kind = match notice {
            Notice::Drift {
                limit,
                effective,
                cause,
            } => EventKind::QuotaDrift {
                resource: limit.resource,
                per: limit.per,
                configured: limit.amount,
                effective,
                cause,
            },
            Notice::Learned {
                limit,
                has_amount,
                learned,
            } => EventKind::QuotaLearned {
                resource: limit.resource,
                per: limit.per,
                in_effect: has_amount.then_some(limit.amount),
                learned: learned.describe(limit.per),
            },
            Notice::Paused(lane) => {
                subject.lane = Some(lane);
                EventKind::LanePaused
            }
            Notice::Resumed(lane) => {
                subject.lane = Some(lane);
                EventKind::LaneResumed
            }
            // The retry window announces it, and its end.
            Notice::Cooldown { .. } => return,
            Notice::BudgetLow(level) => {
                let budget = Box::new(BudgetStatus::new(&level));
                (tags.tenant, tags.feature) = (level.tenant, level.feature);
                EventKind::BudgetWarning { budget }
            }
        };
        subject.tags = Some(&tags);
        self.publish(now, subject, kind);
    }
}
