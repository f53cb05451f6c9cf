use std::time::Duration;

use quotalane_core::Resource::Requests;
use quotalane_core::{DriftCause, Notice, Outcome, QuotaReport, Ticket};

use crate::driver::{BULK, CHAT, Driver, MINUTE, SECOND, per_minute, policy};

fn rpm(amount: u64) -> Driver {
    Driver::new(policy([per_minute(Requests, amount)]))
}

fn report(driver: &mut Driver, call: Ticket, report: QuotaReport) {
    let permit = driver.permit(call).unwrap();
    driver.scheduler.report(driver.now, permit, &[report]);
}

fn admitted_now(driver: &mut Driver) -> usize {
    let calls: Vec<_> = (0..500)
        .map(|_| driver.call_within(CHAT, 0, Duration::ZERO))
        .collect();
    driver.count_granted(&calls)
}

fn drifts(driver: &mut Driver) -> Vec<(u64, DriftCause)> {
    let notices = driver.scheduler.take_notices().into_iter();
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

    // Somebody else has used 64.
    report(
        &mut driver,
        calls[0],
        QuotaReport::new(Requests).remaining(34),
    );

    assert_eq!(drifts(&mut driver), [(36, DriftCause::OtherUsage)]);
    assert_eq!(admitted_now(&mut driver), 34 - 10 - 64 / 16);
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
fn a_bare_429_lowers_the_rate_at_bulks_expense_and_it_recovers() {
    let mut driver = rpm(1_000);
    let bulk = driver.flood(BULK, 0, 20_000);
    driver.pass(SECOND * 42);
    let throttled = Outcome::RateLimited {
        retry_after: Some(SECOND),
        quota_metric: None,
        attempt: 1,
    };
    driver.settle(bulk[700], throttled, None);
    assert_eq!(drifts(&mut driver), [(617, DriftCause::RateLimited)]);
    driver.pass(SECOND * 2);

    let mut bulk_in_a_minute = || {
        let before = driver.count_granted(&bulk);
        for _ in 0..60 {
            let chat = driver.flood(CHAT, 0, 3);
            assert_eq!(driver.count_granted(&chat), 3);
            driver.pass(SECOND);
        }
        driver.count_granted(&bulk) - before
    };
    let rates: Vec<_> = (0..7).map(|_| bulk_in_a_minute()).collect();

    assert!(rates[0] < 470 && rates[6] > 780, "{rates:?}");
    driver.pass(MINUTE);
    driver.used();
    assert_eq!(drifts(&mut driver), [(1_000, DriftCause::Recovery)]);
}
