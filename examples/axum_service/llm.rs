//! The service's client for the provider.

use std::time::Duration;

use anyhow::{Context, Result};
use quotalane::http::{GateErrorExt, GateMiddleware};
use quotalane::{Call, Gate};
use reqwest_middleware::ClientWithMiddleware;
use serde_json::{Value, json};

#[derive(Clone)]
pub(crate) struct Llm {
    client: ClientWithMiddleware,
    url: String,
}

impl Llm {
    pub(crate) fn new(gate: Gate, origin: &str) -> Result<Self> {
        let http = reqwest::Client::builder()
            .timeout(Duration::from_secs(30))
            // A proxy could not reach the emulator.
            .no_proxy()
            .build()?;
        Ok(Self {
            client: GateMiddleware::new(gate).wrap(http),
            url: format!("{origin}/v1/chat/completions"),
        })
    }

    /// When the gate or the provider refuses, the error is a [`quotalane::Error`].
    pub(crate) async fn ask(&self, call: Call, prompt: &str) -> Result<String> {
        let body = json!({
            "model": "gpt-4o",
            "messages": [{ "role": "user", "content": prompt }],
            "max_completion_tokens": 256,
        });
        let request = self.client.post(&self.url).with_extension(call).json(&body);
        let result = request.send().await;
        if let Some(error) = result.gate_error() {
            return Err(error.clone().into());
        }

        let reply: Value = result?.error_for_status()?.json().await?;
        let text = reply["choices"][0]["message"]["content"].as_str();
        Ok(text.context("the reply has no text")?.to_owned())
    }
}
