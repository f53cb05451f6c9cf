//! What a caller asks of a limiter, and what it can be told.

use std::fmt;
use std::time::Duration;

use jiff::SignedDuration;
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use crate::ledger::Shortfall;
use crate::{Cost, Moment, OverBudget, Price, Pricing, Resource};

/// A lane's position in [`ModelPolicy::lanes`](crate::ModelPolicy::lanes).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LaneId(pub usize);

/// A call's place in line: lower goes first. A retry brings its old ticket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub u64);

/// One attempt's request for admission.
#[derive(Clone, Debug)]
pub struct Request {
    /// Unique among the calls that are waiting.
    pub ticket: Ticket,
    /// Where the call waits.
    pub lane: LaneId,
    /// What it is to reserve.
    pub size: Size,
    /// Whose call it is.
    pub who: Who,
    /// When it gives up, whatever it waits for. The default moment stands for not waiting at all.
    pub deadline: Moment,
    /// Kept apart, so that the many calls that have none do not carry them.
    pub own_limits: Option<Box<CallLimits>>,
    /// The call was admitted before, so a full queue does not turn it away.
    pub is_retry: bool,
    /// It is granted in any case, and told what would have happened.
    pub is_observed: bool,
    /// What may stop the call. It is charged in any case.
    pub checks: Checks,
}

/// What a call is to reserve.
#[derive(Clone, Debug)]
pub enum Size {
    /// Exactly this.
    Given(Price),
    /// It is worked out each time that the call is about to go.
    Estimated(Pricing),
}

/// The limits that a call brings with it.
#[derive(Clone, Debug, Default)]
pub struct CallLimits {
    /// How long it will wait for a concurrency permit.
    pub max_permit_wait: Option<Duration>,
    /// How long it will wait for quota or for a cooldown to end.
    pub max_quota_wait: Option<Duration>,
    /// Calls with the same key share a concurrency gate of their own.
    pub concurrency_key: Option<SmolStr>,
    /// The call goes only while fewer than this many are in flight at its gate.
    pub max_concurrency: Option<u32>,
    /// The call goes only if the model's last minute, with it, holds at most this many tokens.
    pub tpm: Option<u64>,
}

/// Whose terms apply to a call.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Who {
    /// The customer for whom it is made.
    pub tenant: Option<SmolStr>,
    /// The part of the product that makes it, if [the config names it](crate::Tenants::names).
    pub feature: Option<SmolStr>,
    /// The name that it asked for, if that is an alias.
    pub alias: Option<SmolStr>,
}

/// What may stop a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checks {
    /// Every limit, queue and budget.
    All,
    /// Only a budget that is spent.
    Budgets,
    /// Nothing at all.
    Nothing,
}

impl Request {
    /// A first attempt that waits its turn.
    pub fn new(ticket: Ticket, lane: LaneId, cost: Cost) -> Self {
        Self {
            ticket,
            lane,
            size: Size::Given(Price::given(cost)),
            who: Who::default(),
            deadline: Moment::NEVER,
            own_limits: None,
            is_retry: false,
            is_observed: false,
            checks: Checks::All,
        }
    }

    /// Whether the call would rather stand in line than be refused.
    pub fn can_wait(&self) -> bool {
        self.checks == Checks::All && self.deadline > Moment::default()
    }

    pub(crate) fn own(&self) -> &CallLimits {
        static NONE: CallLimits = CallLimits {
            max_permit_wait: None,
            max_quota_wait: None,
            concurrency_key: None,
            max_concurrency: None,
            tpm: None,
        };
        self.own_limits.as_deref().unwrap_or(&NONE)
    }

    pub(crate) fn gate(&self) -> Option<&SmolStr> {
        self.own_limits.as_ref()?.concurrency_key.as_ref()
    }

    pub(crate) fn pricing(&self) -> Option<&Pricing> {
        match &self.size {
            Size::Given(_) => None,
            Size::Estimated(pricing) => Some(pricing),
        }
    }
}

crate::named_variants! {
    /// What keeps a call from going now.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
    #[non_exhaustive]
    pub enum Reason {
        /// A limit is spent, or what is left of it belongs to other lanes or to earlier calls.
        OverLimit = "over_limit",
        /// The lane has used all that its `cap` allows.
        LaneCap = "lane_cap",
        /// The lane is being spread over the window, which keeps room for higher lanes.
        Paced = "paced",
        /// The provider answered 429, and the model's calls are held for a while.
        CoolingDown = "cooling_down",
        /// All concurrency permits that the call could use are taken.
        NoPermits = "no_permits",
        /// The lane's `max_queue` calls are waiting already.
        QueueFull = "queue_full",
        /// The provider answered this very call with a rate limit.
        ProviderRefused = "provider_refused",
        /// The model's actors were restarted too often while the call asked.
        Restarting = "restarting",
        /// The tenant, or the feature within it, has used its own quota or calls in flight.
        TenantLimit = "tenant_limit",
        /// The lane is paused while another is unhealthy.
        Paused = "paused",
        /// The lane's schedule does not let it run now.
        OutsideSchedule = "outside_schedule",
        /// Every model that could serve the call keeps failing.
        BreakerOpen = "breaker_open",
        /// The shared store is out of reach, and its `on_failure` is `closed`.
        StoreUnavailable = "store_unavailable",
    }
}

