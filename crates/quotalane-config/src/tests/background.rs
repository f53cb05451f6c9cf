//! When a lane pauses, and when it may run.

use std::time::Duration;

use jiff::civil::time;
use quotalane_core::{LaneId, LanePolicy, PausePolicy, Share, Window};

use super::accept;
use super::errors::assert_refused;

/// Listed out of order, so that a lane's place in the file is not its position.
const LANES: &str = "[lanes.near_realtime]\n[lanes.interactive]\n[lanes.bulk]";

#[track_caller]
fn bulk(keys: &str) -> LanePolicy {
    let config = accept(&format!("{LANES}\n{keys}"));
    config.lanes().last().unwrap().clone()
}

fn scheduled(window: &str) -> String {
    format!("schedule = {{ time_zone = 'UTC', windows = [{{ {window} }}] }}")
}

#[track_caller]
fn window(keys: &str) -> Window {
    bulk(&scheduled(keys)).schedule.unwrap().windows[0]
}

#[test]
fn a_pause_yields_to_the_top_lane_unless_told_otherwise() {
    assert_eq!(bulk("pause = false").pause, None);
    for keys in ["pause = true", "pause = {}"] {
        assert_eq!(bulk(keys).pause, Some(PausePolicy::yielding_to(LaneId(0))));
    }

    let keys = "[lanes.bulk.pause]\nlane = 'near_realtime'\nmax_429_rate = 0.1\nmax_p95 = '1s'
        min_samples = 7\nwindow = '2s'\nresume_after = '3s'";
    let expected = PausePolicy {
        lane: LaneId(1),
        max_429_rate: Share::percent(10),
        max_p95: Duration::from_secs(1),
        min_samples: 7,
        window: Duration::from_secs(2),
        resume_after: Duration::from_secs(3),
    };
    assert_eq!(bulk(keys).pause, Some(expected));
}

#[test]
fn days_are_names_ranges_and_lists() {
    for (days, expected) in [
        ("'wed'", "..x...."),
        ("'Tues'", ".x....."),
        ("'mon-fri'", "xxxxx.."),
        ("'Friday – Monday'", "x...xxx"),
        ("'mon, thu-fri'", "x..xx.."),
        ("'weekdays'", "xxxxx.."),
        ("['weekends', 'tue']", ".x...xx"),
    ] {
        let marks = window(&format!("days = {days}")).days;
        let marks: String = marks.iter().map(|on| if *on { 'x' } else { '.' }).collect();
        assert_eq!(marks, expected, "{days}");
    }
    assert_eq!(window("from = '01:00', to = '02:00'").days, [true; 7]);
}

#[test]
fn times_are_text_or_local_times() {
    let at = |hour, minute, second| time(hour, minute, second, 0);
    for (keys, expected) in [
        ("from = '22:30', to = '5:00'", (at(22, 30, 0), at(5, 0, 0))),
        ("from = 01:02:03, to = 04:05", (at(1, 2, 3), at(4, 5, 0))),
        ("from = '18:00', to = '24:00'", (at(18, 0, 0), at(0, 0, 0))),
        ("from = '00:00', to = '24:00'", (at(0, 0, 0), at(0, 0, 0))),
        ("days = 'sun'", (at(0, 0, 0), at(0, 0, 0))),
    ] {
        let window = window(keys);
        assert_eq!((window.from, window.to), expected, "{keys}");
    }
}

#[test]
#[rustfmt::skip]
fn windows_that_make_no_sense_are_refused() {
    for (keys, key, remedy) in [
        ("", "", "`from` is missing"),
        ("from = '01:00', days = 'mon'", "", "`to` is missing"),
        ("from = '09:00', to = '09:00'", ".to", "ends when it begins"),
        ("from = '24:00', to = '01:00'", ".from", "to \"23:59\""),
        ("from = '01:00', to = '24:01'", ".to", "to \"24:00\""),
        ("from = '5:3', to = '06:00'", ".from", "a time of day"),
        ("from = '5pm', to = '06:00'", ".from", "a time of day"),
        ("from = 2030-01-01T01:00:00, to = '06:00'", ".from", "a time of day"),
        ("days = 'mon-fry'", ".days", "unknown day `mon-fry`"),
        ("days = 't'", ".days", "unknown day"),
        ("days = []", ".days", "at least one day"),
    ] {
        let key = format!("lanes.bulk.schedule.windows[0]{key}");
        assert_refused(&[(&format!("{LANES}\n{}", scheduled(keys)), &key, remedy)]);
    }
}

#[test]
#[rustfmt::skip]
fn pauses_and_schedules_that_make_no_sense_are_refused() {
    for (keys, key, remedy) in [
        ("pause = 'yes'", "bulk.pause", "true, false or a table"),
        ("pause.lane = 'bulk'", "bulk.pause.lane", "not higher"),
        ("pause.lane = 'interactve'", "bulk.pause.lane", "`interactive`?"),
        ("pause.window = 0", "bulk.pause.window", "from 1s"),
        ("[lanes.peer]\npriority = 2\npause.lane = 'bulk'", "peer.pause.lane", "not higher"),
        ("[lanes.peer]\npriority = 0\npause = true", "peer.pause", "no lane is higher"),
        ("schedule.windows = [{ days = 'sun' }]", "bulk.schedule", "`time_zone` is missing"),
        ("schedule.time_zone = 'UTC'", "bulk.schedule", "`windows` is missing"),
        ("schedule.windows = []", "bulk.schedule.windows", "at least one window"),
        ("schedule.window = []", "bulk.schedule.window", "`windows`?"),
        ("[lanes.interactive.schedule]\nunless_top_lane_under = 0.3", "interactive.schedule.unless_top_lane_under", "no lane is higher"),
    ] {
        assert_refused(&[(&format!("{LANES}\n{keys}"), &format!("lanes.{key}"), remedy)]);
    }
}
