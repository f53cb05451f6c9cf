//! One call from `request.start` to `request.stop`, across all of its attempts.

use std::time::Duration;

use quotalane_core::{
    Answer, Blocked, Calibration, Checks, Cost, Estimate, Failure, FailureKind, Moment,
    Observation, Patience, PermitId, Reason, Refusal, Request, TokenRule, Verdict,
};
use smol_str::SmolStr;

use crate::model::{Model, Progress};
use crate::refusal::{after_failure, given_up, permanent, to_error, to_event, to_name};
use crate::registry::{ModelLease, Registry};
use crate::telemetry::{CallOutcome, Caller, EventKind};
use crate::usage::{Ended, Outcome};
use crate::{Call, Error, Mode, Permit};

pub(crate) struct ActiveCall {
    pub(crate) model: ModelLease,
    pub(crate) caller: Caller,
    pub(crate) estimate: Estimate,
    pub(crate) rule: TokenRule,
    /// What each attempt reserves.
    pub(crate) cost: Cost,
    /// The input that was expected, to compare with what is reported.
    pub(crate) expected_input: u64,
    /// Attempts that were admitted so far.
    pub(crate) attempts: u32,
    /// How the call ends if nothing more happens to it.
    pub(crate) outcome: CallOutcome,
    /// When the present attempt came to the gate, or its backoff began.
    pub(crate) asked: Moment,
    /// What an enforcing gate would have done with the present attempt.
    pub(crate) observation: Option<Observation>,
    /// What the call itself asked for, whatever the config says.
    pub(crate) own_max_wait: Option<Duration>,
    pub(crate) own_bypass: bool,
    waited: Duration,
    /// When the present wait began, if the call is in a queue or a backoff.
    waiting_since: Option<Moment>,
    terms: Terms,
}

/// The call's own options, with the config's defaults filled in.
struct Terms {
    max_wait: Duration,
    max_permit_wait: Duration,
    max_quota_wait: Duration,
    max_attempts: u32,
    max_concurrency: Option<u32>,
    tpm: Option<u64>,
    concurrency_key: Option<SmolStr>,
    bypass: bool,
    /// Why an enforcing gate would not even have queued the call.
    unknown_name: Option<&'static str>,
}

impl ActiveCall {
    pub(crate) fn begin(registry: &Registry, call: Call) -> Result<Box<Self>, Error> {
        let model = registry.resolve(call.0.model.as_deref().unwrap_or_default())?;
        let rule = model.config.token_rule(&model.name, None);
        Self::begin_with(model, rule, call)
    }

    pub(crate) fn begin_with(
        model: ModelLease,
        rule: TokenRule,
        Call(options): Call,
    ) -> Result<Box<Self>, Error> {
        let (context, policy) = (&model.context, &model.config.policy);
        let lane = context.lane(options.lane.as_deref())?;
        let estimate = options.estimate;
        let calibration = if estimate.is_calibrated(rule) {
            *model.calibration.lock()
        } else {
            Calibration::default()
        };
        let mut largest = model.desk(lane).largest_call;
        largest.tokens = largest.tokens.min(options.tpm.unwrap_or(u64::MAX));
        let max_wait = options.max_wait.or(policy.lanes[lane.0].max_wait);
        let unknown_name = match context.mode {
            Mode::Observe => context.unknown_name(&model.name, options.lane.as_deref()),
            Mode::Enforce | Mode::Off => None,
        };
        let started = context.clock.now();
        let call = Box::new(Self {
            caller: Caller {
                ticket: context.next_ticket(),
                lane,
                tags: options.tags,
                started,
            },
            estimate,
            rule,
            cost: estimate.reserve(
                rule,
                &calibration,
                model.config.estimate_multiplier,
                largest,
            ),
            expected_input: estimate.input(&calibration).0,
            attempts: 0,
            outcome: CallOutcome::Cancelled,
            asked: started,
            observation: None,
            own_max_wait: options.max_wait,
            own_bypass: options.bypass,
            waited: Duration::ZERO,
            waiting_since: None,
            terms: Terms {
                max_wait: max_wait.unwrap_or(Duration::MAX),
                max_permit_wait: options.max_permit_wait.unwrap_or(Duration::MAX),
                max_quota_wait: options.max_quota_wait.unwrap_or(Duration::MAX),
                max_attempts: options.max_attempts.unwrap_or(policy.retry.max_attempts),
                max_concurrency: options.max_concurrency,
                tpm: options.tpm,
                concurrency_key: options.concurrency_key,
                bypass: options.bypass || !context.mode.is_limiting(),
                unknown_name,
            },
            model,
        });
        call.emit(call.caller.started, EventKind::RequestStart);
        Ok(call)
    }

    pub(crate) fn now(&self) -> Moment {
        self.model.context.clock.now()
    }

    pub(crate) fn emit(&self, now: Moment, kind: EventKind) {
        let subject = self.caller.subject(&self.model);
        self.model.context.emit(now, subject, kind);
    }

    pub(crate) fn record(&self, now: Moment, ended: &Ended) {
        self.model.context.usage.record(now, self, ended);
    }

    /// Waits until the next attempt may go.
    pub(crate) async fn admit(mut self: Box<Self>) -> Result<Permit, Error> {
        if self.attempts > 0 {
            self.asked = self.now();
        }
        let _asking = self.model.context.usage.expect_answer();
        let answer = self.wait_for_answer(self.asked).await;
        let now = self.now();
        let queued = self.waiting_since.is_some();
        let waited = self.end_wait(now);
        match answer {
            Ok(id) => {
                self.attempts += 1;
                self.outcome = CallOutcome::Dropped;
                Ok(Permit::new(self, id, now, waited))
            }
            Err(refusal) => {
                self.outcome = CallOutcome::Rejected;
                let mut ended = Ended::unsent(&self, Outcome::Rejected, waited);
                ended.reason = Some(to_name(&refusal));
                self.record(now, &ended);
                if let (Refusal::Later(blocked), false) = (&refusal, queued) {
                    self.report_cooldown(now, blocked);
                }
                self.emit(now, to_event(&refusal));
                Err(to_error(&self.model, refusal))
            }
        }
    }

