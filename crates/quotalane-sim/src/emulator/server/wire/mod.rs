//! What each API puts on the wire.

mod chat;
mod embeddings;
mod errors;
mod generate_content;
pub(super) mod headers;
mod messages;
mod problem;
mod responses;

use jiff::Timestamp;
use serde_json::Value;

pub(super) use problem::Problem;

use super::{
    call::{Call, Form},
    journal::Serial,
    route::{Endpoint, Route},
};
use crate::emulator::Config;

pub(super) const JSON: &str = "application/json";
const EVENT_STREAM: &str = "text/event-stream";
const TEXT_PIECES: usize = 4;

pub(super) enum Reply {
    Whole(Value),
    /// The content type and the chunks.
    Stream(&'static str, Vec<String>),
}

/// A call and the text generated for it.
pub(super) struct Answer<'a> {
    pub(super) serial: usize,
    pub(super) route: Route<'a>,
    pub(super) call: Call,
    pub(super) text: String,
    /// What the wall clock shows.
    pub(super) now: Timestamp,
}

impl<'a> Answer<'a> {
    pub(super) fn new(serial: Serial, route: Route<'a>, call: Call, config: &Config) -> Self {
        Self {
            serial: serial.0,
            route,
            text: config.tokenizer.text(call.usage.output),
            call,
            now: Timestamp::now(),
        }
    }

    pub(super) fn reply(&self) -> Reply {
        let is_stream = matches!(self.call.form, Form::Stream | Form::StreamWithoutUsage);
        let events = |chunks| Reply::Stream(EVENT_STREAM, chunks);
        match self.route.endpoint {
            Endpoint::Chat if is_stream => events(chat::stream(self)),
            Endpoint::Chat => Reply::Whole(chat::whole(self)),
            Endpoint::Responses if is_stream => events(responses::stream(self)),
            Endpoint::Responses => Reply::Whole(responses::whole(self)),
            Endpoint::Messages if is_stream => events(messages::stream(self)),
            Endpoint::Messages => Reply::Whole(messages::whole(self)),
            Endpoint::GenerateContent => Reply::Whole(generate_content::whole(self)),
            Endpoint::GenerateContentEvents => events(generate_content::events(self)),
            Endpoint::GenerateContentArray => Reply::Stream(JSON, generate_content::array(self)),
            Endpoint::Embeddings => Reply::Whole(embeddings::openai(&self.call)),
            Endpoint::EmbedContent => Reply::Whole(embeddings::single(&self.call)),
            Endpoint::BatchEmbedContents => Reply::Whole(embeddings::batch(&self.call)),
            Endpoint::Predict => Reply::Whole(embeddings::predict(&self.call)),
        }
    }

    pub(super) fn error_body(&self, problem: &Problem) -> Value {
        problem.body(self.route, &self.call.model)
    }

    /// The error as the second and last chunk of a stream.
    pub(super) fn error_chunk(&self, problem: &Problem) -> String {
        let body = self.error_body(problem);
        match self.route.endpoint {
            Endpoint::Responses => responses::error_event(&body),
            // Once Claude is streaming, the errors are its own even at Vertex.
            Endpoint::Messages => named_event(&errors::anthropic(problem)),
            // Gemini leaves the event framing and sends bare JSON over several lines.
            Endpoint::GenerateContentEvents => format!("{body:#}\n"),
            Endpoint::GenerateContentArray => format!(",\r\n{body:#}]"),
            _ => data_event(&body),
        }
    }

    /// Why the output ended, in an API's words.
    fn ending(&self, usual: &'static str, capped: &'static str) -> &'static str {
        if self.call.truncated { capped } else { usual }
    }

    /// The text in the parts that a stream sends; at least one.
    fn pieces(&self) -> Vec<&str> {
        let size = self.text.len().div_ceil(TEXT_PIECES).max(1);
        let starts = (0..self.text.len().max(1)).step_by(size);
        let boundary = |at| self.text.ceil_char_boundary(at);
        (starts.map(|at| &self.text[boundary(at)..boundary(at + size)])).collect()
    }
}

fn data_event(data: &Value) -> String {
    format!("data: {data}\n\n")
}

/// An event that is named after its `type`.
fn named_event(data: &Value) -> String {
    let name = data["type"].as_str().unwrap_or_default();
    format!("event: {name}\ndata: {data}\n\n")
}
