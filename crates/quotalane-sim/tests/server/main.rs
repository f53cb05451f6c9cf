//! The HTTP server, over real loopback sockets.
#![cfg(test)]

mod anthropic;
mod batches;
mod counting;
mod faults;
mod google;
mod lifecycle;
mod openai;

use std::time::Duration;

use quotalane_sim::emulator::{Config, Emulator, Limit};
use reqwest::{Client, RequestBuilder, Response};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

const MINUTE: Duration = Duration::from_secs(60);
const CHAT: &str = "/v1/chat/completions";
const MESSAGES: &str = "/v1/messages";
const GENERATE: &str = "/v1beta/models/m:generateContent";

/// An emulator that answers at once, and a client for it.
struct Rig {
    emulator: Emulator,
    client: Client,
}

impl Rig {
    async fn new(limits: impl IntoIterator<Item = Limit>) -> Self {
        Self::with(Config::new(limits).without_latency()).await
    }

    async fn with(config: Config) -> Self {
        Self {
            emulator: Emulator::start(config).await.unwrap(),
            client: Client::builder()
                .no_proxy()
                .timeout(Duration::from_secs(10))
                .build()
                .unwrap(),
        }
    }

    fn request(&self, path: &str, body: &Value) -> RequestBuilder {
        self.client
            .post(self.emulator.url() + path)
            .body(body.to_string())
    }

    async fn post(&self, path: &str, body: &Value) -> Response {
        self.request(path, body).send().await.unwrap()
    }

    /// A body for chat or for Anthropic, with its output capped at 50.
    fn messages(&self, tokens: u64, stream: bool) -> Value {
        let message = json!({ "role": "user", "content": self.emulator.prompt(tokens) });
        json!({ "model": "m", "max_tokens": 50, "stream": stream, "messages": [message] })
    }

    fn contents(&self, tokens: u64) -> Value {
        json!({ "contents": [{ "role": "user", "parts": [{ "text": self.emulator.prompt(tokens) }] }] })
    }
}

async fn read<T: DeserializeOwned>(response: Response) -> T {
    serde_json::from_slice(&response.bytes().await.unwrap()).unwrap()
}

/// The JSON of each `data:` line.
fn events<T: DeserializeOwned>(stream: &str) -> Vec<T> {
    stream
        .lines()
        .filter_map(|line| line.strip_prefix("data: "))
        .filter(|data| *data != "[DONE]")
        .map(|data| serde_json::from_str(data).unwrap())
        .collect()
}

fn header<'a>(response: &'a Response, name: &str) -> Option<&'a str> {
    response
        .headers()
        .get(name)
        .map(|value| value.to_str().unwrap())
}

fn message(body: &Value) -> &str {
    body["error"]["message"].as_str().unwrap()
}
