//! What the user asked for, already validated: limits, lanes and retries.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use jiff::tz::TimeZone;
use smol_str::{SmolStr, format_smolstr};

use crate::share::in_proportion;
use crate::{
    LaneId, MeterSpec, PausePolicy, Period, Rate, Resource, Schedule, Share, Spill, Tenants,
};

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
    /// Set if it is one limit over several models.
    pub shared: Option<Shared>,
    /// What the config leaves for the provider's replies to decide.
    pub unstated: Unstated,
}

/// The parts of a limit that the config does not state. What it states is never overridden.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Unstated {
    /// The amount is `"auto"`. [`Limit::MAX_AMOUNT`] stands in for it.
    pub amount: bool,
    /// The meter is a sliding window only because none was chosen.
    pub meter: bool,
    /// The safety margin is the default.
    pub margin: bool,
}

/// What makes a limit the same for all models that share it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shared {
    /// Which models.
    pub among: Sharing,
    /// In place of each model's own.
    pub safety_margin: Share,
    /// What is [promised](ModelPolicy::promised) of it on all of them together.
    pub committed: u64,
}

/// The models that share a limit.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Sharing {
    /// All of this provider's.
    Account(SmolStr),
    /// Those that draw on this quota.
    Quota(SmolStr),
}

impl Limit {
    /// The largest amount or burst. It keeps all sums far from overflow.
    pub const MAX_AMOUNT: u64 = 1_000_000_000_000_000;
    /// One day.
    pub const DAY: Duration = Duration::from_hours(24);
    /// The longest window.
    pub const MAX_WINDOW: Duration = Duration::from_hours(24 * 366);

    /// A limit of one model or tenant alone.
    pub fn new(resource: Resource, amount: u64, per: Duration, meter: MeterKind) -> Self {
        Self {
            resource,
            amount,
            per,
            meter,
            shared: None,
            unstated: Unstated::default(),
        }
    }

    /// A limit on calls in flight that is kept in the ledger: a tenant's, or one that is shared.
    pub fn in_flight(calls: u64) -> Self {
        Self::new(
            Resource::Requests,
            calls,
            Duration::ZERO,
            MeterKind::InFlight,
        )
    }

    /// Whether its window is a day or longer.
    pub fn is_daily(&self) -> bool {
        self.per >= Self::DAY
    }

    /// Whether it counts over time, and not calls in flight.
    pub fn is_rate(&self) -> bool {
        self.meter != MeterKind::InFlight
    }

    /// What is spent of a daily limit, or of one on calls in flight, comes back too slowly for it
    /// to be lent or paced.
    pub(crate) fn is_slow(&self) -> bool {
        self.is_daily() || !self.is_rate()
    }

    pub(crate) fn sharing(&self) -> Option<&Sharing> {
        Some(&self.shared.as_ref()?.among)
    }

    /// The limit without its meter.
    pub fn rate(&self) -> Rate {
        Rate {
            resource: self.resource,
            amount: self.amount,
            per: self.per,
        }
    }

    /// The most that a part of this limit holds at once, if it allows `amount` per window.
    pub(crate) fn capacity_for(&self, amount: u64) -> u64 {
        match self.meter {
            MeterKind::Bucket { burst } => in_proportion(burst, amount, self.amount).max(1),
            _ => amount,
        }
    }

    /// The same limit with another amount, and a burst in proportion.
    pub(crate) fn resized(&self, amount: u64) -> Self {
        let mut resized = Self {
            amount,
            ..self.clone()
        };
        if let MeterKind::Bucket { burst } = &mut resized.meter {
            *burst = self.capacity_for(amount);
        }
        resized
    }

    /// The limit in effect if the provider states `amount`. It is never more than the config states.
    pub(crate) fn in_effect(&self, amount: Option<u64>) -> Self {
        let mut limit = self.resized(amount.map_or(self.amount, |it| it.min(self.amount)));
        if self.unstated.amount && self.meter != (MeterKind::Bucket { burst: self.amount }) {
            // A burst beside `"auto"` is no part of the amount that stands in for it.
            limit.meter = self.meter.clone();
        }
        limit
    }

    /// A meter of this limit's kind, in another size.
    pub(crate) fn spec(
        &self,
        capacity: u64,
        refill: u64,
        hold: Duration,
        lenient: bool,
    ) -> MeterSpec {
        match &self.meter {
            MeterKind::Sliding => MeterSpec::Sliding { capacity, hold },
            MeterKind::Bucket { .. } => MeterSpec::Bucket {
                capacity,
                refill,
                per: self.per,
                lenient,
            },
            MeterKind::Calendar { zone } => MeterSpec::Calendar {
                capacity,
                period: Period::Day,
                zone: zone.clone(),
            },
            MeterKind::InFlight => MeterSpec::InFlight { capacity },
        }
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
    /// There is no window: a call counts until it ends.
    InFlight,
}

/// A class of traffic and its claim on every limit of a model.
#[derive(Clone, Debug, PartialEq)]
pub struct LanePolicy {
    /// Unique among the lanes.
    pub name: SmolStr,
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
    /// When it pauses for another lane's sake.
    pub pause: Option<PausePolicy>,
    /// When it may run.
    pub schedule: Option<Schedule>,
    /// When its jobs go to the provider's batch API.
    pub spill: Option<Spill>,
}

impl Default for LanePolicy {
    fn default() -> Self {
        Self {
            name: SmolStr::default(),
            priority: 0,
            reserve: Share::ZERO,
            headroom: None,
            cap: None,
            paced: false,
            max_wait: None,
            max_queue: 100_000,
            pause: None,
            schedule: None,
            spill: None,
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
    /// The model's name.
    pub name: SmolStr,
    /// The aliases that mean this model alone.
    pub aliases: Vec<SmolStr>,
    /// Its provider's name. Models of one provider share their lanes' health.
    pub account: Option<SmolStr>,
    /// The quota that it draws on with other models. They share their cooldowns.
    pub quota: Option<SmolStr>,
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
    /// At least one.
    pub lanes: Vec<LanePolicy>,
    /// The terms of tenants and features.
    pub tenants: Arc<Tenants>,
    /// The share of each limit that tenants may borrow. `None` is all that is not committed.
    pub overflow: Option<Share>,
    /// Whether to learn from the provider's replies.
    pub follows_provider: bool,
    /// If not, nobody is kept waiting, not even those who came while it was.
    pub is_enforced: bool,
}

impl ModelPolicy {
    /// Under what name a store keeps the model's cooldown.
    pub(crate) fn cooldown_name(&self) -> SmolStr {
        let quota = self.quota.as_ref().map(|quota| ("quota", quota));
        let (scope, name) = quota.unwrap_or(("model", &self.name));
        format_smolstr!("{scope}:{name}")
    }

    /// The first of the lanes with the lowest priority number.
    pub fn top_lane(&self) -> LaneId {
        let lanes = self.lanes.iter().enumerate();
        LaneId(
            lanes
                .min_by_key(|(_, lane)| lane.priority)
                .map_or(0, |(index, _)| index),
        )
    }
}

impl Default for ModelPolicy {
    fn default() -> Self {
        Self {
            name: SmolStr::default(),
            aliases: Vec::new(),
            account: None,
            quota: None,
            limits: Vec::new(),
            safety_margin: Share::percent(2),
            transit_allowance: None,
            concurrency: None,
            retry: RetryPolicy::default(),
            lanes: vec![LanePolicy::default()],
            tenants: Arc::default(),
            overflow: None,
            follows_provider: true,
            is_enforced: true,
        }
    }
}
