//! Which meters a model's limits and lanes need. A layout never changes: calls in flight keep the
//! one that they were charged under.

use std::time::Duration;

use crate::ledger::{MeterId, OpenMeter, Role, Scope, SharedLedger};
use crate::meter::{MeterSpec, TALLY_CAPACITY};
use crate::share::in_proportion;
use crate::{
    Allotment, LaneAllotment, LaneId, Limit, MeterKind, ModelPolicy, Moment, Rate, Reason,
    Resource, Share, Sharing,
};

/// The pacer holds this fraction of a window: enough for timer jitter, too little for a burst.
const PACER_DEPTH_DIVISOR: u64 = 60;
/// The default allowance for the trip to the provider is 0.5% of the window.
const TRANSIT_DIVISOR: u32 = 200;

pub(super) const TALLY_WINDOW: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(crate) struct Layout {
    pub(crate) ledger: SharedLedger,
    /// In the order of the policy's limits.
    pub(crate) limits: Vec<LimitMeters>,
    /// For each lane, the reserves of the lanes above it.
    pub(crate) reserved_above: Vec<Share>,
    /// Each lane's priority.
    pub(crate) priorities: Vec<u32>,
    /// Counts the last minute's tokens, for calls that bring a token limit of their own.
    pub(super) tally: OpenMeter,
}

#[derive(Debug)]
pub(crate) struct LimitMeters {
    pub(super) rate: Rate,
    pub(super) is_rate: bool,
    /// Nothing of it is lent or paced.
    pub(super) is_slow: bool,
    pub(super) sharing: Option<Sharing>,
    pub(super) capacity: u64,
    pub(super) main: OpenMeter,
    pub(super) pacer: Option<Pacer>,
    pub(super) uncommitted: Option<Uncommitted>,
    /// The size of the pool that tenants borrow from.
    pub(crate) overflow: Option<u64>,
    pub(super) lanes: Vec<LaneMeters>,
}

#[derive(Debug)]
pub(super) struct Pacer {
    pub(super) meter: OpenMeter,
    pub(super) depth: u64,
    pub(super) pace: u64,
}

/// The part of a limit that is promised to no tenant.
#[derive(Debug)]
pub(super) struct Uncommitted {
    pub(super) meter: OpenMeter,
    pub(super) capacity: u64,
    pub(super) committed: u64,
}

#[derive(Debug)]
pub(super) struct LaneMeters {
    pub(super) priority: u32,
    pub(super) is_top: bool,
    pub(super) paced: bool,
    pub(super) allotment: LaneAllotment,
    /// Its headroom was left to us, and may grow with its calls.
    pub(super) has_default_headroom: bool,
    /// Shows how much of its reserve the lane has left. Nothing waits on it.
    pub(super) reserve: Option<OpenMeter>,
    pub(super) cap: Option<OpenMeter>,
    /// Shows what the lane has used within the window.
    pub(super) tally: OpenMeter,
}

impl Layout {
    pub(super) fn new(now: Moment, policy: &ModelPolicy, ledger: &SharedLedger) -> Self {
        let reserved_above = policy.lanes.iter().map(|lane| {
            let above = policy.lanes.iter().filter(|it| it.priority < lane.priority);
            above.fold(Share::ZERO, |sum, it| {
                sum.checked_add(it.reserve).unwrap_or(Share::WHOLE)
            })
        });
        let name = (Scope::Model(&policy.name), Role::Tally);
        let unit = (Resource::Tokens, TALLY_WINDOW);
        Self {
            ledger: ledger.clone(),
            limits: (policy.limits.iter())
                .map(|limit| LimitMeters::new(now, limit, policy, ledger))
                .collect(),
            reserved_above: reserved_above.collect(),
            priorities: policy.lanes.iter().map(|lane| lane.priority).collect(),
            tally: ledger.open(now, name, unit, &MeterSpec::tally(TALLY_WINDOW)),
        }
    }

    /// What it means to wait on `meter`, if it is one of these.
    pub(super) fn meaning(&self, meter: MeterId) -> Option<(Reason, &LimitMeters)> {
        self.limits.iter().find_map(|limit| {
            let is = |it: Option<&OpenMeter>| it.is_some_and(|it| it.id == meter);
            let lanes = || limit.lanes.iter();
            let reason = if is(limit.pacer.as_ref().map(|pacer| &pacer.meter)) {
                Reason::Paced
            } else if lanes().any(|lane| is(lane.cap.as_ref())) {
                Reason::LaneCap
            } else if is(Some(&limit.main))
                || is(limit.uncommitted.as_ref().map(|part| &part.meter))
                || lanes().any(|lane| is(Some(&lane.tally)))
            {
                Reason::OverLimit
            } else {
                return None;
            };
            Some((
                if limit.is_rate {
                    reason
                } else {
                    Reason::NoPermits
                },
                limit,
            ))
        })
    }
}

