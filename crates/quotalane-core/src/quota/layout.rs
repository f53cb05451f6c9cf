//! Which meters a model's limits and lanes need.

use std::time::Duration;

use crate::ledger::MeterId;
use crate::meter::MeterSpec;
use crate::time::nanos;
use crate::{
    Allotment, LaneAllotment, LaneId, Limit, MeterKind, ModelPolicy, Moment, Rate, Reason, Resource,
};

/// The pacer holds this fraction of a window: enough for timer jitter, too little for a burst.
const PACER_DEPTH_DIVISOR: u64 = 60;
/// The default allowance for the trip to the provider is 0.5% of the window.
const TRANSIT_DIVISOR: u32 = 200;

/// A default headroom grows to hold this many of its lane's calls.
const CALLS_IN_HEADROOM: u64 = 2;

pub(super) const TALLY_CAPACITY: u64 = u64::MAX;
pub(super) const TALLY_WINDOW: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(super) struct Layout {
    pub(super) limits: Vec<LimitMeters>,
    /// Counts the last minute's tokens, for calls that bring a token limit of their own.
    pub(super) tally: MeterId,
    /// What it means to wait on each meter.
    pub(super) meanings: Vec<(Reason, Option<Rate>)>,
}

#[derive(Debug)]
pub(super) struct LimitMeters {
    pub(super) rate: Rate,
    pub(super) daily: bool,
    pub(super) capacity: u64,
    pub(super) main: MeterId,
    pub(super) pacer: Option<Pacer>,
    pub(super) lanes: Vec<LaneMeters>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Pacer {
    pub(super) meter: MeterId,
    pub(super) depth: u64,
}

#[derive(Debug)]
pub(super) struct LaneMeters {
    pub(super) priority: u32,
    pub(super) paced: bool,
    pub(super) allotment: LaneAllotment,
    /// Shows how much of its reserve the lane has left. Nothing waits on it.
    pub(super) reserve: Option<MeterId>,
    pub(super) cap: Option<MeterId>,
    /// Shows what the lane has used within the window. Nothing waits on it.
    pub(super) tally: MeterId,
    /// A call larger than the reserve spends it for several windows, until this.
    pub(super) reserve_repaid: Moment,
    /// The size of the lane's recent calls, if its headroom was left to us.
    typical_call: Option<u64>,
}

impl LaneMeters {
    /// On a small quota, a share of it can be less than one call.
    pub(super) fn headroom(&self) -> u64 {
        let for_calls = self.typical_call.unwrap_or(0) * CALLS_IN_HEADROOM;
        (self.allotment.headroom).max(for_calls.min(self.allotment.reserve))
    }
}

impl Layout {
    pub(super) fn new(policy: &ModelPolicy) -> (Self, Vec<MeterSpec>) {
        let mut meters = Meters::default();
        let limits = (policy.limits.iter())
            .map(|limit| LimitMeters::new(limit, policy, &mut meters))
            .collect();
        let tally = MeterSpec::Sliding {
            capacity: TALLY_CAPACITY,
            hold: TALLY_WINDOW,
        };
        let layout = Self {
            limits,
            tally: meters.add(tally, Reason::OverLimit, None),
            meanings: meters.meanings,
        };
        (layout, meters.specs)
    }

