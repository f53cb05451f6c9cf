//! Checks a request for a batch, and the lines of its input file.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::{Files, error};
use crate::emulator::server::{
    batch::{Api, Draft, Items, invalid},
    call::Malformed,
    route::Endpoint,
    wire::Problem,
};

const MAX_LINES: usize = 50_000;
const MAX_ERRORS: usize = 16;

/// A code and a message.
type Flaw = (&'static str, &'static str);

pub(in crate::emulator::server::batch) fn draft(
    body: &Value,
    files: &Files,
    mut items: Items<'_>,
) -> Result<Draft, Problem> {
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
    let file = files
        .uploaded(file_id)
        .ok_or_else(|| invalid("`input_file_id` names no uploaded file"))?;

    let route = Api::OpenAi.route(endpoint, None);
    let mut seen = Seen::default();
    let mut errors = Vec::new();
    let lines = (1..).zip(file.split(|byte| *byte == b'\n'));
    let mut lines = lines.filter(|(_, line)| !line.trim_ascii().is_empty());
    for (number, line) in lines.by_ref().take(MAX_LINES) {
        let line: Value = serde_json::from_slice(line).unwrap_or_default();
        if let Err((code, message)) = seen.check(&line, url)
            && errors.len() < MAX_ERRORS
        {
            errors.push(error(code, message, Some(number)));
        }
        if let Some(id) = line["custom_id"].as_str() {
            items.push(route, id, None, &line["body"])?;
        }
    }
    if lines.next().is_some() {
        let message = format!("The input file has more than {MAX_LINES} requests.");
        errors.push(error("too_many_tasks", &message, None));
    }
    if items.list.is_empty() && errors.is_empty() {
        errors.push(error("empty_file", "The input file is empty.", None));
    }
    Ok(Draft {
        items: items.list,
        echo: json!({ "endpoint": url, "input_file_id": file_id, "metadata": body["metadata"] }),
        errors,
    })
}

fn is_metadata(metadata: &Value) -> bool {
    let fits = |(key, value): (&String, &Value)| {
        key.chars().count() <= 64
            && value
                .as_str()
                .is_some_and(|text| text.chars().count() <= 512)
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
    fn check(&mut self, line: &Value, url: &str) -> Result<(), Flaw> {
        if !line.is_object() {
            return Err(("invalid_json_line", "This line is not a JSON object."));
        }
        let (Some(id), true) = (line["custom_id"].as_str(), line["body"].is_object()) else {
            return Err((
                "missing_required_parameter",
                "`custom_id` and `body` are required.",
            ));
        };
        if !self.ids.insert(id.to_owned()) {
            return Err((
                "duplicate_custom_id",
                "The custom_id is a duplicate of another request's.",
            ));
        }
        if line["method"] != "POST" {
            return Err(("invalid_method", "The method must be POST."));
        }
        if line["url"] != url {
            return Err((
                "invalid_url",
                "The URL does not match the batch's endpoint.",
            ));
        }
        if let Some(model) = line["body"]["model"].as_str()
            && self.model.get_or_insert_with(|| model.to_owned()) != model
        {
            return Err((
                "mismatched_model",
                "Each batch must contain requests for a single model.",
            ));
        }
        Ok(())
    }
}
