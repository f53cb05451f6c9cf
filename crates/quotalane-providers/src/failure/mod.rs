//! Turns a provider's error into a [`Failure`].

mod anthropic;
mod gemini;
mod hint;
mod openai;
mod report;

use std::time::Duration;

use http::HeaderMap;
use jiff::Timestamp;
use quotalane_core::{Failure, FailureKind, Tokens};

pub(crate) use self::hint::spelt_out;
pub(crate) use self::report::{Report, Violation};
use crate::route::Dialect;

/// All that is known about one error.
struct Refusal<'a> {
    status: u16,
    headers: &'a HeaderMap,
    report: &'a Report,
    /// The wait that the provider asked for.
    hint: Option<Duration>,
    /// The size of the refused request, or zero.
    input: Tokens,
    now: Timestamp,
}

/// Classifies an error that came in the body of a successful reply.
pub(crate) fn classify_in_band(dialect: Dialect, report: &Report, now: Timestamp) -> Failure {
    let (status, headers) = (report.implied_status(), HeaderMap::new());
    let mut failure = classify(dialect, Tokens(0), status, &headers, report, now);
    failure.status = Some(200);
    failure
}

pub(crate) fn classify(
    dialect: Dialect,
    input: Tokens,
    status: u16,
    headers: &HeaderMap,
    report: &Report,
    now: Timestamp,
) -> Failure {
    let refusal = &Refusal {
        status,
        headers,
        report,
        hint: hint::find(headers, report, now),
        input,
        now,
    };
    // Hosts pass on each other's errors, so every API's markers are looked for on every path.
    let judges = match dialect {
        Dialect::Anthropic => [gemini::judge, anthropic::judge, openai::judge],
        Dialect::OpenAi | Dialect::Gemini => [gemini::judge, openai::judge, anthropic::judge],
    };
    let recognised = judges.into_iter().find_map(|judge| judge(refusal));
    let is_recognised = recognised.is_some();
    let mut failure = recognised.unwrap_or_else(|| Failure::from_status(status));

    let advice = headers.get("x-should-retry");
    match advice.map(http::HeaderValue::as_bytes) {
        // Beside a time to come back it only means "not now", as from a gateway like ours.
        Some(b"false") if refusal.hint.is_none() => failure.kind = FailureKind::Permanent,
        // It outranks the status, but can't bring back credit or shrink a request.
        Some(b"true") if failure.kind == FailureKind::Permanent && !is_recognised => {
            failure.kind = FailureKind::Transient;
        }
        _ => {}
    }
    failure.status = Some(status);
    failure.retry_after = match failure.kind {
        FailureKind::Permanent => None,
        _ => failure.retry_after.or(refusal.hint),
    };
    failure
}

/// Whether `quota_metric` names a limit on how fast traffic may grow, however much is left.
pub fn is_ramp_limit(quota_metric: &str) -> bool {
    matches!(quota_metric, "slow_down" | "ramp_limit_exceeded")
}
