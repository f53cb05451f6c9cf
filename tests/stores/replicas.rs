//! What holds across replicas while Redis works.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use quotalane::{Call, Error, Failure, Reason, Usage};
use quotalane_test_servers::{PATIENCE, Redis, until};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::support::{Service, call, granted, reason, start, team, url};

#[tokio::test]
async fn limits_reserves_pacing_and_budgets_are_common_to_all() {
    let redis = Redis::start().await;
    let config = "
        models.m.limits = [{ requests = 120, per = '12h' }]
        models.p.max_concurrency = 10
        models.t.rpm = 1000
        tenants.a.models.t.limits = [{ requests = 3, per = '1h' }]
        tenants.b.budgets = [{ tokens = 500, per = 'month' }]";
    let [one, other] = team(config, &url(&redis.url())).await;
    let mut held = Vec::new();

    for (call, most) in [
        (call(1).lane("bulk"), 1),
        (call(1), 119),
        (Call::new("p").lane("bulk"), 7),
        (Call::new("p"), 3),
        (Call::new("p").concurrency_key("k"), 10),
        (Call::new("t").tenant("a"), 3),
        (
            Call::new("t")
                .tenant("b")
                .input_tokens(100)
                .max_output_tokens(0),
            5,
        ),
    ] {
        let (ones, others) = tokio::join!(one.take_all(call.clone()), other.take_all(call.clone()));
        assert_eq!(ones.len() + others.len(), most, "{call:?}");
        held.extend(ones.into_iter().chain(others));
    }
}

#[tokio::test]
async fn another_prefix_or_database_shares_nothing() {
    let redis = Redis::start().await;
    let stores = [
        url(&redis.url()),
        url(&format!("{}/1", redis.url())),
        format!("{}prefix = 'other'", url(&redis.url())),
    ];
    let counts = stores
        .iter()
        .map(async |it| start("models.m.rpm = 3", it).await.count(call(1)).await);

    assert_eq!(futures_util::future::join_all(counts).await, [3, 3, 3]);
}

#[tokio::test]
async fn what_one_replica_frees_another_can_have_at_once() {
    let redis = Redis::start().await;
    let [one, other] = team(
        "models.m = { tpm = 1000, max_concurrency = 1 }",
        &url(&redis.url()),
    )
    .await;
    let permit = one.gate.acquire(call(900)).await.unwrap();
    assert_eq!(other.count(call(800)).await, 0);

    permit.complete(Usage::new(100, 0));
    one.used().await;

    assert_eq!(other.count(call(800)).await, 1);
}

#[tokio::test]
async fn chat_on_one_replica_goes_ahead_of_bulk_on_another() {
    let redis = Redis::start().await;
    let [batch, front] = team("models.m.max_concurrency = 1", &url(&redis.url())).await;
    let bulk = || call(1).lane("bulk");
    let first = batch.gate.acquire(bulk()).await.unwrap();
    let second = batch.queue(bulk()).await;
    let chat = front.queue(call(1)).await;

    drop(first);

    let chat = granted(chat).await;
    assert!(!second.is_finished());
    drop(chat);
    drop(granted(second).await);
}

#[tokio::test]
async fn room_is_kept_for_a_large_chat_call_that_waits_elsewhere_until_it_leaves() {
    let redis = Redis::start().await;
    let config = "models.m.tpm = 1000\nlanes = { chat.priority = 0, bulk = { priority = 1, paced = false } }";
    let [batch, front] = team(config, &url(&redis.url())).await;
    let bulk = || call(100).lane("bulk");
    let mut held = batch.take_all(bulk()).await;
    let chat = front.queue(call(500)).await;

    for permit in held.drain(..4) {
        permit.complete(Usage::new(0, 0));
        assert_eq!(batch.count(bulk()).await, 0);
    }
    chat.abort();
    assert!(chat.await.is_err());
    front.used().await;

    assert_eq!(batch.count(bulk()).await, 4);
}

