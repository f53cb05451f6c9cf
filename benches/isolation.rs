//! How long work on one model's 100,000 waiters holds up another model's calls.
//!
//! There is one thread, so the longest call to the other model shows the longest step.

use std::time::Duration;

use anyhow::Result;
use quotalane::usage::GroupBy;
use quotalane::{Call, Failure, Gate, Runtime};
use quotalane_benches::{call, call_to, round_trip, start};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

const WAITERS: usize = 100_000;
/// Longer than any of the events takes to work through.
const WATCHED_FOR: Duration = Duration::from_secs(2);
const CONFIG: &str = "
    models.m = { tpm = 1_000_000_000_000, max_concurrency = 1_000_000, adaptive_concurrency = true }
    models.other.rpm = 1_000_000_000
    tenants.'*'.models.m.limits = [{ requests = 1, per = '1h' }]";

/// The longest call to the other model while `event` is worked through, in milliseconds.
async fn longest_call(gate: &Gate, event: impl Future<Output = Result<()>>) -> Result<f64> {
    let (gate, until) = (gate.clone(), Instant::now() + WATCHED_FOR);
    let calls = tokio::spawn(async move {
        let (mut longest, mut last) = (Duration::ZERO, Instant::now());
        while last < until {
            round_trip(&gate, call_to("other")).await?;
            let before = std::mem::replace(&mut last, Instant::now());
            longest = longest.max(last - before);
        }
        Ok(longest.as_secs_f64() * 1e3)
    });
    sleep(Duration::from_millis(10)).await;
    event.await?;
    calls.await?
}

/// Each call that `nth` gives is made twice: to keep a permit if there is one, and to wait.
async fn watch(who: &str, nth: fn(usize) -> Call) -> Result<()> {
    let runtime: Runtime = start(CONFIG).await?;
    let gate = runtime.gate();
    let refused = gate.acquire(call()).await?;
    let (mut permits, mut waiters) = (Vec::new(), JoinSet::new());
    for index in 0..WAITERS {
        permits.extend(gate.try_acquire(nth(index)).await.ok());
    }
    for index in 0..WAITERS {
        let (gate, patient) = (gate.clone(), nth(index).max_wait(Duration::from_hours(3)));
        waiters.spawn(async move { gate.acquire(patient).await.map(drop) });
    }
    while gate.status("m").await?.queued < WAITERS {
        sleep(Duration::from_millis(5)).await;
    }

    let longest = [
        longest_call(&gate, async { Ok(()) }).await?,
        longest_call(&gate, async { Ok(runtime.reload(CONFIG.parse()?).await?) }).await?,
        longest_call(&gate, async {
            refused.fail(Failure::rate_limited().retry_after(Duration::from_millis(100)));
            Ok(())
        })
        .await?,
        longest_call(&gate, async {
            gate.tenant_status("t7").await;
            gate.usage(GroupBy::Tenant);
            Ok(())
        })
        .await?,
    ];
    println!(
        "{who:24}{}",
        longest.map(|it| format!("{it:10.1}")).concat()
    );
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    println!("longest call, in ms        nothing    reload       429   reports");
    watch("one queue", |_| call().max_concurrency(1)).await?;
    watch("a tenant each", |it| call().tenant(format!("t{it}"))).await?;
    watch("a concurrency key each", |it| {
        call().concurrency_key(it.to_string()).max_concurrency(1)
    })
    .await
}
