//! Work on 100,000 waiters goes in short steps, between which other calls are heard.
//!
//! There is one thread, so how many waiters were answered before a call shows what it waited for.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use quotalane::{Call, Failure, Gate, Permit, Runtime};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::support::{SECOND, call, start};

const WAITERS: usize = 100_000;

fn config(tpm: u64) -> String {
    format!("models.m = {{ tpm = {tpm}, max_concurrency = 1 }}\nmodels.other.rpm = 100")
}

struct Flood {
    running: Permit,
    waiters: JoinSet<bool>,
    answered: Arc<AtomicUsize>,
}

async fn flood() -> (Runtime, Gate, Flood) {
    let (runtime, gate) = start(&config(1_000_000_000)).await;
    let running = gate.acquire(call(1)).await.unwrap();
    let answered = Arc::new(AtomicUsize::new(0));
    let waiters = (0..WAITERS).map(|_| {
        let (gate, answered) = (gate.clone(), Arc::clone(&answered));
        async move {
            let answer = gate
                .acquire(call(2_000).tenant("t").max_wait(SECOND * 30))
                .await;
            answered.fetch_add(1, Ordering::Relaxed);
            answer.is_err()
        }
    });
    let waiters = waiters.collect();
    sleep(SECOND).await;
    assert_eq!(gate.tenant_status("t").await.queued, WAITERS);
    (
        runtime,
        gate,
        Flood {
            running,
            waiters,
            answered,
        },
    )
}

async fn assert_others_go_first(gate: &Gate, waiters: JoinSet<bool>, answered: &AtomicUsize) {
    while answered.load(Ordering::Relaxed) == 0 {
        tokio::task::yield_now().await;
    }
    drop(gate.acquire(Call::new("other")).await.unwrap());
    gate.status("m").await.unwrap();

    assert!(answered.load(Ordering::Relaxed) < WAITERS / 10);
    assert!(
        waiters
            .join_all()
            .await
            .into_iter()
            .all(|was_refused| was_refused)
    );
}

#[tokio::test(start_paused = true)]
async fn a_429_that_outlasts_them_all_holds_up_no_other_call() {
    let (_runtime, gate, flood) = flood().await;

    flood
        .running
        .fail(Failure::rate_limited().retry_after(SECOND * 50));

    assert_others_go_first(&gate, flood.waiters, &flood.answered).await;
}

#[tokio::test(start_paused = true)]
async fn a_reload_that_makes_them_all_too_large_holds_up_no_other_call() {
    let (runtime, gate, flood) = flood().await;

    runtime
        .reload(config(1_000).parse().unwrap())
        .await
        .unwrap();

    assert_others_go_first(&gate, flood.waiters, &flood.answered).await;
}
