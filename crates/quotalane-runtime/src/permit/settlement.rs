//! Books the end of an attempt, and tells of it.

use std::time::Duration;

use quotalane_core::{Failure, FailureKind, Moment, Outcome, PermitId, Spend, Usage};
use quotalane_providers::is_ramp_limit;
use smol_str::SmolStr;

use super::Flight;
use crate::active_call::{ActiveCall, Ended};
use crate::actors::limiter::Settlement;
use crate::actors::{concurrency, limiter};
use crate::telemetry::{CallOutcome, EventKind};
use crate::usage;

/// How an attempt ended.
#[derive(Clone, Copy)]
pub(super) enum Ending<'a> {
    Completed(Option<Usage>),
    Failed(&'a Failure),
    Dropped,
}

impl Flight {
    pub(super) fn settle(&self, call: &mut ActiveCall, ending: Ending<'_>) {
        let (now, price) = (call.now(), &self.price);
        let (usage, failure) = match ending {
            Ending::Completed(usage) => (usage, None),
            Ending::Failed(failure) => (None, Some(failure)),
            Ending::Dropped => (None, None),
        };
        let charge = (usage.map(|usage| price.settle(usage)))
            .or_else(|| self.partial.map(|usage| price.top_up(usage)));
        let (charged, held) = (charge.unwrap_or(price.cost), now.since(self.granted));
        let spend = self.spend(call, usage, failure);
        (call.outcome, call.ended) = (ending.call_outcome(), Some(now));

        let cause = failure
            .map(|it| it.kind)
            .filter(|it| *it != FailureKind::RateLimited);
        let ended = Ended {
            attempt: call.attempts,
            outcome: ending.logged(),
            reason: cause.map(FailureKind::as_str),
            status: failure.and_then(|it| it.status),
            waited: self.waited,
            held: Some(held),
            price: self.price,
            reported: usage,
            charged,
            funding: self.funding,
        };
        // Before the settlement, which may be the last thing that a shutdown waits for.
        call.record(now, &ended);
        if let Some(permit) = self.permit {
            let ending = quotalane_core::Ending {
                outcome: ending.outcome(call.attempts),
                usage,
                charge,
                spend,
                latency: self.latency(now, failure),
            };
            tell_actors(now, call, permit, ending);
        }
        call.target.offer_room();
        self.tell_breaker(now, call, ending);

        if let Some(failure) = failure {
            call.emit(now, EventKind::error(failure, call.attempts));
        }
        if self.stream_began.is_some() {
            call.emit(now, ending.stream_event());
        }
        let event = EventKind::QuotaSettled {
            reserved: self.price.cost,
            charged,
            estimated_input_tokens: self.price.expected_input.0,
            reported: usage,
            funding: self.funding,
            held,
        };
        call.emit(now, event);
    }

    /// A provider counts a call that it turned down against its limits, but does not bill it.
    fn spend(
        &self,
        call: &ActiveCall,
        usage: Option<Usage>,
        failure: Option<&Failure>,
    ) -> Option<Spend> {
        let was_turned_down = failure.is_some_and(|failure| {
            let was_answered = failure.status.is_some() || failure.kind != FailureKind::Transient;
            was_answered
                && (self.stream_began.is_none() || failure.kind == FailureKind::RateLimited)
        });
        let at_least = |usage| call.target.spend(usage).max(self.price.spend);
        (usage.map(|usage| call.target.spend(usage)))
            .or_else(|| self.partial.map(at_least))
            .or_else(|| was_turned_down.then(Spend::default))
    }

    fn latency(&self, now: Moment, failure: Option<&Failure>) -> Option<Duration> {
        let replied = self.stream_began.or(failure.is_none().then_some(now))?;
        Some(self.waited + replied.since(self.granted))
    }

    fn tell_breaker(&self, now: Moment, call: &ActiveCall, ending: Ending<'_>) {
        let target = &call.target;
        let failure = match ending {
            Ending::Completed(_) => None,
            Ending::Failed(failure) => Some(failure),
            Ending::Dropped => return,
        };
        if !target.has_alternatives {
            return;
        }
        let mut breaker = target.breaker.lock();
        let was_open = breaker.open_until().is_some();
        breaker.record(target.config.breaker, self.granted, now, failure);
        let open_until = breaker.open_until();
        drop(breaker);
        match (was_open, open_until) {
            (false, Some(until)) => {
                let until = target.context.clock.timestamp(until);
                call.emit(now, EventKind::BreakerOpened { until });
            }
            (true, None) => call.emit(now, EventKind::BreakerClosed),
            _ => {}
        }
    }
}

fn tell_actors(at: Moment, call: &ActiveCall, permit: PermitId, ending: quotalane_core::Ending) {
    let (actors, policy) = (&call.target.actors, &call.target.config.policy);
    let (feedback, throttled) = match ending.outcome {
        Outcome::Succeeded => (Some(concurrency::Message::Success), None),
        Outcome::RateLimited { .. } => {
            let caller = Box::new((call.caller, call.options.tags.clone()));
            (Some(concurrency::Message::RateLimit), Some(caller))
        }
        Outcome::Unsent | Outcome::Ended => (None, None),
    };
    actors.limiter.send(limiter::Message::Settle(Settlement {
        at,
        permit,
        ending,
        throttled,
    }));
    let ceiling = policy.concurrency.and_then(|it| it.adaptive_ceiling);
    if let Some(feedback) = feedback.filter(|_| ceiling.is_some()) {
        actors.concurrency.send(feedback);
    }
}

impl Ending<'_> {
    fn outcome(self, attempt: u32) -> Outcome {
        match self {
            Self::Completed(_) => Outcome::Succeeded,
            Self::Failed(failure) if failure.kind == FailureKind::RateLimited => {
                Outcome::RateLimited {
                    retry_after: failure.retry_after,
                    quota_metric: failure.quota_metric.as_deref().map(SmolStr::new),
                    is_ramp: failure.quota_metric.as_deref().is_some_and(is_ramp_limit),
                    attempt,
                }
            }
            Self::Failed(_) | Self::Dropped => Outcome::Ended,
        }
    }

    fn call_outcome(self) -> CallOutcome {
        match self {
            Self::Completed(_) => CallOutcome::Completed,
            Self::Failed(_) => CallOutcome::Failed,
            Self::Dropped => CallOutcome::Dropped,
        }
    }

    fn logged(self) -> usage::Outcome {
        match self {
            Self::Completed(_) => usage::Outcome::Completed,
            Self::Failed(it) if it.kind == FailureKind::RateLimited => usage::Outcome::RateLimited,
            Self::Failed(_) => usage::Outcome::Failed,
            Self::Dropped => usage::Outcome::Dropped,
        }
    }

    fn stream_event(self) -> EventKind {
        match self {
            Self::Completed(_) => EventKind::StreamCompleted,
            Self::Failed(failure) => EventKind::StreamError { kind: failure.kind },
            Self::Dropped => EventKind::StreamStopped,
        }
    }
}
