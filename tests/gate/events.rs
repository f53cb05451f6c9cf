use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use quotalane::{CallOutcome, Event, EventKind, Failure, Usage};
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::support::{SECOND, call, drain, spawn_acquire, start};

#[tokio::test(start_paused = true)]
async fn a_call_tells_its_story_with_its_tags_and_timings() {
    let (runtime, gate) = start("models.m.max_concurrency = 1").await;
    let running = gate.acquire(call(0)).await.unwrap();
    let mut events = runtime.events();
    let tagged = call(100)
        .lane("bulk")
        .feature("reindex")
        .tenant("acme")
        .prompt_version("v2");
    let waiter = spawn_acquire(&gate, tagged).await;
    drop(running);
    let permit = waiter.await.unwrap().unwrap();
    sleep(SECOND).await;
    permit.complete(Usage::new(90, 5));

    let mut story = drain(&mut events);
    story.retain(|event| event.tenant.is_some());
    let names: Vec<_> = story.iter().map(Event::name).collect();
    assert_eq!(
        names,
        [
            "request.start",
            "wait",
            "quota.reserved",
            "quota.settled",
            "request.stop"
        ]
    );
    assert_eq!(
        serde_json::to_value(&story[4]).unwrap(),
        json!({
            "event": "request.stop", "at": "2026-01-15T00:00:01.001Z", "elapsed_ms": 1001.0,
            "call": 2, "model": "m", "lane": "bulk", "feature": "reindex", "tenant": "acme",
            "prompt_version": "v2", "outcome": "completed", "attempts": 1, "waited_ms": 1.0,
        })
    );
}

#[tokio::test(start_paused = true)]
async fn every_event_is_emitted_and_survives_serialisation() {
    let (runtime, gate) = start("models.m = { max_concurrency = 4, adaptive_ceiling = 5 }").await;
    let mut events = runtime.events();
    let stream = async || {
        let mut permit = gate.acquire(call(10)).await.unwrap();
        permit.start_stream();
        permit
    };
    let (open, dropped) = (stream().await, stream().await);
    stream()
        .await
        .fail(Failure::rate_limited().quota_metric("tokens"));
    gate.try_acquire(call(0)).await.unwrap_err();
    drop((dropped, gate.acquire(call(0)).await.unwrap()));
    open.complete(Usage::new(5, 5));
    sleep(SECOND).await;

    let events = drain(&mut events);
    let names: BTreeSet<_> = events.iter().map(Event::name).collect();
    let expected = "request.start request.stop wait error quota.reserved quota.rejected \
        quota.settled retry_window.set retry_window.hit retry_window.release stream.started \
        stream.completed stream.error stream.stopped concurrency.changed";
    assert_eq!(names, expected.split(' ').collect());
    for event in events {
        let json = serde_json::to_value(&event).unwrap();
        let read: Event = serde_json::from_value(json.clone()).unwrap();
        assert_eq!(json["event"], event.name());
        assert_eq!(serde_json::to_value(read).unwrap(), json);
        assert_eq!(event.model.as_deref(), Some("m"));
    }
}

#[tokio::test(start_paused = true)]
async fn every_start_has_one_stop_however_the_call_ends() {
    let (runtime, gate) = start("models.m.max_concurrency = 1").await;
    let mut events = runtime.events();

    let running = gate.acquire(call(0)).await.unwrap();
    gate.try_acquire(call(0)).await.unwrap_err();
    tokio::time::timeout(SECOND, gate.acquire(call(0)))
        .await
        .unwrap_err();
    drop(running);
    let permit = gate.acquire(call(0)).await.unwrap();
    permit
        .retry(Failure::overloaded())
        .await
        .unwrap()
        .fail(Failure::permanent());

    let stops = drain(&mut events)
        .into_iter()
        .filter_map(|event| match event.kind {
            EventKind::RequestStop {
                outcome,
                attempts,
                waited,
                ..
            } => Some((outcome, attempts, waited.as_secs())),
            _ => None,
        });
    let expected = [
        (CallOutcome::Rejected, 0, 0),
        (CallOutcome::Cancelled, 0, 1),
        (CallOutcome::Dropped, 1, 0),
        (CallOutcome::Failed, 2, 0),
    ];
    assert_eq!(stops.collect::<Vec<_>>(), expected);
}

#[tokio::test(start_paused = true)]
async fn a_slow_subscriber_slows_nothing_and_is_told_how_many_it_missed() {
    let (runtime, gate) = start("event_buffer = 16\nmodels.m.rpm = 1000").await;
    let (mut events, began) = (runtime.events(), Instant::now());

    for _ in 0..100 {
        gate.acquire(call(0)).await.unwrap().complete(None);
    }

    assert!(began.elapsed().is_zero());
    let first = events.recv().await.unwrap().kind;
    assert!(
        matches!(first, EventKind::EventsMissed { count: 384, .. }),
        "{first:?}"
    );
    assert_eq!(drain(&mut events).len(), 16);
}

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn tracing_gets_the_same_facts_with_tags_escaped_and_no_client_error() {
    // With a single subscriber, `tracing` lets another test's thread disable a call site for all.
    let _second = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::new());
    let log = Log::default();
    let writer = log.clone();
    let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::DEBUG);
    let _scope =
        tracing::subscriber::set_default(subscriber.with_writer(move || writer.clone()).finish());
    let (_runtime, gate) = start("models.m.rpm = 100").await;

    let permit = gate.acquire(call(0).tenant("acme\nforged")).await.unwrap();
    permit.fail(Failure::from_status(400).caused_by("bad prompt: top secret"));

    let log = String::from_utf8(log.0.lock().unwrap().clone()).unwrap();
    let lines: Vec<_> = log
        .lines()
        .filter(|line| line.contains(" quotalane: "))
        .collect();
    assert_eq!(lines.len(), 5, "{log}");
    assert!(
        lines
            .iter()
            .all(|line| line.contains(r#"tenant="acme\nforged""#)),
        "{log}"
    );
    assert!(
        lines[2].contains("INFO quotalane: error") && lines[2].contains("400"),
        "{log}"
    );
    assert!(!log.contains("top secret"));
}
