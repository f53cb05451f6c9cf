//! A model's limits as meters in a ledger, and the floor that each lane must leave on them.
//!
//! Priority is expressed wholly in floors. A lane leaves the headroom of the lanes above it, and
//! room for the first waiter of every lane that outranks it. A lane within its reserve outranks
//! one that is borrowing; otherwise the lower priority number does, then the older ticket.

mod layout;
mod standing;

use crate::ledger::{Amendment, Debit, Ledger, MemoryLedger, MeterId, Receipt, Shortfall};
use crate::meter::Level;
use crate::{Blocked, Cost, LaneId, ModelPolicy, Moment, Rate, Reason, Refusal, Resource, Ticket};
use layout::{Layout, TALLY_CAPACITY, TALLY_WINDOW};
use standing::Standing;

/// A call that wants quota now: the first in its lane's line, or a new arrival.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Claim {
    pub(crate) lane: LaneId,
    pub(crate) ticket: Ticket,
    pub(crate) cost: Cost,
    /// Its lane's cap stops it, so no room is kept for it.
    pub(crate) is_at_cap: bool,
}

/// How full one limit is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LimitLevel {
    /// The limit as it was configured.
    pub limit: Rate,
    /// The most that it holds, after the safety margin.
    pub capacity: u64,
    /// What is spent or reserved. It exceeds `capacity` in debt.
    pub used: u64,
    /// What each lane was charged within the window.
    pub used_by_lane: Vec<u64>,
}

#[derive(Debug)]
pub(crate) struct Quota {
    layout: Layout,
    ledger: Box<dyn Ledger>,
    /// Scratch space, kept so that an admission does not allocate.
    debits: Vec<Debit>,
    amendments: Vec<Amendment>,
}

impl Quota {
    pub(crate) fn new(policy: &ModelPolicy) -> Self {
        let (layout, meters) = Layout::new(policy);
        Self {
            layout,
            ledger: Box::new(MemoryLedger::new(meters)),
            debits: Vec::new(),
            amendments: Vec::new(),
        }
    }

    pub(crate) fn check_size(
        &self,
        lane: LaneId,
        cost: Cost,
        tpm: Option<u64>,
    ) -> Result<(), Refusal> {
        let limits = self.layout.limits.iter();
        limits
            .map(|limit| (limit.rate, limit.lanes[lane.0].allotment.largest_call))
            .chain(tpm.map(|tpm| (per_call_rate(tpm), tpm)))
            .find(|(limit, largest)| cost[limit.resource] > *largest)
            .map_or(Ok(()), |(limit, largest)| {
                Err(Refusal::TooLarge {
                    limit,
                    needed: cost[limit.resource],
                    largest,
                })
            })
    }

    /// Charges `claim` if that leaves enough for `rivals`, the first waiters of all lanes.
    pub(crate) fn charge(
        &mut self,
        now: Moment,
        claim: Claim,
        rivals: &[Claim],
    ) -> Result<Receipt, Blocked> {
        self.plan(now, claim, rivals);
        self.debit_planned(now, claim)
    }

    /// Says what [`charge`](Self::charge) would.
    pub(crate) fn quote(&mut self, now: Moment, claim: Claim, rivals: &[Claim]) -> Option<Blocked> {
        self.plan(now, claim, rivals);
        self.quote_planned(now)
    }

    /// Charges `claim` whatever is left.
    pub(crate) fn overdraw(&mut self, now: Moment, claim: Claim) -> Result<Receipt, Blocked> {
        self.plan(now, claim, &[]);
        for debit in &mut self.debits {
            debit.floor = None;
        }
        self.debit_planned(now, claim)
    }

