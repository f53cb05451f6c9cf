//! The meters that one limit needs: its own, its pacer, and those of its lanes.

use std::time::Duration;

use smol_str::SmolStr;

use super::{Contender, headroom};
use crate::ledger::{ModelLedger, OpenMeter, Role, Scope, learned_name};
use crate::meter::{MeterSpec, TALLY_CAPACITY};
use crate::share::in_proportion;
use crate::{
    Allotment, Cost, LaneAllotment, LaneId, Learned, Limit, MeterKind, ModelPolicy, Moment, Rate,
    Share, Sharing, Unstated,
};

/// The pacer holds this fraction of a window: enough for timer jitter, too little for a burst.
const PACER_DEPTH_DIVISOR: u64 = 60;
/// The default allowance for the trip to the provider is 0.5% of the window.
const TRANSIT_DIVISOR: u32 = 200;

#[derive(Debug)]
#[expect(clippy::struct_excessive_bools, reason = "each is a fact of its own")]
pub(crate) struct LimitMeters {
    /// The limit in effect.
    pub(super) rate: Rate,
    /// The limit as the config has it, and its capacity then.
    pub(super) configured_rate: Rate,
    pub(super) configured_capacity: u64,
    pub(super) unstated: Unstated,
    /// The provider's replies are read for what they say about it.
    pub(super) is_followed: bool,
    pub(super) is_providers_bucket: bool,
    pub(super) learned_name: SmolStr,
    pub(super) is_rate: bool,
    /// Nothing of it is lent or paced.
    pub(super) is_slow: bool,
    pub(super) sharing: Option<Sharing>,
    pub(super) capacity: u64,
    /// The meter that calls wait on.
    pub(super) main: OpenMeter,
    pub(super) is_main_a_bucket: bool,
    /// Where the config chooses no meter, a window and a bucket are both charged, so that either is
    /// right from the moment it is needed, on every replica. This is the one that is not `main`.
    pub(super) spare: Option<OpenMeter>,
    pub(super) pacer: Option<Pacer>,
    pub(super) uncommitted: Option<Uncommitted>,
    /// The size of the pool that tenants borrow from.
    pub(crate) overflow: Option<u64>,
    pub(super) lanes: Vec<LaneMeters>,
}

#[derive(Debug)]
pub(super) struct Pacer {
    pub(super) meter: OpenMeter,
    pub(super) pace: u64,
}

/// The part of a limit that is promised to no tenant.
#[derive(Debug)]
pub(super) struct Uncommitted {
    pub(super) meter: OpenMeter,
    pub(super) committed: u64,
}

#[derive(Debug)]
pub(super) struct LaneMeters {
    pub(super) priority: u32,
    pub(super) is_top: bool,
    pub(super) paced: bool,
    pub(super) allotment: LaneAllotment,
    /// The largest call under the limit as the config has it.
    pub(super) largest_allowed: u64,
    /// Its headroom was left to us, and may grow with its calls.
    pub(super) has_default_headroom: bool,
    /// Shows how much of its reserve the lane has left. Nothing waits on it.
    pub(super) reserve: Option<OpenMeter>,
    pub(super) cap: Option<OpenMeter>,
    /// Shows what the lane has sent beyond the pace, if its headroom follows that.
    pub(super) debt: Option<OpenMeter>,
    /// Shows what the lane has used within the window.
    pub(super) tally: OpenMeter,
}

/// Opens the meters of one limit in the ledger.
struct Opener<'a> {
    now: Moment,
    ledger: &'a ModelLedger,
    policy: &'a ModelPolicy,
    limit: &'a Limit,
    scope: Scope<'a>,
    allotment: Allotment,
    /// How long a sliding meter holds a charge.
    hold: Duration,
}

