use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use quotalane::usage::{GroupBy, Outcome, Reader, Record, ReportBuilder};
use quotalane::{Config, Decision, Error, Failure, Gate, Runtime, Usage};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::time::sleep;

use crate::support::{SECOND, call, spawn_acquire, start};

struct Logged {
    runtime: Runtime,
    gate: Gate,
    path: PathBuf,
    folder: TempDir,
}

async fn logged(config: &str) -> Logged {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("usage.jsonl");
    let (runtime, gate) = start(&format!("{config}\n[usage]\nlog = '{}'", path.display())).await;
    Logged {
        runtime,
        gate,
        path,
        folder,
    }
}

impl Logged {
    async fn records(&self) -> Vec<Record> {
        self.runtime.shutdown().await;
        read(&self.path)
    }

    /// A call that ends after the shutdown, which may be repeated to flush the log.
    async fn hold(&self, feature: &str) -> quotalane::Permit {
        self.gate.acquire(call(1).feature(feature)).await.unwrap()
    }
}

fn read(path: &Path) -> Vec<Record> {
    Reader::open(path).unwrap().map(Result::unwrap).collect()
}

fn features(records: Vec<Record>) -> Vec<String> {
    records.into_iter().filter_map(|it| it.feature).collect()
}

#[tokio::test(start_paused = true)]
async fn a_line_has_the_stored_names_and_values() {
    let log = logged("models.m.tpm = 10_000").await;
    let call = call(1_200).max_output_tokens(256).max_wait(2 * SECOND);
    let call = call
        .lane("bulk")
        .feature("f")
        .tenant("t")
        .prompt_version("v1");

    let permit = log.gate.acquire(call).await.unwrap();
    sleep(SECOND * 3 / 2).await;
    permit.complete(Usage::new(1_050, 180).cached_tokens(50));
    log.runtime.shutdown().await;

    let line: Value = serde_json::from_slice(&fs::read(&log.path).unwrap()).unwrap();
    let expected = json!({
        "version": 1, "type": "attempt", "asked_at": "2026-01-15T00:00:00Z",
        "runtime": line["runtime"].as_str().unwrap(), "call": 1, "attempt": 1,
        "model": "m", "lane": "bulk", "feature": "f", "tenant": "t", "prompt_version": "v1",
        "max_wait_ms": 2000.0,
        "estimated": { "input_tokens": 1200, "max_output_tokens": 256 },
        "reserved": { "requests": 1, "tokens": 1456, "input_tokens": 1200, "output_tokens": 256 },
        "reported": { "input_tokens": 1050, "cached_tokens": 50, "output_tokens": 180 },
        "charged": { "requests": 1, "tokens": 1230, "input_tokens": 1050, "output_tokens": 180 },
        "waited_ms": 0.0, "held_ms": 1500.0, "outcome": "completed",
    });
    assert_eq!(line, expected);
}

#[tokio::test(start_paused = true)]
async fn every_attempt_has_one_line_and_the_gate_reports_the_same() {
    let log = logged("safety_margin = 0\nmodels.m.tpm = 1000\nshutdown_timeout = 0").await;
    let gate = &log.gate;

    let permit = gate.acquire(call(300).feature("retried")).await.unwrap();
    let permit = permit.retry(Failure::from_status(429)).await.unwrap();
    let permit = permit.retry(Failure::from_status(503)).await.unwrap();
    permit.complete(None);
    gate.acquire(call(5_000)).await.unwrap_err();
    gate.try_acquire(call(500)).await.unwrap_err();
    let leaver = spawn_acquire(gate, call(500)).await;
    sleep(5 * SECOND).await;
    leaver.abort();
    drop(gate.acquire(call(1_000).feature("patient")).await.unwrap());
    let _left_waiting = spawn_acquire(gate, call(500)).await;
    let records = log.records().await;

    let endings: Vec<_> = (records.iter())
        .map(|it| {
            (
                it.call,
                it.attempt,
                it.outcome,
                it.reason.as_deref(),
                it.charged.tokens,
            )
        })
        .collect();
    assert_eq!(
        endings,
        [
            (1, 1, Outcome::RateLimited, None, 300),
            (1, 2, Outcome::Failed, Some("overloaded"), 300),
            (1, 3, Outcome::Completed, None, 300),
            (2, 1, Outcome::Rejected, Some("too_large"), 0),
            (3, 1, Outcome::Rejected, Some("over_limit"), 0),
            (4, 1, Outcome::Cancelled, None, 0),
            (5, 1, Outcome::Dropped, None, 1_000),
            (6, 1, Outcome::Rejected, Some("shutting_down"), 0),
        ]
    );
    assert_eq!(records[5].waited.as_secs(), 5);
    let mut from_log = ReportBuilder::new(GroupBy::Feature);
    for record in records.iter().rev() {
        from_log.add(record).unwrap();
    }
    let report = gate.usage(GroupBy::Feature);
    assert_eq!(report, from_log.finish());
    let total = &report.models[0].total;
    assert_eq!(
        (
            total.calls,
            total.rejected,
            total.cancelled,
            total.rate_limited
        ),
        (6, 3, 1, 1)
    );
    // The patient call asked in the first minute, and was charged in the second.
    assert_eq!(total.tokens.peak_per_minute, 1_000);
}

