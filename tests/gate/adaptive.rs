use quotalane::{EventKind, Failure, Gate, Reason};
use tokio::time::sleep;

use crate::support::{MILLISECOND, SECOND, call, drain, reason, start};

async fn limit(gate: &Gate) -> u32 {
    sleep(MILLISECOND).await;
    gate.status("m").await.unwrap().max_concurrency.unwrap()
}

#[tokio::test(start_paused = true)]
async fn the_limit_grows_by_one_to_the_ceiling_and_shrinks_by_a_quarter_to_one() {
    let (runtime, gate) = start("models.m = { max_concurrency = 6, adaptive_ceiling = 8 }").await;
    let mut events = runtime.events();

    for expected in [7, 8, 8] {
        gate.acquire(call(0)).await.unwrap().complete(None);
        assert_eq!(limit(&gate).await, expected);
    }
    for expected in [6, 4, 3, 2, 1, 1] {
        gate.acquire(call(0))
            .await
            .unwrap()
            .fail(Failure::rate_limited());
        assert_eq!(limit(&gate).await, expected);
    }

    let changes = drain(&mut events)
        .into_iter()
        .filter_map(|event| match event.kind {
            EventKind::ConcurrencyChanged { to, .. } => Some(to),
            _ => None,
        });
    assert_eq!(changes.collect::<Vec<_>>(), [7, 8, 6, 4, 3, 2, 1]);
}

#[tokio::test(start_paused = true)]
async fn shrinking_revokes_nothing() {
    let (_runtime, gate) = start("models.m = { max_concurrency = 4, adaptive_ceiling = 4 }").await;
    let mut permits = Vec::new();
    for _ in 0..4 {
        permits.push(gate.acquire(call(0)).await.unwrap());
    }

    permits.pop().unwrap().fail(Failure::rate_limited());
    sleep(SECOND * 2).await;

    assert_eq!(gate.status("m").await.unwrap().in_flight, 3);
    assert_eq!(reason(gate.try_acquire(call(0)).await), Reason::NoPermits);
}

#[tokio::test(start_paused = true)]
async fn when_it_is_off_the_limit_stays() {
    let (_runtime, gate) = start("profile = 'dev'").await;

    gate.acquire(call(0)).await.unwrap().complete(None);
    assert_eq!(limit(&gate).await, 2);
    gate.acquire(call(0))
        .await
        .unwrap()
        .fail(Failure::rate_limited());
    assert_eq!(limit(&gate).await, 2);
}
