//! Anthropic's errors.

use quotalane_core::Failure;

use super::Refusal;

const OUT_OF_CREDIT: [&str; 3] = [
    "enforced_spend_limit_reached",
    "contract_spend_limit_reached",
    "billing_error",
];
/// These come as a 400 with the code of any bad request.
const OUT_OF_CREDIT_OPENINGS: [(&str, &str); 2] = [
    ("you have reached your specified", "spend_limit"),
    ("your credit balance is too low", "credit_balance"),
];
const QUOTA_PHRASES: [(&str, &str); 3] = [
    ("input tokens per minute", "input_tokens_per_minute"),
    ("output tokens per minute", "output_tokens_per_minute"),
    ("requests per minute", "requests_per_minute"),
];

pub(super) fn judge(refusal: &Refusal<'_>) -> Option<Failure> {
    let report = refusal.report;
    let mut openings = OUT_OF_CREDIT_OPENINGS.into_iter();
    let in_words = openings.find_map(|(words, name)| report.opens_with(words).then_some(name));
    if let Some(name) = report.code_among(&OUT_OF_CREDIT).or(in_words) {
        return Some(Failure::account_refused().quota_metric(name));
    }
    if report.has_code("overloaded_error") {
        return Some(Failure::overloaded());
    }
    if !report.has_code("rate_limit_error") {
        return None;
    }
    let quota = report
        .code_among(&["ramp_limit_exceeded"])
        .or_else(|| report.named_by(&QUOTA_PHRASES))?;
    Some(Failure::rate_limited().quota_metric(quota))
}
