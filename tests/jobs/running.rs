//! When a job is sent, and sent again.

use std::time::Duration;

use http::{HeaderMap, StatusCode};
use quotalane::jobs::{JobError, JobQuery, JobState};
use quotalane::{ActorKind, Call, EventKind};
use quotalane_runtime::layers::GateExt;
use quotalane_sim::emulator::{Fault, Latch};
use quotalane_test_servers::until;
use serde_json::Value;

use crate::rig::{KEY, Rig, Store, ask, chat, start_time};

on_both_stores!(
    a_job_goes_through_its_lane_with_the_providers_key,
    each_cause_of_failure_has_its_wait,
    a_failed_job_is_kept_with_its_cause_and_can_be_retried,
    waiting_for_the_gate_uses_no_attempt_and_holds_few_jobs,
    a_spent_budget_holds_back_only_its_tenant,
    a_job_waits_for_its_time_and_for_off_peak_hours,
    a_cancelled_job_is_cut_off_and_frees_its_permit,
    a_silent_provider_costs_an_attempt,
    a_job_that_a_budget_has_no_room_for_lets_smaller_ones_pass,
    a_stuck_tenant_leaves_room_for_others,
    a_retry_right_after_a_cancel_is_not_cut_off_too,
    a_page_in_place_of_an_answer_is_no_success,
    a_key_that_the_provider_quotes_is_not_stored,
    no_job_is_lost_when_the_runner_and_the_spiller_die,
);

const HOUR: Duration = Duration::from_hours(1);

async fn spend(rig: &Rig, tenant: &str, tokens: u64) {
    let call = Call::new("openai").tenant(tenant).input_tokens(tokens);
    let permit = rig.runtime.gate().acquire(call.max_output_tokens(0)).await;
    permit.unwrap().complete(None);
}

async fn a_job_goes_through_its_lane_with_the_providers_key(store: Store) {
    let rig = Rig::start(store, "").await;
    let mut events = rig.runtime.events();

    for (model, field) in [
        ("openai", "choices"),
        ("anthropic", "content"),
        ("gemini", "candidates"),
    ] {
        let id = rig
            .submit(ask(model, "Hello").tenant("acme").feature("tags"))
            .await;
        let job = rig.finished(&id).await;

        assert_eq!(
            (job.state, job.attempts, job.cause),
            (JobState::Succeeded, 1, None)
        );
        let body: Value = serde_json::from_str(job.response.unwrap().body.get()).unwrap();
        assert!(body[field].is_array(), "{body}");
    }
    let sent = &rig.emulator.requests()[0];
    assert_eq!(sent.headers["authorization"], format!("Bearer {KEY}"));
    let mut names = Vec::new();
    while names.last() != Some(&"job.finished") {
        let event = events.recv().await.unwrap();
        let tags = [&event.lane, &event.tenant, &event.feature].map(|it| it.as_deref().unwrap());
        assert_eq!(tags, ["bulk", "acme", "tags"]);
        names.push(event.name());
    }
    assert!(names.contains(&"quota.settled"), "{names:?}");
}

async fn each_cause_of_failure_has_its_wait(store: Store) {
    let rig = Rig::start(store, "").await;
    let limited = Fault::RateLimit {
        retry_after: Some(Duration::from_secs(1)),
    };

    for (model, fault, seconds) in [
        ("anthropic", Fault::Overload, 30..=41),
        ("anthropic", Fault::CutStream, 30..=41),
        ("openai", limited, 60..=61),
        // Until midnight in Los Angeles.
        (
            "gemini",
            Fault::DailyQuota,
            20 * 3_600 - 30..=20 * 3_600 + 120,
        ),
    ] {
        let mut events = rig.runtime.events();
        rig.emulator.script(fault);
        let id = rig.submit(ask(model, "Hello")).await;
        while !matches!(
            events.recv().await.unwrap().kind,
            EventKind::JobRetrying { .. }
        ) {}

        let job = rig.get(&id).await;
        let wait = job.next_attempt_at.unwrap().duration_since(job.created_at);
        assert!(seconds.contains(&wait.as_secs()), "{model}: {wait:?}");
        assert_eq!(
            (job.state, job.attempts, job.cause.is_some()),
            (JobState::Queued, 1, true)
        );
    }
}

