//! What holds whichever store there is. Each case runs on all of them.

use std::time::Duration;

use quotalane::{Error, Failure, Reason, Usage};
use quotalane_test_servers::{Cluster, Redis};
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::support::{Service, call, granted, reason, start, text, url};

/// Gives the keys of `[store]` for a store with nothing in it.
type Fresh<'a> = &'a dyn Fn(&str) -> String;

macro_rules! suite {
    ($($case:ident: $config:expr;)*) => {
        async fn conforms(fresh: Fresh<'_>) {
            tokio::join!($(Box::pin(async {
                let store = fresh(stringify!($case));
                let service = start($config, &store).await;
                $case(&service, &store).await;
                service.runtime.shutdown().await;
            })),*);
        }
    };
}

#[tokio::test]
async fn memory_conforms() {
    conforms(&|_| url("memory")).await;
}

#[tokio::test]
async fn sqlite_conforms() {
    let folder = tempfile::tempdir().unwrap();
    conforms(&|case| url(&format!("sqlite://{}/{case}.db", folder.path().display()))).await;
}

#[tokio::test]
async fn redis_conforms() {
    let redis = Redis::start().await;
    conforms(&|case| format!("{}prefix = '{case}'", url(&redis.url()))).await;
}

/// Its prefixes fall on different nodes, and each decision over tenant and model keys on one.
#[tokio::test]
async fn a_cluster_conforms() {
    let cluster = Cluster::start().await;
    conforms(&|case| format!("{}prefix = '{case}'", url(&cluster.url()))).await;
    assert!(
        cluster
            .nodes
            .iter()
            .all(|node| node.ask::<u64>("DBSIZE") > 0)
    );
}

suite! {
    every_meter_admits_its_amount_and_no_more: "
        models.sliding.limits = [{ requests = 7, per = '1h' }]
        models.bucket.limits = [{ requests = 7, per = '1h', meter = 'bucket' }]
        models.calendar.limits = [{ requests = 7, per = '1d', meter = 'calendar' }]
        models.permits.max_concurrency = 7";
    of_many_calls_at_once_only_those_that_fit_go: "models.m.tpm = 1000";
    a_refused_call_is_charged_to_nothing: "
        models.m = { rpm = 10, tpm = 1000 }
        tenants.a.models.m.limits = [{ tokens = 300, per = '1h' }]";
    settling_refunds_a_surplus_and_charges_a_shortfall: "models.m.tpm = 1000";
    a_dropped_permit_frees_its_place_and_keeps_its_charge:
        "models.m = { tpm = 1000, max_concurrency = 1 }";
    a_waiter_goes_when_the_window_has_moved_on: "models.m.limits = [{ requests = 2, per = '1s' }]";
    a_higher_lane_goes_first_and_a_cancelled_waiter_blocks_nobody: "models.m.max_concurrency = 1";
    bulk_is_paced_and_leaves_chat_the_rest: "models.m.limits = [{ requests = 120, per = '12h' }]";
    reserved_permits_are_not_lent_and_keys_have_gates_of_their_own: "models.m.max_concurrency = 10";
    tenants_have_limits_and_budgets_of_their_own: "
        models.m.rpm = 1000
        tenants.'*'.models.m.limits = [{ requests = 3, per = '1h' }]
        tenants.b.budgets = [{ tokens = 250, per = 'month' }]";
    a_429_cools_the_model_down: "models.m.rpm = 1000";
    a_reload_keeps_what_is_spent: "models.m.rpm = 10";
    a_tenant_keeps_what_it_spent_whatever_becomes_of_its_limits: "models.m.rpm = 1000";
}

async fn every_meter_admits_its_amount_and_no_more(service: &Service, _: &str) {
    for model in ["sliding", "bucket", "calendar", "permits"] {
        assert_eq!(
            service.count(quotalane::Call::new(model)).await,
            7,
            "{model}"
        );
    }
}

async fn of_many_calls_at_once_only_those_that_fit_go(service: &Service, _: &str) {
    let callers = (0..50).map(|_| {
        let gate = service.gate.clone();
        async move { gate.try_acquire(call(300)).await.is_ok() }
    });
    let went = callers.collect::<JoinSet<_>>().join_all().await;
    assert_eq!(went.iter().filter(|it| **it).count(), 3);
}

async fn a_refused_call_is_charged_to_nothing(service: &Service, _: &str) {
    assert_eq!(service.count(call(200).tenant("a")).await, 1);
    assert_eq!(service.count(call(500)).await, 1);

    let limits = service.gate.status("m").await.unwrap().limits;
    assert_eq!(
        limits.iter().map(|it| it.used).collect::<Vec<_>>(),
        [2, 700]
    );
}

