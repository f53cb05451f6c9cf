//! Replaying logs that a real runtime wrote.

use std::fs;
use std::time::Duration;

use quotalane::usage::Reader;
use quotalane::{Call, Config, Failure, Gate, Runtime, Usage};
use quotalane_sim::simulation::{Policy, Replay, Report, Simulation, SimulationError};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::{NO_HEADERS, SMALL, bulk, edited, under};

/// Twenty calls, one a second, that took two seconds each. The first got a 429 before that.
fn log() -> String {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("usage.jsonl");
    let config: Config = "mode = \"observe\"\nmodels.m.rpm = 1000".parse().unwrap();
    let config = config.with_usage_log(Some(path.clone()));
    let mut tokio = tokio::runtime::Builder::new_current_thread();
    let tokio = tokio.enable_time().build().unwrap();
    tokio.block_on(async {
        let start = "2026-03-01T12:00:00Z".parse().unwrap();
        let runtime = Runtime::builder(config)
            .wall_time(start)
            .start()
            .await
            .unwrap();
        tokio::time::pause();
        let calls: JoinSet<_> = (0..20).map(|second| call(runtime.gate(), second)).collect();
        calls.join_all().await;
        // The log is written by a thread, in real time.
        tokio::time::resume();
        runtime.shutdown().await;
    });
    fs::read_to_string(path).unwrap()
}

async fn call(gate: Gate, second: u64) {
    sleep(Duration::from_secs(second)).await;
    let call = Call::new("m")
        .lane("bulk")
        .tenant("acme")
        .feature("reindex");
    let call = call.input_tokens(110).max_output_tokens(50);
    let send = |attempt: quotalane::Attempt| async move {
        if (second, attempt.number()) == (0, 1) {
            return Err(Failure::rate_limited().retry_after(Duration::from_secs(4)));
        }
        sleep(Duration::from_secs(2)).await;
        Ok(((), Usage::new(100, 20)))
    };
    gate.run(call, send).await.unwrap();
}

fn read(log: &str) -> Result<Replay, SimulationError> {
    Replay::read(Reader::new(log.as_bytes())?)
}

fn replay(log: &str, config: &str, provider: Option<&str>) -> Report {
    let provider = provider.map(|text| text.parse().unwrap());
    let simulation = Simulation::replay(read(log).unwrap(), config.parse().unwrap(), provider);
    simulation.run().unwrap()
}

#[test]
fn logged_calls_come_once_each_with_their_times_tags_and_sizes() {
    let report = replay(&log(), "models.m.rpm = 1000", None);
    let [logged, gated] = [Policy::Logged, Policy::Quotalane].map(|it| under(&report, it));

    assert_eq!((logged.total.attempts, logged.total.rate_limited), (21, 1));
    assert!((4_000..5_100).contains(&logged.total.wait.max_ms));
    assert_eq!((gated.total.attempts, gated.total.wait.max_ms), (20, 0));
    assert_eq!(report.duration_ms, 22_000);
    for run in [logged, gated] {
        assert_eq!((bulk(run).served, bulk(run).tokens), (20, 20 * 120));
        assert_eq!(run.tenant("acme"), Some(bulk(run)));
        assert_eq!(run.features[0].name, "reindex");
    }
}

#[test]
fn a_call_asks_again_for_the_name_that_it_first_asked_for() {
    let log = log().replace(r#""model":"m""#, r#""model":"m","requested_model":"fast""#);

    let report = replay(&log, "models.new.rpm = 1000\naliases.fast = \"new\"", None);

    let served = |policy, model| under(&report, policy).model(model).unwrap().served;
    assert_eq!(served(Policy::Logged, "m"), 20);
    assert_eq!(served(Policy::Quotalane, "new"), 20);
    assert_eq!(report.warnings, [""; 0]);
}

#[test]
fn logged_durations_hold_the_permits() {
    let report = replay(&log(), "models.m.max_concurrency = 1", None);
    let gated = &under(&report, Policy::Quotalane).total;

    // Each call takes a second longer than the gap, and the last ones go after the log's end.
    assert_eq!(gated.served, 20);
    assert!((18_000..20_000).contains(&gated.wait.max_ms), "{report}");
}

#[test]
fn the_provider_has_the_scenarios_limits_or_else_the_configs() {
    let (log, strict) = (log(), edited(SMALL, &[("1_000", "10"), NO_HEADERS]));
    let refusals = |config, provider, policy| {
        let report = replay(&log, config, provider);
        under(&report, policy).total.rate_limited
    };

    assert!(refusals("models.m.rpm = 1000", Some(&strict), Policy::Quotalane) > 0);
    assert!(refusals("models.m.rpm = 10", None, Policy::NoGate) > 0);
    assert_eq!(refusals("models.m.rpm = 10", None, Policy::Quotalane), 0);
}

#[test]
fn the_provider_counts_tokens_as_the_config_does() {
    let log = log();
    for (rule, each) in [("input", 100), ("total", 120), ("reserved", 150)] {
        let config = format!("models.m = {{ tpm = 100_000, tokens_counted = \"{rule}\" }}");
        let report = replay(&log, &config, None);

        assert_eq!(
            under(&report, Policy::Quotalane).total.tokens,
            20 * each,
            "{rule}"
        );
    }
}

#[test]
fn damaged_lines_are_named_and_the_order_of_lines_does_not_matter() {
    let log = log();
    let reversed: Vec<_> = log.lines().rev().collect();
    let damaged = format!("oops\n{}\n{{\"version\":1,", reversed.join("\n"));

    let report = replay(&damaged, "models.m.rpm = 10", None);

    assert_eq!(report.runs, replay(&log, "models.m.rpm = 10", None).runs);
    let warnings = report.warnings.join("\n");
    for part in ["line 1:", "line 23:", "2 damaged lines"] {
        assert!(warnings.contains(part), "{warnings}");
    }
}

#[test]
fn calls_that_the_config_does_not_cover_fail_with_a_warning() {
    let log = log();
    for (config, cause, warning) in [
        (
            "models.other.rpm = 9",
            "unknown_model",
            "model \"m\" is not",
        ),
        (
            "models.m.rpm = 9\nlanes.all.priority = 0",
            "unknown_lane",
            "lane \"bulk\" is not",
        ),
    ] {
        let report = replay(&log, config, None);

        assert_eq!(under(&report, Policy::Quotalane).total.failures[cause], 20);
        assert!(report.warnings.iter().any(|it| it.starts_with(warning)));
    }
}

#[test]
fn a_log_of_years_or_of_nothing_is_refused() {
    let years = log().replacen("2026-", "2020-", 1);

    assert!(matches!(
        read(&years),
        Err(SimulationError::LogTooLong { .. })
    ));
    assert!(matches!(read(""), Err(SimulationError::Log(_))));
}

#[test]
fn a_fallback_that_the_log_never_saw_has_the_scenarios_limits_or_else_the_configs() {
    let log = log();
    let config = "models.m = { rpm = 5, fallback = ['spare'] }\nmodels.spare.rpm = 600";
    for (provider, limit) in [(None, "spare: 600 "), (Some(SMALL), "spare: 1,000 ")] {
        let report = replay(&log, config, provider);
        let gated = under(&report, Policy::Quotalane);

        assert_eq!((gated.total.served, gated.total.failed), (20, 0));
        assert!(gated.model("spare").unwrap().served > 0);
        assert!(gated.limits.iter().any(|it| it.limit.starts_with(limit)));
    }
}
