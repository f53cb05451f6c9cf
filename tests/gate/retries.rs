use std::collections::VecDeque;
use std::error::Error as _;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use quotalane::{Call, Error, Failure, Gate, Reason, State, Usage};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::support::{SECOND, call, start, used};

/// Runs `call` against a provider that fails as told, and gives the gaps between its attempts.
async fn run(
    gate: &Gate,
    call: Call,
    failures: impl Into<VecDeque<Failure>>,
) -> (Result<u32, Error>, Vec<f64>) {
    let (mut failures, mut sent) = (failures.into(), Vec::new());
    let result = gate.run(call, |attempt| {
        sent.push(Instant::now());
        let served = Ok((attempt.number(), Usage::new(10, 0)));
        std::future::ready(failures.pop_front().map_or(served, Err))
    });
    let result = result.await;
    let gaps = sent
        .windows(2)
        .map(|pair| (pair[1] - pair[0]).as_secs_f64());
    (result, gaps.collect())
}

fn assert_jittered(gaps: &[f64], schedule: &[f64]) {
    assert_eq!(gaps.len(), schedule.len());
    for (gap, due) in gaps.iter().zip(schedule) {
        assert!((0.75..=1.26).contains(&(gap / due)), "{gaps:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_rate_limit_backs_off_exponentially_and_each_attempt_is_charged() {
    let (_runtime, gate) = start("models.m = { rpm = 100, tpm = 9000 }").await;
    let failures = vec![Failure::rate_limited(); 3];

    let (result, gaps) = run(&gate, call(100).max_attempts(4), failures).await;

    assert_eq!(result.unwrap(), 4);
    assert_jittered(&gaps, &[1.0, 2.0, 4.0]);
    assert_eq!(used(&gate).await, [4, 310]);
}

#[tokio::test(start_paused = true)]
async fn a_hint_is_waited_out_with_limiting_on_off_or_bypassed() {
    let cases = [
        ("", call(0)),
        ("mode = 'off'", call(0)),
        ("", call(0).bypass()),
    ];
    for (config, call) in cases {
        let (_runtime, gate) = start(config).await;
        let failure = Failure::rate_limited().retry_after(SECOND * 8);

        let (result, gaps) = run(&gate, call, [failure]).await;

        assert_eq!(result.unwrap(), 2);
        assert!((8.0..=10.0).contains(&gaps[0]), "{gaps:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_overload_backs_off_briefly_and_holds_no_other_call() {
    let (_runtime, gate) = start("models.m.rpm = 100").await;
    let failures = vec![Failure::from_status(529); 3];

    let (result, gaps) = run(&gate, call(0), failures).await;

    assert_jittered(&gaps, &[0.25, 0.5]);
    assert!(matches!(
        result,
        Err(Error::TransientFailure { attempts: 3, .. })
    ));
    assert_eq!(gate.status("m").await.unwrap().state, State::Ready);
}

#[tokio::test(start_paused = true)]
async fn a_permanent_failure_is_returned_at_once_with_its_cause() {
    let (_runtime, gate) = start("models.m.rpm = 100").await;

    let (result, gaps) = run(
        &gate,
        call(0),
        [Failure::permanent().caused_by("no credit")],
    )
    .await;

    assert!(gaps.is_empty());
    let error = result.unwrap_err();
    assert!(matches!(error, Error::PermanentFailure { .. }));
    assert_eq!(
        error.source().unwrap().source().unwrap().to_string(),
        "no credit"
    );
}

#[tokio::test(start_paused = true)]
async fn a_long_hint_is_returned_with_its_time_and_metric_and_holds_the_model() {
    let (_runtime, gate) = start("models.m.rpm = 100").await;
    let failure = Failure::rate_limited()
        .retry_after(SECOND * 300)
        .quota_metric("PerDay");

    let (first, gaps) = run(&gate, call(0), [failure]).await;
    let second = gate.try_acquire(call(0)).await.map(|_| 0);

    assert!(gaps.is_empty());
    for (result, expected) in [
        (first, Reason::ProviderRefused),
        (second, Reason::CoolingDown),
    ] {
        let Err(Error::RateLimited {
            reason,
            retry_at,
            quota_metric,
            ..
        }) = result
        else {
            panic!("{result:?}");
        };
        assert_eq!(
            (reason, quota_metric.as_deref()),
            (expected, Some("PerDay"))
        );
        assert!((300..=305).contains(&(retry_at - Instant::now()).as_secs()));
    }
}

#[tokio::test(start_paused = true)]
async fn max_wait_covers_the_waits_of_all_attempts_together() {
    let (_runtime, gate) = start("models.m.rpm = 100").await;
    let failures = vec![Failure::overloaded().retry_after(SECOND * 2); 9];

    let (result, gaps) = run(
        &gate,
        call(0).max_attempts(9).max_wait(SECOND * 5),
        failures,
    )
    .await;

    assert!(matches!(
        result,
        Err(Error::TransientFailure { attempts: 3, .. })
    ));
    assert!(gaps.iter().sum::<f64>() <= 5.0);
}

#[tokio::test(start_paused = true)]
async fn a_throttled_job_goes_again_before_those_that_have_not_started() {
    let (_runtime, gate) = start("models.m.max_concurrency = 1").await;
    let sent = Arc::new(Mutex::new(Vec::new()));
    let mut jobs = JoinSet::new();
    for job in 1..=4 {
        let (gate, sent) = (gate.clone(), Arc::clone(&sent));
        jobs.spawn(async move {
            let provider = |attempt: quotalane::Attempt| {
                sent.lock().unwrap().push(job);
                async move {
                    sleep(SECOND).await;
                    match (job, attempt.number()) {
                        (1, 1) => Err(Failure::rate_limited()),
                        _ => Ok(((), None)),
                    }
                }
            };
            gate.run(call(0), provider).await.unwrap();
        });
    }

    jobs.join_all().await;

    assert_eq!(*sent.lock().unwrap(), [1, 1, 2, 3, 4]);
}

#[tokio::test(start_paused = true)]
async fn the_shared_budget_stops_a_storm_of_retries() {
    let (_runtime, gate) = start("models.m.rpm = 100000").await;
    let mut calls = JoinSet::new();
    for _ in 0..1_000 {
        let gate = gate.clone();
        calls.spawn(async move { run(&gate, call(0), vec![Failure::overloaded(); 3]).await });
        sleep(Duration::from_millis(2)).await;
    }

    let retries: usize = calls
        .join_all()
        .await
        .iter()
        .map(|(_, gaps)| gaps.len())
        .sum();

    assert!((200..=225).contains(&retries), "{retries}");
}

#[tokio::test(start_paused = true)]
async fn the_retry_time_after_a_429_is_one_at_which_the_gate_is_open() {
    let (_runtime, gate) = start("models.m.rpm = 100").await;
    let first = gate.acquire(call(0)).await.unwrap();
    let second = gate.acquire(call(0).max_attempts(1)).await.unwrap();
    first.fail(Failure::rate_limited().retry_after(SECOND * 3_600));

    let error = second.retry(Failure::rate_limited()).await.unwrap_err();

    tokio::time::sleep_until(error.retry_at().unwrap()).await;
    assert!(gate.try_acquire(call(0)).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_retry_that_is_refused_keeps_the_providers_failure() {
    let (_runtime, gate) = start("models.m.tpm = 1000").await;

    let (result, _) = run(
        &gate,
        call(600).max_wait(SECOND * 9),
        [Failure::from_status(503)],
    )
    .await;

    assert_eq!(result.unwrap_err().failure().unwrap().status, Some(503));
}
