use std::time::Duration;

use jiff::tz::TimeZone;
use quotalane_core::Resource::{Requests, Tokens};
use quotalane_core::{
    LaneId, LanePolicy, Limit, MeterKind, ModelPolicy, Moment, Reason, Refusal, Share,
};

use crate::driver::{BULK, CHAT, Driver, MINUTE, SECOND, bucket, per_minute, policy};

fn daily(amount: u64) -> Limit {
    Limit {
        per: Limit::DAY,
        meter: MeterKind::Calendar {
            zone: TimeZone::UTC,
        },
        ..per_minute(Requests, amount)
    }
}

#[test]
fn bulk_fills_the_window_evenly_and_borrows_all_but_the_headroom() {
    let mut driver = Driver::new(policy([per_minute(Requests, 1_000)]));
    let bulk = driver.flood(BULK, 0, 3_000);
    assert_eq!(driver.count_granted(&bulk), 16);

    driver.pass(SECOND * 30);
    assert_eq!(driver.count_granted(&bulk), 16 + 490);
    driver.pass(SECOND * 29);
    assert_eq!(driver.count_granted(&bulk), 979);

    let burst = driver.flood(CHAT, 0, 20);
    assert_eq!(driver.count_granted(&burst), 20);
}

#[test]
fn chat_pays_the_pacer_so_bulk_gives_way() {
    let mut driver = Driver::new(policy([per_minute(Requests, 1_000)]));
    driver.flood(CHAT, 0, 500);
    let bulk = driver.call(BULK, 0);

    driver.pass(MINUTE);

    assert_eq!(driver.answered_at(bulk).as_secs(), 29);
}

#[test]
fn on_a_bucket_bulk_leaves_the_whole_reserve_at_no_cost_in_rate() {
    let mut driver = Driver::new(policy([bucket(Requests, 600)]));
    driver.flood(CHAT, 0, 600);
    let bulk = driver.flood(BULK, 0, 3_000);
    driver.pass(MINUTE * 2);
    let before = driver.count_granted(&bulk);
    driver.pass(MINUTE);

    assert_eq!(driver.count_granted(&bulk) - before, 600);
    let burst = driver.flood(CHAT, 0, 180);
    assert_eq!(driver.count_granted(&burst), 180);
}

#[test]
fn a_reserve_on_a_low_lane_holds_against_a_flood_from_above() {
    for limit in [per_minute(Requests, 100), bucket(Requests, 100)] {
        let mut policy = policy([limit]);
        policy.lanes[BULK.0].reserve = Share::percent(20);
        let mut driver = Driver::new(policy);
        let chat = driver.flood(CHAT, 0, 2_000);
        let bulk = driver.flood(BULK, 0, 2_000);
        driver.pass(SECOND * 150);
        let before = [driver.count_granted(&chat), driver.count_granted(&bulk)];

        driver.pass(MINUTE * 10);

        let chat = driver.count_granted(&chat) - before[0];
        let bulk = driver.count_granted(&bulk) - before[1];
        assert!(chat.abs_diff(800) <= 2, "{chat} and {bulk}");
        assert!(bulk.abs_diff(200) <= 2, "{chat} and {bulk}");
    }
}

#[test]
fn without_a_reserve_a_low_lane_waits_for_all_above_it() {
    let mut driver = Driver::new(policy([per_minute(Requests, 100)]));
    driver.flood(CHAT, 0, 1_000);
    let bulk = driver.call(BULK, 0);

    driver.pass(MINUTE * 8);
    assert!(!driver.is_granted(bulk));
    driver.pass(MINUTE * 4);
    assert!(driver.is_granted(bulk));
}

#[test]
fn a_middle_lane_goes_before_the_lowest() {
    let mut policy = policy([per_minute(Requests, 60)]);
    let lowest = LanePolicy {
        name: "lowest".into(),
        priority: 3,
        ..policy.lanes[BULK.0].clone()
    };
    policy.lanes.push(lowest);
    let mut driver = Driver::new(policy);
    let lowest = driver.flood(LaneId(2), 0, 50);
    let middle = driver.flood(BULK, 0, 20);

    driver.pass(SECOND * 21);

    assert_eq!(driver.count_granted(&middle), 20);
    assert_eq!(driver.count_granted(&lowest), 1);
}

#[test]
fn a_capped_lane_stops_at_its_cap_and_blocks_nobody() {
    let mut policy = policy([per_minute(Requests, 100)]);
    policy.lanes[CHAT.0].cap = Some(Share::percent(40));
    policy.lanes[CHAT.0].headroom = Some(Share::percent(2));
    let mut driver = Driver::new(policy);
    let chat = driver.flood(CHAT, 0, 100);
    let bulk = driver.flood(BULK, 0, 100);

    driver.pass(SECOND * 59);

    assert_eq!(driver.count_granted(&chat), 40);
    assert!(driver.count_granted(&bulk) >= 55);
    let refused = driver.call_within(CHAT, 0, Duration::ZERO);
    assert_eq!(driver.blocked(refused).reason, Reason::LaneCap);
}

