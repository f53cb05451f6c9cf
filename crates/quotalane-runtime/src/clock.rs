//! Ties tokio's clock to the calendar.
//!
//! A [`Moment`] never goes back. When the wall clock leaps ahead, as after a laptop's sleep, moments
//! leap with it. When it is set back, they go on as they were, and calendars take off the [`Skew`].

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use quotalane_core::{Moment, Skew};
use tokio::time::Instant;

/// Stands in for moments that an `Instant` cannot hold on every platform.
const FAR_FUTURE: Duration = Duration::from_hours(24 * 365 * 30);
/// How often the wall clock is read. It is also the least change that is followed.
const CHECK_EVERY: Duration = Duration::from_secs(1);
/// A leap that ends this near to where the clock was set back from is a correction, and no sleep.
const PUT_RIGHT_WITHIN: Duration = Duration::from_mins(1);
/// Timers stand still in a sleep, so one that is set for later rings after this.
const LONGEST_TIMER: Duration = Duration::from_secs(3);

/// Says how far the wall clock has been moved since the start.
pub(crate) type Drift = Box<dyn Fn() -> SignedDuration + Send + Sync>;

/// All time passes as tokio's does, so pausing that clock pauses the calendar too.
#[derive(Clone)]
pub(crate) struct Clock(Arc<Shared>);

struct Shared {
    started: Instant,
    anchor: Moment,
    /// `None` if the calendar was given.
    drift: Option<Drift>,
    moves: Mutex<Moves>,
    /// How far moments have leapt in all, in nanoseconds.
    leapt: AtomicU64,
    /// In nanoseconds since the start.
    next_check: AtomicU64,
    skew: OnceLock<Skew>,
}

#[derive(Default)]
struct Moves {
    /// The drift that has been followed.
    followed: SignedDuration,
    /// What it was before the clock was last set back.
    before_set_back: Option<SignedDuration>,
}

impl Clock {
    #[expect(
        clippy::disallowed_methods,
        reason = "a paused clock is not a wall clock that has moved"
    )]
    pub(crate) fn system() -> Self {
        let (started, anchor) = (std::time::Instant::now(), Timestamp::now());
        let drift = move || {
            let passed = Timestamp::now().duration_since(anchor);
            passed.saturating_sub(started.elapsed().try_into().unwrap_or(SignedDuration::MAX))
        };
        Self::starting_at(anchor, Some(Box::new(drift)))
    }

    pub(crate) fn starting_at(wall_time: Timestamp, drift: Option<Drift>) -> Self {
        Self(Arc::new(Shared {
            started: Instant::now(),
            anchor: wall_time.into(),
            next_check: AtomicU64::new(if drift.is_some() { 0 } else { u64::MAX }),
            drift,
            moves: Mutex::default(),
            leapt: AtomicU64::new(0),
            skew: OnceLock::new(),
        }))
    }

    /// Keeps `skew` up to date from now on.
    pub(crate) fn keep(&self, skew: &Skew) {
        self.0.skew.get_or_init(|| skew.clone());
    }

    pub(crate) fn now(&self) -> Moment {
        let elapsed = nanos(self.0.started.elapsed());
        if elapsed >= self.0.next_check.load(Ordering::Relaxed) {
            self.check(elapsed);
        }
        Moment::from_nanos(self.origin().as_nanos().saturating_add(elapsed))
    }

    /// What the wall clock shows at `moment`.
    pub(crate) fn wall(&self, moment: Moment) -> Moment {
        let skew = self.0.skew.get();
        skew.map_or(moment, |skew| skew.to_wall(moment))
    }

    pub(crate) fn timestamp(&self, moment: Moment) -> Timestamp {
        self.wall(moment).into()
    }

    pub(crate) fn instant(&self, moment: Moment) -> Instant {
        self.0.started + moment.since(self.origin()).min(FAR_FUTURE)
    }

    /// When to set a timer for, so that it is not late for `at` if the wall clock moves.
    pub(crate) fn timer_for(&self, now: Moment, at: Moment) -> Moment {
        match self.0.drift {
            Some(_) => at.min(now + LONGEST_TIMER),
            None => at,
        }
    }

    pub(crate) async fn sleep_until(&self, moment: Moment) {
        tokio::time::sleep_until(self.instant(moment)).await;
    }

    /// The moment at which tokio's clock showed `started`, as it must have been by today's calendar.
    fn origin(&self) -> Moment {
        Moment::from_nanos(
            (self.0.anchor.as_nanos()).saturating_add(self.0.leapt.load(Ordering::Relaxed)),
        )
    }

    #[cold]
    fn check(&self, elapsed: u64) {
        let Shared {
            drift: Some(drift),
            moves,
            leapt,
            next_check,
            skew,
            ..
        } = &*self.0
        else {
            return;
        };
        let next = elapsed.saturating_add(nanos(CHECK_EVERY));
        next_check.store(next, Ordering::Relaxed);
        let mut moves = moves.lock();
        let drift = drift();
        let change = drift.saturating_sub(moves.followed);
        if change.unsigned_abs() < CHECK_EVERY {
            return;
        }
        let is_put_right = (moves.before_set_back.take())
            .is_some_and(|it| drift.saturating_sub(it).unsigned_abs() < PUT_RIGHT_WITHIN);
        if change.is_negative() {
            moves.before_set_back = Some(moves.followed);
        } else if !is_put_right {
            leapt.fetch_add(nanos(change.unsigned_abs()), Ordering::Relaxed);
        }
        moves.followed = drift;
        // Moments are never behind the wall clock.
        leapt.fetch_max(drift.try_into().map_or(0, nanos), Ordering::Relaxed);
        let ahead = i128::from(leapt.load(Ordering::Relaxed)) - drift.as_nanos();
        if let Some(skew) = skew.get() {
            skew.set(Duration::from_nanos(ahead.try_into().unwrap_or(u64::MAX)));
        }
    }
}

fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}

impl std::fmt::Debug for Clock {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Clock").finish_non_exhaustive()
    }
}
