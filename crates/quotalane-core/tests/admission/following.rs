use std::time::Duration;

use quotalane_core::Resource::Requests;
use quotalane_core::{DriftCause, Notice, Outcome, QuotaReport, Ticket};

use crate::driver::{BULK, CHAT, Driver, MINUTE, SECOND, per_minute, policy};

fn rpm(amount: u64) -> Driver {
    Driver::new(policy([per_minute(Requests, amount)]))
}

fn report(driver: &mut Driver, call: Ticket, report: QuotaReport) {
    let permit = driver.permit(call).unwrap();
    driver.limiter.report(driver.now, permit, &[report]);
}

fn throttle(driver: &mut Driver, call: Ticket) {
    throttle_for(driver, call, SECOND);
}

fn throttle_for(driver: &mut Driver, call: Ticket, wait: Duration) {
    let throttled = Outcome::RateLimited {
        retry_after: Some(wait),
        quota_metric: None,
        is_ramp: false,
        attempt: 1,
    };
    driver.settle(call, throttled, None);
}

fn admitted_now(driver: &mut Driver) -> usize {
    let calls: Vec<_> = (0..500)
        .map(|_| driver.call_within(CHAT, 0, Duration::ZERO))
        .collect();
    driver.count_granted(&calls)
}

fn drifts(driver: &mut Driver) -> Vec<(u64, DriftCause)> {
    let notices = driver.limiter.take_notices().into_iter();
    let drift = |notice| match notice {
        Notice::Drift {
            effective, cause, ..
        } => Some((effective, cause)),
        _ => None,
    };
    notices.filter_map(drift).collect()
}

#[test]
fn a_lower_limit_is_followed_and_a_higher_one_is_not() {
    for (theirs, expected) in [(40, 39), (4_000, 99)] {
        let mut driver = rpm(100);
        let call = driver.call(CHAT, 0);

        report(&mut driver, call, QuotaReport::new(Requests).limit(theirs));

        assert_eq!(admitted_now(&mut driver), expected);
        let drift = (theirs < 100).then_some((theirs, DriftCause::LowerLimit));
        assert_eq!(drifts(&mut driver), Vec::from_iter(drift));
    }
}

#[test]
fn calls_that_went_after_the_one_reported_on_come_off_what_was_left() {
    let mut driver = rpm(100);
    let first = driver.call(CHAT, 0);
    report(&mut driver, first, QuotaReport::new(Requests).remaining(99));
    let calls = driver.flood(CHAT, 0, 11);

    // Somebody else has used 64, or 54 if the other ten calls got there first.
    report(
        &mut driver,
        calls[0],
        QuotaReport::new(Requests).remaining(34),
    );

    assert_eq!(drifts(&mut driver), [(46, DriftCause::OtherUsage)]);
    assert_eq!(admitted_now(&mut driver), 34 - 10 - 54 / 16);
}

#[test]
fn a_burst_that_arrives_out_of_order_is_not_taken_for_a_stranger() {
    for (gap, expected) in [
        (Duration::from_millis(200), None),
        (SECOND * 2, Some((40, DriftCause::OtherUsage))),
    ] {
        let mut driver = rpm(100);
        let first = driver.call(CHAT, 0);
        report(&mut driver, first, QuotaReport::new(Requests).remaining(99));
        let slow = driver.call(CHAT, 0);
        driver.pass(gap);
        driver.flood(CHAT, 0, 60);

        report(&mut driver, slow, QuotaReport::new(Requests).remaining(38));

        assert_eq!(drifts(&mut driver), Vec::from_iter(expected));
        let room = if expected.is_none() { 38 } else { 0 };
        assert_eq!(admitted_now(&mut driver), room);
    }
}

#[test]
fn a_daily_figure_says_nothing_about_a_minute() {
    let mut driver = rpm(100);
    let call = driver.call(CHAT, 0);

    let daily = QuotaReport::new(Requests).per(Duration::from_hours(24));
    report(&mut driver, call, daily.limit(50).remaining(3));

    assert_eq!(admitted_now(&mut driver), 99);
}

