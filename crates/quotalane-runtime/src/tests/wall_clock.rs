//! The wall clock is moved while the runtime runs.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use jiff::SignedDuration;
use tokio::time::{Instant, sleep};

use crate::clock::Clock;
use crate::{Call, Gate, Runtime};

const SECOND: Duration = Duration::from_secs(1);
const TEN_YEARS: i64 = 24 * 3_653;
const DAILY: [&str; 4] = [
    "models.m.limits = [{ requests = 1, per = '1d', meter = 'calendar' }]",
    "models.m.limits = [{ requests = 1, per = '1d', meter = 'sliding' }]",
    "models.m.limits = [{ requests = 1, per = '1d', meter = 'bucket' }]",
    "models.m.rpm = 100\ntenants.t.budgets = [{ per = 'day', tokens = 10 }]",
];
const MONTHLY: &str = "models.m.rpm = 100\ntenants.t.budgets = [{ per = 'month', tokens = 10 }]";

/// It begins at noon.
struct Laptop {
    runtime: Runtime,
    hours_moved: Arc<AtomicI64>,
}

impl Laptop {
    async fn start(config: &str) -> (Self, Gate) {
        let hours_moved = Arc::new(AtomicI64::new(0));
        let hours = Arc::clone(&hours_moved);
        let drift = Box::new(move || SignedDuration::from_hours(hours.load(Ordering::SeqCst)));
        let mut builder = Runtime::builder(format!("safety_margin = 0\n{config}").parse().unwrap());
        builder.clock = Some(Clock::starting_at(
            "2026-03-10T12:00:00Z".parse().unwrap(),
            Some(drift),
        ));
        let runtime = builder.start().await.unwrap();
        let gate = runtime.gate();
        (
            Self {
                runtime,
                hours_moved,
            },
            gate,
        )
    }

    async fn move_clock(&self, hours: i64) {
        self.hours_moved.fetch_add(hours, Ordering::SeqCst);
        sleep(SECOND).await;
    }
}

fn call() -> Call {
    Call::new("m")
        .tenant("t")
        .input_tokens(10)
        .max_output_tokens(0)
}

async fn goes(gate: &Gate) -> bool {
    gate.try_acquire(call()).await.is_ok()
}

