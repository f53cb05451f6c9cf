//! OpenAI's Responses.

use serde_json::{Value, json};

use super::{Answer, named_event};

pub(super) fn whole(answer: &Answer<'_>) -> Value {
    let usage = answer.call.usage;
    let mut response = begun(answer);
    response["status"] = final_status(answer).into();
    response["output"] = json!([finished_message(answer)]);
    response["usage"] = json!({
        "input_tokens": usage.input,
        "input_tokens_details": { "cached_tokens": usage.cached },
        "output_tokens": usage.output,
        "output_tokens_details": { "reasoning_tokens": 0 },
        "total_tokens": usage.total(),
    });
    if answer.call.truncated {
        response["incomplete_details"] = json!({ "reason": "max_output_tokens" });
    }
    response
}

pub(super) fn stream(answer: &Answer<'_>) -> Vec<String> {
    let in_part = |mut event: Value| {
        event["item_id"] = message_id(answer).into();
        event["output_index"] = 0.into();
        event["content_index"] = 0.into();
        event
    };
    let mut events = vec![
        json!({ "type": "response.created", "response": begun(answer) }),
        json!({ "type": "response.in_progress", "response": begun(answer) }),
        json!({
            "type": "response.output_item.added",
            "output_index": 0,
            "item": message(answer, "in_progress", &[]),
        }),
        in_part(json!({ "type": "response.content_part.added", "part": part("") })),
    ];
    events.extend(answer.pieces().iter().map(|piece| {
        in_part(json!({ "type": "response.output_text.delta", "delta": piece, "logprobs": [] }))
    }));
    events.extend([
        in_part(
            json!({ "type": "response.output_text.done", "text": answer.text, "logprobs": [] }),
        ),
        in_part(json!({ "type": "response.content_part.done", "part": part(&answer.text) })),
        json!({
            "type": "response.output_item.done",
            "output_index": 0,
            "item": finished_message(answer),
        }),
        json!({ "type": format!("response.{}", final_status(answer)), "response": whole(answer) }),
    ]);
    let numbered = |(number, mut event): (usize, Value)| {
        event["sequence_number"] = number.into();
        named_event(&event)
    };
    events.into_iter().enumerate().map(numbered).collect()
}

/// Follows `response.created`, with the fields of an error body laid flat.
pub(super) fn error_event(body: &Value) -> String {
    named_event(&json!({
        "type": "error",
        "sequence_number": 1,
        "code": body["error"]["code"],
        "message": body["error"]["message"],
        "param": null,
    }))
}

fn begun(answer: &Answer<'_>) -> Value {
    json!({
        "id": format!("resp_{}", answer.serial),
        "object": "response",
        "created_at": answer.now.as_second(),
        "model": answer.call.model,
        "status": "in_progress",
        "error": null,
        "incomplete_details": null,
        "output": [],
        "parallel_tool_calls": true,
        "tool_choice": "auto",
        "tools": [],
        "usage": null,
    })
}

fn final_status(answer: &Answer<'_>) -> &'static str {
    answer.ending("completed", "incomplete")
}

fn finished_message(answer: &Answer<'_>) -> Value {
    message(answer, final_status(answer), &[part(&answer.text)])
}

fn message(answer: &Answer<'_>, status: &str, content: &[Value]) -> Value {
    json!({
        "type": "message",
        "id": message_id(answer),
        "role": "assistant",
        "status": status,
        "content": content,
    })
}

fn message_id(answer: &Answer<'_>) -> String {
    format!("msg_{}", answer.serial)
}

fn part(text: &str) -> Value {
    json!({ "type": "output_text", "text": text, "annotations": [], "logprobs": [] })
}
