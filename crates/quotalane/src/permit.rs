//! The right to make one attempt at a call.

use std::fmt;
use std::time::Duration;

use quotalane_core::{Failure, FailureKind, Moment, Outcome, PermitId, Usage};
use smol_str::SmolStr;

use crate::Error;
use crate::active_call::ActiveCall;
use crate::actors::{LimiterMessage, Settlement};
use crate::telemetry::{CallOutcome, EventKind};
use crate::usage::{self, Ended};

/// The right to send a call. Hold it until the reply has ended, for a stream too.
///
/// End it with [`complete`](Self::complete), [`fail`](Self::fail) or [`retry`](Self::retry).
/// Dropping it frees its concurrency and keeps its estimated charge, since the provider may have
/// counted the call. Nothing ever revokes a permit.
#[must_use = "dropping a permit ends the call"]
pub struct Permit {
    /// Taken only by [`retry`](Self::retry), which consumes the permit.
    call: Option<Box<ActiveCall>>,
    /// `None` if nothing was booked, as for a bypass while the limiter is down.
    id: Option<PermitId>,
    attempt: Attempt,
    granted: Moment,
    waited: Duration,
    /// Usage that was reported before the reply had ended.
    partial: Option<Usage>,
    is_stream: bool,
    is_settled: bool,
}

/// Which attempt a [`Permit`] is for.
#[derive(Clone, Debug)]
pub struct Attempt {
    model: SmolStr,
    number: u32,
}

impl Attempt {
    /// The model to call, with aliases resolved.
    pub fn model(&self) -> &str {
        &self.model
    }

    /// 1 for the first attempt.
    pub fn number(&self) -> u32 {
        self.number
    }
}

/// How an attempt ended.
#[derive(Clone, Copy)]
enum Ending<'a> {
    Completed(Option<Usage>),
    Failed(&'a Failure),
    Dropped,
}

impl Permit {
    pub(crate) fn new(
        call: Box<ActiveCall>,
        id: Option<PermitId>,
        now: Moment,
        waited: Duration,
    ) -> Self {
        let attempt = Attempt {
            model: call.model.name.clone(),
            number: call.attempts,
        };
        let event = EventKind::QuotaReserved {
            attempt: attempt.number,
            reserved: call.cost,
            waited,
        };
        // From here the permit is safe even if a subscriber panics.
        let permit = Self {
            call: Some(call),
            id,
            attempt,
            granted: now,
            waited,
            partial: None,
            is_stream: false,
            is_settled: false,
        };
        if let Some(call) = &permit.call {
            if call.attempts == 1 {
                call.model.retries.lock().on_first_attempt();
            }
            if let Some(observation) = call.observation {
                call.emit(now, EventKind::observed(observation));
            }
            call.emit(now, event);
        }
        permit
    }

    /// The model to call, and which attempt this is.
    pub fn attempt(&self) -> Attempt {
        self.attempt.clone()
    }

    /// How long this attempt stood in the queue.
    pub fn waited(&self) -> Duration {
        self.waited
    }

    /// Says that the reply has begun as a stream, which adds the `stream.*` events.
    pub fn start_stream(&mut self) {
        if let (Some(call), false) = (&self.call, self.is_stream) {
            self.is_stream = true;
            call.emit(call.now(), EventKind::StreamStarted);
        }
    }

    /// Usage so far can raise the charge of a reply that breaks off, but earns no refund.
    #[cfg(feature = "http")]
    pub(crate) fn note_partial(&mut self, usage: Option<Usage>) {
        self.partial = usage;
    }

    /// The provider served the call. Its reported `usage` corrects the reservation, up or down;
    /// `None` keeps the estimate.
    pub fn complete(mut self, usage: impl Into<Option<Usage>>) {
        self.settle(Ending::Completed(usage.into()));
    }

    /// The call failed, and is not tried again. It keeps its charge, as providers count failed
    /// calls. After a rate limit the model cools down before this permit is free for another.
    #[expect(clippy::needless_pass_by_value, reason = "the same shape as `retry`")]
    pub fn fail(mut self, failure: Failure) {
        self.settle(Ending::Failed(&failure));
    }

