//! Where the lanes stand on one limit at one moment, and so what a call must leave on it.

use std::sync::Arc;
use std::time::Duration;

use super::Contender;
use super::follower::Follower;
use super::headroom::{Headroom, Load};
use super::learner::Learner;
use super::limit_meters::{LaneMeters, LimitMeters};
use super::slice::Slice;
use crate::ledger::{Debit, Inbox, ModelLedger, Precedence, Rank};
use crate::meter::Level;
use crate::share::in_proportion;
use crate::time::nanos;
use crate::{LaneId, Learned, Moment, Resource, Share, Tokens, allotment};

/// A default headroom grows to hold this many calls: on a small quota, 2% can be less than one.
const CALLS_IN_HEADROOM: u64 = 2;
/// Paced lanes can burst by this much of a bucket on refunds alone.
const MOST_PACE_CREDIT: Share = Share::percent(10);
/// A paced lane is taken to have work for this many windows after its last grant.
const LENDING_WINDOWS: u32 = 10;

/// What a limiter remembers about one limit, beside what the ledger holds.
#[derive(Clone, Debug)]
pub(super) struct LimitState {
    pub(super) follower: Follower,
    pub(super) learner: Learner,
    pub(super) slice: Slice,
    /// What the ledger has kept of what was learned, and until when.
    pub(super) kept: (Learned, Moment),
    /// What was last told in notices.
    pub(super) announced_rule: Learned,
    pub(super) announced_withheld: u64,
    pub(super) lanes: Vec<LaneState>,
    pub(super) typical_committed_call: u64,
    /// Until then the pace leaves out the headroom that bursts have shown. With no lower lane at
    /// work, that would only slow tenants who borrow within a lane.
    pub(super) lending_until: Moment,
    /// Refunds that the pacer had no room for. A provider's bucket has, so they pay for later calls.
    pub(super) pace_credit: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct LaneState {
    /// A call larger than the reserve spends it for several windows, until this.
    pub(super) reserve_repaid: Moment,
    typical_call: u64,
    headroom: Headroom,
    /// Among replicas, the lane that was served longest ago goes first.
    pub(super) last_served: Moment,
}

impl LimitState {
    pub(super) fn new(now: Moment, limit: &LimitMeters) -> Self {
        Self {
            follower: Follower::new(limit.rate),
            learner: Learner::new(now, limit.rate),
            slice: Slice::default(),
            kept: Default::default(),
            announced_rule: Learned::default(),
            announced_withheld: 0,
            lanes: vec![
                LaneState {
                    headroom: Headroom::new(now, allotment::SLIDING_HEADROOM.fraction()),
                    ..LaneState::default()
                };
                limit.lanes.len()
            ],
            typical_committed_call: 0,
            lending_until: now,
            pace_credit: 0,
        }
    }

    pub(super) fn has_heard_anything(&self) -> bool {
        self.follower.is_active || self.kept.1 > Moment::default()
    }

    /// What the pacer is paid for `amount`. Paying more slows it to the part that is ours to fill.
    pub(super) fn pace_cost(&mut self, now: Moment, limit: &LimitMeters, amount: u64) -> u64 {
        let pace = limit.pacer.as_ref().map_or(1, |pacer| pacer.pace);
        // The pace leaves out the headroom that the lanes start with.
        let lanes = std::iter::zip(&self.lanes, &limit.lanes).filter(|it| it.1.debt.is_some());
        let (first, kept) = lanes.fold((0, 0), |sums, (state, lane)| {
            let kept = if now < self.lending_until {
                state.headroom.of(limit.capacity)
            } else {
                lane.allotment.headroom
            };
            let kept = kept.min(lane.allotment.reserve);
            (sums.0 + lane.allotment.headroom, sums.1 + kept)
        });
        let withheld = self.follower.withheld_from_pace(now).saturating_add(kept);
        if withheld == first {
            return amount;
        }
        let ours = (pace + first).saturating_sub(withheld);
        in_proportion(amount, pace, ours.max(pace / 50).max(1))
    }

    /// The pacer is about to be given back `refund`.
    pub(super) fn on_pacer_refund(
        &mut self,
        now: Moment,
        ledger: &ModelLedger,
        limit: &LimitMeters,
        refund: u64,
    ) {
        if let Some(pacer) = limit.pacer.as_ref().filter(|_| limit.is_providers_bucket) {
            let spilled = refund.saturating_sub(pacer.meter.used(now, ledger));
            let most = MOST_PACE_CREDIT.of(limit.capacity);
            self.pace_credit = self.pace_credit.saturating_add(spilled).min(most);
        }
    }

