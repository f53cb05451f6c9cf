//! No job is lost, whatever happens to the gateway and the provider.

use std::collections::HashSet;
use std::time::Duration;

use quotalane_test_servers::{Cluster, Redis, until};
use serde_json::Value;

use super::{MODEL, lines};
use crate::rig::{Rig, body, launch};

const JOBS: u64 = 10_000;
/// With five attempts, one job in 32 would be given up.
const RETRIES: &str = "jobs = { max_attempts = 40, overload_backoff = '5ms' }\n";

async fn until_succeeded(rig: &Rig, least: u64) {
    let succeeded = async || {
        let counts = body(rig.get("/jobs/counts").send().await.unwrap()).await;
        counts["succeeded"].as_u64().unwrap()
    };
    // A slow machine may take long, as long as it gets on.
    let mut seen = succeeded().await;
    while seen < least {
        until("another job succeeds", async || succeeded().await > seen).await;
        tokio::time::sleep(Duration::from_millis(50)).await;
        seen = succeeded().await;
    }
}

async fn all_finish_through_kills_and_failures(store: &str) {
    let mut rig = Rig::start(&[MODEL, RETRIES, store].concat()).await;
    rig.emulator.fail_every(2);
    rig.save(lines(JOBS.try_into().unwrap()));
    rig.output_of("submit jobs.jsonl").await;

    for step in 0..8 {
        until_succeeded(&rig, step * JOBS / 8).await;
        rig.restart_after("KILL").await;
    }
    until_succeeded(&rig, JOBS).await;

    let results = rig.output_of("results").await;
    let results = results.lines().map(|line| line.parse::<Value>().unwrap());
    let answered = results.filter(|it| it["response"]["body"]["choices"].is_array());
    let names: HashSet<_> = answered.map(|it| it["custom_id"].to_string()).collect();
    assert_eq!(names.len() as u64, JOBS);
    assert_eq!(rig.output_of("wait").await, "Jobs: 10000 succeeded\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn ten_thousand_jobs_on_sqlite() {
    all_finish_through_kills_and_failures("").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn ten_thousand_jobs_on_redis() {
    let redis = Redis::start().await;
    all_finish_through_kills_and_failures(&format!(
        "store = {{ url = '{}', lease = '2s' }}",
        redis.url()
    ))
    .await;
}

#[tokio::test]
async fn replicas_on_a_cluster_make_each_call_once() {
    let cluster = Cluster::start().await;
    let rig = Rig::start(&format!("{MODEL}store.url = '{}'", cluster.url())).await;
    let _other = launch(&rig.file()).await;
    rig.save(lines(1_000));

    rig.output_of("submit jobs.jsonl --wait").await;

    assert_eq!(rig.emulator.requests().len(), 1_000);
}

#[tokio::test]
async fn a_redis_that_writes_its_log_keeps_jobs_through_its_own_crash() {
    let mut redis = Redis::with("appendonly yes\nappendfsync always").await;
    let rig = Rig::start(&format!(
        "{MODEL}store = {{ url = '{}', lease = '2s' }}",
        redis.url()
    ))
    .await;
    rig.save(lines(1_000));
    rig.output_of("submit jobs.jsonl").await;

    redis.restart().await;

    until("Redis is back", async || rig.jobs("list").await.is_success).await;
    assert_eq!(rig.output_of("wait").await, "Jobs: 1000 succeeded\n");
}