async fn a_failed_job_is_kept_with_its_cause_and_can_be_retried(store: Store) {
    let rig = Rig::start(
        store,
        "jobs = { max_attempts = 2, overload_backoff = '1ms' }",
    )
    .await;
    rig.emulator.script(Fault::BadRequest);
    let refused = rig.finished(&rig.submit(chat()).await).await;
    rig.emulator.fail_every(1);
    let exhausted = rig.finished(&rig.submit(chat()).await).await;

    assert_eq!((refused.state, refused.attempts), (JobState::Failed, 1));
    assert_eq!(
        refused.cause.unwrap(),
        "the provider answered 400 with a permanent error (invalid_request_error)"
    );
    assert!(refused.response.unwrap().body.get().contains("error"));
    assert_eq!(
        (exhausted.state, exhausted.attempts, rig.calls()),
        (JobState::Failed, 2, 3)
    );

    rig.emulator.fail_every(0);
    rig.jobs.retry(&refused.id).await.unwrap();
    assert_eq!(rig.jobs.retry_all(JobQuery::default()).await.unwrap(), 1);

    rig.until(|it| it.succeeded == 2).await;
    let job = rig.get(&exhausted.id).await;
    assert_eq!((job.attempts, job.cause), (1, None));
    for result in [
        rig.jobs.retry(&job.id).await,
        rig.jobs.cancel(&job.id).await,
    ] {
        assert!(matches!(
            result,
            Err(JobError::WrongState {
                state: JobState::Succeeded,
                ..
            })
        ));
    }
}

async fn waiting_for_the_gate_uses_no_attempt_and_holds_few_jobs(store: Store) {
    let config = "models.openai.max_concurrency = 1\njobs.max_attempts = 1";
    let mut rig = Rig::start(store, config).await;
    let permit = rig
        .runtime
        .gate()
        .acquire(Call::new("openai"))
        .await
        .unwrap();
    rig.submit_many("openai", 50).await;
    rig.until(|it| it.running > 0).await;

    // One for another model passes them.
    rig.finished(&rig.submit(ask("gemini", "Hello")).await)
        .await;
    assert_eq!((rig.counts().await.running, rig.calls()), (2, 1));

    rig.reload(&format!("{config}\nshutdown_timeout = '100ms'"))
        .await;
    rig.restart(config, HOUR).await;
    drop(permit);
    rig.until(|it| it.succeeded == 51).await;
    assert_eq!(rig.calls(), 51);
}

async fn a_spent_budget_holds_back_only_its_tenant(store: Store) {
    let rig = Rig::start(
        store,
        "tenants.poor.budgets = [{ per = 'month', tokens = 1000 }]\njobs.max_attempts = 1",
    )
    .await;
    spend(&rig, "poor", 990).await;
    let mut events = rig.runtime.events();

    let poor = rig.submit(chat().tenant("poor")).await;
    while events.recv().await.unwrap().name() != "quota.rejected" {}
    rig.finished(&rig.submit(chat().tenant("rich")).await).await;

    rig.until(|it| it.queued == 1).await;
    assert_eq!((rig.get(&poor).await.attempts, rig.calls()), (0, 1));
}

async fn a_job_waits_for_its_time_and_for_off_peak_hours(store: Store) {
    let config = "jobs.off_peak = { time_zone = 'America/Los_Angeles', windows = [{ from = '06:00', to = '08:00' }] }";
    let mut rig = Rig::start(store, config).await;
    let timed = rig.submit(chat().not_before(start_time() + HOUR)).await;
    let off_peak = rig.submit(chat().off_peak()).await;
    assert_eq!(
        rig.get(&timed).await.next_attempt_at,
        Some(start_time() + HOUR)
    );

    rig.finished(&rig.submit(chat()).await).await;
    assert_eq!((rig.counts().await.queued, rig.calls()), (2, 1));

    rig.restart(config, HOUR).await;
    rig.finished(&timed).await;
    assert_eq!((rig.counts().await.queued, rig.calls()), (1, 2));

    rig.restart(config, 2 * HOUR).await;
    assert_eq!(rig.finished(&off_peak).await.state, JobState::Succeeded);
}

async fn a_cancelled_job_is_cut_off_and_frees_its_permit(store: Store) {
    let rig = Rig::start(store, "models.openai.max_concurrency = 1").await;
    rig.emulator.script(Fault::PausedStream(Latch::new()));
    let id = rig.submit(chat()).await;
    until("it is at the provider", async || rig.calls() == 1).await;
    let mut events = rig.runtime.events();

    rig.jobs.cancel(&id).await.unwrap();

    assert!(std::iter::from_fn(|| events.try_recv()).any(|it| matches!(
        it.kind,
        quotalane::EventKind::JobFinished {
            state: JobState::Cancelled,
            ..
        }
    )));
    assert_eq!(
        rig.finished(&rig.submit(chat()).await).await.state,
        JobState::Succeeded
    );
    assert_eq!(
        rig.jobs.cancel(&id).await.unwrap().state,
        JobState::Cancelled
    );
    rig.jobs.retry(&id).await.unwrap();
    assert_eq!(rig.finished(&id).await.state, JobState::Succeeded);
}

