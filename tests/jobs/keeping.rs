//! What a stop keeps, and when a result is removed.

use std::time::Duration;

use quotalane::jobs::{JobError, JobState};
use quotalane_sim::emulator::{Fault, Latch};
use quotalane_test_servers::until;

use crate::rig::{Rig, Store, chat, start_time};

on_both_stores!(
    a_stop_waits_for_a_call_at_the_provider_and_keeps_its_result,
    a_call_that_outlasts_the_stop_is_made_again,
    no_result_goes_before_its_stated_time,
);

const DAY: Duration = Duration::from_hours(24);

async fn at_the_provider(rig: &Rig) -> (String, Latch) {
    let latch = Latch::new();
    rig.emulator.script(Fault::PausedStream(latch.clone()));
    let id = rig.submit(chat()).await;
    until("it is at the provider", async || rig.calls() == 1).await;
    (id, latch)
}

async fn a_stop_waits_for_a_call_at_the_provider_and_keeps_its_result(store: Store) {
    let mut rig = Rig::start(store, "").await;
    let (id, latch) = at_the_provider(&rig).await;

    tokio::join!(biased; rig.runtime.shutdown(), async {
        assert!(matches!(rig.jobs.submit(chat()).await, Err(JobError::Runtime { .. })));
        latch.release();
    });

    rig.restart("", DAY).await;
    assert_eq!(
        (rig.get(&id).await.state, rig.calls()),
        (JobState::Succeeded, 1)
    );
}

async fn a_call_that_outlasts_the_stop_is_made_again(store: Store) {
    let mut rig = Rig::start(store, "shutdown_timeout = '50ms'").await;
    let (id, _latch) = at_the_provider(&rig).await;

    rig.restart("", DAY).await;

    let job = rig.finished(&id).await;
    assert_eq!(
        (job.state, job.attempts, rig.calls()),
        (JobState::Succeeded, 1, 2)
    );
}

async fn no_result_goes_before_its_stated_time(store: Store) {
    let config = "jobs = { keep_at_least = '2d', keep_at_most = '10d', keep_count = 3 }";
    let mut rig = Rig::start(store, config).await;
    let waiting = rig
        .submit(chat().not_before(start_time() + 100 * DAY))
        .await;
    rig.submit_many("openai", 5).await;
    rig.until(|it| it.succeeded == 5).await;
    let job = rig.all().await.pop().unwrap();
    let kept = job.kept_until.unwrap().duration_since(job.created_at);
    assert_eq!(kept.as_hours(), 48);

    // Not even for a config that would keep nothing.
    rig.restart("jobs = { keep_at_most = '0s', keep_count = 0 }", DAY)
        .await;
    rig.submit(chat()).await;
    rig.until(|it| it.unfinished() == 1 && it.succeeded <= 5)
        .await;
    assert_eq!(rig.all().await.len(), 6);

    rig.restart(config, 3 * DAY).await;
    rig.until(|it| it.succeeded <= 3).await;
    assert_eq!(rig.all().await.len(), 4);

    rig.restart(config, 11 * DAY).await;
    rig.until(|it| it.succeeded == 0).await;
    assert!(matches!(
        rig.jobs.get(&job.id).await,
        Err(JobError::NotFound)
    ));
    assert_eq!(rig.get(&waiting).await.state, JobState::Queued);
}
