//! What holds while Redis does not work, and after.

use quotalane::{ActorKind, EventKind, OnFailure, Reason, Usage};
use quotalane_runtime::layers::GateExt;
use quotalane_test_servers::{Cluster, Redis, Relay, Sentinels, until};
use tokio::time::{sleep, timeout};

use crate::support::{SECOND, Service, call, granted, reason, start, team, url};

const HUNDRED: &str = "models.m.limits = [{ requests = 100, per = '1h' }]";

async fn spend(service: &Service, calls: usize) {
    for _ in 0..calls {
        service
            .gate
            .try_acquire(call(1))
            .await
            .unwrap()
            .complete(None);
    }
}

async fn until_all(team: &[Service], is_up: bool) {
    for service in team {
        service.until_store(is_up).await;
    }
}

/// Takes all that is left, and holds that this makes exactly a hundred with what was `spent`.
async fn assert_rest(team: &[Service], mut spent: usize) {
    until("all is taken", async || {
        spent += team[0].count(call(1)).await;
        spent >= 100
    })
    .await;
    for service in team {
        spent += service.count(call(1)).await;
    }
    assert_eq!(spent, 100);
}

/// One replica has spent 40, all have heard of it, and `redis` is about to fail.
async fn forty_spent(store: &str) -> [Service; 3] {
    let team = team(HUNDRED, store).await;
    spend(&team[0], 40).await;
    for service in &team {
        assert_eq!(service.used().await, 40);
    }
    team
}

#[tokio::test]
async fn frozen_each_replica_keeps_to_its_share_and_thawed_it_is_accounted_for() {
    let redis = Redis::start().await;
    let team = forty_spent(&url(&redis.url())).await;
    let mut events = team[0].runtime.events();

    redis.freeze();
    // With a minute's patience for the machine this would prove nothing, so it is a second.
    let first = timeout(SECOND, team[0].gate.acquire(call(1))).await;
    first.unwrap().unwrap().complete(None);
    assert_eq!(team[0].count(call(1)).await, 19);
    spend(&team[1], 5).await;
    redis.thaw();

    assert_rest(&team, 65).await;
    let told: Vec<_> = (std::iter::from_fn(|| events.try_recv()).map(|event| event.kind))
        .filter(|it| {
            matches!(
                it,
                EventKind::StoreLost { .. } | EventKind::StoreRecovered { .. }
            )
        })
        .collect();
    let is_lost = |it: &_| {
        matches!(
            it,
            EventKind::StoreLost {
                on_failure: OnFailure::Local,
                ..
            }
        )
    };
    assert!(
        matches!(&told[..], [lost, _, ..] if is_lost(lost)),
        "{told:?}"
    );
}

/// That is longer than a lease, and than any greeting waits.
#[tokio::test]
async fn a_stall_of_thirty_seconds_delays_no_call_by_one() {
    let redis = Redis::start().await;
    let team = forty_spent(&url(&redis.url())).await;

    redis.freeze();
    for second in 0..30 {
        timeout(SECOND, spend(&team[second % 3], 1)).await.unwrap();
        sleep(SECOND).await;
    }
    assert_eq!(team[0].count(call(1)).await, 10);
    redis.thaw();

    assert_rest(&team, 80).await;
}

#[tokio::test]
async fn spending_is_announced_so_that_an_idle_replica_knows_it_in_an_outage() {
    let redis = Redis::start().await;
    let [busy, idle] = team(HUNDRED, &url(&redis.url())).await;
    let before = redis.script_calls();

    spend(&busy, 100).await;
    // The idle one asks as it is told, and then the calls stop.
    let mut calls = redis.script_calls();
    while {
        sleep(SECOND / 20).await;
        std::mem::replace(&mut calls, redis.script_calls()) != calls
    } {}
    redis.freeze();

    assert!(calls - before > 120);
    assert_eq!(idle.count(call(1)).await, 0);
}

#[tokio::test]
async fn a_redis_that_comes_back_empty_releases_no_second_window() {
    let mut redis = Redis::start().await;
    let team = forty_spent(&url(&redis.url())).await;

    redis.kill();
    spend(&team[1], 10).await;
    until_all(&team, false).await;
    redis.restart().await;
    let newcomer = start(HUNDRED, &url(&redis.url())).await;

    assert_eq!(newcomer.used().await, 50);
    assert_rest(&team, 50).await;
}