impl Refusal {
    /// Whether it rests on what meters hold, which in a replica may be out of date.
    pub fn rests_on_meters(&self) -> bool {
        use Reason::{LaneCap, NoPermits, OverLimit, Paced, TenantLimit};
        match self {
            Self::Later(blocked) => {
                matches!(
                    blocked.reason,
                    OverLimit | LaneCap | Paced | NoPermits | TenantLimit
                )
            }
            Self::OverBudget(_) => true,
            Self::TooLarge { .. } | Self::Unavailable { .. } | Self::Crashed | Self::Closed => {
                false
            }
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OverLimit => "its quota is spent",
            Self::LaneCap => "the lane has reached its cap",
            Self::Paced => "the lane is paced",
            Self::CoolingDown => "it is cooling down after a 429",
            Self::NoPermits => "no concurrency permit is free",
            Self::QueueFull => "the lane's queue is full",
            Self::ProviderRefused => "the provider refused the call",
            Self::Restarting => "its actors are restarting",
            Self::TenantLimit => "the tenant has reached its own limit",
            Self::Paused => "the lane is paused while another is unhealthy",
            Self::OutsideSchedule => "the lane is outside its schedule",
            Self::BreakerOpen => "every model that could serve it keeps failing",
            Self::StoreUnavailable => "the store is out of reach",
        })
    }
}

/// A limit as it was configured: so much of a resource per window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rate {
    /// What is counted.
    pub resource: Resource,
    /// How much is allowed.
    pub amount: u64,
    /// The window.
    pub per: Duration,
}

impl Rate {
    pub(crate) fn check_size(self, needed: u64, largest: u64) -> Result<(), Refusal> {
        if needed <= largest {
            return Ok(());
        }
        Err(Refusal::TooLarge {
            limit: self,
            needed,
            largest,
        })
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let per = SignedDuration::try_from(self.per).unwrap_or(SignedDuration::MAX);
        write!(f, "{} {} per {per:#}", self.amount, self.resource)
    }
}

/// Why a call cannot go now, and when it might.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Blocked {
    /// What is in the way.
    pub reason: Reason,
    /// The limit concerned, if it is one of ours.
    pub limit: Option<Rate>,
    /// The provider's name for the quota, during a cooldown.
    pub quota_metric: Option<SmolStr>,
    /// Other models share that limit.
    pub is_shared: bool,
    /// When to try again.
    pub retry_at: Moment,
    /// What to ask other replicas to leave, if there are any.
    pub shortfall: Option<Box<Shortfall>>,
}

impl Blocked {
    /// Nobody can know when a call in flight will end.
    pub(crate) const GUESS: Duration = Duration::from_secs(1);

    /// Blocked for `reason`, with no limit or metric to name.
    pub fn until(reason: Reason, retry_at: Moment) -> Self {
        Self {
            reason,
            limit: None,
            quota_metric: None,
            is_shared: false,
            retry_at,
            shortfall: None,
        }
    }

    pub(crate) fn on(reason: Reason, limit: Option<Rate>, retry_at: Moment) -> Self {
        Self {
            limit,
            ..Self::until(reason, retry_at)
        }
    }

    /// A caller needs a time even when the wait ends with another call.
    pub(crate) fn or_guess(mut self, now: Moment) -> Self {
        if self.retry_at == Moment::NEVER {
            self.retry_at = now + Self::GUESS;
        }
        self
    }
}

/// Why a call was not admitted. Nothing was charged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// It could go later than it is willing to wait.
    Later(Blocked),
    /// It can never go.
    TooLarge {
        /// The limit that it exceeds.
        limit: Rate,
        /// What it needs.
        needed: u64,
        /// The most that its lane can take at once.
        largest: u64,
    },
    /// It would spend more than a budget has left.
    OverBudget(Box<OverBudget>),
    /// The model's actors keep failing.
    Unavailable {
        /// When they are started again.
        until: Moment,
    },
    /// An actor died each time that it worked on this call.
    Crashed,
    /// The runtime is shutting down.
    Closed,
}

/// How an admitted call ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The caller left before it learned of the grant, so nothing was sent.
    Unsent,
    /// The provider served the call.
    Succeeded,
    /// The provider answered with a rate limit.
    RateLimited {
        /// The provider's hint.
        retry_after: Option<Duration>,
        /// The provider's name for the quota.
        quota_metric: Option<SmolStr>,
        /// It is about how fast traffic has grown, however much is left.
        is_ramp: bool,
        /// Which of the call's attempts this was, from 1.
        attempt: u32,
    },
    /// It failed in another way, or was dropped.
    Ended,
}
