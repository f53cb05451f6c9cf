//! Many kinds of call wait at once, while offers and updates cross. Nothing panics here.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use fastrand::Rng;
use quotalane_config::Config;
use quotalane_core::{FailPoint, Usage};
use tokio::sync::Notify;
use tokio::task::{JoinSet, yield_now};
use tokio::time::{sleep, timeout};

use crate::{Call, Gate, Runtime};

const TICK: Duration = Duration::from_millis(100);
const CALLS: u32 = 200;
/// Far more than a call needs, however often it moves between queues.
const MOST_WRITES_PER_CALL: u32 = 2_000;

fn config(rng: &mut Rng) -> Config {
    let config = format!(
        "models.m = {{ rpm = 200, tpm = 20000, max_concurrency = {} }}
         lanes.high = {{ priority = 0, max_wait = '100h' }}
         lanes.low = {{ priority = 1, max_wait = '100h' }}
         tenants.listed.models.m = {{ rpm = 30, max_concurrency = 3 }}
         tenants.'*'.models.m = {{ tpm = 3000, max_concurrency = {} }}",
        rng.u32(1..=12),
        rng.u32(1..=6),
    );
    config.parse().unwrap()
}

async fn caller(gate: Gate, mut rng: Rng) {
    let mut call = (Call::new("m").lane(["high", "low"][rng.usize(..2)]))
        .tenant(["listed", "a", "b"][rng.usize(..3)])
        .input_tokens(rng.u64(1..300));
    match rng.u8(..8) {
        0 | 1 => call = call.concurrency_key(["x", "y"][rng.usize(..2)]),
        2 => call = call.max_concurrency(2),
        3 => call = call.tpm(8_000),
        _ => {}
    }
    let a_while = TICK * rng.u32(..20);
    let permit = match rng.u8(..8) {
        0 => timeout(a_while, gate.acquire(call))
            .await
            .ok()
            .map(Result::unwrap),
        1 => gate.acquire(call.max_wait(a_while)).await.ok(),
        _ => Some(gate.acquire(call).await.unwrap()),
    };
    if let Some(permit) = permit {
        if rng.bool() {
            sleep(a_while).await;
        }
        permit.complete(Usage::new(20, 5));
    }
}

async fn load(runtime: &Runtime, mut rng: Rng) {
    let mut callers = JoinSet::new();
    for _ in 0..CALLS {
        callers.spawn(caller(runtime.gate(), rng.fork()));
        match rng.u8(..60) {
            0 => runtime.reload(config(&mut rng)).await.unwrap(),
            1..6 => sleep(TICK).await,
            6..20 => yield_now().await,
            _ => {}
        }
    }
    callers.join_all().await;
}

#[tokio::test(start_paused = true)]
async fn every_call_is_served_in_a_bounded_number_of_steps() {
    let schedules = std::env::var("QUOTALANE_SCHEDULES").map_or(150, |it| it.parse().unwrap());
    for seed in 0..schedules {
        let (mut rng, writes) = (Rng::with_seed(seed), AtomicU32::new(0));
        let spinning = Arc::new(Notify::new());
        let mut builder = Runtime::builder(config(&mut rng)).seed(seed);
        let alarm = Arc::clone(&spinning);
        builder.fail_point = FailPoint::new(move |_, _| {
            if writes.fetch_add(1, Ordering::Relaxed) == CALLS * MOST_WRITES_PER_CALL {
                alarm.notify_one();
            }
        });
        let runtime = builder.start().await.unwrap();

        tokio::select! {
            ended = timeout(Duration::from_hours(2), load(&runtime, rng)) => assert!(ended.is_ok(), "seed {seed} hangs"),
            () = spinning.notified() => panic!("seed {seed} spins"),
        }

        let status = runtime.gate().status("m").await.unwrap();
        assert_eq!((status.queued, status.in_flight), (0, 0), "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn new_calls_do_not_make_one_turn_long_when_many_tenants_come_due() {
    const TENANTS: u32 = 10_000;
    let config = "models.m.rpm = 100_000_000
        tenants.'*'.models.m.limits = [{ requests = 1, per = '1d', meter = 'calendar' }]";
    let mut builder = Runtime::builder(config.parse().unwrap())
        .wall_time("2026-03-10T23:59:00Z".parse().unwrap());
    let writes = Arc::new(AtomicU32::new(0));
    let count = Arc::clone(&writes);
    builder.fail_point = FailPoint::new(move |_, _| _ = count.fetch_add(1, Ordering::Relaxed));
    let runtime = builder.start().await.unwrap();
    let (midnight, mut callers) = (sleep(Duration::from_mins(1)), JoinSet::new());
    let mut call_as = |tenant: u32| {
        let (gate, call) = (runtime.gate(), Call::new("m").tenant(tenant.to_string()));
        callers.spawn(async move { drop(gate.acquire(call).await.unwrap()) });
    };
    (0..2 * TENANTS).for_each(|call| call_as(call % TENANTS));
    midnight.await;

    (TENANTS..TENANTS + 256).for_each(call_as);

    writes.store(0, Ordering::Relaxed);
    while !callers.is_empty() {
        yield_now().await;
        let in_one_turn = writes.swap(0, Ordering::Relaxed);
        assert!(in_one_turn < TENANTS, "{in_one_turn} writes");
        while callers.try_join_next().transpose().unwrap().is_some() {}
    }
}

#[tokio::test(start_paused = true)]
async fn a_higher_lanes_parked_waiter_gets_no_call_refused_when_many_come_due() {
    let config = "models.m.rpm = 100_000_000
        lanes = { high.priority = 0, mid.priority = 1, low = { priority = 2, paced = false } }
        tenants.slow.models.m.limits = [{ requests = 1, per = '10h' }]
        tenants.'*'.models.m.limits = [{ requests = 1, per = '1d', meter = 'calendar' }]";
    let builder = Runtime::builder(config.parse().unwrap())
        .wall_time("2026-03-10T23:59:00Z".parse().unwrap());
    let runtime = builder.start().await.unwrap();
    let (midnight, mut waiters) = (sleep(Duration::from_mins(1)), JoinSet::new());
    let low = (0..3_000).map(|it| Call::new("m").lane("low").tenant(it.to_string()));
    for call in low
        .chain([Call::new("m").tenant("slow")])
        .flat_map(|it| [it.clone(), it])
    {
        let gate = runtime.gate();
        waiters.spawn(async move { gate.acquire(call).await.map(drop) });
    }
    midnight.await;

    let ask =
        |gate: Gate| async move { gate.try_acquire(Call::new("m").lane("mid")).await.is_ok() };
    let hasty: JoinSet<_> = (0..600).map(|_| ask(runtime.gate())).collect();

    assert_eq!(hasty.join_all().await, [true; 600]);
}
