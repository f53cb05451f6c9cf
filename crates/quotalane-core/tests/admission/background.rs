use std::time::Duration;

use jiff::civil::time;
use jiff::tz::TimeZone;
use quotalane_core::Resource::Requests;
use quotalane_core::{Ending, Notice, Outcome, PausePolicy, Reason, Schedule, Share, Window};

use crate::driver::{BULK, CHAT, Driver, MINUTE, SECOND, per_minute, policy};

const HOUR: Duration = Duration::from_hours(1);

fn yielding() -> Driver {
    let mut policy = policy([]);
    policy.lanes[BULK.0].pause = Some(PausePolicy::yielding_to(CHAT));
    Driver::new(policy)
}

fn chat(driver: &mut Driver, calls: usize, seconds: u32) {
    for call in driver.flood(CHAT, 0, calls) {
        let ending = Ending {
            latency: Some(SECOND * seconds),
            ..Outcome::Succeeded.into()
        };
        driver.end(call, &ending);
    }
}

fn bulk_goes(driver: &mut Driver) -> bool {
    let call = driver.call_within(BULK, 0, Duration::ZERO);
    driver.is_granted(call)
}

#[test]
fn a_p95_needs_twenty_samples() {
    let mut driver = yielding();
    chat(&mut driver, 19, 4);
    assert!(bulk_goes(&mut driver));

    chat(&mut driver, 1, 4);
    assert!(!bulk_goes(&mut driver));
    assert_eq!(driver.limiter.take_notices(), [Notice::Paused(BULK)]);
}

#[test]
fn one_slow_call_in_twenty_is_healthy_and_two_are_not() {
    let mut driver = yielding();
    chat(&mut driver, 19, 3);
    chat(&mut driver, 1, 9);
    assert!(bulk_goes(&mut driver));

    chat(&mut driver, 1, 9);
    assert!(!bulk_goes(&mut driver));
}

#[test]
fn more_than_one_429_in_two_hundred_pauses() {
    for (served, expected) in [(199, true), (198, false)] {
        let mut driver = yielding();
        chat(&mut driver, served, 1);
        let throttled = Outcome::RateLimited {
            retry_after: Some(SECOND),
            quota_metric: None,
            is_ramp: false,
            attempt: 1,
        };
        let call = driver.call(CHAT, 0);
        driver.settle(call, throttled, None);
        driver.pass(SECOND * 2);

        assert_eq!(bulk_goes(&mut driver), expected);
    }
}

#[test]
fn it_resumes_after_a_calm_spell_that_doubles_on_a_relapse() {
    let mut driver = yielding();
    let mut paused_for = || {
        chat(&mut driver, 20, 9);
        let (began, waiter) = (driver.now, driver.call(BULK, 0));
        while !driver.is_granted(waiter) {
            driver.pass(SECOND);
        }
        driver.now.since(began).as_secs()
    };

    assert!((90..=95).contains(&paused_for()));
    assert!((120..=125).contains(&paused_for()));
    let cycle = [Notice::Paused(BULK), Notice::Resumed(BULK)];
    assert_eq!(
        driver.limiter.take_notices(),
        [cycle.clone(), cycle].concat()
    );
}

fn nightly(unless_top_lane_under: Option<Share>) -> Driver {
    let mut policy = policy([per_minute(Requests, 100)]);
    policy.lanes[BULK.0].cap = Some(Share::percent(15));
    policy.lanes[BULK.0].schedule = Some(Schedule {
        zone: TimeZone::UTC,
        windows: vec![Window {
            days: [true; 7],
            from: time(2, 0, 0, 0),
            to: time(3, 0, 0, 0),
        }],
        unless_top_lane_under,
    });
    Driver::new(policy)
}

#[test]
fn a_lane_runs_only_within_its_window_and_under_its_cap() {
    let mut driver = nightly(None);
    let calls = driver.flood(BULK, 0, 2_000);
    let hasty = driver.call_within(BULK, 0, HOUR);
    assert_eq!(driver.answered_at(hasty), Duration::ZERO);

    driver.pass(HOUR * 20);

    assert_eq!(driver.answered_at(calls[0]), HOUR * 2);
    assert!((890..=900).contains(&driver.count_granted(&calls)));
}

#[test]
fn it_also_runs_while_the_top_lane_is_quiet() {
    let mut driver = nightly(Some(Share::percent(30)));
    driver.flood(CHAT, 0, 29);
    driver.pass(SECOND * 30);
    assert!(bulk_goes(&mut driver));

    driver.flood(CHAT, 0, 1);
    driver.pass(SECOND * 5);
    let refused = driver.call_within(BULK, 0, Duration::ZERO);
    assert_eq!(driver.blocked(refused).reason, Reason::OutsideSchedule);
    let waiter = driver.call(BULK, 0);
    driver.pass(MINUTE);
    assert_eq!(driver.answered_at(waiter), MINUTE);
}

#[test]
fn a_pause_says_when_it_will_end_and_does_so_unwatched() {
    let mut driver = yielding();
    chat(&mut driver, 20, 9);
    let refused = driver.call_within(BULK, 0, Duration::ZERO);
    assert_eq!(driver.blocked(refused).retry_at, driver.now + SECOND * 90);

    driver.pass(SECOND * 90);

    assert!(bulk_goes(&mut driver));
}
