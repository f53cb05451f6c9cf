//! One lane as its limiter sees it: its first waiters, and what can hold the whole lane back.

use super::backlog::Backlog;
use super::fronts::Fronts;
use crate::ledger::{ModelLedger, Want};
use crate::offer::Update;
use crate::pause::Pause;
use crate::{Blocked, Cost, LanePolicy, ModelPolicy, Moment, Schedule, Skew};

#[derive(Debug, Default)]
pub(super) struct Lane {
    pub(super) backlog: Backlog,
    pub(super) fronts: Fronts,
    /// Of the last waiter that was granted. As much is kept for one whose offer is on its way.
    pub(super) last_cost: Cost,
    /// What stopped the head of each line when it was last tried: ordinary, then committed.
    pub(super) blocked: [Option<Blocked>; 2],
    /// What those heads ask of other replicas.
    pub(super) wants: [Option<Want>; 2],
    pub(super) pause: Option<Pause>,
    /// The schedule's present or next window, and when that was worked out, on the wall clock.
    window_from: Moment,
    window: (Moment, Moment),
}

impl Lane {
    pub(super) fn clear(&mut self) {
        self.backlog.clear();
        (self.fronts, self.wants) = Default::default();
    }

    pub(super) fn forget_offers(&mut self) {
        (self.fronts, self.wants) = Default::default();
        if self.backlog.has_waiters() {
            self.fronts.expect_more(false);
        }
        self.backlog.send(Update::OfferAll);
    }

    pub(super) fn configure(
        &mut self,
        now: Moment,
        ledger: &ModelLedger,
        model: &ModelPolicy,
        lane: &LanePolicy,
    ) {
        let account = model.account.as_deref().unwrap_or_default();
        let mut pause = lane
            .pause
            .map(|policy| Pause::new(now, ledger, account, &lane.name, policy));
        if let (Some(pause), Some(earlier)) = (&mut pause, &self.pause) {
            pause.continue_from(earlier);
        }
        (self.pause, self.window, self.blocked) = (pause, Default::default(), [None, None]);
    }

    /// When the next window of `schedule` opens, if none is open now.
    pub(super) fn closed_until(
        &mut self,
        now: Moment,
        skew: &Skew,
        schedule: &Schedule,
    ) -> Option<Moment> {
        let now = skew.to_wall(now);
        if !(self.window_from..self.window.1).contains(&now) {
            (self.window_from, self.window) = (now, schedule.window_at(now));
        }
        (now < self.window.0).then(|| skew.to_moment(self.window.0))
    }
}
