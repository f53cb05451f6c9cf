//! Looks at a model without charging it.

use std::sync::Arc;

use super::Limiter;
use crate::ledger::{MeterView, SharedLedger};
use crate::quota::LimitLevel;
use crate::{
    Blocked, Cost, ModelPolicy, Moment, Reason, Refusal, Request, TenantLimitStatus, Ticket, Waiter,
};

/// One lane's calls at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LaneLoad {
    /// Calls that are waiting.
    pub queued: usize,
    /// Calls that hold a permit.
    pub in_flight: usize,
    /// What holds the whole lane back: its schedule, or another lane's health.
    pub hold: Option<Blocked>,
}

/// A model at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    /// What would stop the smallest call in the top lane.
    pub blocked: Option<Blocked>,
    /// How full each limit is.
    pub limits: Vec<LimitLevel>,
    /// Each lane's calls.
    pub lanes: Vec<LaneLoad>,
    /// The concurrency limit now.
    pub concurrency: Option<u32>,
}

/// A snapshot that can be brought up to date without its limiter, for as long as only time passes.
#[derive(Debug)]
pub struct Gauges {
    snapshot: Snapshot,
    meters: Vec<MeterView>,
    ledger: SharedLedger,
    policy: Arc<ModelPolicy>,
}

impl Gauges {
    /// The model as it stands at `now`, if no call has come or gone.
    pub fn at(&mut self, now: Moment) -> Snapshot {
        let mut snapshot = self.snapshot.clone();
        let used = (snapshot.limits.iter_mut())
            .flat_map(|it| [&mut it.used].into_iter().chain(&mut it.used_by_lane));
        for (used, meter) in used.zip(&mut self.meters) {
            *used = meter.used(now, &self.ledger);
        }
        snapshot.blocked.take_if(|it| it.retry_at <= now);
        for (lane, policy) in snapshot.lanes.iter_mut().zip(&self.policy.lanes) {
            let schedule = policy
                .schedule
                .as_ref()
                .filter(|it| it.unless_top_lane_under.is_none());
            let skew = self.ledger.skew();
            let opens = schedule.map(|it| skew.to_moment(it.window_at(skew.to_wall(now)).0));
            let closed = opens.map(|opens| Blocked::until(Reason::OutsideSchedule, opens));
            lane.hold = [closed, lane.hold.take()]
                .into_iter()
                .flatten()
                .find(|it| it.retry_at > now);
        }
        snapshot
    }
}

impl Limiter {
    /// For those who cannot wait for a [`snapshot`](Self::snapshot).
    pub fn gauges(&mut self, now: Moment) -> Gauges {
        // Looking must not start the clock of a slow start.
        let (slow_start, snapshot) = (self.slow_start, self.levels(now));
        self.slow_start = slow_start;
        Gauges {
            snapshot,
            meters: self.quota.meter_views(),
            ledger: self.quota.ledger.shared.clone(),
            policy: Arc::clone(&self.configured),
        }
    }
    /// The model as it stands at `now`.
    pub fn snapshot(&mut self, now: Moment) -> Snapshot {
        self.follow(now);
        let levels = self.levels(now);
        Snapshot {
            blocked: levels.blocked.or_else(|| self.probe(now)),
            ..levels
        }
    }

    /// A snapshot in which only a cooldown is said to block.
    fn levels(&mut self, now: Moment) -> Snapshot {
        let lanes = self.lane_ids().map(|lane| LaneLoad {
            queued: self.lanes[lane.0].backlog.waiting(),
            in_flight: self.permits.held_by(lane),
            hold: self.lane_hold(now, lane),
        });
        Snapshot {
            lanes: lanes.collect(),
            blocked: self.cooldown.blocks(now),
            limits: self.quota.levels(now),
            concurrency: self.permits.limit(),
        }
    }

    /// How many permits `tenant` holds, and how its limits for this model stand.
    pub fn tenant(&self, now: Moment, tenant: &str) -> (usize, Vec<TenantLimitStatus>) {
        let calls = self.in_flight.values();
        let held = calls.filter(|it| it.waiter.who.tenant.as_deref() == Some(tenant));
        let (policy, ledger) = (&self.policy, &self.quota.ledger);
        (
            held.count(),
            policy
                .tenants
                .limit_levels(now, ledger, tenant, &policy.name),
        )
    }

    /// How much of the model is taken: the fullest of its limits and its permits, from 0 up.
    pub fn fill(&mut self, now: Moment) -> f64 {
        let permits =
            (self.permits.limit()).map(|limit| self.in_flight.len() as f64 / f64::from(limit));
        self.quota.fill(now).max(permits.unwrap_or(0.0))
    }

    fn probe(&mut self, now: Moment) -> Option<Blocked> {
        let smallest = Cost {
            requests: 1,
            ..Cost::default()
        };
        let request = Request::new(Ticket(u64::MAX), self.policy.top_lane(), smallest);
        let (waiter, _answer) = Waiter::new(request);
        match self.would_refuse(now, &self.priced(now, &waiter))? {
            Refusal::Later(blocked) => Some(blocked),
            _ => None,
        }
    }
}