async fn a_silent_provider_costs_an_attempt(store: Store) {
    let rig = Rig::start(store, "jobs = { timeout = '200ms', max_attempts = 1 }").await;
    rig.emulator.script(Fault::PausedStream(Latch::new()));

    let job = rig.finished(&rig.submit(chat()).await).await;

    assert_eq!(job.cause.unwrap(), "the provider did not answer in time");
}

async fn a_key_that_the_provider_quotes_is_not_stored(store: Store) {
    let rig = Rig::start(store, "").await;

    for (status, stored) in [
        (StatusCode::FORBIDDEN, Some("\"no ***************\"")),
        (StatusCode::UNAUTHORIZED, None),
    ] {
        let (headers, body) = (HeaderMap::new(), format!("no {KEY}").into());
        rig.emulator.script(Fault::Raw {
            status,
            headers,
            body,
        });
        let job = rig.finished(&rig.submit(chat()).await).await;

        assert_eq!(job.response.as_ref().map(|it| it.body.get()), stored);
    }
}

async fn a_job_that_a_budget_has_no_room_for_lets_smaller_ones_pass(store: Store) {
    let rig = Rig::start(
        store,
        "tenants.acme.budgets = [{ per = 'month', tokens = 1000 }]",
    )
    .await;
    spend(&rig, "acme", 800).await;
    let large = ask("openai", &"word ".repeat(400));

    let jobs = rig
        .jobs
        .of_tenant("acme")
        .submit_all(vec![large.clone(), large, chat()])
        .await
        .unwrap();

    assert_eq!(rig.finished(&jobs[2].id).await.state, JobState::Succeeded);
    let waiting = rig.get(&jobs[0].id).await;
    assert_eq!((waiting.state, waiting.attempts), (JobState::Queued, 0));
    assert!(waiting.cause.unwrap().contains("budget"));
}

async fn a_stuck_tenant_leaves_room_for_others(store: Store) {
    let rig = Rig::start(store, "jobs.max_running = 4").await;
    let stuck = (0..10).map(|number| chat().tenant("stuck").feature(number.to_string()));
    (0..2).for_each(|_| rig.emulator.script(Fault::PausedStream(Latch::new())));
    rig.jobs.submit_all(stuck.collect()).await.unwrap();
    until("two are at the provider", async || rig.calls() >= 2).await;

    rig.finished(&rig.submit(chat().tenant("other")).await)
        .await;

    assert_eq!((rig.counts().await.running, rig.calls()), (2, 3));
}

async fn a_retry_right_after_a_cancel_is_not_cut_off_too(store: Store) {
    let rig = Rig::start(store, "").await;
    let (latch, mut events) = (Latch::new(), rig.runtime.events());
    (0..2).for_each(|_| rig.emulator.script(Fault::PausedStream(latch.clone())));
    let id = rig.submit(chat()).await;
    until("it is at the provider", async || rig.calls() == 1).await;

    rig.jobs.cancel(&id).await.unwrap();
    rig.jobs.retry(&id).await.unwrap();
    while events.recv().await.unwrap().name() != "request.stop" {}
    latch.release();

    assert_eq!(
        (rig.finished(&id).await.state, rig.calls()),
        (JobState::Succeeded, 2)
    );
}

async fn a_page_in_place_of_an_answer_is_no_success(store: Store) {
    let rig = Rig::start(store, "jobs.overload_backoff = '1ms'").await;
    rig.emulator.script(Fault::Raw {
        status: StatusCode::OK,
        headers: HeaderMap::new(),
        body: "<html>".into(),
    });

    let job = rig.finished(&rig.submit(chat()).await).await;

    assert_eq!((job.state, job.attempts), (JobState::Succeeded, 2));
}

async fn no_job_is_lost_when_the_runner_and_the_spiller_die(store: Store) {
    let rig = Rig::start(store, "event_buffer = 65536\njobs.max_running = 4").await;
    let mut events = rig.runtime.events();

    for _ in 0..5 {
        let before = rig.calls();
        rig.submit_many("openai", 40).await;
        until("jobs are running", async || rig.calls() > before).await;
        rig.runtime.gate().registry().kill_tasks();
    }

    rig.until(|counts| counts.succeeded == 200).await;
    assert_eq!(rig.calls(), 200);
    let restarted = std::iter::from_fn(|| events.try_recv()).filter_map(|event| match event.kind {
        EventKind::ActorRestarted { actor, .. } => Some(actor),
        _ => None,
    });
    let restarted: Vec<_> = restarted.collect();
    for kind in [
        ActorKind::JobRunner,
        ActorKind::JobSpiller,
        ActorKind::JobCleaner,
    ] {
        assert!(restarted.contains(&kind), "{restarted:?}");
    }
}
