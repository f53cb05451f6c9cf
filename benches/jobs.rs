//! How fast jobs are stored, and what a large backlog costs in memory. It needs Linux.

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use quotalane::jobs::{JobRequest, Jobs};
use quotalane_benches::{start, verdict};
use quotalane_sim::emulator::{self, Emulator};
use quotalane_test_servers::Redis;
use tokio::time::Instant;

const BACKLOG: usize = 1_000_000;
const LEAST_RATE: f64 = 2_000.0;
const MOST_MIB: f64 = 100.0;

fn body(number: usize) -> String {
    let prompt = "Summarise this ticket in one sentence. ".repeat(10);
    format!(
        r#"{{"model":"m","max_tokens":64,"messages":[{{"role":"user","content":"{prompt}{number}"}}]}}"#
    )
}

/// The same bytes, only appended to a file and synced as often.
fn bare_rate() -> Result<f64> {
    let (mut file, began) = (tempfile::tempfile()?, Instant::now());
    let chunk = body(0).repeat(Jobs::MAX_AT_ONCE);
    for _ in 0..100 {
        file.write_all(chunk.as_bytes())?;
        file.sync_data()?;
    }
    Ok((100 * Jobs::MAX_AT_ONCE) as f64 / began.elapsed().as_secs_f64())
}

/// The most memory that this whole process has had.
fn peak_mib() -> Result<f64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    let kib: f64 = line
        .context("no VmHWM")?
        .trim_end_matches("kB")
        .trim()
        .parse()?;
    Ok(kib / 1_024.0)
}

/// Fills the store while its jobs run at 10 a second, and lets them run on after a restart.
async fn measure(name: &str, url: &str) -> Result<()> {
    let emulator = Emulator::start(emulator::Config::default().without_latency()).await?;
    let config = format!(
        "store.url = '{url}'\nproviders.p = {{ api = 'openai', base_url = '{}' }}\n\
         models.m = {{ provider = 'p', rpm = 600 }}",
        emulator.url()
    );
    let client = reqwest::Client::builder().no_proxy().build()?;
    let runtime = start(&config).await?;
    let jobs = Jobs::start(runtime.gate(), client.clone()).await?;
    let request = |number: usize| {
        JobRequest::new("/v1/chat/completions", body(number))
            .group("g")
            .custom_id(number.to_string())
    };

    let began = Instant::now();
    for first in (0..BACKLOG).step_by(Jobs::MAX_AT_ONCE) {
        jobs.submit_all((first..first + Jobs::MAX_AT_ONCE).map(request).collect())
            .await?;
    }
    let rate = BACKLOG as f64 / began.elapsed().as_secs_f64();
    runtime.shutdown().await;

    let runtime = start(&config).await?;
    let jobs = Jobs::start(runtime.gate(), client).await?;
    tokio::time::sleep(Duration::from_secs(5)).await;
    let counts = jobs.counts(None).await?;
    ensure!(
        counts.unfinished() + counts.succeeded == BACKLOG as u64 && counts.succeeded > 0,
        "{counts:?}"
    );
    runtime.shutdown().await;

    let (is_met, bare, peak) = (
        if rate >= LEAST_RATE { "met" } else { "MISSED" },
        bare_rate()?,
        peak_mib()?,
    );
    println!("{name}: {rate:.0} durable submits a second  target {LEAST_RATE}: {is_met}");
    println!(
        "  which is {:.3}x a bare append and sync, at {bare:.0}",
        rate / bare
    );
    println!(
        "  peak memory with {BACKLOG} jobs  {peak:.0} MiB  {}",
        verdict(peak, MOST_MIB)
    );
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    measure(
        "SQLite",
        &format!("sqlite://{}", folder.path().join("state.db").display()),
    )
    .await?;

    let redis = Redis::with("appendonly yes\nappendfsync always").await;
    measure("Redis", &redis.url()).await?;
    let memory: String = redis.ask("INFO memory");
    let used = memory
        .lines()
        .find_map(|line| line.strip_prefix("used_memory_human:"));
    println!(
        "  Redis itself holds {}",
        used.context("no used_memory_human")?
    );
    Ok(())
}
