//! OpenAI's Chat Completions.

use serde_json::{Value, json};

use super::{Answer, Form, data_event};

pub(super) fn whole(answer: &Answer<'_>) -> Value {
    let choice = json!({
        "index": 0,
        "message": { "role": "assistant", "content": answer.text, "refusal": null },
        "logprobs": null,
        "finish_reason": answer.ending("stop", "length"),
    });
    let mut completion = envelope(answer, "chat.completion", &[choice]);
    completion["usage"] = usage(answer);
    completion
}

pub(super) fn stream(answer: &Answer<'_>) -> Vec<String> {
    let include_usage = answer.call.form == Form::Stream;
    let chunk = |choices: &[Value], usage: Value| {
        let mut chunk = envelope(answer, "chat.completion.chunk", choices);
        if include_usage {
            chunk["usage"] = usage;
        }
        data_event(&chunk)
    };
    let delta = |delta: Value, finish_reason: Option<&str>| {
        let choice =
            json!({ "index": 0, "delta": delta, "logprobs": null, "finish_reason": finish_reason });
        chunk(&[choice], Value::Null)
    };

    let mut chunks = vec![delta(json!({ "role": "assistant", "content": "" }), None)];
    for piece in answer.pieces() {
        chunks.push(delta(json!({ "content": piece }), None));
    }
    chunks.push(delta(json!({}), Some(answer.ending("stop", "length"))));
    if include_usage {
        chunks.push(chunk(&[], usage(answer)));
    }
    chunks.push("data: [DONE]\n\n".to_owned());
    chunks
}

fn envelope(answer: &Answer<'_>, object: &str, choices: &[Value]) -> Value {
    json!({
        "id": format!("chatcmpl-{}", answer.serial),
        "object": object,
        "created": answer.now.as_second(),
        "model": answer.call.model,
        "choices": choices,
    })
}

fn usage(answer: &Answer<'_>) -> Value {
    let usage = answer.call.usage;
    json!({
        "prompt_tokens": usage.input,
        "completion_tokens": usage.output,
        "total_tokens": usage.total(),
        "prompt_tokens_details": { "cached_tokens": usage.cached },
        "completion_tokens_details": { "reasoning_tokens": 0 },
    })
}
