//! Looks at a model's limits without charging them.

use super::Quota;
use crate::meter::{Level, TALLY_CAPACITY};
use crate::{Cost, LaneId, Moment, Rate, Share, Sharing};

/// How full one limit is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LimitLevel {
    /// The limit as it was configured.
    pub limit: Rate,
    /// With whom the model shares it.
    pub sharing: Option<Sharing>,
    /// The most that it holds, after the safety margin.
    pub capacity: u64,
    /// How much of it the provider seems not to have for us.
    pub withheld: u64,
    /// What is spent or reserved. It exceeds `capacity` in debt.
    pub used: u64,
    /// What each lane was charged within the window.
    pub used_by_lane: Vec<u64>,
}

impl Quota {
    pub(crate) fn levels(&mut self, now: Moment) -> Vec<LimitLevel> {
        let rates = self
            .standings(now)
            .filter(|standing| standing.limit.is_rate);
        let levels = rates.map(|standing| {
            let limit = standing.limit;
            LimitLevel {
                limit: limit.rate,
                sharing: limit.sharing.clone(),
                capacity: limit.capacity,
                withheld: standing.memory.follower.withheld(now),
                used: limit.main.used(now, limit.capacity),
                used_by_lane: (limit.lanes.iter())
                    .map(|lane| lane.tally.used(now, TALLY_CAPACITY))
                    .collect(),
            }
        });
        levels.collect()
    }

    /// The part of the fullest limit that is spent or withheld.
    pub(crate) fn fill(&mut self, now: Moment) -> f64 {
        let fills = self.standings(now).map(|standing| {
            let (limit, withheld) = (standing.limit, standing.memory.follower.withheld(now));
            (limit.main.used(now, limit.capacity) as f64 + withheld as f64) / limit.capacity as f64
        });
        fills.fold(0.0, f64::max)
    }

    pub(crate) fn largest_call(&self, lane: LaneId) -> Cost {
        Cost::from_fn(|resource| {
            let limits = self.layout.limits.iter();
            (limits.filter(|limit| limit.is_rate && limit.rate.resource == resource))
                .map(|limit| limit.lanes[lane.0].allotment.largest_call)
                .fold(u64::MAX, u64::min)
        })
    }

    /// When `lane` will use less than `share` of every limit, if it does not now.
    pub(crate) fn falls_under(&self, now: Moment, lane: LaneId, share: Share) -> Option<Moment> {
        let limits = self.layout.limits.iter().filter(|limit| !limit.is_slow);
        let ready = limits.filter_map(|limit| {
            let most = share.at_least_one_of(limit.rate.amount).saturating_sub(1);
            (limit.lanes[lane.0].tally).ready_at(now, Level::from(TALLY_CAPACITY - most))
        });
        ready.max()
    }
}
