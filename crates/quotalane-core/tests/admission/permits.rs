use quotalane_core::Resource::Requests;
use quotalane_core::{ModelPolicy, Reason, Request, Share};

use crate::driver::{BULK, CHAT, Driver, MINUTE, SECOND, concurrency, own, per_minute, policy};

fn gate(max: u32) -> ModelPolicy {
    ModelPolicy {
        concurrency: concurrency(max),
        ..policy([])
    }
}

fn keyed(key: &str) -> impl FnOnce(&mut Request) {
    move |request| own(request).concurrency_key = Some(key.into())
}

#[test]
fn reserved_permits_are_never_lent() {
    let mut driver = Driver::new(gate(10));
    let bulk = driver.flood(BULK, 0, 20);
    let chat = driver.flood(CHAT, 0, 5);

    assert_eq!(driver.count_granted(&bulk), 7);
    assert_eq!(driver.count_granted(&chat), 3);
}

#[test]
fn a_single_permit_serves_every_lane_and_goes_to_chat_first() {
    let mut driver = Driver::new(gate(1));
    let bulk = driver.flood(BULK, 0, 2);
    let chat = driver.call(CHAT, 0);

    driver.finish(bulk[0]);
    driver.finish(chat);

    assert_eq!(driver.granted, [bulk[0], chat, bulk[1]]);
}

#[test]
fn a_cap_bounds_a_lanes_permits() {
    let mut policy = gate(10);
    policy.lanes[BULK.0].cap = Some(Share::percent(25));
    let mut driver = Driver::new(policy);
    let bulk = driver.flood(BULK, 0, 5);

    assert_eq!(driver.count_granted(&bulk), 2);
}

#[test]
fn each_key_has_a_gate_of_its_own() {
    let mut driver = Driver::new(gate(1));
    let first = driver.call_with(CHAT, 0, keyed("eu"));
    let second = driver.call_with(CHAT, 0, keyed("eu"));
    let other = driver.call_with(CHAT, 0, keyed("us"));
    let unkeyed = driver.call(CHAT, 0);
    assert_eq!(driver.granted, [first, other, unkeyed]);

    driver.finish(other);
    assert!(!driver.is_granted(second));
    driver.finish(first);
    assert!(driver.is_granted(second));
}

#[test]
fn a_call_with_a_lower_limit_holds_back_only_itself() {
    let mut driver = Driver::new(gate(2));
    let running = driver.flood(CHAT, 0, 2);
    let modest = driver.call_with(CHAT, 0, |request| own(request).max_concurrency = Some(1));
    let next = driver.call(CHAT, 0);

    driver.finish(running[0]);
    assert!(driver.is_granted(next));
    driver.finish(running[1]);
    assert!(!driver.is_granted(modest));
    driver.finish(next);
    assert!(driver.is_granted(modest));
}

#[test]
fn shrinking_revokes_nothing_and_growing_admits_at_once() {
    let mut driver = Driver::new(gate(4));
    let calls = driver.flood(CHAT, 0, 10);

    driver.limiter.resize(driver.now, Some(2));
    driver.finish(calls[0]);
    driver.finish(calls[1]);
    assert_eq!(driver.count_granted(&calls), 4);

    driver.limiter.resize(driver.now, Some(6));
    driver.pass(SECOND);
    assert_eq!(driver.count_granted(&calls), 8);
}

#[test]
fn growing_reaches_every_gate_also_when_it_comes_again_halfway() {
    let mut driver = Driver::new(gate(1));
    let keys = (0..3_000).map(|call| (call % 1_000).to_string());
    let calls: Vec<_> = keys
        .map(|key| driver.call_with(CHAT, 0, keyed(&key)))
        .collect();
    assert_eq!(driver.count_granted(&calls), 1_000);

    driver.limiter.resize(driver.now, Some(1));
    driver.limiter.resize(driver.now, Some(2));
    driver.pass(SECOND);

    assert_eq!(driver.count_granted(&calls), 2_000);
}

#[test]
fn waits_for_a_permit_and_for_quota_are_capped_apart() {
    let mut driver = Driver::new(ModelPolicy {
        limits: vec![per_minute(Requests, 1)],
        ..gate(1)
    });
    let running = driver.call(CHAT, 0);
    let hasty = driver.call_with(CHAT, 0, |request| {
        own(request).max_permit_wait = Some(SECOND * 5)
    });
    let patient = driver.call_with(CHAT, 0, |request| {
        own(request).max_permit_wait = Some(SECOND * 11);
        own(request).max_quota_wait = Some(SECOND * 51);
    });

    driver.pass(SECOND * 10);
    driver.finish(running);
    driver.pass(MINUTE);

    assert_eq!(driver.answered_at(hasty), SECOND * 5);
    assert!(!driver.is_granted(hasty));
    assert_eq!(driver.answered_at(patient), MINUTE);
    assert!(driver.is_granted(patient));
}

#[test]
fn a_full_gate_is_named_as_the_reason() {
    let mut driver = Driver::new(gate(1));
    driver.call(CHAT, 0);
    let late = driver.call_within(CHAT, 0, SECOND);

    driver.pass(SECOND);

    assert_eq!(driver.blocked(late).reason, Reason::NoPermits);
}
