//! Anthropic's Messages.

use serde_json::{Value, json};

use super::{Answer, named_event};

pub(super) fn whole(answer: &Answer<'_>) -> Value {
    let mut message = begun(answer);
    message["content"] = json!([{ "type": "text", "text": answer.text }]);
    message["stop_reason"] = stop_reason(answer).into();
    message["usage"] = usage(answer, answer.call.usage.output);
    message
}

pub(super) fn stream(answer: &Answer<'_>) -> Vec<String> {
    let mut events = vec![
        json!({ "type": "message_start", "message": begun(answer) }),
        json!({
            "type": "content_block_start",
            "index": 0,
            "content_block": { "type": "text", "text": "" },
        }),
        json!({ "type": "ping" }),
    ];
    events.extend(answer.pieces().iter().map(|piece| {
        json!({
            "type": "content_block_delta",
            "index": 0,
            "delta": { "type": "text_delta", "text": piece },
        })
    }));
    events.extend([
        json!({ "type": "content_block_stop", "index": 0 }),
        // The counts are cumulative, so the input appears for a second time.
        json!({
            "type": "message_delta",
            "delta": { "stop_reason": stop_reason(answer), "stop_sequence": null },
            "usage": usage(answer, answer.call.usage.output),
        }),
        json!({ "type": "message_stop" }),
    ]);
    events.iter().map(named_event).collect()
}

fn begun(answer: &Answer<'_>) -> Value {
    json!({
        "id": format!("msg_{}", answer.serial),
        "type": "message",
        "role": "assistant",
        "model": answer.call.model,
        "content": [],
        "stop_reason": null,
        "stop_sequence": null,
        "usage": usage(answer, answer.call.usage.output.min(1)),
    })
}

fn stop_reason(answer: &Answer<'_>) -> &'static str {
    answer.ending("end_turn", "max_tokens")
}

fn usage(answer: &Answer<'_>, output_so_far: u64) -> Value {
    json!({
        "input_tokens": answer.call.usage.uncached(),
        "cache_creation_input_tokens": 0,
        "cache_read_input_tokens": answer.call.usage.cached,
        "output_tokens": output_so_far,
    })
}
