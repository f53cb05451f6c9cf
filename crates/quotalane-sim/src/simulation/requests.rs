//! Writes a call as its provider's SDK would.

use std::collections::HashMap;

use axum::body::{Body, Bytes};
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::http::{Request, Uri};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use quotalane::Call;
use quotalane_http::INLINE_BODY_BYTES;
use quotalane_providers::Endpoint;
use serde::Deserialize;
use serde_json::Value;

use super::driver::OpenCall;
use crate::emulator::Api;

/// A token a byte, by the heuristic and by OpenAI's tokenizers. Prose would be four times as long.
const TEXT: &str = "a1,1";
/// Room for all of a body but its text, with the longest name of a model.
const FRAME_BYTES: usize = 2 << 10;
/// The layer reads a larger body on another thread, whose timing would change the figures.
const MAX_TEXT_BYTES: usize = INLINE_BODY_BYTES - FRAME_BYTES;
/// Lengths keep this many bits, so that calls of nearly one size share a body.
const LENGTH_BITS: u32 = 8;
const MAX_SHARED_BYTES: usize = 256 << 20;
/// Anthropic requires a cap.
const USUAL_CAP: u64 = 4_096;
/// How a body begins, unless the path names the model.
const OPENING: &str = r#"{"model":"#;

/// A backlog of long prompts fits in memory only because its calls share their bodies.
#[derive(Default)]
pub(super) struct Requests(Mutex<SharedBodies>);

#[derive(Default)]
struct SharedBodies {
    bodies: HashMap<Content, Bytes>,
    bytes: usize,
}

/// All that a body depends on.
#[derive(Clone, Eq, Hash, PartialEq)]
struct Content {
    api: Api,
    model: String,
    text_bytes: usize,
    cap: Option<u64>,
    is_stream: bool,
    is_cached: bool,
}

impl Requests {
    /// Its text is as long as the call's estimate, which is off from what the provider counts.
    pub(super) fn write(&self, call: &OpenCall, mut tags: Call) -> Option<Request<Body>> {
        let (order, caller) = (call.order, call.caller());
        let (model, asks_for) = (&call.plan().models[caller.model], &caller.role.asks_for);
        let (api, usage) = (model.api(), order.job.actual);
        let required_cap = (api == Api::Anthropic).then_some(USUAL_CAP.max(usage.output));

        let length = rounded(order.job.estimate.input);
        let mut text_bytes = usize::try_from(length).unwrap_or(usize::MAX);
        if text_bytes > MAX_TEXT_BYTES {
            (tags, text_bytes) = (tags.input_tokens(order.job.estimate.input), 0);
        }
        let body = self.0.lock().get(Content {
            api,
            model: asks_for.clone(),
            text_bytes,
            cap: model.request(&order).max_output.or(required_cap),
            is_stream: order.is_stream,
            is_cached: usage.cached > 0,
        });
        let request = Request::post(url(api, asks_for, order.is_stream)?)
            .header(CONTENT_TYPE, "application/json")
            // Equal bodies stand for different prompts, so no cache may answer for them.
            .header(CACHE_CONTROL, "no-store");
        request.extension(tags).body(body.into()).ok()
    }
}

impl SharedBodies {
    fn get(&mut self, content: Content) -> Bytes {
        if self.bytes > MAX_SHARED_BYTES {
            *self = Self::default();
        }
        let body = self.bodies.entry(content).or_insert_with_key(|content| {
            let body = Bytes::from(content.json());
            self.bytes += body.len() + FRAME_BYTES;
            body
        });
        body.clone()
    }
}

impl Content {
    /// Written by hand, since a serializer would read all of the text to escape it.
    fn json(&self) -> String {
        let mut text = TEXT.repeat(self.text_bytes.div_ceil(TEXT.len()));
        text.truncate(self.text_bytes);
        let model = Value::from(self.model.as_str());
        let cap = |before: &str, after: &str| {
            (self.cap.map(|cap| format!("{before}{cap}{after}"))).unwrap_or_default()
        };
        let only_if = |holds: bool, json: &'static str| if holds { json } else { "" };
        let max_tokens = cap(r#""max_tokens":"#, ",");
        let stream = only_if(self.is_stream, r#""stream":true,"#);
        match self.api {
            Api::OpenAi | Api::Azure => {
                let options = r#""stream_options":{"include_usage":true},"#;
                let usage = only_if(self.is_stream, options);
                format!(
                    r#"{OPENING}{model},{max_tokens}{stream}{usage}"messages":[{{"role":"user","content":"{text}"}}]}}"#
                )
            }
            Api::Anthropic => {
                let cache = only_if(self.is_cached, r#""cache_control":{"type":"ephemeral"},"#);
                format!(
                    r#"{OPENING}{model},{max_tokens}{stream}"messages":[{{"role":"user","content":[{{"type":"text",{cache}"text":"{text}"}}]}}]}}"#
                )
            }
            Api::Gemini => {
                let cap = cap(r#""generationConfig":{"maxOutputTokens":"#, "},");
                format!(r#"{{{cap}"contents":[{{"role":"user","parts":[{{"text":"{text}"}}]}}]}}"#)
            }
        }
    }
}

/// The provider's own, as the gate tells hosts apart by their names. Nothing connects to it.
pub(super) fn url(api: Api, model: &str, is_stream: bool) -> Option<Uri> {
    Some(Uri::from_static(match api {
        Api::OpenAi => "https://api.openai.com/v1/chat/completions",
        Api::Azure => "https://simulated.openai.azure.com/openai/v1/chat/completions",
        Api::Anthropic => "https://api.anthropic.com/v1/messages",
        Api::Gemini => {
            let model = utf8_percent_encode(model, NON_ALPHANUMERIC);
            let verb = if is_stream {
                "streamGenerateContent?alt=sse"
            } else {
                "generateContent"
            };
            let origin = "https://generativelanguage.googleapis.com";
            return Uri::try_from(format!("{origin}/v1beta/models/{model}:{verb}")).ok();
        }
    }))
}

/// The model that a request names after the gate has routed it.
pub(super) async fn model_in(request: Request<Body>) -> Option<String> {
    if let Some(model) = Endpoint::recognise(request.uri().path())?.model_in_path() {
        return Some(model.to_owned());
    }
    let body = request.into_body().collect().await.ok()?.to_bytes();
    let rest = body.strip_prefix(OPENING.as_bytes())?;
    String::deserialize(&mut serde_json::Deserializer::from_slice(rest)).ok()
}

/// Off by at most 0.4%.
fn rounded(length: u64) -> u64 {
    let step = 1 << (u64::BITS - length.leading_zeros()).saturating_sub(LENGTH_BITS);
    length.saturating_add(step / 2) / step * step
}