impl Opener<'_> {
    fn open(&self, role: Role<'_>, spec: &MeterSpec) -> OpenMeter {
        let name = self.scope.meter(role, self.limit.resource, self.limit.per);
        self.ledger.open(self.now, name, spec)
    }

    /// A meter of the limit's own kind, for a part of it.
    fn part(&self, role: Role<'_>, capacity: u64, lenient: bool) -> OpenMeter {
        let refill = in_proportion(self.allotment.usable, capacity, self.allotment.capacity);
        self.open(role, &self.limit.spec(capacity, refill, self.hold, lenient))
    }

    /// It takes refunds whole, as a provider's does.
    fn bucket(&self, role: Role<'_>, capacity: u64, refill: u64) -> OpenMeter {
        let spec = MeterSpec::Bucket {
            capacity,
            refill,
            per: self.limit.per,
            lenient: true,
        };
        self.open(role, &spec)
    }

    fn whole_bucket(&self, role: Role<'_>) -> OpenMeter {
        self.bucket(role, self.allotment.capacity, self.allotment.usable)
    }

    fn tally(&self, role: Role<'_>) -> OpenMeter {
        match self.limit.meter {
            MeterKind::Sliding | MeterKind::Bucket { .. } => {
                self.open(role, &MeterSpec::tally(self.limit.per))
            }
            MeterKind::Calendar { .. } | MeterKind::InFlight => {
                self.part(role, TALLY_CAPACITY, true)
            }
        }
    }

    fn pacer(&self) -> Option<Pacer> {
        let pace = self.allotment.pace?;
        let depth = (pace / PACER_DEPTH_DIVISOR).max(1);
        let meter = self.bucket(Role::Pacer, depth, pace);
        Some(Pacer { meter, pace })
    }

    fn uncommitted(&self) -> Option<Uncommitted> {
        let allotment = &self.allotment;
        (allotment.committed > 0).then(|| {
            let amount = allotment.usable.saturating_sub(allotment.committed).max(1);
            let capacity = in_proportion(allotment.capacity, amount, allotment.usable).max(1);
            Uncommitted {
                meter: self.part(Role::Uncommitted, capacity, !self.limit.is_slow()),
                committed: allotment.committed,
            }
        })
    }

    /// `allowed` is the allotment of the limit as the config has it.
    fn lanes(&self, allowed: &Allotment, is_window: bool) -> Vec<LaneMeters> {
        let (lanes, top) = (&self.policy.lanes, self.policy.top_lane().0);
        // The top lane goes first anyway: a reserve needs a meter only if it can change that.
        let mut shares = self.allotment.lanes.iter().enumerate();
        let reserves_matter =
            self.limit.is_slow() || shares.any(|(index, it)| index != top && it.reserve > 0);
        let meters = lanes.iter().enumerate().map(|(index, lane)| {
            let (share, name) = (self.allotment.lanes[index], &lane.name);
            let follows_bursts = is_window
                && lane.headroom.is_none()
                && lane.reserve > Share::ZERO
                && !lane.paced
                && (lanes.iter()).any(|it| it.paced && it.priority > lane.priority);
            LaneMeters {
                largest_allowed: allowed.lanes[index].largest_call,
                priority: lane.priority,
                is_top: lane.priority == lanes[top].priority,
                paced: lane.paced,
                allotment: share,
                has_default_headroom: lane.headroom.is_none(),
                reserve: (reserves_matter && share.reserve > 0)
                    .then(|| self.part(Role::LaneReserve(name), share.reserve, true)),
                cap: (share.cap).map(|cap| self.part(Role::LaneCap(name), cap, false)),
                debt: follows_bursts.then(|| self.whole_bucket(Role::LaneDebt(name))),
                tally: self.tally(Role::LaneTally(name)),
            }
        });
        meters.collect()
    }
}