#[tokio::test]
async fn budgets_permits_and_cooldowns_are_restored_after_a_flush_too() {
    let redis = Redis::start().await;
    let config = "models = { m.max_concurrency = 2, cold.rpm = 9 }
        tenants.a.budgets = [{ tokens = 1000, per = 'month' }]";
    let old = start(config, &url(&redis.url())).await;
    (old.gate.acquire(call(100).tenant("a")).await.unwrap()).complete(Usage::new(700, 0));
    let _held = old.gate.acquire(call(1)).await.unwrap();
    let (cold, failure) = (
        || quotalane::Call::new("cold"),
        quotalane::Failure::rate_limited(),
    );
    (old.gate.acquire(cold()).await.unwrap()).fail(failure.retry_after(100 * SECOND));
    old.gate.status("m").await.unwrap();

    redis.ask::<()>("FLUSHALL");
    let new = start(config, &url(&redis.url())).await;

    assert_eq!(new.count(call(1)).await, 1);
    assert!(new.gate.try_acquire(call(301).tenant("a")).await.is_err());
    assert!(new.gate.try_acquire(call(300).tenant("a")).await.is_ok());
    assert_eq!(
        reason(new.gate.try_acquire(cold()).await),
        Reason::CoolingDown
    );
}

#[tokio::test]
async fn closed_refuses_new_calls_at_once_and_keeps_its_waiters() {
    let redis = Redis::start().await;
    let store = format!("{}on_failure = 'closed'", url(&redis.url()));
    let service = start("models.m = { rpm = 100, max_concurrency = 1 }", &store).await;
    let held = service.gate.acquire(call(1)).await.unwrap();
    let waiter = service.queue(call(1)).await;

    redis.freeze();
    drop(held);
    service.until_store(false).await;
    let refused = timeout(SECOND, service.gate.acquire(call(1)))
        .await
        .unwrap();
    assert_eq!(reason(refused), Reason::StoreUnavailable);
    assert!(!waiter.is_finished());
    redis.thaw();

    drop(granted(waiter).await);
    until("the doubt is resolved", async || service.used().await == 2).await;
}

#[tokio::test]
async fn open_lets_every_call_go_and_counts_them_afterwards() {
    let redis = Redis::start().await;
    let service = start(
        HUNDRED,
        &format!("{}on_failure = 'open'", url(&redis.url())),
    )
    .await;

    redis.freeze();
    spend(&service, 150).await;
    redis.thaw();
    service.until_store(true).await;

    assert_eq!(service.count(call(1)).await, 0);
    until("the doubt is resolved", async || {
        service.used().await == 150
    })
    .await;
}

#[tokio::test]
async fn observing_never_waits_for_the_store() {
    let redis = Redis::start().await;
    let store = format!("{}on_failure = 'closed'\ntimeout = '5s'", url(&redis.url()));
    let service = start(&format!("mode = 'observe'\n{HUNDRED}"), &store).await;

    redis.freeze();
    timeout(4 * SECOND, spend(&service, 150)).await.unwrap();
    redis.thaw();

    until("all is counted", async || service.used().await == 150).await;
}

#[tokio::test]
async fn permits_that_end_in_an_outage_are_free_after_it() {
    let redis = Redis::start().await;
    let store = format!("{}lease = '10m'", url(&redis.url()));
    let [one, other] = team("models.m.max_concurrency = 4", &store).await;
    let held = one.take_all(call(1)).await;
    assert_eq!(other.count(call(1)).await, 0);

    redis.freeze();
    assert_eq!(other.count(call(1)).await, 0);
    drop(held);
    assert_eq!(one.count(call(1)).await, 2);
    redis.thaw();

    until("all four are free", async || {
        other.count(call(1)).await == 4
    })
    .await;
}

