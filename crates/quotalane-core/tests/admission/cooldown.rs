use std::collections::BTreeSet;
use std::time::Duration;

use quotalane_core::{ModelPolicy, Moment, Outcome, Reason, Request};

use crate::driver::{CHAT, Driver, MINUTE, SECOND, concurrency, cost, policy};

fn throttled(hint: Option<Duration>) -> Outcome {
    Outcome::RateLimited {
        retry_after: hint,
        quota_metric: Some("tokens".into()),
        is_ramp: false,
        attempt: 1,
    }
}

fn cooling_for(driver: &mut Driver) -> Duration {
    let blocked = driver.limiter.snapshot(driver.now).blocked.unwrap();
    assert_eq!(blocked.reason, Reason::CoolingDown);
    blocked.retry_at.since(driver.now)
}

#[test]
fn a_throttled_job_still_goes_before_those_that_have_not_started() {
    let mut driver = Driver::new(ModelPolicy {
        concurrency: concurrency(1),
        ..policy([])
    });
    let jobs = driver.flood(CHAT, 0, 4);

    driver.settle(jobs[0], throttled(Some(SECOND * 4)), None);
    driver.send(Request::new(jobs[0], CHAT, cost(0)));
    assert_eq!(driver.granted, [jobs[0]]);
    driver.pass(SECOND * 5);
    driver.finish(jobs[0]);

    assert_eq!(driver.granted, [jobs[0], jobs[0], jobs[1]]);
    assert!(driver.answered_at(jobs[0]) >= SECOND * 4);
}

#[test]
fn a_cooldown_is_extended_but_never_shortened() {
    let mut driver = Driver::new(policy([]));
    let calls = driver.flood(CHAT, 0, 4);

    driver.settle(calls[0], throttled(Some(SECOND * 20)), None);
    let first = cooling_for(&mut driver);
    driver.settle(calls[1], throttled(Some(SECOND)), None);
    driver.finish(calls[2]);
    assert_eq!(cooling_for(&mut driver), first);

    driver.settle(calls[3], throttled(Some(MINUTE)), None);
    assert!(cooling_for(&mut driver) >= MINUTE);
}

#[test]
fn waiters_are_released_one_by_one_after_the_hint() {
    let mut driver = Driver::new(policy([]));
    let first = driver.call(CHAT, 0);
    driver.settle(first, throttled(Some(SECOND * 8)), None);
    let waiters = driver.flood(CHAT, 0, 20);

    driver.pass(MINUTE);

    let times: BTreeSet<_> = waiters.iter().map(|w| driver.answered_at(*w)).collect();
    assert_eq!(times.len(), 20);
    assert_eq!(times.range(SECOND * 8..=SECOND * 10).count(), 20);
}

#[test]
fn a_short_hint_does_not_hurry_a_release_that_is_under_way() {
    let mut driver = Driver::new(policy([]));
    let calls = driver.flood(CHAT, 0, 2);
    driver.settle(calls[0], throttled(Some(SECOND * 20)), None);
    let waiters = driver.flood(CHAT, 0, 40);
    let cooling = cooling_for(&mut driver);
    driver.pass(cooling);

    driver.settle(calls[1], throttled(Some(SECOND / 1000)), None);
    driver.pass(MINUTE);

    let last = waiters.iter().map(|w| driver.answered_at(*w)).max();
    assert!(last >= Some(SECOND * 24), "{last:?}");
}

#[test]
fn without_a_hint_cooldowns_double_until_a_call_succeeds() {
    let mut driver = Driver::new(policy([]));
    let mut throttle_two = |succeed_first: bool| {
        if succeed_first {
            let call = driver.call(CHAT, 0);
            driver.finish(call);
        }
        for call in driver.flood(CHAT, 0, 2) {
            driver.settle(call, throttled(None), None);
        }
        let length = cooling_for(&mut driver).as_secs_f64();
        driver.pass(MINUTE);
        length
    };

    for (succeed_first, scheduled) in [(false, 1.0), (false, 2.0), (false, 4.0), (true, 1.0)] {
        let ratio = throttle_two(succeed_first) / scheduled;
        assert!((0.75..=1.25).contains(&ratio), "{ratio} of {scheduled} s");
    }
}

#[test]
fn a_waiter_whose_deadline_falls_in_the_cooldown_is_told_at_once() {
    let mut driver = Driver::new(ModelPolicy {
        concurrency: concurrency(1),
        ..policy([])
    });
    let running = driver.call(CHAT, 0);
    let waiter = driver.call_within(CHAT, 0, SECOND * 10);

    driver.settle(running, throttled(Some(MINUTE)), None);

    let blocked = driver.blocked(waiter);
    assert_eq!(blocked.reason, Reason::CoolingDown);
    assert_eq!(blocked.quota_metric.as_deref(), Some("tokens"));
    assert!(blocked.retry_at >= Moment::default() + MINUTE);
}
