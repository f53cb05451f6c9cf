//! The two files of a batch that has ended, which are written when they are read.

use axum::body::Bytes;
use serde_json::{Value, json};

use crate::emulator::server::batch::{
    Batch,
    item::parsed,
    job::{Outcome, State},
    json_lines,
};

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Output {
    Replies,
    Errors,
}

impl Output {
    /// A file that would be empty does not exist, and a failed batch has neither.
    pub(super) fn file_id(self, batch: &Batch) -> Option<String> {
        let exists = batch.state != State::Failed
            && batch.results().any(|(_, outcome)| self.holds(&outcome));
        let suffix = match self {
            Self::Replies => "output",
            Self::Errors => "error",
        };
        exists.then(|| format!("file-{}-{suffix}", batch.id))
    }

    pub(super) fn content(self, batch: &Batch) -> Bytes {
        let results = batch.results().enumerate();
        let results = results.filter(|(_, (_, outcome))| self.holds(outcome));
        json_lines(results.map(|(place, (item, outcome))| {
            let id = format!("req_{}_{place}", batch.id);
            let answered = |status: u16, body: Value| {
                (
                    json!({ "status_code": status, "request_id": id, "body": body }),
                    Value::Null,
                )
            };
            let unrun = |code, message| (Value::Null, json!({ "code": code, "message": message }));
            let (response, error) = match outcome {
                Outcome::Replied(reply) => answered(200, parsed(reply)),
                Outcome::Errored(problem) => answered(
                    problem.status().as_u16(),
                    problem.body(batch.api.dialect(), ""),
                ),
                Outcome::Expired => unrun("batch_expired", "The completion window expired first."),
                Outcome::Cancelled => unrun("batch_cancelled", "The batch was cancelled first."),
            };
            json!({
                "id": format!("batch_{id}"),
                "custom_id": item.id,
                "response": response,
                "error": error,
            })
        }))
    }

    fn holds(self, outcome: &Outcome<'_>) -> bool {
        matches!(outcome, Outcome::Replied(_)) == (self == Self::Replies)
    }
}
