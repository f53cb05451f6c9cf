//! Gemini's batches with inline requests, which are long-running operations.

use serde_json::{Value, json};

use super::job::{Outcome, State, parsed};
use super::{Batch, Draft, Endpoint, Host, Malformed, Problem, Route, invalid};

const TYPES: &str = "type.googleapis.com/google.ai.generativelanguage.v1main";

// An operation's errors have gRPC's codes rather than HTTP's.
const CANCELLED: u8 = 1;
const INVALID_ARGUMENT: u8 = 3;
const DEADLINE_EXCEEDED: u8 = 4;
const RESOURCE_EXHAUSTED: u8 = 8;
const INTERNAL: u8 = 13;

pub(super) fn read(model: &str, body: &Value, draft: &mut Draft<'_>) -> Result<(), Problem> {
    // Google reads a field under either spelling.
    let field = |camel: &str, snake: &str| body["batch"].get(camel).or(body["batch"].get(snake));
    let name = field("displayName", "display_name")
        .and_then(Value::as_str)
        .ok_or(Malformed::Missing("batch.displayName"))?;
    let requests = field("inputConfig", "input_config")
        .and_then(|input| input["requests"]["requests"].as_array())
        .filter(|requests| !requests.is_empty())
        .ok_or_else(|| invalid("`batch.inputConfig` must have inline requests"))?;
    let mut route = Route::new(Host::Gemini, Endpoint::GenerateContent);
    route.model = Some(model);
    for request in requests {
        let key = request["metadata"]["key"].as_str().unwrap_or_default();
        draft.push(route, key, request.get("metadata"), &request["request"])?;
    }
    draft.batch.echo = json!({ "model": format!("models/{model}"), "displayName": name });
    Ok(())
}

pub(super) fn describe(batch: &Batch) -> Value {
    let mut operation = summary(batch);
    if matches!(batch.state, State::Completed | State::Expired) {
        let mut output = json!({ "inlinedResponses": { "inlinedResponses": results(batch) } });
        operation["metadata"]["output"] = output.clone();
        // An operation has a response or an error, never both.
        if batch.state == State::Completed {
            output["@type"] = format!("{TYPES}.GenerateContentBatchOutput").into();
            operation["response"] = output;
        }
    }
    operation
}

/// Leaves out empty fields, as Protobuf's JSON does.
pub(super) fn list(batches: &[&Batch], has_more: bool) -> Value {
    let mut list = json!({});
    if let Some(last) = batches.last() {
        list["operations"] = batches.iter().copied().map(summary).collect();
        if has_more {
            list["nextPageToken"] = last.id.as_str().into();
        }
    }
    list
}

/// The operation without its results.
fn summary(batch: &Batch) -> Value {
    let error = |code, message| Some(status(code, message));
    let (state, error) = match batch.state {
        State::New => ("PENDING", None),
        State::Running | State::Cancelling => ("RUNNING", None),
        State::Completed => ("SUCCEEDED", None),
        State::Failed => (
            "FAILED",
            error(RESOURCE_EXHAUSTED, "Too many tokens are enqueued."),
        ),
        State::Expired => ("EXPIRED", error(DEADLINE_EXCEEDED, "The batch expired.")),
        State::Cancelled => ("CANCELLED", error(CANCELLED, "The batch was cancelled.")),
    };
    let name = format!("batches/{}", batch.id);
    let mut metadata = batch.echo.clone();
    metadata["@type"] = format!("{TYPES}.GenerateContentBatch").into();
    metadata["name"] = name.as_str().into();
    metadata["state"] = format!("BATCH_STATE_{state}").into();
    metadata["createTime"] = json!(batch.created);
    metadata["updateTime"] = json!(batch.ended.unwrap_or(batch.created));
    metadata["batchStats"] = stats(batch);
    let mut operation = json!({ "name": name, "metadata": metadata });
    if let Some(ended) = batch.ended {
        operation["metadata"]["endTime"] = json!(ended);
        operation["done"] = true.into();
    }
    if let Some(error) = error {
        operation["error"] = error;
    }
    operation
}

/// Protobuf's JSON writes 64-bit counts as strings, and omits zeros.
fn stats(batch: &Batch) -> Value {
    let all = batch.items.len();
    let successful = batch.count(|outcome| matches!(outcome, Outcome::Replied(_)));
    let failed = batch.count(|outcome| matches!(outcome, Outcome::Errored(_)));
    [
        ("requestCount", all),
        ("successfulRequestCount", successful),
        ("failedRequestCount", failed),
        ("pendingRequestCount", all - successful - failed),
    ]
    .into_iter()
    .filter(|(_, count)| *count > 0)
    .map(|(name, count)| (name, count.to_string()))
    .collect()
}

fn results(batch: &Batch) -> Vec<Value> {
    let results = batch.results().filter_map(|(item, outcome)| {
        let mut result = match outcome {
            Outcome::Replied(reply) => json!({ "response": parsed(reply) }),
            Outcome::Errored(Problem::BadRequest(reason)) => {
                json!({ "error": status(INVALID_ARGUMENT, &reason) })
            }
            Outcome::Errored(problem) => json!({ "error": status(INTERNAL, problem.summary()) }),
            Outcome::Expired | Outcome::Cancelled => return None,
        };
        if let Some(metadata) = &item.metadata {
            result["metadata"] = parsed(metadata);
        }
        Some(result)
    });
    results.collect()
}

fn status(code: u8, message: &str) -> Value {
    json!({ "code": code, "message": message })
}
