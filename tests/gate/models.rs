use quotalane::{Call, Error, Reason};
use tokio::task::JoinSet;
use tokio::time::sleep_until;

use crate::support::{call, reason, start};

#[tokio::test(start_paused = true)]
async fn an_alias_draws_on_its_models_quota() {
    let (_runtime, gate) = start("models.m.rpm = 1\naliases.fast = 'm'").await;

    let permit = gate.acquire(Call::new("fast")).await.unwrap();

    assert_eq!(permit.attempt().model(), "m");
    assert_eq!(reason(gate.try_acquire(call(0)).await), Reason::OverLimit);
}

#[tokio::test(start_paused = true)]
async fn each_unlisted_model_gets_the_wildcards_limits_to_itself() {
    let (_runtime, gate) = start("models.'*'.rpm = 1").await;

    assert!(gate.try_acquire(Call::new("a")).await.is_ok());
    assert!(gate.try_acquire(Call::new("b")).await.is_ok());
    assert_eq!(
        reason(gate.try_acquire(Call::new("a")).await),
        Reason::OverLimit
    );
}

#[tokio::test(start_paused = true)]
async fn a_model_with_neither_limits_nor_a_profile_gets_prod() {
    let (_runtime, gate) = start("[models.m]").await;

    let status = gate.status("m").await.unwrap();

    assert_eq!(status.max_concurrency, Some(4));
    assert_eq!(status.limits[0].limit.to_string(), "500000 tokens per 1m");
}

#[tokio::test(start_paused = true)]
async fn an_unknown_model_or_lane_is_named_with_the_remedy() {
    let (_runtime, gate) = start("models.gpt-4o.rpm = 1").await;
    let message = async |call| gate.acquire(call).await.unwrap_err().to_string();

    assert_eq!(
        message(Call::new("gpt4o")).await,
        "model \"gpt4o\" is not in the config (did you mean \"gpt-4o\"?); \
         add it, or add [models.\"*\"] to cover all others"
    );
    assert_eq!(
        message(Call::new("gpt-4o").lane("batch")).await,
        "lane \"batch\" is not in the config; use one of: interactive, near_realtime, bulk"
    );
}

#[tokio::test(start_paused = true)]
async fn endless_model_names_evict_idle_models_and_forget_nothing_that_was_spent() {
    let (_runtime, gate) = start("models.'*'.rpm = 1\n[lanes.interactive]").await;
    let mut permits = Vec::new();
    for index in 0..1_024 {
        permits.push(gate.acquire(Call::new(format!("m{index}"))).await.unwrap());
    }

    let crowded = gate.acquire(Call::new("late")).await.unwrap_err();
    assert!(matches!(crowded, Error::TooManyModels { .. }));

    permits.truncate(1);
    sleep_until(crowded.retry_at().unwrap()).await;
    assert!(gate.try_acquire(Call::new("late")).await.is_ok());
    assert_eq!(
        reason(gate.try_acquire(Call::new("m1")).await),
        Reason::OverLimit
    );
    assert_eq!(gate.status("m0").await.unwrap().in_flight, 1);
}

#[tokio::test(start_paused = true)]
async fn the_global_switch_admits_everything() {
    let config = "mode = 'off'\nmodels.m = { tpm = 10, max_concurrency = 1 }\n[lanes.bulk]";
    let (_runtime, gate) = start(config).await;

    let _first = gate.try_acquire(call(5_000)).await.unwrap();

    assert!(gate.try_acquire(call(5_000)).await.is_ok());
    assert!(
        gate.try_acquire(Call::new("other").lane("nowhere"))
            .await
            .is_ok()
    );
}

/// On a real clock, so that starting the actors takes longer than a caller allows a dead one.
#[tokio::test]
async fn a_model_that_is_still_starting_refuses_nobody() {
    let (_runtime, gate) = start("models.'*'.rpm = 1").await;
    let mut calls = JoinSet::new();
    for index in 0..300 {
        let gate = gate.clone();
        calls.spawn(async move { gate.try_acquire(Call::new(format!("m{index}"))).await });
    }

    assert!(calls.join_all().await.iter().all(Result::is_ok));
}
