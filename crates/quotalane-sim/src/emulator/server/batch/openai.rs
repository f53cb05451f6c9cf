//! OpenAI's Batch API.

use std::collections::HashSet;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::files::{Files, Output};
use super::job::{Outcome, State};
use super::{Batch, Draft, Endpoint, Host, Malformed, Problem, Route, invalid};

const MAX_LINES: usize = 50_000;
const MAX_ERRORS: usize = 16;
const LIFETIME_SECONDS: i64 = 24 * 60 * 60;

/// Checks a request for a batch, and the lines of its input file.
pub(super) fn read(body: &Value, files: &Files, draft: &mut Draft<'_>) -> Result<(), Problem> {
    let text = |name: &'static str| body[name].as_str().ok_or(Malformed::Missing(name));
    let (file_id, url) = (text("input_file_id")?, text("endpoint")?);
    let endpoint = match url {
        "/v1/chat/completions" => Endpoint::Chat,
        "/v1/responses" => Endpoint::Responses,
        "/v1/embeddings" => Endpoint::Embeddings,
        _ => return Err(invalid("`endpoint` is not one that batches support")),
    };
    if text("completion_window")? != "24h" {
        return Err(invalid("`completion_window` must be `24h`"));
    }
    if !is_metadata(&body["metadata"]) {
        return Err(invalid(
            "`metadata` takes 16 strings of up to 512 characters, under keys of up to 64",
        ));
    }
    let file = files.uploads.get(file_id);
    let file = file.ok_or_else(|| invalid("`input_file_id` names no uploaded file"))?;

    let route = Route::new(Host::OpenAi, endpoint);
    let mut seen = Seen::default();
    let mut errors = Vec::new();
    let lines = (1..).zip(file.split(|byte| *byte == b'\n'));
    let mut lines = lines.filter(|(_, line)| !line.trim_ascii().is_empty());
    for (number, line) in lines.by_ref().take(MAX_LINES) {
        let line: Value = serde_json::from_slice(line).unwrap_or_default();
        if let Some((code, message)) = seen.flaw_in(&line, url)
            && errors.len() < MAX_ERRORS
        {
            errors.push(error(code, message, Some(number)));
        }
        if let Some(id) = line["custom_id"].as_str() {
            draft.push(route, id, None, &line["body"])?;
        }
    }
    if lines.next().is_some() {
        let message = format!("The input file has more than {MAX_LINES} requests.");
        errors.push(error("too_many_tasks", &message, None));
    }
    if draft.batch.items.is_empty() && errors.is_empty() {
        errors.push(error("empty_file", "The input file is empty.", None));
    }
    draft.batch.errors = errors;
    draft.batch.echo =
        json!({ "endpoint": url, "input_file_id": file_id, "metadata": body["metadata"] });
    Ok(())
}

fn is_metadata(metadata: &Value) -> bool {
    let is_within = |text: &str, most| text.chars().count() <= most;
    let fits = |(key, value): (&String, &Value)| {
        is_within(key, 64) && value.as_str().is_some_and(|text| is_within(text, 512))
    };
    match metadata {
        Value::Object(pairs) => pairs.len() <= 16 && pairs.iter().all(fits),
        other => other.is_null(),
    }
}

/// What earlier lines have settled.
#[derive(Default)]
struct Seen {
    ids: HashSet<String>,
    model: Option<String>,
}

impl Seen {
    /// The code and the message of what is wrong with the line.
    fn flaw_in(&mut self, line: &Value, url: &str) -> Option<(&'static str, &'static str)> {
        let (id, body) = (line["custom_id"].as_str(), &line["body"]);
        if !line.is_object() {
            Some(("invalid_json_line", "This line is not a JSON object."))
        } else if id.is_none() || !body.is_object() {
            let message = "`custom_id` and `body` are required.";
            Some(("missing_required_parameter", message))
        } else if !self.ids.insert(id?.to_owned()) {
            let message = "The custom_id is a duplicate of another request's.";
            Some(("duplicate_custom_id", message))
        } else if line["method"] != "POST" {
            Some(("invalid_method", "The method must be POST."))
        } else if line["url"] != url {
            let message = "The URL does not match the batch's endpoint.";
            Some(("invalid_url", message))
        } else {
            let model = body["model"].as_str()?;
            let is_other = self.model.get_or_insert_with(|| model.to_owned()) != model;
            let message = "Each batch must contain requests for a single model.";
            is_other.then_some(("mismatched_model", message))
        }
    }
}

pub(super) fn describe(batch: &Batch) -> Value {
    let status = match batch.state {
        State::New => "validating",
        State::Running => "in_progress",
        State::Cancelling => "cancelling",
        State::Completed => "completed",
        State::Failed => "failed",
        State::Expired => "expired",
        State::Cancelled => "cancelled",
    };
    let created = batch.created.as_second();
    let ended = batch.ended.map(Timestamp::as_second);
    let ended_as = |state| ended.filter(|_| batch.state == state);
    // Nothing is counted until the file has passed validation.
    let is_valid = !matches!(batch.state, State::New | State::Failed);
    let counted = |count: usize| if is_valid { count } else { 0 };
    json!({
        "id": batch.id,
        "object": "batch",
        "endpoint": batch.echo["endpoint"],
        "input_file_id": batch.echo["input_file_id"],
        "completion_window": "24h",
        "metadata": batch.echo["metadata"],
        "status": status,
        "errors": (batch.state == State::Failed).then(|| errors(batch)),
        "output_file_id": Output::Replies.file_id(batch),
        "error_file_id": Output::Errors.file_id(batch),
        "request_counts": {
            "total": counted(batch.items.len()),
            "completed": counted(batch.count(|it| matches!(it, Outcome::Replied(_)))),
            "failed": counted(batch.count(|it| !matches!(it, Outcome::Replied(_)))),
        },
        "created_at": created,
        "in_progress_at": is_valid.then_some(created),
        "expires_at": created + LIFETIME_SECONDS,
        "finalizing_at": ended_as(State::Completed),
        "completed_at": ended_as(State::Completed),
        "failed_at": ended_as(State::Failed),
        "expired_at": ended_as(State::Expired),
        "cancelling_at": batch.cancelled.map(Timestamp::as_second),
        "cancelled_at": ended_as(State::Cancelled),
    })
}

fn errors(batch: &Batch) -> Value {
    let mut errors = batch.errors.clone();
    if errors.is_empty() {
        let message = "Enqueued token limit reached in organization org-emulator. \
                       Please try again once some in_progress batches have been completed.";
        errors.push(error("token_limit_exceeded", message, None));
    }
    json!({ "object": "list", "data": errors })
}

fn error(code: &str, message: &str, line: Option<usize>) -> Value {
    json!({ "code": code, "message": message, "param": null, "line": line })
}
