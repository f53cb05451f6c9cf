//! Each provider's error bodies, with the codes and phrases that clients match on.
//!
//! Providers know only minutes and days, so any window shorter than a day is called a minute.

use std::time::Duration;

use serde_json::{Value, json};

use super::{
    Endpoint, Problem, Route,
    headers::{go_duration, whole_millis, whole_seconds},
    problem::DAY,
};
use crate::emulator::{Limit, Unit, server::route::Host};

pub(super) fn body(problem: &Problem, route: Route<'_>, model: &str) -> Value {
    match route.host {
        Host::OpenAi => openai(problem, model),
        Host::Azure => azure(problem, model),
        Host::Anthropic => anthropic(problem),
        Host::Gemini => gemini(problem, model),
        Host::Vertex => match (problem, route.endpoint) {
            (Problem::Overloaded, Endpoint::Messages) => anthropic(problem),
            (Problem::RateLimited { .. } | Problem::TooLarge { .. }, _) => {
                google(problem, "Resource exhausted. Please try again later.")
            }
            _ => gemini(problem, model),
        },
    }
}

fn openai(problem: &Problem, model: &str) -> Value {
    let error = |kind: &str, code: Option<&str>, message: &str| json!({ "error": { "message": message, "type": kind, "param": null, "code": code } });
    let over_limit = |opening: &str, limit: Limit, rest: String| {
        let (kind, initial) = if limit.unit == Unit::Requests {
            ("requests", 'R')
        } else {
            ("tokens", 'T')
        };
        let (window, letter) = if limit.per >= DAY {
            ("day", 'D')
        } else {
            ("min", 'M')
        };
        let message = format!(
            "{opening} for {model} in organization org-emulator on {kind} per {window} \
             ({initial}P{letter}): Limit {}, {rest}",
            limit.amount
        );
        error(kind, Some("rate_limit_exceeded"), &message)
    };
    match *problem {
        Problem::RateLimited {
            limit,
            used,
            requested,
            retry_after,
        } => {
            let hint = retry_after
                .map(|wait| format!(" Please try again in {}.", go_duration(wait)))
                .unwrap_or_default();
            over_limit(
                "Rate limit reached",
                limit,
                format!("Used {used}, Requested {requested}.{hint}"),
            )
        }
        Problem::TooLarge { limit, requested } => over_limit(
            "Request too large",
            limit,
            format!("Requested {requested}."),
        ),
        Problem::OutOfCredit => error(
            "insufficient_quota",
            Some("insufficient_quota"),
            "You exceeded your current quota.",
        ),
        Problem::Overloaded => error(
            "service_unavailable_error",
            Some("server_is_overloaded"),
            problem.summary(),
        ),
        Problem::Internal => error("server_error", None, problem.summary()),
        Problem::BadRequest(_) | Problem::BodyTooLong | Problem::NotFound(_) => {
            error("invalid_request_error", None, problem.summary())
        }
    }
}

fn azure(problem: &Problem, deployment: &str) -> Value {
    let (limit, retry_after) = match *problem {
        Problem::RateLimited {
            limit, retry_after, ..
        } => (limit, retry_after),
        // Azure has no code for "never"; a day's wait is the nearest that it is known to send.
        Problem::TooLarge { limit, .. } => (limit, Some(DAY)),
        _ => return openai(problem, deployment),
    };
    let kind = if limit.unit == Unit::Requests {
        "call"
    } else {
        "token"
    };
    let hint = retry_after
        .map(|wait| format!(" Please retry after {} seconds.", whole_seconds(wait)))
        .unwrap_or_default();
    let message = format!("Requests to {deployment} have exceeded {kind} rate limit.{hint}");
    json!({ "error": { "code": "429", "message": message } })
}

