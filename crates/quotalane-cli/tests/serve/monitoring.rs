//! The alert rules, the Grafana dashboard and `/metrics`, checked with `promtool`.

use std::fs;
use std::io::{Seek, Write};
use std::process::Command;

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::rig::{CHAT, Rig, ask, outcome};
use crate::status::GUARDED;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
const ALERTS: &str = "config/prometheus/alerts.yml";
const GRAFANA: &str = "config/grafana/quotalane.json";

fn read(path: &str) -> String {
    fs::read_to_string(format!("{ROOT}/{path}")).unwrap()
}

#[track_caller]
fn promtool(args: &[&str], input: &str) {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(input.as_bytes()).unwrap();
    file.rewind().unwrap();
    let mut command = Command::new("promtool");
    let output = command.args(args).current_dir(ROOT).stdin(file).output();
    let output = output.unwrap_or_else(|error| panic!("no `promtool` ({error}); use tests/run"));
    let said = [output.stdout, output.stderr].concat();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&said)
    );
}

#[test]
fn the_alerts_are_valid_and_fire_when_they_should() {
    promtool(&["check", "rules", ALERTS], "");
    promtool(&["test", "rules", "tests/monitoring/alerts_test.yml"], "");
}

#[test]
fn every_query_of_the_grafana_dashboard_parses() {
    let dashboard = read(GRAFANA).replace("$__rate_interval", "5m");
    let dashboard: Value = serde_json::from_str(&dashboard).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules: Vec<_> = (targets.enumerate())
        .map(|(index, it)| json!({ "record": format!("query{index}"), "expr": it["expr"] }))
        .collect();
    assert!(!rules.is_empty());

    let file = NamedTempFile::new().unwrap();
    let groups = json!({ "groups": [{ "name": "grafana", "rules": rules }] });
    fs::write(&file, groups.to_string()).unwrap();
    promtool(&["check", "rules", file.path().to_str().unwrap()], "");
}

#[tokio::test]
async fn the_live_metrics_are_well_formed_and_have_every_name_that_is_used() {
    let rig = Rig::start(GUARDED).await;
    assert_eq!(outcome(rig.stream().bearer_auth("acme-key")).await, "200");
    let long = ask("m", &"word ".repeat(5_000));
    let refused = rig.post(CHAT, long).bearer_auth("acme-key");
    assert_ne!(outcome(refused).await, "200");

    let reply = rig.get("/metrics").bearer_auth("admin-key").send().await;
    let metrics = reply.unwrap().text().await.unwrap();

    promtool(&["check", "metrics"], &metrics);
    for text in [read(ALERTS), read(GRAFANA)] {
        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let names: Vec<_> = words.filter(|it| it.starts_with("quotalane_")).collect();
        assert!(!names.is_empty());
        for name in names {
            let has = |after| metrics.contains(&format!("\n{name}{after}"));
            assert!(has('{') || has(' '), "no {name}");
        }
    }
}
