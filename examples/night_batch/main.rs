//! People chat while a batch job tries to take the whole quota: first without the gate, then
//! with it. The calls are real HTTP, to an emulated provider on loopback, so no key is needed.
//!
//! ```sh
//! cargo run --release --example night_batch
//! cargo run --release --example night_batch -- --gateway  # the gate is a server, not a middleware
//! ```

mod caller;
mod driver;
mod probe;
mod progress;
mod report;
#[cfg(test)]
mod tests;
mod way;

use std::net::Ipv4Addr;
use std::num::NonZeroU32;
use std::time::Duration;

use anyhow::{Result, bail};
use quotalane::http::GateMiddleware;
use quotalane::{Config, Runtime};
use quotalane_gateway::Gateway;
use quotalane_sim::emulator::Emulator;
use quotalane_sim::workload::{Scenario, night_batch};
use reqwest_middleware::ClientBuilder;

use crate::report::Figures;
use crate::way::Way;

const CONFIG: &str = include_str!("quotalane.toml");
const SEED: u64 = 1;
/// The windows in `quotalane.toml` are shortened to match.
const SPEED_UP: NonZeroU32 = NonZeroU32::new(10).unwrap();
/// One whole cycle of the chat traffic, its spike included.
const MEASURED: Duration = Duration::from_secs(120);

#[tokio::main]
async fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let use_gateway = match arguments.as_slice() {
        [] => false,
        [flag] if flag == "--gateway" => true,
        _ => bail!("the only option is --gateway"),
    };
    let scenario = scenario();
    report::introduce(&scenario, SPEED_UP);

    let without = without_gate(&scenario).await?;
    let with = if use_gateway {
        through_gateway(&scenario).await?
    } else {
        with_gate(&scenario).await?
    };

    report::compare(&without, &with);
    Ok(())
}

async fn without_gate(scenario: &Scenario) -> Result<Figures> {
    let emulator = Emulator::start(scenario.provider.clone()).await?;
    let way = Way::direct(client()?, &emulator);
    driver::run("without the gate", scenario, emulator, way).await
}

async fn with_gate(scenario: &Scenario) -> Result<Figures> {
    let emulator = Emulator::start(scenario.provider.clone()).await?;
    let runtime = Runtime::start(config(&emulator)?).await?;
    let way = Way::direct(
        client()?.with(GateMiddleware::new(runtime.gate())),
        &emulator,
    );

    let figures = driver::run("with the gate", scenario, emulator, way).await;
    runtime.shutdown().await;
    figures
}

async fn through_gateway(scenario: &Scenario) -> Result<Figures> {
    let emulator = Emulator::start(scenario.provider.clone()).await?;
    let gateway = Gateway::start(config(&emulator)?, (Ipv4Addr::LOCALHOST, 0).into()).await?;
    let way = Way::through(client()?, &gateway);

    let figures = driver::run("with the gateway", scenario, emulator, way).await;
    gateway.shutdown().await;
    figures
}

fn config(emulator: &Emulator) -> Result<Config> {
    Ok(format!("{CONFIG}base_url = \"{}\"", emulator.url()).parse()?)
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