#[test]
fn a_daily_reserve_is_never_lent_and_a_daily_limit_is_not_paced() {
    let mut driver = Driver::new(policy([daily(100)]));
    driver.flood(CHAT, 0, 10);
    let bulk = driver.flood(BULK, 0, 100);
    assert_eq!(driver.count_granted(&bulk), 70);

    let chat = driver.flood(CHAT, 0, 21);
    assert_eq!(driver.count_granted(&chat), 20);
    driver.pass(Limit::DAY);
    assert_eq!(driver.answered_at(chat[20]), Limit::DAY);
}

#[test]
fn a_low_lanes_daily_reserve_is_kept_from_the_top_lane() {
    let mut policy = policy([daily(100)]);
    policy.lanes[BULK.0].reserve = Share::percent(10);
    let mut driver = Driver::new(policy);
    let chat = driver.flood(CHAT, 0, 100);
    let bulk = driver.flood(BULK, 0, 100);

    assert_eq!(driver.count_granted(&chat), 90);
    assert_eq!(driver.count_granted(&bulk), 10);
}

#[test]
fn one_request_a_minute_works_in_every_lane() {
    let mut policy = policy([per_minute(Requests, 1)]);
    policy.safety_margin = Share::percent(2);
    let mut driver = Driver::new(policy);
    let bulk = driver.flood(BULK, 0, 3);

    driver.pass(MINUTE);

    assert_eq!(driver.count_granted(&bulk), 2);
}

#[test]
fn a_call_that_would_need_the_headroom_can_never_fit_in_a_lower_lane() {
    let mut driver = Driver::new(policy([per_minute(Tokens, 1_000)]));
    let bulk = driver.call(BULK, 981);
    let chat = driver.call(CHAT, 1_000);

    let Refusal::TooLarge { largest, .. } = driver.refusal(bulk) else {
        panic!("expected a call that is too large");
    };
    assert_eq!(largest, 980);
    assert!(driver.is_granted(chat));
}

/// The waits of chat calls of 1,100 tokens, one every `gap`, beside endless bulk calls.
fn chat_waits(policy: ModelPolicy, bulk_tokens: u64, gap: Duration) -> Vec<Duration> {
    let mut driver = Driver::new(policy);
    driver.flood(CHAT, 1_100, 3);
    driver.flood(BULK, bulk_tokens, 5_000);
    let calls: Vec<_> = (0..200)
        .map(|_| {
            driver.pass(gap);
            (
                driver.now.since(Moment::default()),
                driver.call(CHAT, 1_100),
            )
        })
        .collect();
    driver.pass(MINUTE * 2);
    let waits = calls
        .iter()
        .map(|(asked, call)| driver.answered_at(*call).abs_diff(*asked));
    waits.filter(|wait| !wait.is_zero()).collect()
}

#[test]
fn chat_does_not_wait_whatever_the_sizes_of_the_quota_and_of_bulk_calls() {
    for tpm in [30_000, 200_000, 1_000_000] {
        for percent in [1, 2, 9, 25, 50, 80] {
            // Chat takes about a tenth of the quota.
            let gap = Duration::from_millis(670_000_000 / tpm);
            let waits = chat_waits(policy([per_minute(Tokens, tpm)]), tpm * percent / 100, gap);
            assert_eq!(waits, [], "{tpm} tpm, bulk calls of {percent}%");
        }
    }
}

#[test]
fn calls_larger_than_a_low_lanes_reserve_get_its_share_over_time_and_no_more() {
    let mut policy = policy([per_minute(Tokens, 1_000)]);
    policy.lanes[BULK.0].reserve = Share::percent(5);
    let mut driver = Driver::new(policy);
    driver.flood(CHAT, 10, 9_000);
    let bulk = driver.flood(BULK, 500, 100);

    driver.pass(MINUTE * 59);

    assert_eq!(driver.count_granted(&bulk), 6);
}

#[test]
fn no_room_is_kept_for_a_call_that_its_cap_stops() {
    let mut policy = policy([Limit {
        resource: Tokens,
        ..daily(1_000)
    }]);
    policy.lanes[CHAT.0].cap = Some(Share::percent(40));
    let mut driver = Driver::new(policy);
    driver.flood(CHAT, 300, 2);
    let bulk = driver.flood(BULK, 100, 10);

    assert_eq!(driver.count_granted(&bulk), 7);
}
