//! What the report says where chat waits on a window.

use std::fs;

use quotalane_sim::emulator::Shape;
use quotalane_sim::simulation::Policy;

use crate::{chat, edited, simulate, simulation, under};

/// After two minutes of bulk alone, chat takes 45% of the window at once.
const SUDDEN: &str = r#"warm_up = "1m"
duration = "3m"
[provider]
limits = [{ unit = "requests", amount = 100, per = "1m" }]

[[sources]]
name = "chat"
model = "m"
from = "130s"
load.burst = { calls = 45 }
sizes = [{ median_tokens = 100 }]

[[sources]]
name = "batch"
model = "m"
lane = "bulk"
load.workers = { count = 8 }
sizes = [{ median_tokens = 100 }]
"#;

#[test]
fn the_headroom_that_is_named_ends_the_wait_at_the_cost_that_is_named() {
    let report = simulate(SUDDEN);
    let trial = report.headroom.as_ref().unwrap();
    let with = |headroom: f64| {
        let config = format!(
            "models.m.rpm = 100\nlanes.bulk = {{}}\n\
             lanes.interactive = {{ reserve = {headroom}, headroom = {headroom} }}"
        );
        let simulation = simulation(SUDDEN).config(config.parse().unwrap());
        simulation.without_baselines().run().unwrap().runs.remove(0)
    };

    assert!(trial.ends_wait && trial.raises_reserve, "{trial}");
    assert_eq!(chat(&with(trial.headroom)).wait.p99_ms, 0);
    assert_eq!(with(trial.headroom).quota_used, trial.quota_used);
    assert!(chat(&with(trial.headroom - 0.1)).wait.p99_ms > 50);
    assert!(trial.quota_used < under(&report, Policy::Quotalane).quota_used);
    let words = "With headroom = 0.5 and as much reserve, interactive does not wait";
    assert!(report.to_string().contains(words), "{report}");
    assert!(report.markdown().to_string().contains(words));
    assert!(report.html().to_string().contains(words));
}

#[test]
fn no_headroom_helps_a_burst_beyond_the_limit() {
    let report = simulate(&edited(SUDDEN, &[("45", "130")]));

    assert!(
        report
            .to_string()
            .contains("No headroom ends the wait in interactive.")
    );
    assert!(report.headroom.unwrap().p99_ms > 50_000);
}

#[test]
fn a_config_files_own_lanes_are_kept() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("quotalane.toml");
    let lanes = "[lanes.people]\npriority = 0\nreserve = 0.6\n[lanes.bulk]\nreserve = 0.1";
    fs::write(&path, format!("\u{feff}models.m.rpm = 100\r\n{lanes}")).unwrap();

    let report = simulation(SUDDEN)
        .config(quotalane::Config::from_path(&path).unwrap())
        .run()
        .unwrap();

    let trial = report.headroom.unwrap();
    assert_eq!(
        (trial.lane.as_str(), trial.ends_wait, trial.raises_reserve),
        ("people", true, false)
    );
}

#[test]
fn no_headroom_is_tried_beyond_the_lanes_cap_or_the_other_reserves() {
    for lanes in [
        "interactive.cap = 0.25, bulk = {}",
        "interactive = {}, bulk.reserve = 0.75",
    ] {
        let config = format!("models.m.rpm = 100\nlanes = {{ {lanes} }}");
        let simulation = simulation(SUDDEN).config(config.parse().unwrap());

        let trial = simulation.run().unwrap().headroom.unwrap();

        assert!(trial.to_string().contains("headroom = 0.25 and"), "{trial}");
    }
}

#[test]
fn nothing_is_tried_without_a_wait_for_a_window_or_without_the_baselines() {
    let down = "overloads = [{ from = '0s', lasts = '1h', share = 0.5 }]\nlimits";
    for simulation in [
        simulation(&edited(SUDDEN, &[("45", "1")])),
        simulation(&edited(SUDDEN, &[("limits", down)])),
        simulation(SUDDEN).shape(Shape::TokenBucket),
        simulation(SUDDEN).without_baselines(),
    ] {
        assert_eq!(simulation.run().unwrap().headroom, None);
    }
}
