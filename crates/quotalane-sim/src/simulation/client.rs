//! How a call is admitted and retried: by Quotalane, or by a baseline around a provider's SDK.

use std::time::Duration;

use parking_lot::Mutex;
use quotalane::{Call, Error, Failure, Gate, QuotaReport, Resource, Runtime, Usage};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use tokio::time::sleep;

use super::SimulationError;
use super::baseline::{Baseline, Limiter};
use super::driver::OpenCall;
use super::plan::Plan;
use crate::emulator::{Level, Refusal, Rejection, Unit};

// The defaults of OpenAI's and Anthropic's SDKs.
const SDK_RETRIES: u32 = 2;
const SDK_FIRST_BACKOFF: Duration = Duration::from_millis(500);
const SDK_LONGEST_HINT: Duration = Duration::from_secs(60);

/// Why a call failed, as reports name it.
pub(super) type Cause = &'static str;

pub(super) enum Client {
    Gated(Gate),
    Sdk(Sdk),
}

pub(super) struct Sdk {
    /// One for each of the plan's models.
    limiters: Vec<Limiter>,
    jitter: Mutex<Xoshiro256PlusPlus>,
}

impl Client {
    pub(super) async fn gated(plan: &Plan) -> Result<Self, SimulationError> {
        let builder = Runtime::builder(plan.config.clone());
        let builder = builder.seed(plan.seed).wall_time(plan.wall_time);
        Ok(Self::Gated(builder.start().await?.gate()))
    }

    pub(super) fn sdk(plan: &Plan, baseline: &Baseline) -> Self {
        let limiters = (0..plan.cast.models.len()).map(|model| baseline.limiter(plan, model));
        Self::Sdk(Sdk {
            limiters: limiters.collect(),
            jitter: Mutex::new(Xoshiro256PlusPlus::seed_from_u64(plan.seed)),
        })
    }

    pub(super) fn reads_headers(&self) -> bool {
        matches!(self, Self::Gated(_))
    }

    pub(super) async fn make(&self, call: &OpenCall) -> Result<(), Cause> {
        match self {
            Self::Gated(gate) => through_gate(gate, call).await,
            Self::Sdk(sdk) => sdk.make(call).await,
        }
    }
}

async fn through_gate(gate: &Gate, call: &OpenCall) -> Result<(), Cause> {
    let mut admitted = gate.acquire(describe(call)).await;
    loop {
        let permit = admitted.map_err(|error| cause(&error))?;
        let model = call.find_model(permit.attempt().model()).await;
        let reply = call.send(model).await;
        permit.report(headers(&reply.levels));
        let Err(rejection) = reply.outcome else {
            let used = call.order().job.actual;
            permit.complete(Usage::new(used.input, used.output).cached_tokens(used.cached));
            return Ok(());
        };
        admitted = permit.retry(failure(rejection)).await;
    }
}

/// Providers have one set of headers for each unit, which tells of its shortest window.
fn headers(levels: &[Level]) -> impl Iterator<Item = QuotaReport> {
    let units = [
        (Unit::Requests, Resource::Requests),
        (Unit::Tokens, Resource::Tokens),
        (Unit::InputTokens, Resource::InputTokens),
        (Unit::OutputTokens, Resource::OutputTokens),
    ];
    units.into_iter().filter_map(|(unit, resource)| {
        let of_unit = levels.iter().filter(|level| level.limit.unit == unit);
        let level = of_unit.min_by_key(|level| level.limit.per)?;
        let report = QuotaReport::new(resource).per(level.limit.per);
        Some(report.limit(level.limit.amount).remaining(level.remaining))
    })
}

fn describe(call: &OpenCall) -> Call {
    let order = call.order();
    let caller = &call.plan().cast.callers[order.caller];
    let mut described = Call::new(&caller.asks_for)
        .lane(&call.plan().cast.lanes[caller.lane])
        .input_tokens(order.job.estimate.input)
        .cached_tokens(order.job.estimate.cached);
    if let Some(tokens) = order.declared.output_tokens {
        described = described.output_tokens(tokens);
    }
    if let Some(tokens) = order.declared.max_output_tokens {
        described = described.max_output_tokens(tokens);
    }
    if let Some(wait) = order.declared.max_wait {
        described = described.max_wait(wait);
    }
    if order.declared.bypass {
        described = described.bypass();
    }
    if let Some(tenant) = &caller.tags.tenant {
        described = described.tenant(tenant);
    }
    if let Some(feature) = &caller.tags.feature {
        described = described.feature(feature);
    }
    if let Some(version) = &caller.tags.prompt_version {
        described = described.prompt_version(version);
    }
    described
}

fn failure(rejection: Rejection) -> Failure {
    match rejection {
        Rejection::Refused(Refusal::RateLimited { retry_after, .. }) => {
            Failure::from_status(429).retry_after(retry_after)
        }
        Rejection::Refused(_) => Failure::permanent(),
        Rejection::Overloaded => Failure::from_status(503),
    }
}

fn cause(error: &Error) -> Cause {
    match error {
        Error::RateLimited { reason, .. } => reason.as_str(),
        Error::TooLarge { .. } | Error::PermanentFailure { .. } => "too_large",
        Error::TransientFailure { .. } => "overloaded",
        Error::BudgetExceeded { .. } => "budget_exceeded",
        Error::UnknownModel { .. } => "unknown_model",
        Error::UnknownLane { .. } => "unknown_lane",
        _ => "other",
    }
}

impl Sdk {
    /// Every attempt passes the limiter, and holds nothing of it while it backs off.
    async fn make(&self, call: &OpenCall) -> Result<(), Cause> {
        let order = call.order();
        let caller = &call.plan().cast.callers[order.caller];
        let model = &call.plan().cast.models[caller.model];
        let expected = model.expected_charge(order);
        let mut retries = 0;
        loop {
            let admission = self.limiters[caller.model].admit(caller.lane == 0, expected);
            let admission = admission.await.ok_or("too_large")?;
            let (cause, hint) = match call.send(caller.model).await.outcome {
                Ok(()) => {
                    admission.settle(model.charge(&order));
                    return Ok(());
                }
                Err(Rejection::Refused(Refusal::RateLimited { retry_after, .. })) => {
                    ("provider_refused", Some(retry_after))
                }
                Err(Rejection::Refused(_)) => return Err("too_large"),
                Err(Rejection::Overloaded) => ("overloaded", None),
            };
            drop(admission);
            if retries == SDK_RETRIES {
                return Err(cause);
            }
            let hint = hint.filter(|hint| *hint <= SDK_LONGEST_HINT);
            sleep(hint.unwrap_or_else(|| self.backoff(retries))).await;
            retries += 1;
        }
    }

    fn backoff(&self, retries: u32) -> Duration {
        let full = SDK_FIRST_BACKOFF * 2_u32.pow(retries);
        self.jitter.lock().random_range(full * 3 / 4..=full)
    }
}