impl LimitMeters {
    fn new(now: Moment, limit: &Limit, policy: &ModelPolicy, ledger: &SharedLedger) -> Self {
        let allotment = Allotment::new(limit, policy);
        let (scope, transit) = match limit.shared.as_ref().map(|shared| &shared.among) {
            None => (Scope::Model(&policy.name), policy.transit_allowance),
            Some(Sharing::Account(provider)) => (Scope::Account(provider), None),
            Some(Sharing::Quota(quota)) => (Scope::Quota(quota), None),
        };
        let hold = limit
            .per
            .saturating_add(transit.unwrap_or(limit.per / TRANSIT_DIVISOR));
        let open = |role, spec| ledger.open(now, (scope, role), (limit.resource, limit.per), &spec);
        let part = |capacity: u64, lenient: bool| {
            let refill = in_proportion(allotment.usable, capacity, allotment.capacity);
            limit.spec((capacity, refill), hold, lenient)
        };
        let tally = || match limit.meter {
            MeterKind::Sliding | MeterKind::Bucket { .. } => MeterSpec::tally(limit.per),
            MeterKind::Calendar { .. } | MeterKind::InFlight => part(TALLY_CAPACITY, true),
        };

        let pacer = allotment.pace.map(|pace| {
            let depth = (pace / PACER_DEPTH_DIVISOR).max(1);
            let spec = MeterSpec::Bucket {
                capacity: depth,
                refill: pace,
                per: limit.per,
                lenient: true,
            };
            let meter = open(Role::Pacer, spec);
            Pacer { meter, depth, pace }
        });
        let uncommitted = (allotment.committed > 0).then(|| {
            let amount = allotment.usable.saturating_sub(allotment.committed).max(1);
            let capacity = in_proportion(allotment.capacity, amount, allotment.usable).max(1);
            Uncommitted {
                meter: open(Role::Uncommitted, part(capacity, !limit.is_slow())),
                capacity,
                committed: allotment.committed,
            }
        });
        // The top lane goes first anyway: a reserve needs a meter only if it can change that.
        let top = policy.top_lane();
        let others = allotment
            .lanes
            .iter()
            .enumerate()
            .filter(|(i, _)| *i != top.0);
        let reserves_matter = limit.is_slow() || others.clone().any(|(_, lane)| lane.reserve > 0);
        let lanes = std::iter::zip(&policy.lanes, &allotment.lanes)
            .map(|(lane, &share)| LaneMeters {
                priority: lane.priority,
                is_top: lane.priority == policy.lanes[top.0].priority,
                paced: lane.paced,
                allotment: share,
                has_default_headroom: lane.headroom.is_none(),
                reserve: (reserves_matter && share.reserve > 0)
                    .then(|| open(Role::LaneReserve(&lane.name), part(share.reserve, true))),
                cap: (share.cap).map(|cap| open(Role::LaneCap(&lane.name), part(cap, false))),
                tally: open(Role::LaneTally(&lane.name), tally()),
            })
            .collect();
        Self {
            rate: limit.rate(),
            is_rate: limit.is_rate(),
            is_slow: limit.is_slow(),
            sharing: limit.shared.as_ref().map(|shared| shared.among.clone()),
            capacity: allotment.capacity,
            main: open(Role::Main, part(allotment.capacity, false)),
            pacer,
            uncommitted,
            overflow: allotment.overflow,
            lanes,
        }
    }

    pub(super) fn amount(&self, cost: crate::Cost) -> u64 {
        if self.is_rate {
            cost[self.rate.resource]
        } else {
            1
        }
    }

    /// The uncommitted part, if a call outside any commitment in `lane` is charged to it. Paced
    /// lanes give way by themselves.
    pub(super) fn uncommitted_for(&self, lane: LaneId) -> Option<&Uncommitted> {
        (self.uncommitted.as_ref()).filter(|_| self.is_slow || !self.lanes[lane.0].paced)
    }

    /// The least that is ever kept from `lane` while it borrows.
    pub(super) fn headroom_above(&self, lane: LaneId) -> u64 {
        let priority = self.lanes[lane.0].priority;
        let above = self.lanes.iter().filter(|other| other.priority < priority);
        above.map(|other| other.allotment.headroom).sum()
    }

    /// What the lanes that `is_counted` accepts have used within the window.
    pub(super) fn used_by(&self, now: Moment, is_counted: impl Fn(&LaneMeters) -> bool) -> u64 {
        let lanes = self.lanes.iter().filter(|lane| is_counted(lane));
        (lanes.map(|lane| lane.tally.used(now, TALLY_CAPACITY))).fold(0, u64::saturating_add)
    }
}
