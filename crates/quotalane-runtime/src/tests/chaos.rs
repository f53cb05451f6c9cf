use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use quotalane_config::Config;
use quotalane_core::{Failure, Usage};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::{all_children, restarts};
use crate::{Call, Error, Gate, Runtime};

const CEILING: usize = 6;
const SHARED_CONCURRENCY: usize = 5;
const REQUESTS: usize = 40;
const TOKENS: u64 = 3_000;
const CALLERS: u64 = 24;

/// One run's sense of time: everything is a multiple of `tick`.
#[derive(Clone, Copy)]
struct Pace {
    tick: Duration,
    calls_each: usize,
    /// Whether the clock is exact enough to judge deadlines and windows by.
    is_virtual: bool,
}

/// What the provider would have seen.
#[derive(Default)]
struct Observed {
    sent: Vec<(Instant, u64)>,
    in_flight: usize,
    peak: usize,
}

async fn caller(gate: Gate, mut rng: Rng, pace: Pace, observed: Arc<Mutex<Observed>>) {
    for _ in 0..pace.calls_each {
        let (estimate, wait) = (rng.u64(20..200), pace.tick * rng.u32(0..150));
        let lane = ["interactive", "near_realtime", "bulk"][rng.usize(..3)];
        let tenant = ["", "listed", "other"][rng.usize(..3)];
        let call = Call::new("m")
            .tenant(tenant)
            .lane(lane)
            .input_tokens(estimate)
            .max_wait(wait);
        let leaves_after = pace.tick
            * if rng.u8(..5) == 0 {
                rng.u32(0..20)
            } else {
                100_000
            };
        let asked = Instant::now();
        let answer = timeout(leaves_after, gate.acquire(call)).await;
        if pace.is_virtual {
            // Timers ring up to a millisecond late.
            assert!(asked.elapsed() <= wait + Duration::from_millis(2));
        }
        let permit = match answer {
            Ok(Ok(permit)) => permit,
            Ok(Err(Error::RateLimited { .. })) | Err(_) => {
                sleep(pace.tick).await;
                continue;
            }
            Ok(Err(error)) => panic!("a caller noticed: {error}"),
        };

        let used = rng.u64(1..=estimate);
        {
            let mut observed = observed.lock();
            observed.sent.push((Instant::now(), used));
            observed.in_flight += 1;
            observed.peak = observed.peak.max(observed.in_flight);
        }
        sleep(pace.tick * rng.u32(0..10)).await;
        observed.lock().in_flight -= 1;
        match rng.u8(..20) {
            0 => permit.fail(Failure::rate_limited().retry_after(pace.tick * 5)),
            1 => permit.fail(Failure::overloaded()),
            2 | 3 => drop(permit),
            _ => permit.complete(Usage::new(used, 0)),
        }
    }
}

/// Reloads the config, then kills each actor in turn, in a random order, at one of its next few steps. None dies often
/// enough to pass the restart limit, which has tests of its own.
async fn killer(runtime: &Runtime, config: &Config, mut rng: Rng, pace: Pace) {
    for round in 1.. {
        runtime.reload(config.clone()).await.unwrap();
        let mut all_children = all_children(runtime);
        rng.shuffle(&mut all_children);
        for child in all_children {
            sleep(pace.tick * rng.u32(0..8)).await;
            child.kill_switch.arm(rng.u32(0..9), rng.u32(1..=2));
            child.role.wake();
        }
        if round % 4 == 0 {
            for child in super::all_children(runtime) {
                child.kill_switch.arm(0, 0);
            }
            sleep(Duration::from_millis(1_200)).await;
        }
    }
}

async fn run(seed: u64, pace: Pace) {
    let window = pace.tick * 100;
    let per = format!("per = '{}ms'", window.as_millis());
    let config = format!(
        "event_buffer = 65536
         quotas.q.max_concurrency = {SHARED_CONCURRENCY}
         tenants.listed = {{ weight = 2, models.m.max_concurrency = 2 }}
         tenants.'*'.models.m.limits = [{{ requests = 20, {per} }}]
         [models.m]
         quota = 'q'
         limits = [{{ requests = {REQUESTS}, {per} }}, {{ tokens = {TOKENS}, {per} }}]
         max_concurrency = 4
         adaptive_ceiling = {CEILING}"
    );
    let config: Config = config.parse().unwrap();
    let builder = Runtime::builder(config.clone());
    let runtime = builder.seed(seed).start().await.unwrap();
    let (gate, mut events) = (runtime.gate(), runtime.events());
    let mut rng = Rng::with_seed(seed);
    let observed = Arc::new(Mutex::new(Observed::default()));

    let callers: JoinSet<()> = (0..CALLERS)
        .map(|_| caller(gate.clone(), rng.fork(), pace, Arc::clone(&observed)))
        .collect();
    tokio::select! {
        ended = timeout(window * 600, callers.join_all()) => drop(ended.expect("a caller hung")),
        () = killer(&runtime, &config, rng, pace) => {}
    }

    let status = gate.status("m").await.unwrap();
    assert_eq!((status.in_flight, status.queued), (0, 0), "seed {seed}");
    let limits = gate.tenant_status("listed").await.limits;
    assert_eq!(limits[0].used, 0, "seed {seed}");
    let observed = observed.lock();
    assert!(observed.sent.len() > 2 * REQUESTS, "seed {seed}");
    assert!(observed.peak <= SHARED_CONCURRENCY, "seed {seed}");
    if pace.is_virtual {
        for (index, (first, _)) in observed.sent.iter().enumerate() {
            let within = observed.sent[index..]
                .iter()
                .take_while(|(at, _)| *at <= *first + window);
            assert!(within.clone().count() <= REQUESTS, "seed {seed}");
            assert!(
                within.map(|(_, used)| used).sum::<u64>() <= TOKENS,
                "seed {seed}"
            );
        }
        let kinds: HashSet<_> = restarts(&mut events).into_iter().collect();
        assert_eq!(kinds.len(), 6, "seed {seed} killed only {kinds:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn under_load_any_actor_may_die_at_any_message() {
    let pace = Pace {
        tick: Duration::from_millis(10),
        calls_each: 40,
        is_virtual: true,
    };
    for seed in 0..20 {
        run(seed, pace).await;
    }
}

/// A paused clock needs a single thread, and races between threads are what this one looks for.
#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn no_permit_or_waiter_is_lost_when_actors_die_on_other_threads() {
    let pace = Pace {
        tick: Duration::from_millis(1),
        calls_each: 20,
        is_virtual: false,
    };
    let runs: JoinSet<()> = (0..8).map(|seed| run(seed, pace)).collect();
    runs.join_all().await;
}