    /// What a provider's bucket still shows when its hidden slice is empty.
    fn beyond_slice(&self, now: Moment, limit: &LimitMeters) -> u64 {
        let is_hidden = limit.is_main_a_bucket && self.learner.learned.depth.is_none();
        let burst = self.burst(now, limit).filter(|_| is_hidden);
        burst.map_or(0, |burst| limit.capacity - burst)
    }

    /// How much of `limit` may go in one burst, if that is less than all of it.
    fn burst(&self, now: Moment, limit: &LimitMeters) -> Option<u64> {
        limit.spare.as_ref()?;
        let per = limit.rate.per;
        let shown = (self.learner.learned.depth).map(|it| it.div_duration_f64(per));
        let part = shown
            .into_iter()
            .chain(self.slice.depth(now, per))
            .reduce(f64::min)?;
        Some(Tokens(limit.capacity).scaled(part).0.min(limit.capacity))
    }
}

/// Quick to rise and slow to fall: too little headroom costs more than too much.
fn learn(typical: &mut u64, amount: u64) {
    *typical = if amount > *typical {
        typical.midpoint(amount)
    } else {
        *typical - (*typical - amount) / 16
    };
}

pub(super) struct LimitView<'a> {
    pub(super) now: Moment,
    pub(super) ledger: &'a ModelLedger,
    pub(super) inbox: &'a Arc<Inbox>,
    pub(super) limit: &'a LimitMeters,
    pub(super) state: &'a mut LimitState,
}

