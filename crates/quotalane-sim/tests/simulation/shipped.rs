//! Each shipped scenario makes its point.

use std::fs;

use quotalane_sim::emulator::Shape;
use quotalane_sim::simulation::{Policy, Report, Run, Scenario, Simulation};

use crate::{bulk, chat, under};

fn shipped(name: &str) -> Simulation {
    Simulation::of(Scenario::shipped(name).unwrap())
}

fn run(name: &str) -> Report {
    shipped(name).run().unwrap()
}

fn night_batch_meets_its_targets(shape: Shape) {
    let (mut longest_p99, mut least_used) = (0, f64::MAX);
    for seed in 1..=10 {
        let simulation = shipped("night-batch").without_baselines();
        let report = simulation.shape(shape).seed(seed).run().unwrap();
        let run = under(&report, Policy::Quotalane);
        let used = run.quota_used.unwrap();

        assert_eq!(run.total.rate_limited, 0, "seed {seed}");
        assert_eq!(run.total.failed, 0, "seed {seed}");
        assert!(chat(run).served > 4_000, "seed {seed}");
        assert!(chat(run).wait.p99_ms <= 50, "seed {seed}: {report}");
        assert!(used >= 0.945, "seed {seed}: {used}");
        longest_p99 = longest_p99.max(chat(run).wait.p99_ms);
        least_used = least_used.min(used);
    }
    println!("{shape:?}, worst seed: chat p99 {longest_p99} ms, {least_used:.4} of the quota");
}

#[test]
fn night_batch_meets_its_targets_against_a_sliding_window() {
    night_batch_meets_its_targets(Shape::Sliding);
}

#[test]
fn night_batch_meets_its_targets_against_a_fixed_window() {
    night_batch_meets_its_targets(Shape::FixedWindow);
}

#[test]
fn night_batch_meets_its_targets_against_a_token_bucket() {
    night_batch_meets_its_targets(Shape::TokenBucket);
}

#[test]
fn long_documents_fill_the_tokens_without_a_429_while_requests_stay_idle() {
    let report = run("long-documents");
    let gated = under(&report, Policy::Quotalane);
    let [requests, tokens] = [0, 1].map(|limit| gated.limits[limit].used);

    assert!(requests < 0.1 && tokens > 0.84, "{requests}, {tokens}");
    assert_eq!((gated.total.rate_limited, gated.total.failed), (0, 0));
    assert!(chat(gated).wait.p99_ms <= 50);
    assert!(under(&report, Policy::Semaphore).total.rate_limited > 100);
}

#[test]
fn bursts_of_embeddings_are_all_served_without_holding_up_the_agents() {
    let report = run("agents-and-embeddings");
    let gated = under(&report, Policy::Quotalane);

    assert_eq!((gated.total.rate_limited, gated.total.failed), (0, 0));
    assert_eq!(bulk(gated).served, 4 * 200);
    assert!(chat(gated).wait.p99_ms <= 50);
    assert!(chat(under(&report, Policy::NoGate)).failed > 0);
    assert!(chat(under(&report, Policy::Governor)).wait.p99_ms > 5_000);
}

#[test]
fn a_storm_of_503s_is_not_fed_by_retries_and_leaves_no_trace() {
    let report = run("overload-storm");
    let [gated, ungated] = [Policy::Quotalane, Policy::NoGate].map(|it| under(&report, it));
    let retries = |run: &Run| run.total.attempts.saturating_sub(run.total.calls);
    let calls_in_storm = 3 * 600;

    assert!(retries(ungated) > calls_in_storm);
    assert!((1..calls_in_storm * 2 / 5).contains(&retries(gated)));
    let calm = usize::try_from(365_000 / report.step_ms).unwrap();
    for lane in &gated.timeline {
        let waits = lane.longest_wait_ms[calm..].iter().flatten();
        assert!(*waits.max().unwrap() <= 100, "{}", lane.lane);
    }
}

#[test]
fn on_a_free_tier_a_script_leaves_the_person_their_part_of_the_day() {
    let report = run("free-tier");
    let gated = under(&report, Policy::Quotalane);

    assert_eq!((gated.total.rate_limited, gated.total.failed), (0, 0));
    assert_eq!(chat(gated).served, chat(gated).calls);
    assert!(chat(gated).wait.max_ms <= 50);
    assert!(bulk(gated).served > 650);
    assert_eq!(bulk(gated).served + bulk(gated).waiting, 1_500);
    assert!(bulk(under(&report, Policy::NoGate)).failed > 1_000);
    assert!(chat(under(&report, Policy::Governor)).served < 10);
}

#[test]
fn every_file_in_the_folder_is_shipped() {
    let folder = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/scenarios")).unwrap();
    let mut files: Vec<_> = folder.map(|file| file.unwrap().file_name()).collect();
    let mut names: Vec<_> = (Scenario::shipped_names().map(|it| format!("{it}.toml"))).collect();
    files.sort();
    names.sort();

    assert_eq!(files, names.iter().map(String::as_str).collect::<Vec<_>>());
}
