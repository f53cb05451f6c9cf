//! An axum service whose chat route and background job share one quota. The provider is emulated,
//! so no key is needed.
//!
//! ```sh
//! cargo run --example axum_service    # or add `-- PORT`
//! curl -d 'When does the ferry leave?' http://127.0.0.1:3000/chat
//! curl http://127.0.0.1:3000/metrics
//! ```

mod llm;
mod routes;
#[cfg(test)]
mod tests;

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, Result};
use quotalane::{Call, Prometheus, Runtime};
use quotalane_sim::emulator::{self, Emulator};
use tokio::net::TcpListener;

use crate::llm::Llm;

#[tokio::main]
async fn main() -> Result<()> {
    let port = std::env::args()
        .nth(1)
        .map_or(Ok(3000), |port| port.parse());
    let port: u16 = port.context("the only argument is a port, such as 3000")?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
        .await
        .with_context(|| format!("cannot listen on port {port}; pass another as the argument"))?;
    let provider = Emulator::start(emulator::Config::default()).await?;

    println!("listening on http://{}", listener.local_addr()?);
    println!("POST a question to /chat, GET /metrics, or stop with Ctrl-C");
    serve(listener, &provider.url(), ctrl_c()).await
}

async fn serve(
    listener: TcpListener,
    provider_url: &str,
    stop: impl Future<Output = ()> + Send + 'static,
) -> Result<()> {
    let prometheus = Prometheus::install()?;
    let runtime = Runtime::start(include_str!("quotalane.toml").parse()?).await?;
    let llm = Llm::new(runtime.gate(), provider_url)?;
    let background = tokio::spawn(summarise_archive(llm.clone()));

    axum::serve(listener, routes::router(llm, runtime.gate(), prometheus))
        .with_graceful_shutdown(stop)
        .await?;

    // The gate stops last, because the requests that axum let finish still needed it.
    background.abort();
    runtime.shutdown().await;
    Ok(())
}

/// Asks as fast as it can. The gate paces it, and lets chat go first.
async fn summarise_archive(llm: Llm) {
    let document = "The ferry left at dawn with the mail. ".repeat(200);
    loop {
        let call = Call::from_request().lane("bulk").feature("summaries");
        if let Err(error) = llm.ask(call, &format!("Summarise: {document}")).await {
            eprintln!("a summary failed: {error:#}");
            tokio::time::sleep(Duration::from_secs(5)).await;
        }
    }
}

async fn ctrl_c() {
    if let Err(error) = tokio::signal::ctrl_c().await {
        eprintln!("stopping, because Ctrl-C cannot be watched: {error}");
    }
}
