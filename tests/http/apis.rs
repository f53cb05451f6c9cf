//! A request for each API, always for the model `m`.

use serde_json::{Value, json};

/// The cap on the output of every request that generates.
pub(crate) const CAP: u64 = 500;
/// The length of the emulator's replies.
pub(crate) const OUTPUT: u64 = 16;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Api {
    pub(crate) path: &'static str,
    shape: Shape,
    pub(crate) streams: bool,
}

#[derive(Clone, Copy, Debug)]
enum Shape {
    Messages,
    MessagesWithoutModel,
    Responses,
    Embeddings,
    Contents,
    Content,
    Batch,
    Instances,
}

macro_rules! vertex {
    ($rest:literal) => {
        concat!("/v1/projects/p/locations/global/publishers/", $rest)
    };
}

pub(crate) const CHAT: Api = api("/v1/chat/completions", Shape::Messages);
pub(crate) const RESPONSES: Api = api("/v1/responses", Shape::Responses);
pub(crate) const EMBEDDINGS: Api = api("/v1/embeddings", Shape::Embeddings);
pub(crate) const AZURE_CHAT: Api = api(
    "/openai/deployments/m/chat/completions?api-version=2024-10-21",
    Shape::MessagesWithoutModel,
);
pub(crate) const AZURE_RESPONSES: Api = api("/openai/responses?api-version=1", Shape::Responses);
pub(crate) const ANTHROPIC: Api = api("/v1/messages", Shape::Messages);
pub(crate) const GEMINI: Api = api("/v1beta/models/m:generateContent", Shape::Contents);
pub(crate) const GEMINI_EVENTS: Api =
    gemini_stream("/v1beta/models/m:streamGenerateContent?alt=sse");
pub(crate) const GEMINI_ARRAY: Api = gemini_stream("/v1beta/models/m:streamGenerateContent");
pub(crate) const GEMINI_EMBED: Api = api("/v1beta/models/m:embedContent", Shape::Content);
pub(crate) const GEMINI_BATCH: Api = api("/v1beta/models/m:batchEmbedContents", Shape::Batch);
pub(crate) const VERTEX: Api = api(vertex!("google/models/m:generateContent"), Shape::Contents);
pub(crate) const VERTEX_EVENTS: Api =
    gemini_stream(vertex!("google/models/m:streamGenerateContent?alt=sse"));
pub(crate) const VERTEX_EMBED: Api = api(vertex!("google/models/m:predict"), Shape::Instances);
pub(crate) const VERTEX_CLAUDE: Api = api(
    vertex!("anthropic/models/m:rawPredict"),
    Shape::MessagesWithoutModel,
);
pub(crate) const VERTEX_CLAUDE_STREAM: Api = api(
    vertex!("anthropic/models/m:streamRawPredict"),
    Shape::MessagesWithoutModel,
)
.streamed();

/// Every form that a stream takes.
pub(crate) const STREAMS: [Api; 8] = [
    CHAT.streamed(),
    RESPONSES.streamed(),
    AZURE_CHAT.streamed(),
    ANTHROPIC.streamed(),
    GEMINI_EVENTS,
    GEMINI_ARRAY,
    VERTEX_EVENTS,
    VERTEX_CLAUDE_STREAM,
];

const fn api(path: &'static str, shape: Shape) -> Api {
    Api {
        path,
        shape,
        streams: false,
    }
}

const fn gemini_stream(path: &'static str) -> Api {
    api(path, Shape::Contents).streamed()
}

impl Api {
    pub(crate) const fn streamed(self) -> Self {
        Self {
            streams: true,
            ..self
        }
    }

    pub(crate) fn body(self, prompt: &str) -> Value {
        let stream = self.streams;
        let messages = json!([{ "role": "user", "content": prompt }]);
        let content = json!({ "parts": [{ "text": prompt }] });
        match self.shape {
            Shape::Messages => {
                json!({ "model": "m", "max_tokens": CAP, "stream": stream, "messages": messages })
            }
            Shape::MessagesWithoutModel => {
                json!({ "max_tokens": CAP, "stream": stream, "messages": messages })
            }
            Shape::Responses => {
                json!({ "model": "m", "max_output_tokens": CAP, "stream": stream, "input": prompt })
            }
            Shape::Embeddings => json!({ "model": "m", "input": prompt }),
            Shape::Contents => {
                json!({ "contents": [content], "generationConfig": { "maxOutputTokens": CAP } })
            }
            Shape::Content => json!({ "content": content }),
            Shape::Batch => {
                json!({ "requests": vec![json!({ "model": "models/m", "content": content }); 3] })
            }
            Shape::Instances => json!({ "instances": [{ "content": prompt }] }),
        }
    }
}
