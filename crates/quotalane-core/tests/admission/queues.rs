use std::time::Duration;

use quotalane_core::Resource::{Requests, Tokens};
use quotalane_core::{Checks, Moment, Outcome, Reason, Refusal};

use crate::driver::{BULK, CHAT, Driver, MINUTE, SECOND, own, per_minute, policy};

fn tpm(amount: u64) -> Driver {
    Driver::new(policy([per_minute(Tokens, amount)]))
}

#[test]
fn of_five_calls_each_over_half_the_limit_one_is_admitted() {
    let mut driver = tpm(1_000);
    let calls = driver.flood(CHAT, 501, 5);

    assert_eq!(driver.count_granted(&calls), 1);
}

#[test]
fn a_refund_admits_the_next_waiter_at_once() {
    let mut driver = tpm(1_000);
    let calls = driver.flood(CHAT, 800, 2);

    driver.settle(calls[0], Outcome::Succeeded, Some(200));

    assert!(driver.is_granted(calls[1]));
    assert_eq!(driver.used(), [1_000]);
}

#[test]
fn a_shortfall_puts_the_meter_in_debt_even_for_calls_without_an_estimate() {
    let mut driver = tpm(1_000);
    let first = driver.call(CHAT, 100);
    driver.settle(first, Outcome::Succeeded, Some(1_500));
    let next = driver.call(CHAT, 0);

    assert_eq!(driver.used(), [1_500]);
    driver.pass(MINUTE);
    assert_eq!(driver.answered_at(next), MINUTE);
}

#[test]
fn a_large_call_is_not_starved_by_small_ones_in_any_lane() {
    let mut driver = tpm(6_000);
    driver.call(CHAT, 50);
    let large = driver.call(CHAT, 6_000);
    for _ in 0..70 {
        driver.call(CHAT, 10);
        driver.call(BULK, 10);
        driver.pass(SECOND);
    }

    assert_eq!(driver.answered_at(large), MINUTE);
}

#[test]
fn a_waiter_that_leaves_or_times_out_blocks_nobody() {
    let mut driver = tpm(1_000);
    driver.call(CHAT, 600);
    let cancelled = driver.call(CHAT, 900);
    let hasty = driver.call_within(CHAT, 900, SECOND);
    let small = driver.call(CHAT, 100);

    driver.cancel(cancelled);
    driver.pass(SECOND);

    assert_eq!(driver.blocked(hasty).retry_at, Moment::default() + MINUTE);
    assert_eq!(driver.answered_at(small), SECOND);
    assert_eq!(driver.used(), [700]);
}

#[test]
fn a_call_that_clearly_cannot_start_in_time_is_refused_at_once() {
    let mut driver = Driver::new(policy([per_minute(Requests, 2)]));
    driver.flood(CHAT, 0, 4);

    let hopeless = driver.call_within(CHAT, 0, SECOND * 119);
    let just_in_time = driver.call_within(CHAT, 0, SECOND * 120);

    let retry_at = Moment::default() + MINUTE * 2;
    assert_eq!(driver.blocked(hopeless).retry_at, retry_at);
    driver.pass(MINUTE * 2);
    assert!(driver.is_granted(just_in_time));
}

#[test]
fn a_call_that_a_refund_could_save_is_not_refused_early() {
    let mut driver = tpm(1_000);
    let first = driver.call(CHAT, 900);
    let second = driver.call_within(CHAT, 900, SECOND * 5);

    driver.pass(SECOND * 2);
    driver.settle(first, Outcome::Succeeded, Some(50));

    assert!(driver.is_granted(second));
}

#[test]
fn a_full_queue_refuses_new_calls_but_not_retries() {
    let mut policy = policy([per_minute(Requests, 1)]);
    policy.lanes[CHAT.0].max_queue = 2;
    let mut driver = Driver::new(policy);
    let calls = driver.flood(CHAT, 0, 4);
    let retry = driver.call_with(CHAT, 0, |request| request.is_retry = true);

    assert_eq!(driver.blocked(calls[3]).reason, Reason::QueueFull);
    driver.pass(MINUTE * 3);
    assert!(driver.is_granted(retry));
}

#[test]
fn a_call_with_a_lower_token_limit_holds_back_only_its_like() {
    let mut driver = Driver::new(policy([]));
    driver.call(CHAT, 800);
    let [large, small, never] = [300, 10, 1_001]
        .map(|size| driver.call_with(CHAT, size, |call| own(call).tpm = Some(1_000)));
    let ordinary = driver.call(CHAT, 100);

    driver.pass(MINUTE);

    assert_eq!(driver.answered_at(ordinary), Duration::ZERO);
    assert_eq!(driver.answered_at(large), MINUTE);
    assert_eq!(driver.answered_at(small), MINUTE);
    assert!(matches!(driver.refusal(never), Refusal::TooLarge { .. }));
}

#[test]
fn a_bypass_never_waits_but_is_charged() {
    let mut driver = tpm(1_000);
    driver.flood(CHAT, 1_000, 2);
    let urgent = driver.call_with(CHAT, 5_000, |request| request.checks = Checks::Budgets);

    assert!(driver.is_granted(urgent));
    assert_eq!(driver.used(), [6_000]);
}

#[test]
fn draining_keeps_only_the_waiters_that_can_start_in_time() {
    let mut driver = Driver::new(policy([per_minute(Requests, 1)]));
    let calls = driver.flood(CHAT, 0, 3);

    driver.limiter.drain(driver.now, driver.now + SECOND * 90);
    let late = driver.call(CHAT, 0);

    assert_eq!(driver.refusal(calls[2]), Refusal::Closed);
    assert_eq!(driver.refusal(late), Refusal::Closed);
    driver.pass(MINUTE);
    assert!(driver.is_granted(calls[1]));
}

#[test]
fn with_nobody_waiting_there_is_nothing_to_wake_for() {
    let mut driver = tpm(1_000);
    driver.flood(CHAT, 1_000, 2);

    driver.pass(MINUTE);

    assert_eq!(driver.limiter.next_wake(), Moment::NEVER);
}

#[test]
fn a_backlog_of_tokens_counts_toward_the_forecast() {
    let mut driver = tpm(10_000);
    let backlog = driver.flood(CHAT, 9_000, 100);
    driver.finish(backlog[0]);

    let late = driver.call_within(CHAT, 9_000, MINUTE * 10);

    assert_eq!(
        driver.blocked(late).retry_at,
        Moment::default() + MINUTE * 90
    );
}
