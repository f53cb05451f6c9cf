//! People chat while a batch job tries to take the whole quota: first without the gate, then
//! with it. The calls are real HTTP, to an emulated provider on loopback, so no key is needed.
//!
//! ```sh
//! cargo run --release --example night_batch
//! ```

mod caller;
mod driver;
mod probe;
mod progress;
mod report;
#[cfg(test)]
mod tests;

use std::num::NonZeroU32;
use std::time::Duration;

use anyhow::Result;
use quotalane::Runtime;
use quotalane::http::GateMiddleware;
use quotalane_sim::workload::{Scenario, night_batch};
use reqwest_middleware::ClientBuilder;

use crate::report::Figures;

const SEED: u64 = 1;
/// The windows in `quotalane.toml` are shortened to match.
const SPEED_UP: NonZeroU32 = NonZeroU32::new(12).unwrap();
/// One whole cycle of the chat traffic, its spike included.
const MEASURED: Duration = Duration::from_secs(120);

#[tokio::main]
async fn main() -> Result<()> {
    let scenario = scenario();
    report::introduce(&scenario, SPEED_UP);

    let without = without_gate(&scenario).await?;
    let with = with_gate(&scenario).await?;

    report::compare(&without, &with);
    Ok(())
}

async fn without_gate(scenario: &Scenario) -> Result<Figures> {
    driver::run("without the gate", scenario, client()?).await
}

async fn with_gate(scenario: &Scenario) -> Result<Figures> {
    let runtime = Runtime::start(include_str!("quotalane.toml").parse()?).await?;
    let client = client()?.with(GateMiddleware::new(runtime.gate()));

    let figures = driver::run("with the gate", scenario, client).await;
    runtime.shutdown().await;
    figures
}

fn client() -> Result<ClientBuilder> {
    // The emulator is plain HTTP on loopback, so the system's proxy and certificates are left out.
    let http = reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .build()?;
    Ok(ClientBuilder::new(http))
}

fn scenario() -> Scenario {
    let mut scenario = night_batch(SEED);
    scenario.workload.duration = MEASURED;
    scenario.faster(SPEED_UP)
}
