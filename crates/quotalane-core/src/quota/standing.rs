//! Where the lanes stand on one limit at one moment, and so what a call must leave on it.

use super::Claim;
use super::layout::{LimitMeters, TALLY_CAPACITY};
use crate::ledger::Ledger;
use crate::meter::Level;
use crate::{LaneId, Moment};

pub(super) struct Standing<'a> {
    pub(super) now: Moment,
    pub(super) limit: &'a LimitMeters,
    pub(super) ledger: &'a mut dyn Ledger,
}

impl Standing<'_> {
    pub(super) fn is_within_reserve(&mut self, lane: LaneId) -> bool {
        self.now >= self.limit.lanes[lane.0].reserve_repaid && self.unused_reserve(lane) > 0
    }

    /// The cost of the waiters that outrank `claim` and could use the room.
    pub(super) fn claimed_before(
        &mut self,
        claim: Claim,
        within_reserve: bool,
        rivals: &[Claim],
    ) -> Level {
        let limit = self.limit;
        let rank = |claim: &Claim, within_reserve: bool| {
            let priority = limit.lanes[claim.lane.0].priority;
            (!within_reserve, priority, claim.ticket)
        };
        let own_rank = rank(&claim, within_reserve);
        (rivals.iter().filter(|rival| rival.lane != claim.lane))
            .filter(|rival| !rival.is_at_cap)
            .filter(|rival| rank(rival, self.is_within_reserve(rival.lane)) < own_rank)
            .map(|rival| Level::from(rival.cost[limit.rate.resource]))
            .sum()
    }

    /// What other lanes do not lend to `lane`.
    pub(super) fn kept_from(&mut self, lane: LaneId, within_reserve: bool) -> Level {
        let limit = self.limit;
        let priority = limit.lanes[lane.0].priority;
        let others = limit.lanes.iter().enumerate().filter(|(i, _)| *i != lane.0);
        others
            .map(|(index, other)| {
                let headroom = Level::from(other.headroom());
                if limit.daily {
                    self.unused_reserve(LaneId(index))
                } else if other.priority >= priority {
                    0
                } else if within_reserve {
                    // Headroom is part of a reserve, and one that is used up has no part left.
                    headroom.min(self.unused_reserve(LaneId(index)))
                } else {
                    headroom
                }
            })
            .sum()
    }

    /// A call too large to be paced leaves a gap in which nothing expires. This is what the lanes
    /// above `lane` will need during that gap, at their present rate.
    pub(super) fn needed_during_gap(&mut self, lane: LaneId, amount: u64) -> Level {
        let limit = self.limit;
        let priority = limit.lanes[lane.0].priority;
        let above = limit.lanes.iter().filter(|other| other.priority < priority);
        let used: Level = above
            .map(|other| Level::from(TALLY_CAPACITY) - self.ledger.level(self.now, other.tally))
            .sum();
        let capacity = Level::from(limit.capacity);
        used.min(capacity) * Level::from(amount) / capacity
    }

    fn unused_reserve(&mut self, lane: LaneId) -> Level {
        let reserve = self.limit.lanes[lane.0].reserve;
        reserve.map_or(0, |meter| self.ledger.level(self.now, meter).max(0))
    }
}
