//! The `async-openai` client, running through the gate as a tower layer: a plain call, a stream,
//! and a call that gets a 429 and is retried. The provider is emulated, so no key is needed.
//!
//! ```sh
//! cargo run --example async_openai
//! ```

#[cfg(test)]
mod tests;

use std::time::Duration;

use anyhow::Result;
use async_openai::Client;
use async_openai::config::OpenAIConfig;
use async_openai::middleware::HttpRequestFactory;
use async_openai::types::chat::{
    ChatCompletionRequestUserMessage, CreateChatCompletionRequest, CreateChatCompletionRequestArgs,
};
use futures_util::TryStreamExt;
use quotalane::http::GateLayer;
use quotalane::{Gate, Runtime};
use quotalane_sim::emulator::{self, Emulator, Fault};
use tower::{ServiceBuilder, ServiceExt};

const MODEL: &str = "gpt-4o";
const CONFIG: &str = r#"
    [models."gpt-4o"]
    rpm = 500
    tpm = 30_000
"#;

#[tokio::main]
async fn main() -> Result<()> {
    let provider = Emulator::start(emulator::Config::default().without_latency()).await?;
    let runtime = Runtime::start(CONFIG.parse()?).await?;
    let mut events = runtime.events();
    let client = gated_client(runtime.gate(), &provider.url())?;

    println!(
        "plain:    {}",
        ask(&client, "When does the ferry leave?").await?
    );
    println!(
        "streamed: {:?}",
        stream(&client, "What does it carry?").await?
    );
    provider.script(Fault::RateLimit {
        retry_after: Some(Duration::from_millis(500)),
    });
    println!("retried:  {}", ask(&client, "Where does it go?").await?);

    runtime.shutdown().await;
    println!("\nThe gate's events:");
    while let Some(event) = events.recv().await {
        let call = event.call.map(|call| format!("call {call}"));
        println!("  {:8}{}", call.unwrap_or_default(), event.name());
    }
    Ok(())
}

/// The service replaces the client's own retries, so every attempt goes through the gate.
fn gated_client(gate: Gate, origin: &str) -> Result<Client<OpenAIConfig>> {
    // A proxy could not reach the emulator.
    let http = reqwest::Client::builder().no_proxy().build()?;
    let gated = ServiceBuilder::new()
        .layer(GateLayer::new(gate))
        .service(http);
    let service = tower::service_fn(move |factory: HttpRequestFactory| {
        let gated = gated.clone();
        async move { gated.oneshot(factory.build().await?).await }
    });

    let config = OpenAIConfig::new()
        .with_api_base(format!("{origin}/v1"))
        .with_api_key("unused");
    Ok(Client::with_config(config).with_http_service(service))
}

async fn ask(client: &Client<OpenAIConfig>, question: &str) -> Result<String> {
    let reply = client.chat().create(request(question)?).await?;
    let choices = reply.choices.into_iter();
    Ok(choices
        .filter_map(|choice| choice.message.content)
        .collect())
}

/// The call holds its permit until the stream ends or is dropped.
async fn stream(client: &Client<OpenAIConfig>, question: &str) -> Result<Vec<String>> {
    let mut chunks = client.chat().create_stream(request(question)?).await?;
    let mut pieces = Vec::new();
    while let Some(chunk) = chunks.try_next().await? {
        pieces.extend(
            chunk
                .choices
                .into_iter()
                .filter_map(|choice| choice.delta.content),
        );
    }
    Ok(pieces)
}

fn request(question: &str) -> Result<CreateChatCompletionRequest> {
    Ok(CreateChatCompletionRequestArgs::default()
        .model(MODEL)
        .messages([ChatCompletionRequestUserMessage::from(question).into()])
        .max_completion_tokens(256_u32)
        .build()?)
}
