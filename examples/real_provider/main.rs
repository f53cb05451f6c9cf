//! Makes three short calls to a real provider through the gate.
//!
//! ```sh
//! OPENAI_API_KEY=... cargo run --example real_provider
//! ```
//!
//! `ANTHROPIC_API_KEY` and `GEMINI_API_KEY` work too. `LLM_MODEL` and `LLM_BASE_URL` replace the
//! default model and the provider's origin.

mod provider;
#[cfg(test)]
mod tests;

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, bail};
use quotalane::Runtime;
use quotalane::http::{GateMiddleware, Served};
use reqwest_middleware::ClientWithMiddleware;

use crate::provider::Provider;

/// Far tighter than any provider's limit, so that the third call has to wait.
const CONFIG: &str = r#"
    [models."*"]
    limits = [{ requests = 2, per = "3s" }]
    tpm = 10_000
"#;
const QUESTIONS: [&str; 3] = [
    "In one word, what is the capital of Portugal?",
    "In one word, which planet is the largest?",
    "In one word, what do bees make?",
];

#[tokio::main]
async fn main() -> ExitCode {
    let env = |name: &str| std::env::var(name).ok();
    match run(env, reqwest::Client::builder(), &mut io::stdout()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn run(
    env: impl Fn(&str) -> Option<String>,
    http: reqwest::ClientBuilder,
    out: &mut impl Write,
) -> Result<()> {
    let provider = Provider::from_env(env)?;
    let runtime = Runtime::start(CONFIG.parse()?).await?;
    let http = http.timeout(Duration::from_secs(30)).build()?;
    let client = GateMiddleware::new(runtime.gate()).wrap(http);

    writeln!(out, "asking {} at {}", provider.model, provider.base_url)?;
    for question in QUESTIONS {
        let (answer, waited) = ask(&client, &provider, question).await?;
        writeln!(out, "\n> {question}\n{answer}\n(waited {waited:.1?})")?;
    }

    let status = runtime.gate().status(&provider.model).await?;
    writeln!(out)?;
    for level in &status.limits {
        writeln!(out, "used {} of {}", level.used, level.limit)?;
    }
    runtime.shutdown().await;
    Ok(())
}

/// The answer, and how long the gate held the call.
async fn ask(
    client: &ClientWithMiddleware,
    provider: &Provider,
    question: &str,
) -> Result<(String, Duration)> {
    let response = provider.request(client, question).send().await?;
    let status = response.status();
    if !status.is_success() {
        // The middleware has already retried whatever was worth retrying.
        bail!("the provider answered {status}: {}", response.text().await?);
    }
    let served = response.extensions().get::<Served>();
    let waited = served.map(|served| served.waited).unwrap_or_default();
    Ok((provider.answer(&response.json().await?)?, waited))
}
