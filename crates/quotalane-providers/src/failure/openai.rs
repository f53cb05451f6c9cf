//! The errors of OpenAI, Azure and compatible hosts.

use std::time::Duration;

use quotalane_core::Failure;

use super::Refusal;

const OUT_OF_CREDIT: [&str; 5] = [
    "insufficient_quota",
    "credit_balance_exhausted",
    "organization_spend_limit_exceeded",
    "project_spend_limit_exceeded",
    "organization_usage_limit_exceeded",
];
const OUT_OF_CAPACITY: [&str; 5] = [
    "server_is_overloaded",
    "service_unavailable_error",
    "resource_unavailable",
    "no_capacity",
    "NoCapacity",
];
const CAPACITY_PHRASES: [&str; 4] = [
    "resource unavailable",
    "currently overloaded",
    "experiencing high demand",
    "capacity exceeded",
];
const QUOTA_PHRASES: [(&str, &str); 8] = [
    ("(tpm)", "tokens_per_minute"),
    ("(rpm)", "requests_per_minute"),
    ("(tpd)", "tokens_per_day"),
    ("(rpd)", "requests_per_day"),
    ("token rate limit", "tokens_per_minute"),
    ("call rate limit", "requests_per_minute"),
    ("free-models-per-min", "requests_per_minute"),
    ("free-models-per-day", "requests_per_day"),
];
/// Mistral's. A limit of zero means that the account has no quota for the model.
const LIMIT_HEADERS: [&str; 2] = [
    "x-ratelimit-limit-req-minute",
    "x-ratelimit-limit-tokens-minute",
];
/// OpenRouter's 402 for credit that is only tied up in running requests.
const BUDGET_IN_FLIGHT: &str = "in_flight_budget_exhausted";
/// Azure asks for exactly a day in some refusals that leave other requests unaffected.
const AZURE_REFUSAL: Duration = Duration::from_secs(86_400);

pub(super) fn judge(refusal: &Refusal<'_>) -> Option<Failure> {
    let report = refusal.report;
    if let Some(code) = report.code_among(&OUT_OF_CREDIT) {
        return Some(Failure::account_refused().quota_metric(code));
    }
    if report.has_code("slow_down") {
        return Some(Failure::rate_limited().quota_metric("slow_down"));
    }
    if report.code_among(&OUT_OF_CAPACITY).is_some() {
        return Some(Failure::overloaded());
    }
    if refusal.status == 402 && (report.has_code(BUDGET_IN_FLIGHT) || report.says(BUDGET_IN_FLIGHT))
    {
        return Some(Failure::rate_limited().quota_metric(BUDGET_IN_FLIGHT));
    }
    // Other errors may quote the prompt, so their words prove nothing. Groq uses 413.
    if !matches!(refusal.status, 413 | 429) {
        return None;
    }
    if CAPACITY_PHRASES.iter().any(|phrase| report.says(phrase)) {
        return Some(Failure::overloaded());
    }

    let quota = report
        .named_by(&QUOTA_PHRASES)
        .or_else(|| report.code_among(&["tokens", "requests"]));
    let mut failure = match quota {
        _ if can_never_pass(refusal) => Failure::permanent(),
        Some(_) => Failure::rate_limited(),
        None => return None,
    };
    failure.quota_metric = quota.map(str::to_owned);
    Some(failure)
}

fn can_never_pass(refusal: &Refusal<'_>) -> bool {
    let report = refusal.report;
    let is_zero = |name: &&str| refusal.headers.get(*name).is_some_and(|limit| limit == "0");
    let numbers =
        (report.numbers_after("requested ").next()).zip(report.numbers_after(": limit ").next());
    refusal.status == 413
        || report.says("request too large")
        || numbers.is_some_and(|(requested, limit)| requested > limit)
        || refusal.hint == Some(AZURE_REFUSAL)
        || LIMIT_HEADERS.iter().any(is_zero)
}
