//! Text generation at Gemini and Vertex.

use serde_json::{Value, json};

use super::Answer;

pub(super) fn whole(answer: &Answer<'_>) -> Value {
    response(answer, &answer.text, answer.call.usage.output, true)
}

pub(super) fn events(answer: &Answer<'_>) -> Vec<String> {
    let event = |response| format!("data: {response}\r\n\r\n");
    partial_responses(answer).map(event).collect()
}

pub(super) fn array(answer: &Answer<'_>) -> Vec<String> {
    let element = |(place, response)| {
        let lead = if place == 0 { "[" } else { ",\r\n" };
        format!("{lead}{response:#}")
    };
    let elements = partial_responses(answer).enumerate().map(element);
    elements.chain(["]".to_owned()]).collect()
}

/// Each carries the usage so far.
fn partial_responses(answer: &Answer<'_>) -> impl Iterator<Item = Value> {
    let pieces = answer.pieces();
    let count = pieces.len() as u64;
    (1..).zip(pieces).map(move |(sent, piece)| {
        let output_so_far = answer.call.usage.output.saturating_mul(sent) / count;
        response(answer, piece, output_so_far, sent == count)
    })
}

fn response(answer: &Answer<'_>, text: &str, output_so_far: u64, is_last: bool) -> Value {
    let usage = answer.call.usage;
    let mut candidate =
        json!({ "content": { "role": "model", "parts": [{ "text": text }] }, "index": 0 });
    if is_last {
        candidate["finishReason"] = answer.ending("STOP", "MAX_TOKENS").into();
    }
    let mut metadata = json!({
        "promptTokenCount": usage.input,
        "candidatesTokenCount": output_so_far,
        "totalTokenCount": usage.input.saturating_add(output_so_far),
    });
    if usage.cached > 0 {
        metadata["cachedContentTokenCount"] = usage.cached.into();
    }
    json!({
        "candidates": [candidate],
        "usageMetadata": metadata,
        "modelVersion": answer.call.model,
        "responseId": format!("response-{}", answer.serial),
    })
}
