//! Google's errors. They also come from its OpenAI-compatible paths, and for Claude on Vertex.

use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use quotalane_core::Failure;

use crate::failure::{Refusal, Violation};
use crate::quota::MINUTE;

/// Pacific time as a rule, which needs no time zone database.
const PACIFIC: &str = "PST8PDT,M3.2.0,M11.1.0";

pub(crate) fn judge(refusal: &Refusal<'_>) -> Option<Failure> {
    let report = refusal.report;
    let violations = report.violations();
    let is_googles = report.has_code("RESOURCE_EXHAUSTED") || !violations.is_empty();
    if refusal.status != 429 || !is_googles {
        return None;
    }
    let named = |mut failure: Failure, violation: Option<&Violation>| {
        failure.quota_metric = violation.and_then(Violation::name).map(str::to_owned);
        Some(failure)
    };

    if report.says("spending cap") {
        return Some(Failure::permanent().quota_metric("spending_cap"));
    }
    if report.numbers_after("limit: ").any(|limit| limit == 0) {
        let unset = violations.iter().find(|quota| quota.limit.is_none());
        return named(Failure::permanent(), unset);
    }
    let is_too_small = |quota: &&Violation| {
        quota.mentions("Token") && quota.limit.is_some_and(|limit| limit < refusal.input.0)
    };
    if let Some(quota) = violations.iter().find(is_too_small) {
        return named(Failure::permanent(), Some(quota));
    }
    // The delay that comes with a daily quota is often just seconds, and wrong.
    let is_daily = |quota: &&Violation| quota.mentions("PerDay") || quota.mentions("Daily");
    if let Some(quota) = violations.iter().find(is_daily) {
        let mut failure = Failure::rate_limited();
        failure.retry_after = until_pacific_midnight(refusal.now);
        return named(failure, Some(quota));
    }
    if let Some(quota) = violations.first() {
        let mut failure = Failure::rate_limited();
        let is_by_minute = violations.iter().any(|quota| quota.mentions("PerMinute"));
        failure.retry_after = refusal.hint.or(is_by_minute.then_some(MINUTE));
        return named(failure, Some(quota));
    }
    // With no quota named and no time given, it is shared capacity that ran out.
    let names_quota = report.says("quota exceeded") || report.says("exceeded your current quota");
    Some(if names_quota || refusal.hint.is_some() {
        Failure::rate_limited()
    } else {
        Failure::overloaded()
    })
}

fn until_pacific_midnight(now: Timestamp) -> Option<Duration> {
    let today = now.to_zoned_datetime(TimeZone::posix(PACIFIC).ok()?);
    let midnight = today.tomorrow().ok()?.start_of_day().ok()?;
    now.duration_until(midnight.timestamp()).try_into().ok()
}