    /// A time before which `claim` cannot go, if calls that cost `ahead` go first and `refunds` come back.
    pub(crate) fn forecast(
        &mut self,
        now: Moment,
        claim: Claim,
        ahead: Cost,
        refunds: Cost,
    ) -> Option<Blocked> {
        self.debits.clear();
        for limit in &self.layout.limits {
            let lane = &limit.lanes[claim.lane.0];
            let amount = claim.cost[limit.rate.resource];
            let shift =
                Level::from(ahead[limit.rate.resource]) - Level::from(refunds[limit.rate.resource]);
            // A lane with a reserve may come within it, and then it waits for less.
            let borrows = lane.reserve.is_none();
            let headroom = if borrows && !limit.daily {
                limit.headroom_above(claim.lane)
            } else {
                0
            };
            let pacer = limit.pacer.filter(|_| lane.paced && borrows);
            let floors = [
                Some((limit.main, Level::from(headroom))),
                lane.cap.map(|cap| (cap, 0)),
                pacer.map(|pacer| (pacer.meter, floor_within(pacer.depth, amount, 0))),
            ];
            let debits = floors.into_iter().flatten().map(|(meter, floor)| Debit {
                meter,
                amount,
                floor: Some(floor + shift),
            });
            self.debits.extend(debits);
        }
        self.quote_planned(now)
    }

    /// Whether the model's last minute has room for `cost` under a call's own `tpm`.
    pub(crate) fn quote_own_limit(&mut self, now: Moment, cost: Cost, tpm: u64) -> Option<Blocked> {
        let debit = Debit {
            meter: self.layout.tally,
            amount: cost[Resource::Tokens],
            floor: Some(Level::from(TALLY_CAPACITY.saturating_sub(tpm))),
        };
        let shortfall = self.ledger.quote(now, &[debit]).err()?;
        Some(Blocked {
            limit: Some(per_call_rate(tpm)),
            ..Blocked::until(Reason::OverLimit, shortfall.ready_at)
        })
    }

    /// Whether `lane` has had its reserve of some limit, or has none. Daily reserves are left out:
    /// nobody can borrow them, so they need no turn of their own.
    pub(crate) fn is_borrowing(&mut self, now: Moment, lane: LaneId) -> bool {
        let mut lendable = self.layout.limits.iter().filter(|limit| !limit.daily);
        lendable.any(|limit| {
            let ledger = &mut *self.ledger;
            !Standing { now, limit, ledger }.is_within_reserve(lane)
        })
    }

    pub(crate) fn is_at_cap(&mut self, now: Moment, lane: LaneId, cost: Cost) -> bool {
        self.layout.limits.iter().any(|limit| {
            let need = Level::from(cost[limit.rate.resource].max(1));
            (limit.lanes[lane.0].cap).is_some_and(|cap| self.ledger.level(now, cap) < need)
        })
    }

    /// When `lane` next comes back within a reserve, which lowers its floors.
    pub(crate) fn next_within_reserve(&mut self, now: Moment, lane: LaneId) -> Moment {
        let lanes = self.layout.limits.iter().map(|limit| &limit.lanes[lane.0]);
        let returns = lanes.filter_map(|lane| {
            let one = Debit {
                meter: lane.reserve?,
                amount: 1,
                floor: Some(0),
            };
            let refilled = self.ledger.quote(now, &[one]).err();
            Some(
                refilled
                    .map_or(now, |it| it.ready_at)
                    .max(lane.reserve_repaid),
            )
        });
        (returns.filter(|at| *at > now).min()).unwrap_or(Moment::NEVER)
    }

    pub(crate) fn amend(&mut self, now: Moment, lane: LaneId, receipt: Receipt, change: [Cost; 2]) {
        let [from, to] = change;
        self.amendments.clear();
        let amendments = self
            .layout
            .paid_by(lane)
            .map(|(meter, resource)| Amendment {
                meter,
                from: from[resource],
                to: to[resource],
            });
        self.amendments.extend(amendments);
        self.ledger.amend(now, receipt, &self.amendments);
    }

