//! Cuts a list of batches into pages. In every API the cursor is the last id of the page before.

use serde_json::{Value, json};

use super::{Api, Batch, invalid};
use crate::emulator::server::wire::Problem;

pub(super) struct Page<'a> {
    pub(super) batches: Vec<&'a Batch>,
    pub(super) has_more: bool,
}

pub(super) fn read<'a>(
    api: Api,
    query: Option<&str>,
    mut batches: impl Iterator<Item = &'a Batch>,
) -> Result<Page<'a>, Problem> {
    let (size_name, cursor_name, usual, most) = match api {
        Api::OpenAi => ("limit", "after", 20, 100),
        Api::Anthropic => ("limit", "after_id", 20, 1_000),
        Api::Gemini => ("pageSize", "pageToken", 50, 1_000),
    };
    let size = match (api, parameter(query, size_name).map(str::parse::<usize>)) {
        (_, None) | (Api::Gemini, Some(Ok(0))) => usual,
        (Api::Gemini, Some(Ok(size))) => size.min(most),
        (_, Some(Ok(size))) if (1..=most).contains(&size) => size,
        _ => return Err(invalid(format!("`{size_name}` must be from 1 to {most}"))),
    };
    if let Some(cursor) = parameter(query, cursor_name)
        && !batches.any(|batch| batch.id == cursor)
    {
        return Err(invalid(format!("`{cursor_name}` names no batch")));
    }
    Ok(Page {
        batches: batches.by_ref().take(size).collect(),
        has_more: batches.next().is_some(),
    })
}

impl Page<'_> {
    /// The form that OpenAI and Anthropic share.
    pub(super) fn list(&self, api: Api, describe: impl Fn(&Batch) -> Value) -> Value {
        let mut list = json!({
            "data": self.batches.iter().copied().map(describe).collect::<Vec<_>>(),
            "first_id": self.batches.first().map(|batch| &batch.id),
            "last_id": self.batches.last().map(|batch| &batch.id),
            "has_more": self.has_more,
        });
        if api == Api::OpenAi {
            list["object"] = "list".into();
        }
        list
    }
}

/// Not percent-decoded, because no id or size needs encoding.
fn parameter<'a>(query: Option<&'a str>, name: &str) -> Option<&'a str> {
    query?
        .split('&')
        .find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
        .filter(|value| !value.is_empty())
}
