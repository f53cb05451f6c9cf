use std::time::Duration;

use quotalane::{Call, Error, Failure, Reason, Resource, State, Usage};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::support::{SECOND, call, reason, spawn_acquire, start, used};

#[tokio::test(start_paused = true)]
async fn a_cold_start_with_endless_demand_admits_at_most_the_limit_in_a_minute() {
    let (_runtime, gate) = start("models.m.rpm = 100").await;
    let mut admitted = 0;

    let demand = async {
        while let Ok(permit) = gate.acquire(Call::new("m")).await {
            permit.complete(None);
            admitted += 1;
        }
    };
    timeout(SECOND * 60, demand).await.unwrap_err();

    assert_eq!(admitted, 98);
}

#[tokio::test(start_paused = true)]
async fn the_estimate_is_reserved_and_reported_usage_settles_it() {
    let config = "models.m = { tpm = 10000, input_tpm = 9000, output_tpm = 2000 }";
    let (_runtime, gate) = start(config).await;

    let permit = gate
        .acquire(call(1_200).max_output_tokens(256))
        .await
        .unwrap();
    assert_eq!(used(&gate).await, [1_456, 1_200, 256]);
    permit.complete(Usage::new(1_050, 300));
    assert_eq!(used(&gate).await, [1_350, 1_050, 300]);
}

#[tokio::test(start_paused = true)]
async fn only_reported_usage_earns_a_refund() {
    let (_runtime, gate) = start("models.m = { tpm = 10000, max_concurrency = 1 }").await;

    drop(gate.try_acquire(call(100)).await.unwrap());
    gate.try_acquire(call(100))
        .await
        .unwrap()
        .fail(Failure::overloaded());
    gate.try_acquire(call(100)).await.unwrap().complete(None);

    assert_eq!(used(&gate).await, [300]);
}

#[tokio::test(start_paused = true)]
async fn the_multiplier_pads_the_reservation_but_not_the_charge() {
    let (_runtime, gate) = start("models.m = { tpm = 10000, estimate_multiplier = 1.5 }").await;

    let permit = gate.acquire(call(1_000)).await.unwrap();
    assert_eq!(used(&gate).await, [1_500]);
    permit.complete(Usage::new(1_000, 0));
    assert_eq!(used(&gate).await, [1_000]);
}

