//! The only actor that grants: it charges the meters, hands out permits and settles them.

use std::sync::Arc;

use quotalane_core::{Cost, Ending, Moment, Outcome, PermitId, Scheduler, Snapshot};
use tokio::sync::oneshot;

use super::{Address, Cooldown, Feedback, Letter, Worker};
use crate::model::{Application, Model, Turn, Waiter};
use crate::telemetry::Caller;

pub(crate) enum LimiterMessage {
    Admit(Application),
    Settle(Settlement),
    Resize(u32),
    Inspect(oneshot::Sender<Snapshot>),
}

#[derive(Clone)]
pub(crate) struct Settlement {
    pub(crate) permit: PermitId,
    pub(crate) outcome: Outcome,
    /// `None` keeps the reservation.
    pub(crate) charge: Option<Cost>,
    /// Whose call it was, if it met a rate limit.
    pub(crate) caller: Option<Box<Caller>>,
}

impl Letter for LimiterMessage {
    /// Questions get an error instead. What has happened must still be booked.
    fn outlasts_outage(&self) -> bool {
        matches!(self, Self::Settle(_) | Self::Resize(_))
    }

    fn spare(&self) -> Option<Self> {
        match self {
            Self::Settle(settlement) => Some(Self::Settle(settlement.clone())),
            Self::Resize(limit) => Some(Self::Resize(*limit)),
            Self::Admit(_) | Self::Inspect(_) => None,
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
                Some(LimiterMessage::Admit(application)) => application.admit(scheduler, now),
                Some(LimiterMessage::Settle(settlement)) => self.settle(scheduler, now, settlement),
                Some(LimiterMessage::Resize(limit)) => scheduler.resize(now, Some(limit)),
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

    fn on_outage(&self, until: Moment) {
        self.0.suspend(until);
    }
}

impl Limiter {
    fn settle(&self, scheduler: &mut Scheduler<Waiter>, now: Moment, settlement: Settlement) {
        let Settlement {
            permit,
            outcome,
            charge,
            caller,
        } = settlement;
        let (feedback, quota_metric) = match &outcome {
            Outcome::Succeeded => (Some(Feedback::Success), None),
            Outcome::RateLimited { quota_metric, .. } => {
                (Some(Feedback::RateLimit), quota_metric.clone())
            }
            Outcome::Unsent | Outcome::Ended => (None, None),
        };
        if let Some(until) = scheduler.settle(
            now,
            permit,
            Ending {
                charge,
                ..outcome.into()
            },
        ) {
            self.0.context.retry_window.send(Cooldown {
                model: Arc::clone(&self.0),
                until,
                quota_metric,
                caller,
            });
        }
        if let (Some(adaptive), Some(feedback)) = (&self.0.adaptive, feedback) {
            adaptive.send(feedback);
        }
    }
}