impl LimitMeters {
    /// `limit` has the amount in effect, and `stated` that of the config.
    pub(super) fn new(
        now: Moment,
        limit: &Limit,
        stated: &Limit,
        learned: Learned,
        policy: &ModelPolicy,
        ledger: &ModelLedger,
    ) -> Self {
        let (scope, transit) = match limit.sharing() {
            None => (Scope::Model(&policy.name), policy.transit_allowance),
            Some(Sharing::Account(provider)) => (Scope::Account(provider), None),
            Some(Sharing::Quota(quota)) => (Scope::Quota(quota), None),
        };
        let is_providers_bucket = learned.is_bucket();
        let opener = Opener {
            now,
            ledger,
            policy,
            limit,
            scope,
            allotment: if is_providers_bucket {
                Allotment::of_providers_bucket(limit, policy)
            } else {
                Allotment::new(limit, policy)
            },
            hold: (limit.per).saturating_add(transit.unwrap_or(limit.per / TRANSIT_DIVISOR)),
        };
        let (allotment, allowed) = (&opener.allotment, Allotment::new(stated, policy));
        let is_window = limit.meter == MeterKind::Sliding
            && !limit.is_slow()
            && !(is_providers_bucket && limit.unstated.meter);
        let (pacer, uncommitted) = (opener.pacer(), opener.uncommitted());
        let lanes = opener.lanes(&allowed, is_window);

        // A provider reports on a model's quota, never on a cap that was put over a whole account.
        let is_followed =
            policy.follows_provider && limit.is_rate() && !matches!(scope, Scope::Account(_));
        // The other models of a quota may follow the provider, and must see this one's calls.
        let may_be_learned = is_followed || matches!(scope, Scope::Quota(_));
        let configured = opener.part(Role::Main, allotment.capacity, false);
        let bucket = (may_be_learned && limit.unstated.meter && !limit.is_slow())
            .then(|| opener.whole_bucket(Role::Bucket));
        let is_swapped = is_providers_bucket && bucket.is_some();
        let (main, spare) = match bucket {
            Some(bucket) if is_swapped => (bucket, Some(configured)),
            bucket => (configured, bucket),
        };
        let provider = policy.account.as_deref().filter(|_| limit.shared.is_none());
        Self {
            rate: limit.rate(),
            configured_rate: stated.rate(),
            configured_capacity: allowed.capacity,
            unstated: limit.unstated,
            is_followed,
            is_providers_bucket,
            learned_name: learned_name(scope, limit.rate(), provider),
            is_rate: limit.is_rate(),
            is_slow: limit.is_slow(),
            sharing: limit.sharing().cloned(),
            capacity: allotment.capacity,
            main,
            is_main_a_bucket: is_swapped || matches!(limit.meter, MeterKind::Bucket { .. }),
            spare,
            pacer,
            uncommitted,
            overflow: allotment.overflow,
            lanes,
        }
    }

    pub(super) fn is_laid_out_for(&self, learned: Learned) -> bool {
        let configured = self.configured_rate.amount;
        self.rate.amount == learned.amount.map_or(configured, |it| it.min(configured))
            && self.is_providers_bucket == learned.is_bucket()
    }

    /// False while it is `"auto"`, and no reply has told the amount.
    pub(super) fn has_amount(&self) -> bool {
        !self.unstated.amount || self.rate != self.configured_rate
    }

    /// The limit as users know it: by its config, or if that says `"auto"` by the provider.
    pub(super) fn shown_rate(&self) -> Rate {
        if self.unstated.amount {
            self.rate
        } else {
            self.configured_rate
        }
    }

    /// The meter of the kind that the config has.
    pub(super) fn configured(&self) -> &OpenMeter {
        (self.spare.as_ref().filter(|_| self.is_main_a_bucket)).unwrap_or(&self.main)
    }

    pub(super) fn bucket(&self) -> Option<&OpenMeter> {
        (self.is_main_a_bucket.then_some(&self.main)).or(self.spare.as_ref())
    }

    /// `amount` as a part of the capacity.
    pub(super) fn part_of(&self, amount: u64) -> f64 {
        amount as f64 / self.capacity as f64
    }

    pub(super) fn amount(&self, cost: Cost) -> u64 {
        if self.is_rate {
            cost[self.rate.resource]
        } else {
            1
        }
    }

    /// The uncommitted part, if `claim` is charged to it. Paced lanes give way by themselves.
    pub(super) fn uncommitted_for(&self, claim: Contender) -> Option<&OpenMeter> {
        let is_charged = !claim.is_committed && (self.is_slow || !self.lanes[claim.lane.0].paced);
        is_charged.then_some(&self.uncommitted.as_ref()?.meter)
    }

    /// The least that is ever kept from `lane` while it borrows.
    pub(super) fn headroom_above(&self, lane: LaneId) -> u64 {
        let priority = self.lanes[lane.0].priority;
        let above = self.lanes.iter().filter(|other| other.priority < priority);
        let least = |other: &LaneMeters| match other.debt {
            Some(_) => (other.allotment.headroom).min(headroom::LEAST.of(self.capacity)),
            None => other.allotment.headroom,
        };
        above.map(least).sum()
    }

    /// What the lanes that `is_counted` accepts have used within the window.
    pub(super) fn used_by(
        &self,
        now: Moment,
        ledger: &ModelLedger,
        is_counted: impl Fn(&LaneMeters) -> bool,
    ) -> u64 {
        let lanes = self.lanes.iter().filter(|lane| is_counted(lane));
        (lanes.map(|lane| lane.tally.used(now, ledger))).fold(0, u64::saturating_add)
    }
}