#[tokio::test(start_paused = true)]
async fn the_gate_forgets_after_three_hours_and_needs_no_log() {
    let (_runtime, gate) = start("models.m.rpm = 10").await;
    gate.acquire(call(900)).await.unwrap().complete(None);

    sleep(Duration::from_mins(179)).await;
    let before = gate.usage(GroupBy::Tenant);
    sleep(Duration::from_mins(1)).await;

    assert!((before.models[0].total.tokens.average_per_minute - 5.0).abs() < 1e-9);
    assert_eq!(gate.usage(GroupBy::Tenant).models, []);
}

#[tokio::test(start_paused = true)]
async fn odd_tags_and_observations_come_back_as_they_went() {
    let log = logged("mode = 'observe'\nmodels.m.tpm = 10").await;
    let odd = "\"}\n{\"version\":2}\r\u{1b}[2J";

    let call = call(99).feature(odd).tenant("€".repeat(100_000));
    drop(
        log.gate
            .acquire(call.max_wait(Duration::MAX))
            .await
            .unwrap(),
    );

    let [record] = log.records().await.try_into().unwrap();
    assert_eq!(record.feature.as_deref(), Some(odd));
    assert_eq!(record.tenant, Some("€".repeat(85)));
    assert_eq!(record.max_wait, Some(Duration::MAX));
    assert_eq!(record.observed.unwrap().decision, Decision::Reject);
}

#[tokio::test(start_paused = true)]
async fn a_log_that_cannot_be_opened_stops_the_start() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("missing/usage.jsonl");

    let started = Runtime::start(Config::default().with_usage_log(Some(path))).await;

    let error = started.unwrap_err();
    assert!(matches!(error, Error::UsageLog { .. }));
    assert!(error.to_string().contains("missing/usage.jsonl"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_torn_line_does_not_damage_the_next() {
    let log = logged("").await;
    fs::write(&log.path, r#"{"version":1,"type":"att"#).unwrap();

    drop(log.hold("next").await);

    assert_eq!(features(log.records().await), ["next"]);
}

#[tokio::test(start_paused = true)]
async fn the_log_goes_on_after_it_is_renamed_or_truncated() {
    let log = logged("").await;
    let (a, b, c) = (
        log.hold("a").await,
        log.hold("b").await,
        log.hold("c").await,
    );
    let rotated = log.folder.path().join("usage.jsonl.1");

    drop(a);
    log.runtime.shutdown().await;
    fs::rename(&log.path, &rotated).unwrap();
    drop(b);
    assert_eq!(features(log.records().await), ["b"]);
    fs::write(&log.path, "").unwrap();
    drop(c);

    assert_eq!(features(log.records().await), ["c"]);
    assert_eq!(features(read(&rotated)), ["a"]);
}

#[tokio::test(start_paused = true)]
async fn records_that_could_not_be_written_are_marked_once_they_can() {
    let log = logged("").await;
    let last = log.hold("kept").await;
    fs::remove_dir_all(log.folder.path()).unwrap();
    for _ in 0..3 {
        drop(log.hold("lost").await);
    }
    log.runtime.shutdown().await;

    fs::create_dir(log.folder.path()).unwrap();
    drop(last);

    assert_eq!(features(log.records().await), ["kept"]);
    let mut reader = Reader::open(&log.path).unwrap();
    reader.by_ref().for_each(drop);
    assert_eq!(reader.omissions().lost, 3);
}