    /// The attempt failed: waits as its cause demands, and returns the permit for the next one.
    ///
    /// It gives up on a permanent failure, and when the attempts, the call's `max_wait` or the
    /// model's retry budget are used up. [`Gate::run`](crate::Gate::run) is a loop around this.
    ///
    /// ```
    /// # use quotalane::{Call, Error, Failure, Gate};
    /// # async fn open_stream() -> Result<(), Failure> { Ok(()) }
    /// # async fn example(gate: Gate) -> Result<(), Error> {
    /// let mut permit = gate.acquire(Call::new("gpt-4o")).await?;
    /// let stream = loop {
    ///     match open_stream().await {
    ///         Ok(stream) => break stream,
    ///         Err(failure) => permit = permit.retry(failure).await?,
    ///     }
    /// };
    /// permit.start_stream();
    /// // Read the stream to its end, then call `permit.complete(usage)`.
    /// # Ok(())
    /// # }
    /// ```
    pub async fn retry(mut self, failure: Failure) -> Result<Self, Error> {
        self.settle(Ending::Failed(&failure));
        let call = self.call.take().ok_or(Error::ShuttingDown)?;
        drop(self);
        call.retry(failure).await
    }

    fn settle(&mut self, ending: Ending<'_>) {
        let (Some(call), false) = (&mut self.call, self.is_settled) else {
            return;
        };
        self.is_settled = true;
        let (usage, outcome) = match ending {
            Ending::Completed(usage) => (usage, CallOutcome::Completed),
            Ending::Failed(_) => (None, CallOutcome::Failed),
            Ending::Dropped => (None, CallOutcome::Dropped),
        };
        call.outcome = outcome;
        let charge = (usage.map(|usage| call.rule.settle(call.cost, usage)))
            .or_else(|| self.partial.map(|usage| call.rule.top_up(call.cost, usage)));
        let now = call.now();
        let (charged, held) = (charge.unwrap_or(call.cost), now.since(self.granted));
        let failure = match ending {
            Ending::Failed(failure) => Some(failure),
            Ending::Completed(_) | Ending::Dropped => None,
        };
        let cause = failure
            .map(|it| it.kind)
            .filter(|it| *it != FailureKind::RateLimited);
        // Before the settlement, which may be the last thing that a shutdown waits for.
        let ended = Ended {
            attempt: call.attempts,
            outcome: ending.logged(),
            reason: cause.map(FailureKind::as_str),
            status: failure.and_then(|it| it.status),
            waited: self.waited,
            held: Some(held),
            reported: usage,
            charged,
        };
        call.record(now, &ended);
        if let Some(permit) = self.id {
            let outcome = ending.outcome(call.attempts);
            let is_rate_limit = matches!(outcome, Outcome::RateLimited { .. });
            call.model.limiter.send(LimiterMessage::Settle(Settlement {
                permit,
                outcome,
                charge,
                caller: is_rate_limit.then(|| Box::new(call.caller.clone())),
            }));
        }
        if let Some(usage) = usage
            && call.estimate.is_calibrated(call.rule)
        {
            (call.estimate).teach(&mut call.model.calibration.lock(), usage);
        }

        if let Some(failure) = failure {
            call.emit(now, EventKind::error(failure, call.attempts));
        }
        if self.is_stream {
            call.emit(now, ending.stream_event());
        }
        let event = EventKind::QuotaSettled {
            reserved: call.cost,
            charged,
            estimated_input_tokens: call.expected_input,
            usage,
            held,
        };
        call.emit(now, event);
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
                    attempt,
                }
            }
            Self::Failed(_) | Self::Dropped => Outcome::Ended,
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

impl Drop for Permit {
    fn drop(&mut self) {
        self.settle(Ending::Dropped);
    }
}

impl fmt::Debug for Permit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Permit").field("attempt", &self.attempt)).finish_non_exhaustive()
    }
}