impl LimitView<'_> {
    /// Adds the debits for `claim`. Returns when the provider will have room, if it has none now.
    pub(super) fn plan(
        &mut self,
        claim: Contender,
        rivals: &[Contender],
        debits: &mut Vec<Debit>,
    ) -> Option<Moment> {
        let (now, ledger, limit) = (self.now, self.ledger, self.limit);
        let (lane, amount) = (&limit.lanes[claim.lane.0], limit.amount(claim.cost));
        let (rank, first) = (self.rank(claim), debits.len());
        let mut claimed = self.claimed_before(claim, rank, rivals);
        if limit.sharing.is_some() {
            claimed += ledger
                .shared
                .claimed_before(limit.main.id, self.inbox, rank);
        }
        let mut kept = self.kept_from(claim.lane, !rank.is_borrowing);
        let mut is_paced = lane.paced && rank.is_borrowing;

        if let (Some(part), false) = (&limit.uncommitted, claim.is_committed) {
            let is_charged = limit.uncommitted_for(claim).is_some();
            let floor = part.meter.floor(amount, 0);
            if is_charged {
                debits.push(part.meter.debit(amount, limit.is_slow.then_some(floor)));
            }
            // Beyond what nobody was promised, a call borrows from tenants as bulk does from chat.
            let borrows =
                !is_charged || part.meter.level(now, ledger) < floor + Level::from(amount);
            if borrows && !limit.is_slow {
                let for_calls = self.state.typical_committed_call * CALLS_IN_HEADROOM;
                let headroom = allotment::SLIDING_HEADROOM.at_least_one_of(limit.capacity);
                kept = kept.max(Level::from(headroom.max(for_calls).min(part.committed)));
                is_paced |= is_charged;
            }
        }
        if let Some(pacer) = &limit.pacer {
            if lane.paced && amount > pacer.meter.capacity && !limit.is_providers_bucket {
                kept += self.needed_during_gap(lane, amount);
            }
            let pace_cost = self.state.pace_cost(now, limit, amount);
            let pace_cost = pace_cost.saturating_sub(self.state.pace_credit);
            debits.push(
                pacer
                    .meter
                    .debit_leaving(pace_cost, is_paced.then_some(claimed)),
            );
        }

        // Lower lanes give way first: the top lane is held only by its own use of what is ours.
        let (withheld, given_up) = if lane.is_top {
            (self.state.follower.withheld_from_top(now), 0)
        } else {
            let withheld = self.state.follower.withheld(now);
            (withheld, Level::from(withheld))
        };
        let mut floor = limit.main.floor(amount, kept + claimed + given_up);
        let mut spare_floor = None;
        if let Some(burst) = self.state.burst(now, limit) {
            // Headroom is then a part of what the bucket really holds.
            let kept_of_burst = kept * Level::from(burst) / Level::from(limit.capacity);
            let beyond = Level::from(limit.capacity - burst);
            let on_bucket = limit.main.floor(amount, beyond + kept_of_burst + claimed);
            if limit.is_main_a_bucket {
                (floor, kept) = (floor.max(on_bucket), kept_of_burst);
            } else {
                spare_floor = Some(on_bucket);
            }
        }
        let is_cleared = lane.is_top && self.was_cleared_for(Level::from(amount) + kept + claimed);
        if is_cleared {
            // Whatever the figures say, the long-run rate stays within the limit.
            spare_floor = spare_floor.or(Some(-Level::from(limit.capacity)));
        }
        debits.push(limit.main.debit(amount, (!is_cleared).then_some(floor)));
        debits.extend((limit.spare.iter()).map(|spare| spare.debit(amount, spare_floor)));
        let ours = limit.capacity.saturating_sub(withheld).max(amount);
        let most = (withheld > 0 && !is_cleared).then_some(ours);
        debits.push(lane.tally.debit_up_to(amount, most));
        debits.extend(
            lane.cap
                .iter()
                .map(|cap| cap.debit_leaving(amount, Some(0))),
        );
        let counters = lane.reserve.iter().chain(&lane.debt);
        debits.extend(counters.map(|meter| meter.debit(amount, None)));

        Precedence::new(
            rank.is_borrowing,
            rank.priority,
            rank.is_uncommitted,
            self.state.lanes[claim.lane.0].last_served,
        )
        .give_to(&mut debits[first..]);

        if !self.state.follower.is_active {
            return None;
        }
        // Others drain a hidden slice as they do the bucket that the figures show.
        let beyond_slice = self.state.beyond_slice(now, limit);
        let need = Level::from(amount) + kept + claimed + Level::from(beyond_slice);
        (self.state.follower).ready_at(now, need.min(limit.capacity.into()), lane.is_top)
    }

    pub(super) fn on_grant(&mut self, claim: Contender) {
        let (now, limit) = (self.now, self.limit);
        self.state.follower.on_grant(now, limit.amount(claim.cost));
        self.follow_bursts(claim.lane);
        if self.state.pace_credit > 0 {
            let pace_cost = self.state.pace_cost(now, limit, limit.amount(claim.cost));
            self.state.pace_credit = self.state.pace_credit.saturating_sub(pace_cost);
        }
        let amount = limit.amount(claim.cost).min(limit.capacity);
        let lane = &limit.lanes[claim.lane.0];
        let state = &mut self.state.lanes[claim.lane.0];
        if lane.paced {
            self.state.lending_until = now + limit.rate.per.saturating_mul(LENDING_WINDOWS);
        }
        if limit.rate.resource != Resource::Requests {
            learn(&mut state.typical_call, amount);
            if claim.is_committed {
                learn(&mut self.state.typical_committed_call, amount);
            }
        }
        let reserve = lane.allotment.reserve;
        if lane.reserve.is_some() && amount > reserve && now >= state.reserve_repaid {
            let repaid_in = in_proportion(nanos(limit.rate.per), amount, reserve);
            state.reserve_repaid = now + Duration::from_nanos(repaid_in);
        }
    }

    /// A grant in `granted` may have deepened its burst. Other lanes' bursts fade.
    fn follow_bursts(&mut self, granted: LaneId) {
        let (now, ledger, limit) = (self.now, self.ledger, self.limit);
        let lanes = std::iter::zip(&mut self.state.lanes, &limit.lanes).enumerate();
        for (index, (state, lane)) in lanes {
            if let Some(debt) = &lane.debt
                && (index == granted.0 || state.headroom.is_stale(now, limit.rate.per))
            {
                let load = Load {
                    used: limit.part_of(lane.tally.used(now, ledger)),
                    debt: limit.part_of(debt.used(now, ledger)),
                };
                state.headroom.update(now, limit.rate.per, load);
            }
        }
    }

    /// Whether the provider has room that our sliding window does not, as when its own is fixed.
    /// Each replica knows only its own calls since the last figures, so replicas keep to ours.
    fn was_cleared_for(&self, need: Level) -> bool {
        let learned = self.state.learner.learned;
        !self.limit.is_main_a_bucket
            && learned.amount == Some(self.limit.rate.amount)
            && self.limit.spare.is_some()
            && self.state.follower.shows_room_for(self.now, need)
            && !self.ledger.shared.is_replica()
    }

    /// When the floors for `claim` fall: its reserve is back, the uncommitted part has room for it,
    /// or a lowered limit has recovered a little.
    pub(super) fn reliefs(&mut self, claim: Contender) -> [Option<Moment>; 3] {
        let (now, ledger, limit) = (self.now, self.ledger, self.limit);
        let repaid = self.state.lanes[claim.lane.0].reserve_repaid;
        let reserve = (limit.lanes[claim.lane.0].reserve.as_ref())
            .map(|reserve| reserve.ready_at(now, ledger, 1).unwrap_or(now).max(repaid));
        let uncommitted = limit.uncommitted_for(claim).and_then(|part| {
            let need = limit.amount(claim.cost).clamp(1, part.capacity);
            part.ready_at(now, ledger, need.into())
        });
        let is_lowered = self.state.follower.not_ours(now).0 > 0;
        let recovery = is_lowered.then(|| now + limit.rate.per / 20);
        [reserve, uncommitted, recovery]
    }

    pub(super) fn rank(&self, claim: Contender) -> Rank {
        Rank {
            is_borrowing: !self.is_within_reserve(claim.lane),
            priority: self.limit.lanes[claim.lane.0].priority,
            is_uncommitted: !claim.is_committed,
            ticket: claim.ticket,
        }
    }

    pub(super) fn is_within_reserve(&self, lane: LaneId) -> bool {
        self.now >= self.state.lanes[lane.0].reserve_repaid && self.unused_reserve(lane) > 0
    }

    /// The cost of the waiters that outrank `claim` and could use the room.
    fn claimed_before(&self, claim: Contender, rank: Rank, rivals: &[Contender]) -> Level {
        let line = |claim: &Contender| (claim.lane, claim.is_committed);
        (rivals
            .iter()
            .filter(|rival| line(rival) != line(&claim) && !rival.is_held))
        .filter(|rival| self.rank(**rival) < rank)
        .map(|rival| Level::from(self.limit.amount(rival.cost)))
        .sum()
    }

    /// What other lanes do not lend to `lane`.
    fn kept_from(&self, lane: LaneId, within_reserve: bool) -> Level {
        let priority = self.limit.lanes[lane.0].priority;
        let others = (self.limit.lanes.iter().enumerate()).filter(|(i, _)| *i != lane.0);
        others
            .map(|(index, other)| {
                if self.limit.is_slow {
                    self.unused_reserve(LaneId(index))
                } else if other.priority >= priority {
                    0
                } else if within_reserve {
                    // Headroom is part of a reserve, and one that is used up has no part left.
                    (self.headroom(index)).min(self.unused_reserve(LaneId(index)))
                } else {
                    self.headroom(index)
                }
            })
            .sum()
    }

    fn headroom(&self, lane: usize) -> Level {
        let (share, state) = (&self.limit.lanes[lane], &self.state.lanes[lane]);
        if !share.has_default_headroom {
            return share.allotment.headroom.into();
        }
        let for_bursts = match share.debt {
            Some(_) => state.headroom.of(self.limit.capacity),
            None => share.allotment.headroom,
        };
        let for_calls = state.typical_call * CALLS_IN_HEADROOM;
        for_bursts
            .max(for_calls)
            .min(share.allotment.reserve)
            .into()
    }

    /// A call too large to be paced leaves a gap in which nothing expires. This is what the lanes
    /// above `lane` will need during that gap, at their present rate.
    fn needed_during_gap(&self, lane: &LaneMeters, amount: u64) -> Level {
        let used = (self.limit).used_by(self.now, self.ledger, |other| {
            other.priority < lane.priority
        });
        let capacity = self.limit.capacity;
        Level::from(in_proportion(amount, used.min(capacity), capacity))
    }

    fn unused_reserve(&self, lane: LaneId) -> Level {
        let reserve = self.limit.lanes[lane.0].reserve.as_ref();
        reserve.map_or(0, |meter| meter.level(self.now, self.ledger).max(0))
    }
}
