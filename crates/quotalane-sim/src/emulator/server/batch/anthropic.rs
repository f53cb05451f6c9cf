//! Anthropic's Message Batches.

use std::{collections::HashSet, net::SocketAddr};

use axum::body::Bytes;
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::job::{Outcome, State, parsed};
use super::{Batch, Draft, Endpoint, Host, Problem, Route, invalid, json_lines};

const MAX_ITEMS: usize = 100_000;
const LIFETIME: SignedDuration = SignedDuration::from_hours(24);

pub(super) fn read(body: &Value, draft: &mut Draft<'_>) -> Result<(), Problem> {
    let requests = body["requests"]
        .as_array()
        .filter(|requests| (1..=MAX_ITEMS).contains(&requests.len()))
        .ok_or_else(|| invalid(format!("requests: must have 1 to {MAX_ITEMS} items")))?;
    let route = Route::new(Host::Anthropic, Endpoint::Messages);
    let mut seen = HashSet::new();
    for (place, request) in requests.iter().enumerate() {
        let refuse = |reason| Err(invalid(format!("requests.{place}.{reason}")));
        let Some(id) = request["custom_id"].as_str().filter(|id| is_custom_id(id)) else {
            return refuse("custom_id: String should match pattern '^[a-zA-Z0-9_-]{1,64}$'");
        };
        if !seen.insert(id) {
            return refuse("custom_id: must be unique within a batch");
        }
        if !request["params"].is_object() {
            return refuse("params: Field required");
        }
        draft.push(route, id, None, &request["params"])?;
    }
    Ok(())
}

fn is_custom_id(id: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
    (1..=64).contains(&id.len()) && id.bytes().all(allowed)
}

pub(super) fn describe(batch: &Batch, address: SocketAddr) -> Value {
    let (status, processing) = match batch.state {
        State::New | State::Running => ("in_progress", batch.items.len()),
        State::Cancelling => ("canceling", batch.items.len()),
        _ => ("ended", 0),
    };
    let time = |time: Timestamp| format!("{time:.6}");
    let results_url = format!("http://{address}/v1/messages/batches/{}/results", batch.id);
    json!({
        "id": batch.id,
        "type": "message_batch",
        "processing_status": status,
        "request_counts": {
            "processing": processing,
            "succeeded": batch.count(|outcome| matches!(outcome, Outcome::Replied(_))),
            "errored": batch.count(|outcome| matches!(outcome, Outcome::Errored(_))),
            "canceled": batch.count(|outcome| matches!(outcome, Outcome::Cancelled)),
            "expired": batch.count(|outcome| matches!(outcome, Outcome::Expired)),
        },
        "created_at": time(batch.created),
        "expires_at": batch.created.checked_add(LIFETIME).ok().map(time),
        "cancel_initiated_at": batch.cancelled.map(time),
        "ended_at": batch.ended.map(time),
        "archived_at": null,
        "results_url": batch.ended.and(Some(results_url)),
    })
}

pub(super) fn results(batch: &Batch) -> Result<Bytes, Problem> {
    if batch.ended.is_none() {
        return Err(invalid("the batch has no results until it has ended"));
    }
    Ok(json_lines(batch.results().map(|(item, outcome)| {
        let result = match outcome {
            Outcome::Replied(reply) => json!({ "type": "succeeded", "message": parsed(reply) }),
            Outcome::Errored(problem) => {
                json!({ "type": "errored", "error": problem.body(batch.host.dialect(), "") })
            }
            Outcome::Expired => json!({ "type": "expired" }),
            Outcome::Cancelled => json!({ "type": "canceled" }),
        };
        json!({ "custom_id": item.id, "result": result })
    })))
}