async fn settling_refunds_a_surplus_and_charges_a_shortfall(service: &Service, _: &str) {
    let gate = &service.gate;
    (gate.acquire(call(900)).await.unwrap()).complete(Usage::new(100, 0));
    (gate.try_acquire(call(800)).await.unwrap()).complete(Usage::new(800, 400));

    assert_eq!(reason(gate.try_acquire(call(1)).await), Reason::OverLimit);
    assert_eq!(service.used().await, 1_300);
}

async fn a_dropped_permit_frees_its_place_and_keeps_its_charge(service: &Service, _: &str) {
    let permit = service.gate.acquire(call(100)).await.unwrap();
    assert_eq!(
        reason(service.gate.try_acquire(call(1)).await),
        Reason::NoPermits
    );

    drop(permit);

    assert_eq!(service.count(call(10)).await, 1);
    assert_eq!(service.used().await, 110);
}

async fn a_waiter_goes_when_the_window_has_moved_on(service: &Service, _: &str) {
    let began = Instant::now();
    for _ in 0..5 {
        service.gate.acquire(call(1)).await.unwrap().complete(None);
    }
    assert!(began.elapsed() >= Duration::from_secs(2));
}

async fn a_higher_lane_goes_first_and_a_cancelled_waiter_blocks_nobody(service: &Service, _: &str) {
    let first = service.gate.acquire(call(1)).await.unwrap();
    let bulk = service.queue(call(1).lane("bulk")).await;
    let (cancelled, chat) = (service.queue(call(1)).await, service.queue(call(1)).await);

    cancelled.abort();
    assert!(cancelled.await.is_err());
    drop(first);

    let chat = granted(chat).await;
    assert_eq!(service.gate.status("m").await.unwrap().queued, 1);
    drop(chat);
    drop(granted(bulk).await);
}

async fn bulk_is_paced_and_leaves_chat_the_rest(service: &Service, _: &str) {
    let bulk = || call(1).lane("bulk");
    assert_eq!(service.count(bulk()).await, 1);
    assert_eq!(
        reason(service.gate.try_acquire(bulk()).await),
        Reason::Paced
    );
    assert_eq!(service.count(call(1)).await, 119);
}

async fn reserved_permits_are_not_lent_and_keys_have_gates_of_their_own(
    service: &Service,
    _: &str,
) {
    let bulk = service.take_all(call(1).lane("bulk")).await;
    let chat = service.take_all(call(1)).await;
    let keyed = service.take_all(call(1).concurrency_key("k")).await;
    assert_eq!([bulk.len(), chat.len(), keyed.len()], [7, 3, 10]);
}

async fn tenants_have_limits_and_budgets_of_their_own(service: &Service, _: &str) {
    for tenant in ["x", "x:{y}"] {
        assert_eq!(service.count(call(1).tenant(tenant)).await, 3);
    }
    let (gate, of_b) = (&service.gate, || call(100).tenant("b"));
    (gate.acquire(of_b()).await.unwrap()).complete(Usage::new(150, 50));

    let over = gate.acquire(of_b()).await;
    assert!(
        matches!(over, Err(Error::BudgetExceeded { .. })),
        "{over:?}"
    );
    let budgets = gate.tenant_status("b").await.budgets;
    assert_eq!(budgets[0].used, quotalane::Amount::Tokens(200));
}

async fn a_429_cools_the_model_down(service: &Service, _: &str) {
    let failure = Failure::rate_limited().retry_after(Duration::from_secs(100));
    service.gate.acquire(call(1)).await.unwrap().fail(failure);

    assert_eq!(
        reason(service.gate.try_acquire(call(1)).await),
        Reason::CoolingDown
    );
}

async fn a_reload_keeps_what_is_spent(service: &Service, store: &str) {
    assert_eq!(service.count(call(1)).await, 10);
    for (limits, more) in [
        ("rpm = 12", 2),
        ("limits = [{ requests = 15, per = '1h' }]", 3),
        (
            "limits = [{ requests = 16, per = '1h', meter = 'bucket' }]",
            1,
        ),
    ] {
        let config = text(&format!("models.m.{limits}"), store).parse().unwrap();
        service.runtime.reload(config).await.unwrap();
        assert_eq!(service.count(call(1)).await, more, "{limits}");
    }
}

async fn a_tenant_keeps_what_it_spent_whatever_becomes_of_its_limits(
    service: &Service,
    store: &str,
) {
    for (limits, more) in [
        ("{ requests = 10, per = '2h' }", 10),
        (
            "{ requests = 10, per = '2h' }, { requests = 99, per = '9h' }",
            0,
        ),
        (
            "{ requests = 12, per = '2h' }, { requests = 50, per = '1h' }",
            2,
        ),
        (
            "{ requests = 15, per = '3h' }, { requests = 50, per = '1h' }",
            3,
        ),
    ] {
        let config = format!("models.m.rpm = 1000\ntenants.a.models.m.limits = [{limits}]");
        service
            .runtime
            .reload(text(&config, store).parse().unwrap())
            .await
            .unwrap();
        assert_eq!(service.count(call(1).tenant("a")).await, more, "{limits}");
    }
}
