//! OpenAI's Files, as far as batches need them.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;

use axum::body::Bytes;
use axum::http::{HeaderMap, header::CONTENT_TYPE};
use jiff::Timestamp;
use serde_json::{Value, json};

use super::job::{Outcome, State, parsed};
use super::{Batch, Host, MAX_BYTES, Malformed, Problem, Store, invalid, json_lines};

const MAX_UPLOADS: usize = 4_096;

#[derive(Debug, Default)]
pub(super) struct Files {
    pub(super) uploads: HashMap<String, Bytes>,
    ever_uploaded: u64,
    /// At most two for each batch.
    deleted_outputs: HashSet<String>,
}

/// The fields of an upload.
#[derive(Default)]
pub(super) struct Form {
    purpose: Option<Bytes>,
    filename: Option<String>,
    content: Option<Bytes>,
}

/// The two files of a batch that has ended, which are written when they are read.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Output {
    Replies,
    Errors,
}

pub(super) async fn read_form(headers: &HeaderMap, body: Bytes) -> multer::Result<Form> {
    let content_type = headers.get(CONTENT_TYPE).and_then(|it| it.to_str().ok());
    let boundary = multer::parse_boundary(content_type.unwrap_or_default())?;
    let body = futures_util::stream::iter([Ok::<_, Infallible>(body)]);
    let (mut fields, mut form) = (multer::Multipart::new(body, boundary), Form::default());
    while let Some(field) = fields.next_field().await? {
        if field.name() == Some("purpose") {
            form.purpose = Some(field.bytes().await?);
        } else if field.name() == Some("file") {
            form.filename = field.file_name().map(str::to_owned);
            form.content = Some(field.bytes().await?);
        }
    }
    Ok(form)
}

impl Files {
    pub(super) fn upload(&mut self, form: Form) -> Result<Value, Problem> {
        if form.purpose.ok_or(Malformed::Missing("purpose"))? != "batch" {
            return Err(invalid("`purpose` must be `batch`"));
        }
        let content = form.content.ok_or(Malformed::Missing("file"))?;
        let filename = form.filename.ok_or(Malformed::Missing("filename"))?;
        let held: usize = self.uploads.values().map(Bytes::len).sum();
        if self.uploads.len() >= MAX_UPLOADS || held + content.len() > MAX_BYTES {
            return Err(invalid(
                "the emulator has no room for another file; delete some",
            ));
        }
        self.ever_uploaded += 1;
        let id = format!("file-{}", self.ever_uploaded);
        let copy = Bytes::copy_from_slice(&content);
        self.uploads.insert(id.clone(), copy);
        Ok(json!({
            "id": id,
            "object": "file",
            "bytes": content.len(),
            "created_at": Timestamp::now().as_second(),
            "filename": filename,
            "purpose": "batch",
            "status": "processed",
        }))
    }
}

impl Store {
    pub(super) fn download(&self, id: &str) -> Result<Bytes, Problem> {
        match self.files.uploads.get(id) {
            Some(content) => Ok(content.clone()),
            None => self.output(id).map(|(batch, output)| output.content(batch)),
        }
    }

    pub(super) fn delete(&mut self, id: &str) -> Result<Value, Problem> {
        if self.files.uploads.remove(id).is_none() {
            self.output(id)?;
            self.files.deleted_outputs.insert(id.to_owned());
        }
        Ok(json!({ "id": id, "object": "file", "deleted": true }))
    }

    fn output(&self, id: &str) -> Result<(&Batch, Output), Problem> {
        self.newest_first(Host::OpenAi)
            .flat_map(|batch| [(batch, Output::Replies), (batch, Output::Errors)])
            .find(|(batch, output)| output.file_id(batch).as_deref() == Some(id))
            .filter(|_| !self.files.deleted_outputs.contains(id))
            .ok_or_else(|| Problem::NotFound(format!("No such File object: {id}")))
    }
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
                let response = json!({ "status_code": status, "request_id": id, "body": body });
                (response, Value::Null)
            };
            let unrun = |code, message| (Value::Null, json!({ "code": code, "message": message }));
            let (response, error) = match outcome {
                Outcome::Replied(reply) => answered(200, parsed(reply)),
                Outcome::Errored(it) => answered(it.status(), it.body(batch.host.dialect(), "")),
                Outcome::Expired => unrun("batch_expired", "The completion window expired first."),
                Outcome::Cancelled => unrun("batch_cancelled", "The batch was cancelled first."),
            };
            let id = format!("batch_{id}");
            json!({ "id": id, "custom_id": item.id, "response": response, "error": error })
        }))
    }

    fn holds(self, outcome: &Outcome<'_>) -> bool {
        matches!(outcome, Outcome::Replied(_)) == (self == Self::Replies)
    }
}
