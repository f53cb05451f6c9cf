//! OpenAI's Files, as far as batches need them.

use std::collections::{HashMap, HashSet};

use axum::{body::Bytes, http::HeaderMap};
use jiff::Timestamp;
use serde_json::{Value, json};

use super::{Output, multipart};
use crate::emulator::server::{
    batch::{Api, Batch, Store, invalid, store::MAX_BYTES},
    call::Malformed,
    wire::Problem,
};

const MAX_UPLOADS: usize = 4_096;

#[derive(Debug, Default)]
pub(in crate::emulator::server::batch) struct Files {
    uploads: HashMap<String, Bytes>,
    ever_uploaded: u64,
    /// At most two for each batch.
    deleted_outputs: HashSet<String>,
}

impl Files {
    pub(in crate::emulator::server::batch) fn upload(
        &mut self,
        headers: &HeaderMap,
        body: &[u8],
    ) -> Result<Value, Problem> {
        let parts = multipart::parts(headers, body)
            .ok_or_else(|| invalid("the body is not valid multipart/form-data"))?;
        let field = |name: &'static str| {
            let part = parts.iter().find(|part| part.name == name);
            part.ok_or(Malformed::Missing(name))
        };
        if field("purpose")?.content != b"batch" {
            return Err(invalid("`purpose` must be `batch`"));
        }
        let file = field("file")?;
        let filename = file.filename.ok_or(Malformed::Missing("filename"))?;
        let held: usize = self.uploads.values().map(Bytes::len).sum();
        if self.uploads.len() >= MAX_UPLOADS || held + file.content.len() > MAX_BYTES {
            return Err(invalid(
                "the emulator has no room for another file; delete some",
            ));
        }
        self.ever_uploaded += 1;
        let id = format!("file-{}", self.ever_uploaded);
        self.uploads
            .insert(id.clone(), Bytes::copy_from_slice(file.content));
        Ok(json!({
            "id": id,
            "object": "file",
            "bytes": file.content.len(),
            "created_at": Timestamp::now().as_second(),
            "filename": filename,
            "purpose": "batch",
            "status": "processed",
        }))
    }

    pub(super) fn uploaded(&self, id: &str) -> Option<&Bytes> {
        self.uploads.get(id)
    }
}

pub(in crate::emulator::server::batch) fn download(
    store: &Store,
    id: &str,
) -> Result<Bytes, Problem> {
    match store.files.uploaded(id) {
        Some(content) => Ok(content.clone()),
        None => find_output(store, id).map(|(batch, output)| output.content(batch)),
    }
}

pub(in crate::emulator::server::batch) fn delete(
    store: &mut Store,
    id: &str,
) -> Result<Value, Problem> {
    if store.files.uploads.remove(id).is_none() {
        find_output(store, id)?;
        store.files.deleted_outputs.insert(id.to_owned());
    }
    Ok(json!({ "id": id, "object": "file", "deleted": true }))
}

fn find_output<'a>(store: &'a Store, id: &str) -> Result<(&'a Batch, Output), Problem> {
    store
        .newest_first(Api::OpenAi)
        .flat_map(|batch| [(batch, Output::Replies), (batch, Output::Errors)])
        .find(|(batch, output)| output.file_id(batch).as_deref() == Some(id))
        .filter(|_| !store.files.deleted_outputs.contains(id))
        .ok_or_else(|| Problem::NotFound(format!("No such File object: {id}")))
}
