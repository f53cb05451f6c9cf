//! Callers do not notice that the limiter sees only the first few waiters of each queue.

use std::sync::Arc;

use parking_lot::Mutex;
use quotalane::{Call, Gate, Permit, Usage};
use tokio::time::sleep;

use crate::support::{SECOND, call, spawn_acquire, start};

/// Eight of `call` hold permits, and fifty wait.
async fn backlog(gate: &Gate, call: &Call) -> (Vec<Permit>, Vec<impl Sized + use<>>) {
    let (mut permits, mut waiters) = (Vec::new(), Vec::new());
    for _ in 0..8 {
        permits.push(gate.acquire(call.clone()).await.unwrap());
    }
    for _ in 0..50 {
        waiters.push(spawn_acquire(gate, call.clone()).await);
    }
    (permits, waiters)
}

#[tokio::test(start_paused = true)]
async fn a_tenant_whose_queue_moves_on_gets_no_other_refused() {
    let (_runtime, gate) =
        start("models.m.rpm = 1000000\ntenants.'*'.models.m.max_concurrency = 8").await;
    let (permits, _waiters) = backlog(&gate, &call(1).tenant("a")).await;

    drop(permits);

    assert!(gate.try_acquire(call(1).tenant("b")).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_lane_of_equal_priority_takes_no_permit_before_older_waiters() {
    let (_runtime, gate) =
        start("models.m.max_concurrency = 8\nlanes.x.priority = 0\nlanes.y.priority = 0").await;
    let (permits, _waiters) = backlog(&gate, &call(1).lane("x")).await;

    drop(permits);

    assert!(gate.try_acquire(call(1).lane("y")).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_new_calls_overtakes_none_of_a_long_queue_that_can_go() {
    for limit in ["max_concurrency", "rpm"] {
        for (lane, new_calls) in [("low", 200), ("low", 2_000), ("high", 2_000)] {
            let config = |amount| {
                format!(
                    "safety_margin = 0\nmodels.m.{limit} = {amount}\nlanes.high.priority = 0\nlanes.low = {{ priority = 1, paced = false }}"
                )
            };
            let (runtime, gate) = start(&config(1)).await;
            let _first = gate.acquire(call(1)).await.unwrap();
            let flood = |lane, calls| -> Vec<_> {
                let ask = |gate: Gate| async move { gate.acquire(call(1).lane(lane)).await };
                (0..calls)
                    .map(|_| tokio::spawn(ask(gate.clone())))
                    .collect()
            };
            let waiters = flood("high", 1_000);
            sleep(SECOND).await;

            runtime
                .reload(config(1_001).parse().unwrap())
                .await
                .unwrap();
            let new = flood(lane, new_calls);
            sleep(SECOND).await;

            let granted =
                [waiters, new].map(|all| all.iter().filter(|it| it.is_finished()).count());
            assert_eq!(granted, [1_000, 0], "{limit}, {new_calls} in {lane}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_refund_from_before_the_queue_emptied_banks_no_turns() {
    let (_runtime, gate) = start("models.m.max_concurrency = 1").await;
    let first = gate.acquire(call(1)).await.unwrap();
    let large = spawn_acquire(&gate, call(100_000).tenant("a")).await;
    drop(first);
    let (large, order) = (
        large.await.unwrap().unwrap(),
        Arc::new(Mutex::new(String::new())),
    );
    sleep(SECOND).await;
    for tenant in ["a", "b"].repeat(4) {
        let (gate, order) = (gate.clone(), Arc::clone(&order));
        tokio::spawn(async move {
            let _permit = gate.acquire(call(100).tenant(tenant)).await.unwrap();
            order.lock().push_str(tenant);
        });
    }
    sleep(SECOND).await;

    large.complete(Usage::new(100, 0));
    sleep(SECOND).await;

    assert_eq!(*order.lock(), "abababab");
}
