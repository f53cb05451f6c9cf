//! Answers the token-counting endpoints, which are free.

use axum::{
    Json,
    response::{IntoResponse, Response},
};
use serde_json::{Value, json};

use super::{
    call::{Malformed, model, prompt, prompt_chars},
    route::{Endpoint, Route},
    wire::Problem,
};
use crate::emulator::Tokenizer;

pub(super) fn answer(route: Route<'_>, body: &[u8], tokenizer: Tokenizer) -> Response {
    match (count(route, body, tokenizer), route.endpoint) {
        (Ok(tokens), Endpoint::GenerateContent) => Json(json!({ "totalTokens": tokens })),
        (Ok(tokens), Endpoint::Responses) => {
            Json(json!({ "object": "response.input_tokens", "input_tokens": tokens }))
        }
        (Ok(tokens), _) => Json(json!({ "input_tokens": tokens })),
        (Err(malformed), _) => return Problem::from(malformed).response(route, ""),
    }
    .into_response()
}

fn count(route: Route<'_>, body: &[u8], tokenizer: Tokenizer) -> Result<u64, Malformed> {
    let body: Value = serde_json::from_slice(body)?;
    model(route, &body)?;
    // Gemini takes either the contents or a whole request.
    let request = body.get("generateContentRequest").unwrap_or(&body);
    prompt(route.endpoint, request)?;
    Ok(tokenizer.tokens_in(prompt_chars(request, false)))
}
