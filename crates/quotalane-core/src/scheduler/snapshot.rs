//! Looks at a model without charging it.

use super::Scheduler;
use crate::quota::LimitLevel;
use crate::{Blocked, Cost, LaneId, Moment, Reason, Request, Ticket};

/// One lane's calls at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LaneLoad {
    /// Calls that are waiting.
    pub queued: usize,
    /// Calls that hold a permit.
    pub in_flight: usize,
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

impl<W> Scheduler<W> {
    /// The model as it stands at `now`.
    pub fn snapshot(&mut self, now: Moment) -> Snapshot {
        Snapshot {
            blocked: self.probe(now),
            limits: self.quota.levels(now),
            lanes: self.lane_ids().map(|lane| self.load(lane)).collect(),
            concurrency: self.permits.limit(),
        }
    }

    /// The largest call that `lane` can ever admit.
    pub fn largest_call(&self, lane: LaneId) -> Cost {
        self.quota.largest_call(lane)
    }

    /// The calls of one lane.
    pub fn load(&self, lane: LaneId) -> LaneLoad {
        LaneLoad {
            queued: self.lanes[lane.0].queue.len(),
            in_flight: self.permits.held_by(lane),
        }
    }

    /// Whether dropping this scheduler for a new one would forget nothing.
    pub fn is_pristine(&mut self, now: Moment) -> bool {
        self.is_idle()
            && self.cooldown.blocks(now).is_none()
            && self.quota.levels(now).iter().all(|limit| limit.used == 0)
    }

    fn probe(&mut self, now: Moment) -> Option<Blocked> {
        let smallest = Cost {
            requests: 1,
            ..Cost::default()
        };
        let request = Request::new(Ticket(u64::MAX), LaneId(0), smallest);
        self.collect_heads(now);
        (self.cooldown.blocks(now))
            .or_else(|| (self.has_line(request.lane)).then(|| self.explain(now, &request, None)))
            .or_else(|| self.quota.quote(now, (&request).into(), &self.heads))
            .or_else(|| {
                let siding = self.siding_for(now, &request);
                siding.map(|_| Blocked::indefinitely(Reason::NoPermits, now))
            })
    }
}
