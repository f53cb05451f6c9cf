//! Generated traffic has the statistics that its description promises.
#![cfg(test)]

use std::{num::NonZeroU32, time::Duration};

use quotalane_sim::{
    emulator::{Limit, Provider, Request, Shape},
    workload::{
        Arrival, Demand, Job, Jobs, Load, Scenario, Spike, Workload, WorkloadError, night_batch,
    },
};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};

const SCENARIO: &str = r#"
    duration = "10m"

    [provider]
    limits = [{ unit = "requests", amount = 15, per = "1m", shape = "token_bucket" }]
    overloads = [{ from = "1m 30s", lasts = "500ms", share = 0.5 }]
    chars_per_token = 3.5

    [[sources]]
    name = "bursts"
    lane = "interactive"
    model = "m"
    load.poisson = { calls = 0, per = "1s", spike = { calls = 9, lasts = "20s", every = "1m", phase = "50s" } }
    sizes = [{ median_tokens = 100, output_share = 0.3 }]

    [[sources]]
    name = "batch"
    lane = "bulk"
    model = "m"
    load.workers = { count = 3 }
    sizes = [{ median_tokens = 100 }]
"#;

fn arrivals(workload: &Workload) -> Vec<Arrival> {
    match workload.traffic().unwrap().remove(0).demand {
        Demand::Open(arrivals) => arrivals.collect(),
        Demand::Closed(_) => panic!("the first source must be open loop"),
    }
}

fn workers(workload: &Workload) -> Vec<Jobs> {
    match workload.traffic().unwrap().remove(1).demand {
        Demand::Closed(workers) => workers,
        Demand::Open(_) => panic!("the second source must be closed loop"),
    }
}

fn spike(workload: &Workload) -> Spike {
    match workload.traffic().unwrap()[0].source.load {
        Load::Poisson(poisson) => poisson.spike.unwrap(),
        Load::Workers { .. } => panic!("the first source must be open loop"),
    }
}

#[track_caller]
fn assert_near(measured: f64, expected: f64, tolerance: f64) {
    assert!(
        (measured / expected - 1.0).abs() < tolerance,
        "{measured} is not near {expected}"
    );
}

#[test]
fn the_seed_decides_the_calls_and_the_phase() {
    let [first, again, other] = [1, 1, 2].map(|seed| night_batch(seed).workload);

    assert_eq!(arrivals(&first), arrivals(&again));
    assert_ne!(arrivals(&first)[0], arrivals(&other)[0]);
    assert_ne!(spike(&first).phase, spike(&other).phase);
}

#[test]
fn workers_differ_from_each_other_and_ignore_other_sources() {
    let first_jobs = |workload: &Workload, worker: usize| -> Vec<Job> {
        workers(workload).remove(worker).take(9).collect()
    };
    let original = night_batch(1).workload;
    let mut changed = original.clone();
    changed.sources[0].load = Load::Workers { count: 5 };

    assert_ne!(first_jobs(&original, 0), first_jobs(&original, 1));
    assert_eq!(first_jobs(&original, 1), first_jobs(&changed, 1));
}

#[test]
fn chat_has_the_stated_rates_sizes_and_bias() {
    let workload = Workload {
        warm_up: Duration::ZERO,
        duration: Duration::from_secs(200 * 60),
        ..night_batch(3).workload
    };
    let calls = arrivals(&workload);
    let phase = spike(&workload).phase.unwrap().as_secs_f64();
    let in_spikes = calls
        .iter()
        .filter(|call| (call.at.as_secs_f64() - phase).rem_euclid(120.0) < 36.0)
        .count();
    let mean = |of: &dyn Fn(Job) -> f64| {
        calls.iter().map(|call| of(call.job)).sum::<f64>() / calls.len() as f64
    };
    let log_size = |job: Job| (job.actual.total() as f64).ln();
    let log_median = mean(&log_size);

    assert!(calls.is_sorted_by_key(|call| call.at));
    assert_near(in_spikes as f64 / 60.0, 400.0, 0.03);
    assert_near((calls.len() - in_spikes) as f64 / 140.0, 140.0, 0.03);
    assert_near(log_median.exp(), 1_100.0, 0.01);
    assert_near(
        mean(&|job| (log_size(job) - log_median).powi(2)).sqrt(),
        0.4,
        0.02,
    );
    assert_near(
        mean(&|job| job.estimate.total() as f64 / job.actual.total() as f64),
        1.11,
        0.001,
    );
}

