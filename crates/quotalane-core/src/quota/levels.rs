//! Looks at a model's limits without charging them.

use super::Quota;
use crate::ledger::MeterView;
use crate::{LaneId, Learned, Moment, Rate, Share, Sharing};

/// How full one limit is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LimitLevel {
    /// The limit as it was configured, or if that is `"auto"` as it is in effect.
    pub limit: Rate,
    /// Its amount is left to the provider.
    pub is_auto: bool,
    /// The amount in effect. `None` while it is `"auto"` and no reply has told it.
    pub in_effect: Option<u64>,
    /// What the provider's replies have shown.
    pub learned: Learned,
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
        let rates = self.views(now).filter(|view| view.limit.is_rate);
        let levels = rates.map(|view| {
            let (ledger, limit) = (view.ledger, view.limit);
            let shown = limit.shown_rate();
            LimitLevel {
                limit: shown,
                is_auto: limit.unstated.amount,
                in_effect: limit.has_amount().then_some(limit.rate.amount),
                learned: view.state.learner.learned,
                sharing: limit.sharing.clone(),
                capacity: if limit.unstated.amount {
                    limit.capacity
                } else {
                    limit.configured_capacity
                },
                withheld: shown.amount - limit.rate.amount + view.state.follower.not_ours(now).0,
                used: limit.main.used(now, ledger),
                used_by_lane: (limit.lanes.iter())
                    .map(|lane| lane.tally.used(now, ledger))
                    .collect(),
            }
        });
        levels.collect()
    }

    /// For each of the [`levels`](Self::levels), its meter and then those of its lanes.
    pub(crate) fn meter_views(&self) -> Vec<MeterView> {
        let rates = self.layout.limits.iter().filter(|limit| limit.is_rate);
        let meters = rates.flat_map(|limit| {
            std::iter::once(&limit.main).chain(limit.lanes.iter().map(|lane| &lane.tally))
        });
        meters.map(|meter| self.ledger.view(meter)).collect()
    }

    /// The part of the fullest limit that is spent or withheld.
    pub(crate) fn fill(&mut self, now: Moment) -> f64 {
        let fills = self.views(now).map(|view| {
            let (limit, withheld) = (view.limit, view.state.follower.withheld(now));
            (limit.main.used(now, view.ledger) as f64 + withheld as f64) / limit.capacity as f64
        });
        fills.fold(0.0, f64::max)
    }

    /// When `lane` will use less than `share` of every limit, if it does not now.
    pub(crate) fn falls_under(&self, now: Moment, lane: LaneId, share: Share) -> Option<Moment> {
        let limits = self.layout.limits.iter().filter(|limit| !limit.is_slow);
        let ready = limits.filter_map(|limit| {
            let most = share.at_least_one_of(limit.rate.amount).saturating_sub(1);
            limit.lanes[lane.0].tally.falls_to(now, &self.ledger, most)
        });
        ready.max()
    }
}