pub(super) fn anthropic(problem: &Problem) -> Value {
    let kind = match problem {
        Problem::RateLimited { .. } | Problem::TooLarge { .. } | Problem::OutOfCredit => {
            "rate_limit_error"
        }
        Problem::Overloaded => "overloaded_error",
        Problem::BadRequest(_) => "invalid_request_error",
        Problem::BodyTooLong => "request_too_large",
        Problem::NotFound(_) => "not_found_error",
        Problem::Internal => "api_error",
    };
    let mut error = json!({ "type": kind, "message": problem.summary() });
    match problem {
        Problem::RateLimited { limit, .. } | Problem::TooLarge { limit, .. } => {
            let window = if limit.per >= DAY { "day" } else { "minute" };
            let amount = with_commas(limit.amount);
            error["message"] = format!(
                "This request would exceed the rate limit of {amount} {} per {window}.",
                limit.unit
            )
            .into();
        }
        Problem::OutOfCredit => {
            error["details"] = json!({ "error_code": "enforced_spend_limit_reached" });
        }
        _ => {}
    }
    json!({ "type": "error", "error": error, "request_id": "req_emulator" })
}

fn gemini(problem: &Problem, model: &str) -> Value {
    match *problem {
        Problem::RateLimited {
            limit, retry_after, ..
        } => quota_failure(problem, model, limit, retry_after),
        // Gemini invites a retry even so: only `quotaValue` shows that it is pointless.
        Problem::TooLarge { limit, .. } => quota_failure(problem, model, limit, Some(limit.per)),
        Problem::OutOfCredit => google(
            problem,
            "The project has exceeded its monthly spending cap.",
        ),
        _ => google(problem, problem.summary()),
    }
}

fn quota_failure(
    problem: &Problem,
    model: &str,
    limit: Limit,
    retry_after: Option<Duration>,
) -> Value {
    let (metric, counted) = match limit.unit {
        Unit::Requests => ("requests", "Requests"),
        Unit::Tokens | Unit::InputTokens => ("input_token_count", "ContentInputTokens"),
        Unit::OutputTokens => ("output_token_count", "ContentOutputTokens"),
    };
    let metric = format!("generativelanguage.googleapis.com/generate_content_{metric}");
    let window = if limit.per >= DAY { "Day" } else { "Minute" };
    let delay = retry_after.map(|wait| format!("{}s", whole_millis(wait) as f64 / 1_000.0));
    let hint = delay
        .as_ref()
        .map(|delay| format!("\nPlease retry in {delay}."))
        .unwrap_or_default();
    let message = format!(
        "You exceeded your current quota.\n* Quota exceeded for metric: {metric}, limit: {}, \
         model: {model}{hint}",
        limit.amount
    );

    let mut details = vec![json!({
        "@type": "type.googleapis.com/google.rpc.QuotaFailure",
        "violations": [{
            "quotaMetric": metric,
            "quotaId": format!("Generate{counted}Per{window}PerProjectPerModel"),
            "quotaDimensions": { "location": "global", "model": model },
            "quotaValue": limit.amount.to_string(),
        }],
    })];
    details.extend(delay.map(
        |delay| json!({ "@type": "type.googleapis.com/google.rpc.RetryInfo", "retryDelay": delay }),
    ));
    let mut body = google(problem, &message);
    body["error"]["details"] = details.into();
    body
}

fn google(problem: &Problem, message: &str) -> Value {
    let status = match problem {
        Problem::RateLimited { .. } | Problem::TooLarge { .. } | Problem::OutOfCredit => {
            "RESOURCE_EXHAUSTED"
        }
        Problem::Overloaded => "UNAVAILABLE",
        Problem::BadRequest(_) | Problem::BodyTooLong => "INVALID_ARGUMENT",
        Problem::NotFound(_) => "NOT_FOUND",
        Problem::Internal => "INTERNAL",
    };
    json!({ "error": { "code": problem.status().as_u16(), "message": message, "status": status } })
}

fn with_commas(amount: u64) -> String {
    match amount {
        ..1_000 => amount.to_string(),
        _ => format!("{},{:03}", with_commas(amount / 1_000), amount % 1_000),
    }
}