    /// Every meter that a call in `lane` is charged to.
    pub(super) fn paid_by(&self, lane: LaneId) -> impl Iterator<Item = (MeterId, Resource)> {
        let limits = self.limits.iter().flat_map(move |limit| {
            let lane = &limit.lanes[lane.0];
            let pacer = limit.pacer.map(|pacer| pacer.meter);
            let meters = [
                Some(limit.main),
                pacer,
                lane.cap,
                lane.reserve,
                Some(lane.tally),
            ];
            (meters.into_iter().flatten()).map(|meter| (meter, limit.rate.resource))
        });
        limits.chain([(self.tally, Resource::Tokens)])
    }
}

impl LimitMeters {
    fn new(limit: &Limit, policy: &ModelPolicy, meters: &mut Meters) -> Self {
        let allotment = Allotment::new(limit, policy);
        let rate = Rate {
            resource: limit.resource,
            amount: limit.amount,
            per: limit.per,
        };
        let mut add = |spec, reason| meters.add(spec, reason, Some(rate));
        let transit = (policy.transit_allowance).unwrap_or(limit.per / TRANSIT_DIVISOR);
        let part = |capacity: u64, lenient: bool| match &limit.meter {
            MeterKind::Sliding => MeterSpec::Sliding {
                capacity,
                hold: limit.per.saturating_add(transit),
            },
            MeterKind::Bucket { .. } => MeterSpec::Bucket {
                capacity,
                refill: in_proportion(allotment.usable, capacity, allotment.capacity),
                per: limit.per,
                lenient,
            },
            MeterKind::Calendar { zone } => MeterSpec::Calendar {
                capacity,
                zone: zone.clone(),
            },
        };

        let main = add(part(allotment.capacity, false), Reason::OverLimit);
        let pacer = allotment.pace.map(|pace| {
            let depth = (pace / PACER_DEPTH_DIVISOR).max(1);
            let spec = MeterSpec::Bucket {
                capacity: depth,
                refill: pace,
                per: limit.per,
                lenient: true,
            };
            let meter = add(spec, Reason::Paced);
            Pacer { meter, depth }
        });
        // The first lane goes first anyway: a reserve needs a meter only if it can change that.
        let reserves_matter =
            limit.is_daily() || allotment.lanes.iter().skip(1).any(|lane| lane.reserve > 0);
        let tally = match limit.meter {
            MeterKind::Calendar { .. } => part(TALLY_CAPACITY, true),
            MeterKind::Sliding | MeterKind::Bucket { .. } => MeterSpec::Sliding {
                capacity: TALLY_CAPACITY,
                hold: limit.per,
            },
        };
        let lanes = std::iter::zip(&policy.lanes, &allotment.lanes)
            .map(|(lane, &share)| LaneMeters {
                priority: lane.priority,
                paced: lane.paced,
                allotment: share,
                reserve: (reserves_matter && share.reserve > 0)
                    .then(|| add(part(share.reserve, true), Reason::OverLimit)),
                cap: share.cap.map(|cap| add(part(cap, false), Reason::LaneCap)),
                tally: add(tally.clone(), Reason::OverLimit),
                reserve_repaid: Moment::default(),
                typical_call: (lane.headroom.is_none() && limit.resource != Resource::Requests)
                    .then_some(0),
            })
            .collect();
        Self {
            rate,
            daily: limit.is_daily(),
            capacity: allotment.capacity,
            main,
            pacer,
            lanes,
        }
    }

    pub(super) fn on_grant(&mut self, now: Moment, lane: LaneId, amount: u64) {
        let lane = &mut self.lanes[lane.0];
        let amount = amount.min(self.capacity);
        if let Some(typical) = &mut lane.typical_call {
            // Quick to rise and slow to fall: too little headroom costs more than too much.
            *typical = if amount > *typical {
                typical.midpoint(amount)
            } else {
                *typical - (*typical - amount) / 16
            };
        }
        if lane.reserve.is_some() && amount > lane.allotment.reserve && now >= lane.reserve_repaid {
            let repaid_in = in_proportion(nanos(self.rate.per), amount, lane.allotment.reserve);
            lane.reserve_repaid = now + Duration::from_nanos(repaid_in);
        }
    }

    /// The least that is ever kept from `lane` while it borrows.
    pub(super) fn headroom_above(&self, lane: LaneId) -> u64 {
        let priority = self.lanes[lane.0].priority;
        let above = self.lanes.iter().filter(|other| other.priority < priority);
        above.map(|other| other.allotment.headroom).sum()
    }
}

fn in_proportion(amount: u64, part: u64, whole: u64) -> u64 {
    let scaled = u128::from(amount) * u128::from(part) / u128::from(whole);
    u64::try_from(scaled).unwrap_or(u64::MAX)
}

#[derive(Default)]
struct Meters {
    specs: Vec<MeterSpec>,
    meanings: Vec<(Reason, Option<Rate>)>,
}

impl Meters {
    fn add(&mut self, spec: MeterSpec, reason: Reason, limit: Option<Rate>) -> MeterId {
        self.specs.push(spec);
        self.meanings.push((reason, limit));
        MeterId(self.specs.len() - 1)
    }
}