#[tokio::test]
async fn forgotten_scripts_a_closed_connection_and_a_lost_reply_are_no_outage() {
    let redis = Redis::start().await;
    let relay = Relay::to(&redis).await;
    let store = format!("{}on_failure = 'closed'\ntimeout = '5s'", url(&relay.url()));
    let service = start(HUNDRED, &store).await;

    for _ in 0..5 {
        redis.ask::<()>("SCRIPT FLUSH");
        spend(&service, 1).await;
        redis.ask::<()>("CLIENT KILL TYPE pubsub");
        spend(&service, 1).await;
        relay.lose_next_reply();
        spend(&service, 1).await;
        assert!(!relay.is_about_to_lose());
    }

    assert_eq!(service.used().await, 15);
}

#[tokio::test]
async fn a_redis_that_only_answers_greetings_is_one_outage_and_is_not_hammered() {
    let redis = Redis::start().await;
    let service = start(HUNDRED, &url(&redis.url())).await;
    let (mut events, before) = (service.runtime.events(), redis.script_calls());

    redis.ask::<()>("ACL SETUSER default -zadd");
    service.until_store(false).await;
    spend(&service, 3).await;
    sleep(SECOND).await;
    assert!(redis.script_calls() - before < 200);
    redis.ask::<()>("ACL SETUSER default +zadd");
    service.until_store(true).await;

    let losses = std::iter::from_fn(|| events.try_recv()).filter(|it| it.name() == "store.lost");
    assert_eq!((losses.count(), service.used().await), (1, 3));
}

#[tokio::test]
async fn a_shutdown_does_not_hang_on_a_frozen_redis() {
    let redis = Redis::start().await;
    let service = start(HUNDRED, &url(&redis.url())).await;
    redis.freeze();
    spend(&service, 1).await;

    assert!(
        timeout(10 * SECOND, service.runtime.shutdown())
            .await
            .is_ok()
    );
}

#[tokio::test]
async fn a_sentinel_failover_loses_nothing_even_if_the_replica_was_behind() {
    let mut group = Sentinels::start().await;
    let team: [_; 3] = team(HUNDRED, &url(&group.url())).await;
    spend(&team[0], 25).await;
    group.replica.freeze();
    group.master.ask::<()>("CLIENT KILL TYPE replica");
    spend(&team[1], 15).await;

    group.master.kill();
    group.replica.thaw();
    spend(&team[2], 10).await;
    until_all(&team, true).await;

    assert_rest(&team, 50).await;
    assert!(
        group
            .replica
            .ask::<String>("INFO replication")
            .contains("role:master")
    );
}

#[tokio::test]
async fn a_cluster_may_freeze_and_lose_the_node_with_our_keys() {
    let mut cluster = Cluster::start().await;
    let team = forty_spent(&url(&cluster.url())).await;
    let ours = (cluster
        .nodes
        .iter_mut()
        .find(|it| it.ask::<u64>("DBSIZE") > 0))
    .unwrap();

    ours.freeze();
    spend(&team[1], 10).await;
    ours.thaw();
    until("the first outage is told", async || {
        team[0].used().await == 50
    })
    .await;
    ours.restart().await;
    spend(&team[2], 5).await;

    assert_rest(&team, 55).await;
    until_all(&team, true).await;
}

#[tokio::test]
async fn a_driver_that_dies_with_a_batch_on_its_way_is_restarted_and_nothing_is_lost() {
    let redis = Redis::start().await;
    let team = forty_spent(&format!(
        "{}timeout = '10s'\nlease = '60s'",
        url(&redis.url())
    ))
    .await;
    let mut events = team[0].runtime.events();

    redis.freeze();
    let gate = team[0].gate.clone();
    let proposed = tokio::spawn(async move { gate.acquire(call(1)).await });
    sleep(SECOND / 10).await;
    team[0].gate.registry().kill_tasks();
    granted(proposed).await.complete(None);
    redis.thaw();

    until_all(&team, true).await;
    assert_rest(&team, 41).await;
    let is_restart = |it| {
        matches!(
            it,
            EventKind::ActorRestarted {
                actor: ActorKind::StoreDriver,
                ..
            }
        )
    };
    assert!(std::iter::from_fn(|| events.try_recv()).any(|event| is_restart(event.kind)));
}
