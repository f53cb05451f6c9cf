//! OpenAI's Batch API and the files that it reads and writes.

mod files;
mod input;
mod multipart;
mod output;

use axum::{
    http::StatusCode,
    response::{IntoResponse, Response},
};
use jiff::Timestamp;
use serde_json::{Value, json};

pub(super) use files::{Files, delete, download};
pub(super) use input::draft;
use output::Output;

use super::{
    Api, Batch,
    job::{Outcome, State},
};
use crate::emulator::server::wire::Problem;

const LIFETIME_SECONDS: i64 = 24 * 60 * 60;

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
    let ended_as = |state| {
        batch
            .ended
            .filter(|_| batch.state == state)
            .map(Timestamp::as_second)
    };
    let echo = &batch.draft.echo;
    json!({
        "id": batch.id,
        "object": "batch",
        "endpoint": echo["endpoint"],
        "input_file_id": echo["input_file_id"],
        "completion_window": "24h",
        "metadata": echo["metadata"],
        "status": status,
        "errors": (batch.state == State::Failed).then(|| errors(batch)),
        "output_file_id": Output::Replies.file_id(batch),
        "error_file_id": Output::Errors.file_id(batch),
        "request_counts": request_counts(batch),
        "created_at": created,
        "in_progress_at": (!matches!(batch.state, State::New | State::Failed)).then_some(created),
        "expires_at": created + LIFETIME_SECONDS,
        "finalizing_at": ended_as(State::Completed),
        "completed_at": ended_as(State::Completed),
        "failed_at": ended_as(State::Failed),
        "expired_at": ended_as(State::Expired),
        "cancelling_at": batch.cancelled.map(Timestamp::as_second),
        "cancelled_at": ended_as(State::Cancelled),
    })
}

pub(super) fn conflict(problem: &Problem) -> Response {
    (
        StatusCode::CONFLICT,
        problem.response(Api::OpenAi.dialect(), ""),
    )
        .into_response()
}

fn request_counts(batch: &Batch) -> Value {
    // Nothing is counted until the file has passed validation.
    if matches!(batch.state, State::New | State::Failed) {
        return json!({ "total": 0, "completed": 0, "failed": 0 });
    }
    json!({
        "total": batch.draft.items.len(),
        "completed": batch.count(|outcome| matches!(outcome, Outcome::Replied(_))),
        "failed": batch.count(|outcome| !matches!(outcome, Outcome::Replied(_))),
    })
}

fn errors(batch: &Batch) -> Value {
    let mut errors = batch.draft.errors.clone();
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