#[test]
fn another_429_cuts_again_only_once_the_last_cut_is_kept_to() {
    let mut driver = rpm(1_000);
    let bulk = driver.flood(BULK, 0, 701);
    driver.pass(SECOND * 45);
    throttle(&mut driver, bulk[700]);
    assert_eq!(drifts(&mut driver), [(616, DriftCause::RateLimited)]);

    for (pause, cuts) in [(2, 0), (30, 1)] {
        driver.pass(SECOND * pause);
        let chat = driver.call(CHAT, 0);
        throttle(&mut driver, chat);
        assert_eq!(drifts(&mut driver).len(), cuts);
    }
}

#[test]
fn after_a_repeated_429_the_waiters_go_at_the_limits_rate() {
    let mut driver = rpm(1_000);
    let bulk = driver.flood(BULK, 0, 701);
    driver.pass(SECOND * 45);
    throttle(&mut driver, bulk[700]);
    driver.pass(SECOND * 2);
    let retry = driver.call(CHAT, 0);
    throttle(&mut driver, retry);

    let held = driver.flood(CHAT, 0, 100);

    driver.pass(SECOND * 4);
    assert!((30..67).contains(&driver.count_granted(&held)));
    driver.pass(SECOND * 4);
    assert_eq!(driver.count_granted(&held), 100);
}

/// Lets a minute pass with chat that must not wait, and counts the calls of `bulk` that go.
fn bulk_in_a_minute(driver: &mut Driver, bulk: &[Ticket]) -> usize {
    let before = driver.count_granted(bulk);
    for _ in 0..60 {
        let chat = driver.flood(CHAT, 0, 3);
        assert_eq!(driver.count_granted(&chat), 3);
        driver.pass(SECOND);
    }
    driver.count_granted(bulk) - before
}

#[test]
fn a_bare_429_lowers_the_rate_at_bulks_expense_and_for_longer_if_it_asks_for_a_long_wait() {
    for (wait, second_minute) in [(1, 780..820), (10, 400..500)] {
        let mut driver = rpm(1_000);
        let bulk = driver.flood(BULK, 0, 20_000);
        driver.pass(SECOND * 42);
        throttle_for(&mut driver, bulk[700], SECOND * wait);
        assert_eq!(drifts(&mut driver), [(617, DriftCause::RateLimited)]);
        driver.pass(SECOND * wait * 2);

        let rates = [(); 7].map(|()| bulk_in_a_minute(&mut driver, &bulk));

        assert!(rates[0] < 500 && rates[6] > 780, "{rates:?}");
        assert!(second_minute.contains(&rates[1]), "{rates:?}");
        driver.pass(MINUTE);
        driver.used();
        let last = drifts(&mut driver).pop();
        assert_eq!(last, Some((1_000, DriftCause::Recovery)));
    }
}

#[test]
fn stray_429s_do_not_ratchet_the_limit_down() {
    for every in [1, 2, 3, 5] {
        let mut driver = rpm(1_000);
        let bulk = driver.flood(BULK, 0, 30_000);

        let minutes = (1..=30).map(|minute| {
            let before = driver.count_granted(&bulk);
            if minute % every == 0 {
                let stray = driver.call(CHAT, 0);
                driver.pass(SECOND);
                throttle_for(&mut driver, stray, SECOND / 4);
            }
            for _ in 0..60 {
                driver.flood(CHAT, 0, 3);
                driver.pass(SECOND);
            }
            driver.count_granted(&bulk) - before
        });
        let rates: Vec<_> = minutes.collect();

        // Without any 429 it is 800.
        let late = rates[15..].iter().sum::<usize>() / 15;
        assert!(late > 720, "every {every} minutes: {rates:?}");
    }
}

#[test]
fn being_told_to_slow_down_cuts_the_limit_however_much_is_left() {
    for (is_ramp, expected) in [(true, vec![(50, DriftCause::RateLimited)]), (false, vec![])] {
        let mut driver = rpm(100);
        let call = driver.call(CHAT, 0);
        report(&mut driver, call, QuotaReport::new(Requests).remaining(99));
        let throttled = Outcome::RateLimited {
            retry_after: Some(SECOND),
            quota_metric: None,
            is_ramp,
            attempt: 1,
        };

        driver.settle(call, throttled, None);

        assert_eq!(drifts(&mut driver), expected);
    }
}
