//! What the user asked for, already validated: limits, lanes and retries.

use std::num::NonZeroU32;
use std::time::Duration;

use jiff::tz::TimeZone;

use crate::{Resource, Share};

/// So much of a resource per window.
#[derive(Clone, Debug, PartialEq)]
pub struct Limit {
    /// What is counted.
    pub resource: Resource,
    /// How much is allowed: from 1 to [`Self::MAX_AMOUNT`].
    pub amount: u64,
    /// The window: from 1 ms to [`Self::MAX_WINDOW`], and one day for a calendar meter.
    pub per: Duration,
    /// How the window is measured.
    pub meter: MeterKind,
}

impl Limit {
    /// The largest amount or burst. It keeps all sums far from overflow.
    pub const MAX_AMOUNT: u64 = 1_000_000_000_000_000;
    /// One day.
    pub const DAY: Duration = Duration::from_hours(24);
    /// The longest window.
    pub const MAX_WINDOW: Duration = Duration::from_hours(24 * 366);

    /// Daily and longer limits come back too slowly to be lent or paced.
    pub fn is_daily(&self) -> bool {
        self.per >= Self::DAY
    }
}

/// How a limit's window is measured.
#[derive(Clone, Debug, PartialEq)]
pub enum MeterKind {
    /// No trailing window holds more than the amount.
    Sliding,
    /// A token bucket that refills by the amount per window.
    Bucket {
        /// The most that the bucket holds.
        burst: u64,
    },
    /// The count resets at midnight.
    Calendar {
        /// Whose midnight.
        zone: TimeZone,
    },
}

/// A class of traffic and its claim on every limit of a model.
#[derive(Clone, Debug, PartialEq)]
pub struct LanePolicy {
    /// A lower number goes first.
    pub priority: u32,
    /// The share that the lane gets whatever others do.
    pub reserve: Share,
    /// The part of the limit, at most `reserve`, that lower lanes never borrow.
    /// `None` leaves it to the kind of meter.
    pub headroom: Option<Share>,
    /// The most that the lane may use.
    pub cap: Option<Share>,
    /// Whether the lane waits on the pacer.
    pub paced: bool,
    /// How long its calls wait unless they say otherwise. `None` is for as long as it takes.
    pub max_wait: Option<Duration>,
    /// How many calls may wait, per model.
    pub max_queue: usize,
}

impl Default for LanePolicy {
    fn default() -> Self {
        Self {
            priority: 0,
            reserve: Share::ZERO,
            headroom: None,
            cap: None,
            paced: false,
            max_wait: None,
            max_queue: 100_000,
        }
    }
}

/// A limit on calls in flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Concurrency {
    /// The limit, or where an adaptive one starts.
    pub max: NonZeroU32,
    /// How far the limit may grow, at least `max`. `None` keeps it fixed.
    pub adaptive_ceiling: Option<NonZeroU32>,
}

/// When and how often a failed call is tried again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RetryPolicy {
    /// Attempts in all, the first included. At least 1.
    pub max_attempts: u32,
    /// The first wait after a rate limit that gave no hint. It doubles each time.
    pub base_backoff: Duration,
    /// The first wait after an overload or a transient failure. It doubles each time.
    pub overload_backoff: Duration,
    /// Where the doubling stops.
    pub max_backoff: Duration,
    /// A longer hint than this is returned to the caller instead of being waited out.
    pub max_retry_after: Duration,
    /// Retries allowed per first attempt, over all of a model's callers.
    pub budget: Share,
}

impl Default for RetryPolicy {
    fn default() -> Self {
        Self {
            max_attempts: 3,
            base_backoff: Duration::from_secs(1),
            overload_backoff: Duration::from_millis(250),
            max_backoff: Duration::from_secs(60),
            max_retry_after: Duration::from_secs(120),
            budget: Share::percent(20),
        }
    }
}

/// Everything that decides when a model's calls may go.
#[derive(Clone, Debug, PartialEq)]
pub struct ModelPolicy {
    /// A call passes all of these or is charged to none.
    pub limits: Vec<Limit>,
    /// The share of each limit that is left unused. Less than the whole.
    pub safety_margin: Share,
    /// How long a sliding meter keeps a charge beyond its window, to cover the trip to the
    /// provider. `None` is 0.5% of the window.
    pub transit_allowance: Option<Duration>,
    /// The limit on calls in flight, if any.
    pub concurrency: Option<Concurrency>,
    /// How failed calls are retried.
    pub retry: RetryPolicy,
    /// The lanes, by ascending priority number. At least one.
    pub lanes: Vec<LanePolicy>,
}

impl Default for ModelPolicy {
    fn default() -> Self {
        Self {
            limits: Vec::new(),
            safety_margin: Share::percent(2),
            transit_allowance: None,
            concurrency: None,
            retry: RetryPolicy::default(),
            lanes: vec![LanePolicy::default()],
        }
    }
}