/// How many calls each replica has made by the time that all together have made `total`.
async fn race<const N: usize>(
    team: &[Service; N],
    calls: [(Call, usize); N],
    total: usize,
) -> [usize; N] {
    let counts: [_; N] = std::array::from_fn(|_| Arc::new(AtomicUsize::new(0)));
    let mut workers = JoinSet::new();
    for ((service, (call, crew)), count) in team.iter().zip(calls).zip(&counts) {
        for _ in 0..crew {
            let (gate, call, count) = (service.gate.clone(), call.clone(), Arc::clone(count));
            workers.spawn(async move {
                while let Ok(_permit) = gate.acquire(call.clone()).await {
                    count.fetch_add(1, Ordering::Relaxed);
                    sleep(Duration::from_millis(5)).await;
                }
            });
        }
    }
    let counted = || counts.each_ref().map(|it| it.load(Ordering::Relaxed));
    until("the calls are made", async || {
        counted().iter().sum::<usize>() >= total
    })
    .await;
    counted()
}

#[tokio::test]
async fn no_replica_starves_whatever_it_waits_for() {
    let redis = Redis::start().await;
    let cases = [
        ("permits", "models.m.max_concurrency = 1"),
        (
            "pacer",
            "models.m.limits = [{ tokens = 30_000, per = '1s' }]",
        ),
        (
            "tenant",
            "models.m.rpm = 100_000\ntenants.a.models.m.limits = [{ tokens = 30_000, per = '1s', burst = 2000 }]",
        ),
        (
            "tenant-permits",
            "models.m.rpm = 100_000\ntenants.a.models.m.max_concurrency = 1",
        ),
    ];
    let races = cases.map(async |(prefix, config)| {
        let team = team(config, &format!("{}prefix = '{prefix}'", url(&redis.url()))).await;
        // Small calls in great numbers, against a few large ones.
        let calls = [(100, 30), (100, 30), (1_000, 3)];
        let calls = calls.map(|(tokens, crew)| (call(tokens).lane("bulk").tenant("a"), crew));
        let counts = race(&team, calls, 240).await;
        assert!(
            counts.iter().all(|count| *count >= 10),
            "{prefix}: {counts:?}"
        );
    });
    futures_util::future::join_all(races).await;
}

#[tokio::test]
async fn a_cooldown_holds_every_replica_and_model_of_the_quota_and_one_that_starts_later() {
    let redis = Redis::start().await;
    let config = "quotas.q.rpm = 1000\nmodels = { m.quota = 'q', n.quota = 'q', free.rpm = 9 }";
    let [one, other] = team(config, &url(&redis.url())).await;
    let mut events = other.runtime.events();

    let failure = Failure::rate_limited().retry_after(Duration::from_secs(100));
    one.gate.acquire(call(1)).await.unwrap().fail(failure);

    let event = timeout(PATIENCE, events.recv()).await.unwrap().unwrap();
    assert_eq!(event.name(), "retry_window.set");
    for service in [other, start(config, &url(&redis.url())).await] {
        let refused = service.gate.try_acquire(Call::new("n")).await;
        let wait = refused.as_ref().err().and_then(Error::retry_after).unwrap();
        assert_eq!(reason(refused), Reason::CoolingDown);
        assert!((60..=110).contains(&wait.as_secs()), "{wait:?}");
        assert!(service.gate.try_acquire(Call::new("free")).await.is_ok());
    }
}

