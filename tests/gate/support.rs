use std::time::Duration;

use quotalane::{Call, Error, Event, Events, Gate, Permit, Reason, Runtime};
use tokio::task::JoinHandle;

pub(crate) const MILLISECOND: Duration = Duration::from_millis(1);
pub(crate) const SECOND: Duration = Duration::from_secs(1);

/// 16:00 in California.
const START: &str = "2026-01-15T00:00:00Z";

pub(crate) async fn start(config: &str) -> (Runtime, Gate) {
    let builder = Runtime::builder(config.parse().unwrap()).seed(1);
    let runtime = builder
        .wall_time(START.parse().unwrap())
        .start()
        .await
        .unwrap();
    let gate = runtime.gate();
    (runtime, gate)
}

/// A call to the model `m`.
pub(crate) fn call(input_tokens: u64) -> Call {
    Call::new("m").input_tokens(input_tokens)
}

/// Returns once the call has been granted, refused or queued.
pub(crate) async fn spawn_acquire(gate: &Gate, call: Call) -> JoinHandle<Result<Permit, Error>> {
    let gate = gate.clone();
    let task = tokio::spawn(async move { gate.acquire(call).await });
    tokio::time::sleep(MILLISECOND).await;
    task
}

/// What is spent of each of the limits of `m`.
pub(crate) async fn used(gate: &Gate) -> Vec<u64> {
    let limits = gate.status("m").await.unwrap().limits;
    limits.iter().map(|limit| limit.used).collect()
}

pub(crate) fn reason<T: std::fmt::Debug>(result: Result<T, Error>) -> Reason {
    match result {
        Err(Error::RateLimited { reason, .. }) => reason,
        other => panic!("expected a rate limit, not {other:?}"),
    }
}

pub(crate) fn drain(events: &mut Events) -> Vec<Event> {
    std::iter::from_fn(|| events.try_recv()).collect()
}