#[test]
fn one_batch_job_in_five_is_large() {
    let jobs = workers(&night_batch(4).workload).remove(0).take(20_000);

    assert_near(
        jobs.filter(|job| job.actual.total() > 5_000).count() as f64,
        4_000.0,
        0.05,
    );
}

#[test]
fn a_faster_scenario_has_the_same_calls_sooner() {
    let normal = night_batch(5);
    let fast = normal.clone().faster(NonZeroU32::new(10).unwrap());
    let (normal_calls, fast_calls) = (arrivals(&normal.workload), arrivals(&fast.workload));

    assert_eq!(
        fast.provider.limits[1],
        Limit::tokens(1_000_000, Duration::from_secs(6))
    );
    assert_eq!(fast.provider.trip.max, Duration::from_millis(15));
    assert_eq!(normal_calls.len(), fast_calls.len());
    for (normal, fast) in normal_calls.iter().zip(&fast_calls) {
        assert_eq!(normal.job, fast.job);
        assert!(normal.at.abs_diff(fast.at * 10) < Duration::from_micros(1));
    }
}

#[test]
fn a_scenario_reads_from_toml_and_its_spikes_wrap_around() {
    let Scenario { provider, workload } = toml::from_str(SCENARIO).unwrap();
    let calls = arrivals(&workload);

    assert_eq!(
        provider.limits,
        [Limit::requests(15, Duration::from_secs(60)).shaped(Shape::TokenBucket)]
    );
    assert_eq!(provider.overloads[0].from, Duration::from_secs(90));
    assert_eq!(provider.tokenizer.text(2).len(), 7);
    assert_eq!(workers(&workload).len(), 3);
    assert!(calls[0].at.as_secs() < 10);
    assert!(
        calls
            .iter()
            .all(|call| !(10..50).contains(&(call.at.as_secs() % 60)))
    );
    assert!(
        calls
            .iter()
            .all(|call| (call.job.actual.input, call.job.actual.output) == (70, 30))
    );
}

#[test]
fn nonsense_is_refused_with_its_source_named() {
    let read = |from, to| toml::from_str::<Scenario>(&SCENARIO.replace(from, to));
    let error = |from, to| read(from, to).unwrap().workload.traffic().unwrap_err();

    assert!(
        read("share = 0.5", "share = 50")
            .unwrap_err()
            .message()
            .contains("between 0 and 1")
    );
    assert!(
        read("lane =", "lnae =")
            .unwrap_err()
            .message()
            .contains("lnae")
    );
    assert_eq!(
        error(r#"every = "1m""#, r#"every = "0s""#),
        WorkloadError::ZeroPeriod("bursts".into())
    );
    assert_eq!(
        error("[{ median_tokens = 100 }]", "[]"),
        WorkloadError::NoSizes("batch".into())
    );
    assert_eq!(
        error("100 }", "100, sigma = -1 }"),
        WorkloadError::InvalidSize("batch".into())
    );
    assert_eq!(
        error("duration", "estimate_bias = -1\nduration"),
        WorkloadError::InvalidBias(-1.0)
    );
}

#[tokio::test(start_paused = true)]
async fn ungated_batch_workers_fill_the_quota_and_never_exceed_it() {
    let Scenario { provider, workload } = night_batch(6);
    let provider = Provider::new(provider).unwrap();
    let minute = Duration::from_secs(60);
    let start = provider.started();
    let mut running = JoinSet::new();
    for jobs in workers(&workload) {
        let provider = provider.clone();
        running.spawn(async move {
            for job in jobs.take_while(|_| Instant::now() < start + 5 * minute) {
                if provider
                    .call(&Request::new("gpt-4o", job.actual))
                    .await
                    .is_err()
                {
                    sleep(Duration::from_millis(500)).await;
                }
            }
        });
    }
    running.join_all().await;

    let tokens = |period| provider.charged_between("gpt-4o", period).unwrap().tokens;
    for from in (0..240).map(|second| start + Duration::from_secs(second)) {
        assert!(tokens(from..from + minute) <= 1_000_000);
    }
    assert_near(tokens(start..start + 5 * minute) as f64, 5_000_000.0, 0.01);
    assert!(provider.totals().refused > provider.totals().accepted);
}