#[tokio::test]
async fn freed_capacity_is_announced_and_a_missed_announcement_costs_only_delay() {
    let redis = Redis::start().await;
    let [one, other] = team("models.m.max_concurrency = 1", &url(&redis.url())).await;
    let mut connection = redis.connect().unwrap();
    let mut listener = connection.as_pubsub();
    listener.psubscribe("quotalane:v1:0:[0-9]*").unwrap();
    let permit = one.gate.acquire(call(1)).await.unwrap();
    let waiter = other.queue(call(1)).await;

    drop(permit);
    drop(granted(waiter).await);
    let message: String = listener.get_message().unwrap().get_payload().unwrap();
    assert!(message.contains(":gate:"), "{message}");

    // Nothing is announced when a key is deleted, so only a beat can find this room.
    let _permit = one.gate.acquire(call(1)).await.unwrap();
    let waiter = other.queue(call(1)).await;
    let deleting = async {
        while !waiter.is_finished() {
            let keys: Vec<String> = redis.ask("KEYS *:gate:*");
            for key in keys {
                redis.ask::<()>(&format!("DEL {key}"));
            }
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(PATIENCE, deleting).await.unwrap();
    drop(granted(waiter).await);
}

#[tokio::test]
async fn an_uncontended_call_costs_one_round_trip() {
    let redis = Redis::start().await;
    let config = "models.m = { rpm = 100_000, tpm = 100_000_000, max_concurrency = 1000 }";
    let service = start(config, &url(&redis.url())).await;
    let (before, began) = (redis.script_calls(), tokio::time::Instant::now());

    let mut held = Vec::new();
    for _ in 0..300 {
        held.push(service.gate.acquire(call(100)).await.unwrap());
    }

    let beats = 1 + 2 * (began.elapsed().as_secs() + 1);
    // A stall of the machine sends the tallies on a trip of their own.
    assert!((300..=330 + beats).contains(&(redis.script_calls() - before)));
    for permit in held {
        permit.complete(Usage::new(40, 0));
    }
    let other = start(config, &url(&redis.url())).await;
    let by_lane = async || other.gate.status("m").await.unwrap().lanes[0].used == [300, 12_000];
    until("the tallies have come too", by_lane).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn after_heavy_load_with_callers_leaving_no_lease_is_left_and_every_key_expires() {
    let redis = Redis::start().await;
    let config = "
        models.m = { rpm = 1_000_000, tpd = 1_000_000_000, max_concurrency = 20 }
        tenants.'*' = { models.m = { rpm = 100_000, max_concurrency = 2 }, budgets = [{ tokens = 1_000_000, per = 'day' }] }";
    let store = format!("{}timeout = '5s'\nlease = '10m'", url(&redis.url()));
    let team: [_; 3] = team(config, &store).await;
    let callers = (0..60).map(|caller: u64| {
        let gate = team[usize::try_from(caller % 3).unwrap()].gate.clone();
        async move {
            for turn in 0..30 {
                let call = call(10).tenant(format!("t{}", (caller + turn) % 25));
                // Many leave while their debit is on its way, or just after their release.
                if let Ok(permit) = timeout(Duration::from_millis(turn), gate.acquire(call)).await {
                    permit.unwrap().complete(Usage::new(5, 0));
                }
            }
        }
    });
    callers.collect::<JoinSet<_>>().join_all().await;

    until("all permits are free", async || {
        team[0].count(call(1)).await == 20
    })
    .await;
    let keys: Vec<String> = redis.ask("KEYS *");
    assert!(keys.len() > 50);
    for key in keys {
        assert!(key.starts_with("quotalane:v1:{quotalane}:"), "{key}");
        assert_ne!(redis.ask::<i64>(&format!("PTTL {key}")), -1, "{key}");
    }
}

#[tokio::test]
async fn a_rolling_deploy_to_another_config_overspends_neither() {
    let redis = Redis::start().await;
    let old = start("models.m.rpm = 10", &url(&redis.url())).await;
    for _ in 0..4 {
        old.gate.acquire(call(1)).await.unwrap().complete(None);
    }
    let config = "models.m.limits = [{ requests = 6, per = '1h' }]\nlanes.renamed.priority = 0";
    let new = start(config, &url(&redis.url())).await;

    assert_eq!((new.count(call(1)).await, old.count(call(1)).await), (2, 4));
    old.runtime.shutdown().await;
    until("the old one has left", async || {
        new.gate.store_status().replicas == 1
    })
    .await;
    assert_eq!(new.used().await, 10);
}
