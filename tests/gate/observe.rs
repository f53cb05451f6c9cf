use std::time::Duration;

use metrics_exporter_prometheus::PrometheusBuilder;
use quotalane::usage::GroupBy;
use quotalane::{Call, Decision, EventKind, Events, Failure, Permit, Runtime};
use tokio::time::{Instant, sleep};

use crate::support::{SECOND, call, drain, start, used};

const LIMITS: &str = "safety_margin = 0\nmodels.m.tpm = 1000";

type Observation = (Decision, Option<String>, Option<Duration>);

fn observations(events: &mut Events) -> Vec<Observation> {
    let observed = drain(events).into_iter().filter_map(|it| match it.kind {
        EventKind::QuotaObserved {
            decision,
            reason,
            delay,
            ..
        } => Some((decision, reason, delay)),
        _ => None,
    });
    observed.collect()
}

async fn observe(runtime: &Runtime, call: Call) -> (Permit, Observation) {
    let (mut events, asked) = (runtime.events(), Instant::now());
    let permit = runtime.gate().acquire(call).await.unwrap();
    assert_eq!(asked.elapsed(), Duration::ZERO);
    let [observation] = observations(&mut events).try_into().unwrap();
    (permit, observation)
}

#[tokio::test(start_paused = true)]
async fn the_observed_delay_is_the_one_that_enforcing_imposes() {
    let (_runtime, enforcing) = start(LIMITS).await;
    let (runtime, observing) = start(&format!("mode = 'observe'\n{LIMITS}")).await;
    enforcing.acquire(call(900)).await.unwrap().complete(None);
    let (first, admitted) = observe(&runtime, call(900)).await;
    first.complete(None);
    sleep(20 * SECOND).await;

    let (_permit, (decision, reason, delay)) = observe(&runtime, call(500)).await;
    assert_eq!(used(&observing).await, [1_400]);
    assert_eq!(observing.status("m").await.unwrap().queued, 0);
    let waited = enforcing.acquire(call(500)).await.unwrap().waited();

    assert_eq!(admitted, (Decision::Admit, None, None));
    assert_eq!(
        (decision, reason.as_deref()),
        (Decision::Delay, Some("over_limit"))
    );
    assert!(waited > 40 * SECOND && waited.abs_diff(delay.unwrap()) < SECOND / 100);
}

#[tokio::test(start_paused = true)]
async fn every_refusal_is_recorded_and_none_is_made() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _scope = metrics::set_default_local_recorder(&recorder);
    let (runtime, gate) = start(&format!("mode = 'observe'\n{LIMITS}")).await;
    let _full = observe(&runtime, call(1_000)).await;

    for (call, expected) in [
        (call(10).max_wait(SECOND), "over_limit"),
        (call(10).max_wait(Duration::ZERO), "over_limit"),
        (call(5_000), "too_large"),
        (call(0).lane("slow"), "unknown_lane"),
        (Call::new("unlisted"), "unknown_model"),
    ] {
        let (_, (decision, reason, _)) = observe(&runtime, call).await;
        assert_eq!(
            (decision, reason.as_deref()),
            (Decision::Reject, Some(expected))
        );
    }
    let (_, (bypass, ..)) = observe(&runtime, call(10).bypass()).await;

    assert_eq!(bypass, Decision::Admit);
    let total = &gate.usage(GroupBy::Lane).models[0].total;
    assert_eq!(
        (total.observed, total.would_reject, total.rejected),
        (5, 4, 0)
    );
    let line = r#"quotalane_observed_total{model="m",lane="interactive",decision="reject",reason="over_limit"} 2"#;
    assert!(recorder.handle().render().contains(line));
}

#[tokio::test(start_paused = true)]
async fn permits_and_cooldowns_are_observed_too() {
    let (runtime, _gate) = start("mode = 'observe'\nmodels.m.max_concurrency = 1").await;
    let (held, _) = observe(&runtime, call(0)).await;

    let (_, no_permit) = observe(&runtime, call(0)).await;
    held.fail(Failure::rate_limited().retry_after(10 * SECOND));
    let (_, (_, reason, delay)) = observe(&runtime, call(0)).await;

    assert_eq!(
        no_permit,
        (Decision::Delay, Some("no_permits".into()), None)
    );
    assert_eq!(reason.as_deref(), Some("cooling_down"));
    assert!(delay.unwrap() >= 10 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn other_modes_observe_nothing() {
    for mode in ["enforce", "off"] {
        let (runtime, gate) = start(&format!("mode = '{mode}'\n{LIMITS}")).await;
        let mut events = runtime.events();

        gate.acquire(call(1)).await.unwrap().complete(None);

        assert_eq!(observations(&mut events), []);
    }
}
