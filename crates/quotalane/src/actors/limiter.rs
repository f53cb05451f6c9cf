//! The only actor that grants: it charges the meters, hands out permits and settles them.

use std::sync::Arc;

use quotalane_core::{Ending, Moment, Outcome, PermitId, QuotaReport, Scheduler, Snapshot};
use smol_str::SmolStr;
use tokio::sync::oneshot;

use super::{Address, Cooldown, Feedback, Letter, Worker};
use crate::call::Tags;
use crate::model::{Application, Model, Turn, Waiter};
use crate::telemetry::Caller;

pub(crate) enum LimiterMessage {
    Admit(Box<Application>),
    Settle(Arc<Settlement>),
    /// What the provider said about its quotas when it answered this permit's call.
    Report(PermitId, Box<[QuotaReport]>),
    /// A model that shares this one's quota met a 429.
    CoolDown(Moment, Option<SmolStr>),
    /// The concurrency limit has moved.
    Resize,
    Inspect(oneshot::Sender<Snapshot>),
}

pub(crate) struct Settlement {
    pub(crate) permit: PermitId,
    pub(crate) ending: Ending,
    /// Whose call it was, if it met a rate limit.
    pub(crate) caller: Option<Box<(Caller, Tags)>>,
}

impl Letter for LimiterMessage {
    /// Questions get an error instead. What has happened must still be booked.
    fn outlasts_outage(&self) -> bool {
        matches!(self, Self::Settle(_) | Self::Resize)
    }

    fn spare(&self) -> Option<Self> {
        match self {
            Self::Settle(settlement) => Some(Self::Settle(Arc::clone(settlement))),
            Self::CoolDown(until, metric) => Some(Self::CoolDown(*until, metric.clone())),
            Self::Resize => Some(Self::Resize),
            Self::Admit(_) | Self::Report(..) | Self::Inspect(_) => None,
        }
    }
}

pub(super) struct Limiter(pub(super) Arc<Model>);

impl Worker for Limiter {
    type Message = LimiterMessage;

    fn address(&self) -> &Address<LimiterMessage> {
        &self.0.limiter
    }

    fn handle(&self, message: Option<LimiterMessage>) -> Moment {
        self.0.take_turn(Turn::Limiter, |scheduler, now| {
            match message {
                Some(LimiterMessage::Admit(application)) => {
                    application.decide(scheduler, now, true)
                }
                Some(LimiterMessage::Settle(settlement)) => {
                    self.settle(scheduler, now, &settlement)
                }
                Some(LimiterMessage::Report(permit, reports)) => {
                    scheduler.report(now, permit, &reports);
                }
                Some(LimiterMessage::CoolDown(until, metric)) => {
                    scheduler.cool_down(now, until, metric);
                }
                Some(LimiterMessage::Resize) => scheduler.resize(now, self.0.max_concurrency()),
                Some(LimiterMessage::Inspect(reply)) => {
                    scheduler.advance(now);
                    // The caller may have left.
                    let _ = reply.send(scheduler.snapshot(now));
                }
                None => {}
            }
            scheduler.advance(now);
        })
    }

    fn stand_in(&self, now: Moment) {
        let is_overdue = |it: &_| matches!(it, LimiterMessage::Admit(it) if it.is_overdue(now));
        for message in self.address().take_held(is_overdue) {
            if let LimiterMessage::Admit(application) = message {
                application.turn_away(now);
            }
        }
    }

    fn on_outage(&self, until: Moment) {
        self.0.suspend(until);
    }
}

impl Limiter {
    fn settle(&self, scheduler: &mut Scheduler<Waiter>, now: Moment, settlement: &Settlement) {
        let (feedback, quota_metric) = match &settlement.ending.outcome {
            Outcome::Succeeded => (Some(Feedback::Success), None),
            Outcome::RateLimited { quota_metric, .. } => {
                (Some(Feedback::RateLimit), quota_metric.clone())
            }
            Outcome::Unsent | Outcome::Ended => (None, None),
        };
        if let Some(until) = scheduler.settle(now, settlement.permit, &settlement.ending) {
            self.0.context.retry_window.send(Cooldown {
                model: Arc::clone(&self.0),
                until,
                quota_metric,
                caller: settlement.caller.clone(),
            });
        }
        if let Some(feedback) = feedback.filter(|_| scheduler.has_adaptive_concurrency()) {
            self.0.adaptive.send(feedback);
        }
    }
}