#[tokio::test(start_paused = true)]
async fn after_a_sleep_of_25_hours_a_spent_day_is_over() {
    for config in DAILY {
        let (laptop, gate) = Laptop::start(config).await;
        for hours in [TEN_YEARS, -TEN_YEARS] {
            laptop.move_clock(hours).await;
            gate.status("m").await.unwrap();
        }
        assert!(goes(&gate).await && !goes(&gate).await);

        laptop.move_clock(25).await;

        assert!(goes(&gate).await && !goes(&gate).await, "{config}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_clock_set_back_mints_nothing_even_when_it_is_put_right() {
    for config in DAILY {
        let (laptop, gate) = Laptop::start(config).await;
        assert!(goes(&gate).await);

        for hours in [-25, 25, -48, 48, -TEN_YEARS, TEN_YEARS] {
            laptop.move_clock(hours).await;
            assert!(!goes(&gate).await, "{config}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn what_was_spent_far_ahead_counts_today_and_no_longer() {
    for config in [DAILY[0], DAILY[3]] {
        let (laptop, gate) = Laptop::start(config).await;
        laptop.move_clock(TEN_YEARS).await;
        assert!(goes(&gate).await);

        laptop.move_clock(-TEN_YEARS).await;

        let wait = gate
            .try_acquire(call())
            .await
            .unwrap_err()
            .retry_after()
            .unwrap();
        assert_eq!(wait + SECOND * 2, Duration::from_hours(12), "{config}");
        sleep(wait).await;
        assert!(goes(&gate).await, "{config}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiter_follows_its_schedule_within_seconds_either_way() {
    for hours in [13, -11] {
        let config = "models.m.rpm = 100\n[lanes.chat]\npriority = 0\n[lanes.night]\npriority = 1\nschedule = { time_zone = 'UTC', windows = [{ from = '00:00', to = '05:00' }] }";
        let (laptop, gate) = Laptop::start(config).await;
        let mut events = laptop.runtime.events();
        let waiter =
            tokio::spawn(async move { gate.acquire(call().lane("night")).await.map(drop) });
        sleep(SECOND * 10).await;
        assert!(!waiter.is_finished());

        let moved = Instant::now();
        laptop.move_clock(hours).await;

        waiter.await.unwrap().unwrap();
        assert!(moved.elapsed() <= SECOND * 5);
        let last = std::iter::from_fn(|| events.try_recv()).last().unwrap();
        assert_eq!(last.at.strftime("%H:%M").to_string(), "01:00");
    }
}

#[tokio::test(start_paused = true)]
async fn a_leap_ahead_and_back_does_not_forget_the_day() {
    for config in [DAILY[0], DAILY[3]] {
        let (laptop, gate) = Laptop::start(config).await;
        assert!(goes(&gate).await);

        for hours in [TEN_YEARS, -TEN_YEARS] {
            laptop.move_clock(hours).await;
            gate.status("m").await.unwrap();
            gate.tenant_status("t").await;
        }

        assert!(!goes(&gate).await, "{config}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_day_or_month_that_a_wrong_clock_has_seen_starts_afresh_when_it_comes() {
    for (config, hours, ahead) in [(DAILY[0], 24, 72), (DAILY[3], 24, 72), (MONTHLY, 744, 744)] {
        let (laptop, gate) = Laptop::start(config).await;
        for hours in [ahead, -ahead] {
            laptop.move_clock(hours).await;
            gate.status("m").await.unwrap();
            gate.tenant_status("t").await;
        }

        for period in 0..5 {
            assert!(
                goes(&gate).await && !goes(&gate).await,
                "{period}: {config}"
            );
            sleep(Duration::from_hours(hours)).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_sleep_into_a_month_that_a_wrong_clock_has_seen_opens_it() {
    let (laptop, gate) = Laptop::start(MONTHLY).await;
    for hours in [744, -744] {
        laptop.move_clock(hours).await;
        gate.tenant_status("t").await;
    }
    assert!(goes(&gate).await);
    sleep(Duration::from_hours(500)).await;

    laptop.move_clock(48).await;

    assert!(goes(&gate).await);
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_stays_set_back_does_not_get_the_month_twice() {
    let (laptop, gate) = Laptop::start(MONTHLY).await;
    assert!(goes(&gate).await);
    laptop.move_clock(-300).await;
    assert!(!goes(&gate).await);

    sleep(Duration::from_hours(80)).await;

    assert!(!goes(&gate).await);
}

#[cfg(feature = "sqlite")]
#[tokio::test]
async fn a_start_before_the_clock_is_set_keeps_the_budget() {
    let folder = tempfile::tempdir().unwrap();
    let config = format!(
        "{}\nstore.url = 'sqlite://{}/state.db'",
        DAILY[3],
        folder.path().display()
    );
    for (now, is_left) in [
        ("2026-03-10T12:00:00Z", true),
        ("1970-01-02T00:00:00Z", false),
        ("2026-03-10T13:00:00Z", false),
    ] {
        let builder = Runtime::builder(config.parse().unwrap());
        let runtime = builder
            .wall_time(now.parse().unwrap())
            .start()
            .await
            .unwrap();
        assert_eq!(goes(&runtime.gate()).await, is_left, "{now}");
        runtime.shutdown().await;
    }
}

#[cfg(feature = "sqlite")]
#[tokio::test]
async fn what_is_stored_has_the_wall_clocks_time() {
    let folder = tempfile::tempdir().unwrap();
    let config = format!(
        "{}\nstore.url = 'sqlite://{}/state.db'",
        DAILY[1],
        folder.path().display()
    );
    let (laptop, gate) = Laptop::start(&config).await;
    for hours in [TEN_YEARS, -TEN_YEARS] {
        laptop.move_clock(hours).await;
        gate.status("m").await.unwrap();
    }
    assert!(goes(&gate).await);
    laptop.runtime.shutdown().await;

    for (now, is_over) in [
        ("2026-03-11T11:00:00Z", false),
        ("2026-03-11T13:00:00Z", true),
    ] {
        let builder = Runtime::builder(format!("safety_margin = 0\n{config}").parse().unwrap());
        let runtime = builder
            .wall_time(now.parse().unwrap())
            .start()
            .await
            .unwrap();
        assert_eq!(goes(&runtime.gate()).await, is_over);
        runtime.shutdown().await;
    }
}