    pub(crate) fn levels(&mut self, now: Moment) -> Vec<LimitLevel> {
        let mut used = |meter, capacity: u64| {
            let used = Level::from(capacity) - self.ledger.level(now, meter);
            u64::try_from(used).unwrap_or(u64::MAX)
        };
        let limits = self.layout.limits.iter().map(|limit| LimitLevel {
            limit: limit.rate,
            capacity: limit.capacity,
            used: used(limit.main, limit.capacity),
            used_by_lane: (limit
                .lanes
                .iter()
                .map(|lane| used(lane.tally, TALLY_CAPACITY)))
            .collect(),
        });
        limits.collect()
    }

    pub(crate) fn largest_call(&self, lane: LaneId) -> Cost {
        Cost::from_fn(|resource| {
            let limits = self.layout.limits.iter();
            (limits.filter(|limit| limit.rate.resource == resource))
                .map(|limit| limit.lanes[lane.0].allotment.largest_call)
                .fold(u64::MAX, u64::min)
        })
    }

    fn plan(&mut self, now: Moment, claim: Claim, rivals: &[Claim]) {
        self.debits.clear();
        for limit in &self.layout.limits {
            let lane = &limit.lanes[claim.lane.0];
            let amount = claim.cost[limit.rate.resource];
            let mut standing = Standing {
                now,
                limit,
                ledger: &mut *self.ledger,
            };
            let within_reserve = standing.is_within_reserve(claim.lane);
            let claimed = standing.claimed_before(claim, within_reserve, rivals);
            let mut kept = standing.kept_from(claim.lane, within_reserve);
            if lane.paced && limit.pacer.is_some_and(|pacer| amount > pacer.depth) {
                kept += standing.needed_during_gap(claim.lane, amount);
            }

            let mut debit = |meter, floor| {
                self.debits.push(Debit {
                    meter,
                    amount,
                    floor,
                });
            };
            let floor = floor_within(limit.capacity, amount, kept + claimed);
            debit(limit.main, Some(floor));
            if let Some(cap) = lane.cap {
                debit(cap, Some(Level::from(amount == 0)));
            }
            if let Some(pacer) = limit.pacer {
                let waits = lane.paced && !within_reserve;
                let floor = waits.then(|| floor_within(pacer.depth, amount, claimed));
                debit(pacer.meter, floor);
            }
            if let Some(reserve) = lane.reserve {
                debit(reserve, None);
            }
            debit(lane.tally, None);
        }
        self.debits.push(Debit {
            meter: self.layout.tally,
            amount: claim.cost[Resource::Tokens],
            floor: None,
        });
    }

    fn debit_planned(&mut self, now: Moment, claim: Claim) -> Result<Receipt, Blocked> {
        let debited = self.ledger.debit(now, &self.debits);
        let receipt = debited.map_err(|shortfall| self.explain(shortfall))?;
        for limit in &mut self.layout.limits {
            limit.on_grant(now, claim.lane, claim.cost[limit.rate.resource]);
        }
        Ok(receipt)
    }

    fn quote_planned(&mut self, now: Moment) -> Option<Blocked> {
        let shortfall = self.ledger.quote(now, &self.debits).err()?;
        Some(self.explain(shortfall))
    }

    fn explain(&self, shortfall: Shortfall) -> Blocked {
        let MeterId(meter) = shortfall.meter;
        let (reason, limit) = self.layout.meanings[meter];
        Blocked {
            limit,
            ..Blocked::until(reason, shortfall.ready_at)
        }
    }
}

/// The floor that leaves `wanted`, lowered so that a full meter always admits the call.
///
/// A call without an estimate will still use something, so it needs at least one unit to be free.
fn floor_within(capacity: u64, amount: u64, wanted: Level) -> Level {
    let need = (Level::from(amount.max(1)) + wanted).min(Level::from(capacity));
    need - Level::from(amount)
}

fn per_call_rate(tpm: u64) -> Rate {
    Rate {
        resource: Resource::Tokens,
        amount: tpm,
        per: TALLY_WINDOW,
    }
}