    /// Waits out the backoff for `failure` and admits the next attempt, if there is to be one.
    pub(crate) async fn retry(mut self: Box<Self>, failure: Failure) -> Result<Permit, Error> {
        let now = self.now();
        let attempts = (self.attempts, self.terms.max_attempts);
        let verdict = (self.model.retries.lock()).judge(now, &failure, attempts, self.patience());
        let delay = match verdict {
            Verdict::RetryAfter(delay) => delay,
            Verdict::GiveUp(delay) => {
                return Err(given_up(&self.model, failure, self.attempts, now + delay).await);
            }
            Verdict::Never => return Err(permanent(&self.model, failure)),
        };
        self.outcome = CallOutcome::Cancelled;
        (self.asked, self.observation) = (now, None);
        // After a 429 the cooldown holds this call with all others, and in the queue it keeps
        // its place before those that have not started.
        if self.terms.bypass || failure.kind != FailureKind::RateLimited {
            let event = EventKind::Wait {
                reason: None,
                until: (now + delay).into(),
            };
            self.emit(now, event);
            self.waiting_since = Some(now);
            let _asking = self.model.context.usage.expect_answer();
            let mut closing = self.model.context.closing.subscribe();
            // Either way the next step is to ask, and a runtime that is closing refuses.
            let _ = tokio::time::timeout(delay, closing.wait_for(|closing| *closing)).await;
            self.end_wait(self.now());
        }
        (self.admit().await).map_err(|error| after_failure(error, failure))
    }

    fn end_wait(&mut self, now: Moment) -> Duration {
        let waited = (self.waiting_since.take()).map_or(Duration::ZERO, |since| now.since(since));
        self.waited += waited;
        waited
    }

    fn patience(&self) -> Duration {
        self.terms.max_wait.saturating_sub(self.waited)
    }

    /// A permit has no id if nothing could be booked for it.
    async fn wait_for_answer(&mut self, asked: Moment) -> Result<Option<PermitId>, Refusal> {
        let (model, lane) = (self.model.clone(), self.caller.lane);
        let deadline = asked + self.patience();
        let answer = tokio::select! {
            biased;
            answer = self.apply(&model, asked) => answer,
            () = model.unattended_after(deadline, lane) => {
                Err(Refusal::Later(Blocked::until(Reason::Restarting, deadline)))
            }
        };
        match answer {
            Err(Refusal::Unavailable { .. } | Refusal::Later(_)) if self.terms.bypass => Ok(None),
            answer => answer.map(|grant| Some(grant.permit)),
        }
    }

    async fn apply(&mut self, model: &Model, asked: Moment) -> Answer {
        loop {
            let room = model.room_to_apply(self.caller.lane).await;
            let mut pending = model.apply(self.request(asked), room);
            loop {
                match pending.progress().await {
                    Progress::Queued(blocked) => {
                        self.waiting_since = Some(asked);
                        self.report_wait(&blocked);
                    }
                    Progress::Answered(answer, observation) => {
                        let never = self.terms.unknown_name.map(Observation::never);
                        self.observation = observation.map(|it| never.unwrap_or(it));
                        return answer;
                    }
                    Progress::Lost => break,
                }
            }
            tokio::task::yield_now().await;
        }
    }

    fn request(&self, asked: Moment) -> Request {
        let terms = &self.terms;
        let patience = self.patience();
        Request {
            patience: Patience {
                // No patience is told apart from a deadline that merely passed on the way.
                deadline: if patience.is_zero() {
                    Moment::default()
                } else {
                    asked + patience
                },
                for_permit: terms.max_permit_wait,
                for_quota: terms.max_quota_wait,
            },
            concurrency_key: terms.concurrency_key.clone(),
            max_concurrency: terms.max_concurrency,
            tpm: terms.tpm,
            is_retry: self.attempts > 0,
            // An observing limiter must see the request that an enforcing one would.
            checks: match self.model.context.mode {
                Mode::Off => Checks::Nothing,
                _ if self.own_bypass => Checks::Budgets,
                _ => Checks::All,
            },
            ..Request::new(self.caller.ticket, self.caller.lane, self.cost)
        }
    }

    fn report_wait(&self, blocked: &Blocked) {
        let now = self.now();
        self.report_cooldown(now, blocked);
        let event = EventKind::Wait {
            reason: Some(blocked.reason),
            until: blocked.retry_at.into(),
        };
        self.emit(now, event);
    }

    fn report_cooldown(&self, now: Moment, blocked: &Blocked) {
        if blocked.reason == Reason::CoolingDown {
            let until = blocked.retry_at.into();
            self.emit(now, EventKind::RetryWindowHit { until });
        }
    }
}

impl Drop for ActiveCall {
    fn drop(&mut self) {
        let now = self.now();
        let waited = self.end_wait(now);
        if self.outcome == CallOutcome::Cancelled {
            self.record(now, &Ended::unsent(self, Outcome::Cancelled, waited));
        }
        let event = EventKind::RequestStop {
            outcome: self.outcome,
            attempts: self.attempts,
            waited: self.waited,
        };
        self.emit(now, event);
    }
}
