//! How the cost of a call grows with the number of waiters, and with the number of tenants.

use anyhow::Result;
use quotalane::Gate;
use quotalane_benches::{
    Backlog, ROOMY, TENANTS, call, medians, nanos_each, round_trip, start, verdict,
};

const ONE_AT_A_TIME: &str = "models.m = { tpm = 1_000_000_000_000, max_concurrency = 1 }";
const TENANT_CALLS: usize = 200_000;

async fn per_grant(waiters: usize) -> Result<f64> {
    let gate = start(ONE_AT_A_TIME).await?.gate();
    let backlog = Backlog::new(&gate, waiters).await?;
    nanos_each(waiters, backlog.release()).await
}

/// Calls by each of `tenants` in turn, in an order that no cache can guess.
async fn per_call(gate: &Gate, tenants: usize) -> Result<f64> {
    let gate = gate.clone();
    let calls = tokio::spawn(async move {
        for index in 0..TENANT_CALLS {
            let tenant = format!("tenant-{:06}", index * 7_919 % tenants);
            round_trip(&gate, call().tenant(tenant)).await?;
        }
        Ok(())
    });
    nanos_each(TENANT_CALLS, async { calls.await? }).await
}

fn print(what: &str, [few, many]: [usize; 2], [small, large]: [f64; 2], target: f64) {
    let ratio = large / small;
    println!("{what}");
    println!("  {few:>7}  {small:6.0}");
    println!("  {many:>7}  {large:6.0}");
    println!("    ratio  {ratio:6.2}  {}", verdict(ratio, target));
}

#[tokio::main]
async fn main() -> Result<()> {
    let waiters = [10_000, 100_000];
    let costs = medians(7, async || {
        Ok([per_grant(waiters[0]).await?, per_grant(waiters[1]).await?])
    });
    print("waiters, and ns per grant", waiters, costs.await?, 1.5);

    let (tenants, config) = ([10, 100_000], format!("{ROOMY}\n{TENANTS}"));
    let (few, many) = (start(&config).await?.gate(), start(&config).await?.gate());
    let costs = medians(7, async || {
        Ok([
            per_call(&few, tenants[0]).await?,
            per_call(&many, tenants[1]).await?,
        ])
    });
    print(
        "active tenants, and ns per call",
        tenants,
        costs.await?,
        2.0,
    );
    Ok(())
}
