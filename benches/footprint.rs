//! What waiters and tenants hold in memory, and whether idle models wake the process.

use std::alloc::System;
use std::time::Duration;

use anyhow::Result;
use quotalane::Call;
use quotalane_benches::{Backlog, ROOMY, TENANTS, call, round_trip, start, verdict};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tokio::time::sleep;

#[global_allocator]
static HEAP: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const MANY: usize = 100_000;
const IDLE_MODELS: usize = 1_000;

fn heap_bytes() -> f64 {
    let stats = HEAP.stats();
    stats.bytes_allocated as f64 - stats.bytes_deallocated as f64
}

fn bytes_per_task<F: Future<Output = ()> + Send + 'static>(task: impl Fn() -> F) -> f64 {
    let before = heap_bytes();
    let tasks: JoinSet<()> = (0..MANY).map(|_| task()).collect();
    (heap_bytes() - before) / tasks.len() as f64
}

/// Everything that a waiter holds, and of that its caller's task, which has its future in it.
async fn bytes_per_waiter() -> Result<[f64; 2]> {
    let gate = start("models.m.max_concurrency = 1").await?.gate();
    let before = heap_bytes();
    let backlog = Backlog::new(&gate, MANY).await?;
    let held = heap_bytes() - before;
    backlog.release().await?;
    // It is never polled, so it has made no call yet.
    let task = bytes_per_task(|| {
        let gate = gate.clone();
        async move { drop(round_trip(&gate, call()).await) }
    });
    Ok([held / MANY as f64, task])
}

async fn bytes_per_tenant() -> Result<f64> {
    let gate = start(&format!("{ROOMY}\n{TENANTS}")).await?.gate();
    let before = heap_bytes();
    for index in 0..MANY * 5 {
        round_trip(&gate, call().tenant(format!("tenant-{:06}", index % MANY))).await?;
    }
    Ok((heap_bytes() - before) / MANY as f64)
}

/// How often the only thread wakes in three seconds. A blocking task marks the time, because
/// tokio's timer wheel would add wakes of its own.
async fn wakes() -> Result<u64> {
    let parks = || Handle::current().metrics().worker_park_count(0);
    sleep(Duration::from_millis(200)).await;
    let before = parks();
    tokio::task::spawn_blocking(|| std::thread::park_timeout(Duration::from_secs(3))).await?;
    Ok(parks() - before)
}

/// The models have been used, and their windows run out while they are watched.
async fn wakes_by_idle_models() -> Result<u64> {
    let without = wakes().await?;
    let gate = start("models.'*'.limits = [{ requests = 1, per = '1s' }]")
        .await?
        .gate();
    for index in 0..IDLE_MODELS {
        round_trip(&gate, Call::new(format!("model-{index}"))).await?;
    }
    Ok(wakes().await?.saturating_sub(without))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let wakes = wakes_by_idle_models().await? as f64;
    println!(
        "timer wakes, {IDLE_MODELS} idle models  {wakes:5.0}  {}",
        verdict(wakes, 0.0)
    );
    let [waiter, task] = bytes_per_waiter().await?;
    println!("bytes per waiter, of {MANY}    {waiter:5.0}");
    let tasks = [
        ("its caller's task", task),
        (
            "a task that does nothing",
            bytes_per_task(std::future::pending),
        ),
    ];
    for (what, task) in tasks {
        let beyond = waiter - task;
        println!(
            "  beyond {what:24}{beyond:5.0}  {}",
            verdict(beyond, 1_024.0)
        );
    }
    let tenant = bytes_per_tenant().await?;
    println!(
        "bytes per tenant, of {MANY}    {tenant:5.0}  {}",
        verdict(tenant, 1_024.0)
    );
    Ok(())
}
