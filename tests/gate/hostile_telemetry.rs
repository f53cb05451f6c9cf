//! A subscriber or a recorder that always panics does not abort the process.

use std::panic::resume_unwind;
use std::sync::atomic::{AtomicUsize, Ordering};

use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, SharedString, Unit};
use quotalane::{Error, Failure, Usage};
use tracing::span::{Attributes, Id};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::support::{SECOND, call, start};

struct Panicking(&'static AtomicUsize);

impl Panicking {
    /// Unlike `panic!`, this does not print.
    fn panic(&self) -> ! {
        self.0.fetch_add(1, Ordering::Relaxed);
        resume_unwind(Box::new("a test's telemetry"))
    }
}

impl<S: tracing::Subscriber> Layer<S> for Panicking {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        if event.metadata().target() == "quotalane" {
            self.panic();
        }
    }
}

impl metrics::Recorder for Panicking {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {
        self.panic()
    }

    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {
        self.panic()
    }

    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {
        self.panic()
    }

    fn register_counter(&self, _: &Key, _: &Metadata<'_>) -> Counter {
        self.panic()
    }

    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        self.panic()
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        self.panic()
    }
}

#[tokio::test(start_paused = true)]
async fn calls_go_on_even_while_their_own_task_unwinds() {
    static PANICS: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];
    let subscriber = tracing_subscriber::registry().with(Panicking(&PANICS[0]));
    let _subscriber = tracing::subscriber::set_default(subscriber);
    let recorder = Panicking(&PANICS[1]);
    let _recorder = metrics::set_default_local_recorder(&recorder);
    let (runtime, gate) = start("models.m.max_concurrency = 1").await;
    let mut events = runtime.events();

    let permit = gate.acquire(call(1)).await.unwrap();
    let unwinding = tokio::spawn(async move {
        let _held = permit;
        resume_unwind(Box::new("the caller's own"))
    });
    assert!(unwinding.await.is_err());
    let permit = gate.acquire(call(1)).await.unwrap();
    let failure = Failure::rate_limited().retry_after(SECOND);
    permit
        .retry(failure)
        .await
        .unwrap()
        .complete(Usage::new(1, 1));

    assert_eq!(gate.status("m").await.unwrap().in_flight, 0);
    assert!(PANICS.iter().all(|it| it.load(Ordering::Relaxed) > 5));
    let names: Vec<_> = std::iter::from_fn(|| Some(events.try_recv()?.name())).collect();
    assert!(names.contains(&"retry_window.release") && !names.contains(&"actor.restarted"));
}

/// It panics whatever it is asked, so ractor cannot make the span of any actor.
struct AlwaysPanicking(Panicking);

impl<S: tracing::Subscriber> Layer<S> for AlwaysPanicking {
    fn on_new_span(&self, _: &Attributes<'_>, _: &Id, _: Context<'_, S>) {
        self.0.panic();
    }

    fn on_event(&self, _: &tracing::Event<'_>, _: Context<'_, S>) {
        self.0.panic();
    }
}

#[tokio::test(start_paused = true)]
async fn one_that_lets_no_actor_start_is_not_taken_for_a_shutdown() {
    static PANICS: AtomicUsize = AtomicUsize::new(0);
    let subscriber = tracing_subscriber::registry().with(AlwaysPanicking(Panicking(&PANICS)));
    let guard = tracing::subscriber::set_default(subscriber);
    let (_runtime, gate) = start("models.m.rpm = 10").await;

    let error = gate.acquire(call(1)).await.unwrap_err();
    assert!(matches!(error, Error::Unavailable { .. }), "{error}");
    assert!(gate.acquire(call(1).bypass()).await.is_ok());

    drop(guard);
    tokio::time::sleep_until(error.retry_at().unwrap()).await;
    assert!(gate.acquire(call(1)).await.is_ok());
}