#[tokio::test(start_paused = true)]
async fn tokens_are_counted_by_the_providers_rule() {
    let rules = [
        ("openai", "", 10_100),
        ("anthropic", "", 2_100),
        ("gemini", "", 10_000),
        ("azure", "", 10_500),
        ("openai", ", tokens_counted = 'input'", 10_000),
    ];
    for (api, more, expected) in rules {
        let model = format!("models.m = {{ provider = 'p', tpm = 99000{more} }}");
        let (_runtime, gate) = start(&format!("providers.p.api = '{api}'\n{model}")).await;

        let permit = gate
            .acquire(call(10_000).max_output_tokens(500))
            .await
            .unwrap();
        permit.complete(Usage::new(10_000, 100).cached_tokens(8_000));

        assert_eq!(used(&gate).await, [expected], "{api}{more}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_refusal_names_the_limit_and_a_time_at_which_the_call_does_go() {
    let (_runtime, gate) = start("models.m = { rpm = 100, tpm = 1000 }").await;
    gate.acquire(call(900)).await.unwrap().complete(None);
    sleep(SECOND * 20).await;

    let error = gate.try_acquire(call(900)).await.unwrap_err();

    assert_eq!(
        error.to_string(),
        "call to \"m\" is rate limited: its quota is spent (1000 tokens per 1m); retry in 41s"
    );
    assert_eq!(used(&gate).await, [1, 900]);
    sleep_until(error.retry_at().unwrap()).await;
    assert!(gate.try_acquire(call(900)).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_call_that_can_never_fit_is_refused_at_once() {
    let (_runtime, gate) = start("models.m.tpm = 1000").await;

    let error = gate
        .acquire(call(900).max_output_tokens(u64::MAX))
        .await
        .unwrap_err();

    assert_eq!(error.retry_at(), None);
    let Error::TooLarge { limit, largest, .. } = error else {
        panic!("{error}");
    };
    assert_eq!((limit.resource, largest), (Resource::Tokens, 980));
}

#[tokio::test(start_paused = true)]
async fn chat_does_not_wait_behind_a_backlog_of_bulk() {
    let (_runtime, gate) = start("models.m.rpm = 600").await;
    for _ in 0..2_000 {
        spawn_acquire(&gate, call(0).lane("bulk")).await;
    }

    for _ in 0..100 {
        sleep(SECOND).await;
        let permit = gate.acquire(call(0)).await.unwrap();
        assert_eq!(permit.waited(), Duration::ZERO);
    }
    let status = gate.status("m").await.unwrap();
    assert!(status.lanes[2].queued > 0);
    assert!(status.limits[0].used > 570, "{status:?}");
}

#[tokio::test(start_paused = true)]
async fn the_lanes_max_wait_applies_unless_the_call_has_its_own() {
    let config = "models.m.max_concurrency = 1\nlanes.interactive.max_wait = '2s'";
    let (_runtime, gate) = start(config).await;
    let _running = gate.acquire(call(0)).await.unwrap();

    let calls = [
        (call(0), 2),
        (call(0).max_wait(SECOND * 7), 7),
        (call(0).max_permit_wait(SECOND), 1),
        (call(0).max_quota_wait(Duration::ZERO), 2),
    ];
    for (call, seconds) in calls {
        let began = Instant::now();
        assert_eq!(reason(gate.acquire(call).await), Reason::NoPermits);
        assert_eq!(began.elapsed(), SECOND * seconds);
    }
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_waiter_makes_room_in_a_full_queue_at_once() {
    let (_runtime, gate) = start("models.m.rpm = 1\nlanes.interactive.max_queue = 1").await;
    gate.acquire(call(0)).await.unwrap().complete(None);
    let waiter = spawn_acquire(&gate, call(0)).await;
    assert_eq!(reason(gate.acquire(call(0)).await), Reason::QueueFull);

    waiter.abort();
    waiter.await.unwrap_err();

    assert_eq!(gate.acquire(call(0)).await.unwrap().waited().as_secs(), 60);
}

#[tokio::test(start_paused = true)]
async fn per_call_options_narrow_partition_or_pass_the_gate() {
    let (_runtime, gate) = start("models.m = { tpm = 10000, max_concurrency = 2 }").await;
    let _first = gate.acquire(call(500)).await.unwrap();

    let fewer = gate.try_acquire(call(0).max_concurrency(1)).await;
    assert_eq!(reason(fewer), Reason::NoPermits);
    let smaller = gate.try_acquire(call(200).tpm(600)).await;
    assert_eq!(reason(smaller), Reason::OverLimit);

    let _second = gate.acquire(call(0)).await.unwrap();
    let more = gate.try_acquire(call(0).max_concurrency(9)).await;
    assert_eq!(reason(more), Reason::NoPermits);
    assert!(
        gate.try_acquire(call(0).concurrency_key("eu"))
            .await
            .is_ok()
    );
    assert!(gate.try_acquire(call(50_000).bypass()).await.is_ok());
    assert_eq!(used(&gate).await, [50_500]);
}

#[tokio::test(start_paused = true)]
async fn status_tells_each_state_and_charges_nothing() {
    let (_runtime, gate) = start("models.m = { rpm = 2, max_concurrency = 1 }").await;
    let state = async || gate.status("m").await.unwrap().state;
    assert_eq!(state().await, State::Ready);

    let permit = gate.acquire(call(0)).await.unwrap();
    assert_eq!(state().await, State::NoPermits);

    permit.fail(Failure::rate_limited().retry_after(SECOND * 4));
    let State::CoolingDown { until, .. } = state().await else {
        panic!("not cooling down");
    };
    assert!((SECOND * 4..=SECOND * 5).contains(&(until - Instant::now())));

    gate.acquire(call(0)).await.unwrap().complete(None);
    let State::OverLimit { retry_at, .. } = state().await else {
        panic!("not over the limit");
    };
    sleep_until(retry_at).await;
    assert_eq!(state().await, State::Ready);
}

#[tokio::test(start_paused = true)]
async fn a_gemini_day_ends_at_midnight_in_california() {
    let config = "providers.p.api = 'gemini'\nmodels.m = { provider = 'p', rpd = 1 }";
    let (_runtime, gate) = start(config).await;
    gate.acquire(call(0)).await.unwrap().complete(None);

    let permit = gate.acquire(call(0)).await.unwrap();

    assert_eq!(permit.waited(), SECOND * 8 * 3_600);
}
