//! Decides when each of one model's calls may go.
//!
//! Input comes through [`admit`](Scheduler::admit), [`settle`](Scheduler::settle) and their like.
//! The driver then calls [`advance`](Scheduler::advance), hands out the
//! [answers](Scheduler::poll_answer), and sleeps until [`next_wake`](Scheduler::next_wake).

mod admit;
mod advance;
mod snapshot;

use std::collections::VecDeque;

use slotmap::SlotMap;
use smol_str::SmolStr;

use crate::cooldown::Cooldown;
use crate::ledger::Receipt;
use crate::permits::Permits;
use crate::queue::LaneQueue;
use crate::quota::{Claim, Quota};
use crate::{Blocked, Cost, LaneId, ModelPolicy, Moment, Outcome, Refusal, Request, Ticket};

pub use admit::Admission;
pub use snapshot::{LaneLoad, Snapshot};

/// About the last twenty calls show how much of a reservation is usually kept.
const SETTLED_MEMORY: f64 = 0.95;

slotmap::new_key_type! {
    /// Names a call in flight. Settling it twice does nothing.
    pub struct PermitId;
}

/// The end of a call's wait.
pub type Answer = Result<PermitId, Refusal>;

/// One model's quota, permits and queues. `W` is the driver's way to reach a waiting caller.
#[derive(Debug)]
pub struct Scheduler<W> {
    policy: ModelPolicy,
    quota: Quota,
    permits: Permits,
    cooldown: Cooldown,
    lanes: Vec<Lane<W>>,
    in_flight: SlotMap<PermitId, InFlight>,
    /// The sum of the reservations in flight: the most that refunds could bring back.
    reserved: Cost,
    /// Decaying sums of the tokens that settled calls reserved, and of those that they kept.
    settled: [f64; 2],
    answers: VecDeque<(W, Answer)>,
    /// Scratch space for the first waiter of each lane.
    heads: Vec<Claim>,
    /// When a waiter might next be able to go. In the past once something has changed.
    next_wake: Moment,
    unavailable_until: Moment,
    closed: bool,
}

#[derive(Debug)]
struct Lane<W> {
    queue: LaneQueue<W>,
    /// What stopped the head of the line when it was last tried.
    blocked: Option<Blocked>,
}

#[derive(Debug)]
struct InFlight {
    lane: LaneId,
    concurrency_key: Option<SmolStr>,
    cost: Cost,
    receipt: Receipt,
}

impl From<&Request> for Claim {
    fn from(request: &Request) -> Self {
        Self {
            lane: request.lane,
            ticket: request.ticket,
            cost: request.cost,
            is_at_cap: false,
        }
    }
}

impl<W> Scheduler<W> {
    /// A scheduler with nothing spent. `seed` makes its jitter repeatable.
    pub fn new(policy: ModelPolicy, seed: u64) -> Self {
        let lane = |_| Lane {
            queue: LaneQueue::new(),
            blocked: None,
        };
        let concurrency = policy.concurrency.map(|concurrency| concurrency.max.get());
        Self {
            quota: Quota::new(&policy),
            permits: Permits::new(&policy.lanes, concurrency),
            cooldown: Cooldown::new(seed),
            lanes: policy.lanes.iter().map(lane).collect(),
            in_flight: SlotMap::with_key(),
            reserved: Cost::default(),
            settled: [0.0; 2],
            answers: VecDeque::new(),
            heads: Vec::new(),
            next_wake: Moment::NEVER,
            unavailable_until: Moment::default(),
            closed: false,
            policy,
        }
    }

    /// Ends a call in flight. It keeps its reservation unless `charge` corrects it.
    ///
    /// Returns the end of the cooldown, if this call began or extended one.
    pub fn settle(
        &mut self,
        now: Moment,
        permit: PermitId,
        outcome: Outcome,
        charge: Option<Cost>,
    ) -> Option<Moment> {
        let call = self.in_flight.remove(permit)?;
        let mut charge = charge.unwrap_or(call.cost);
        let mut cooling_until = None;
        match outcome {
            Outcome::Unsent => charge = Cost::default(),
            Outcome::Succeeded => self.cooldown.on_success(call.receipt.at),
            Outcome::RateLimited {
                retry_after,
                quota_metric,
                attempt,
            } => {
                let report = (retry_after, quota_metric, attempt);
                let (granted, policy) = (call.receipt.at, &self.policy.retry);
                cooling_until = self.cooldown.on_rate_limit(now, granted, policy, report);
            }
            Outcome::Ended => {}
        }
        if charge != call.cost {
            (self.quota).amend(now, call.lane, call.receipt, [call.cost, charge]);
        }
        let kept = charge.tokens.min(call.cost.tokens);
        for (sum, tokens) in self.settled.iter_mut().zip([call.cost.tokens, kept]) {
            *sum = *sum * SETTLED_MEMORY + tokens as f64;
        }
        self.reserved = self.reserved.zip(call.cost, u64::saturating_sub);
        (self.permits).release(call.lane, call.concurrency_key.as_deref());
        self.recall_for_permit(now, call.concurrency_key.as_ref());
        if self.waiting() > 0 {
            self.next_wake = now;
        }
        if let Some(until) = cooling_until {
            self.refuse_expiring_before(now, until);
        }
        cooling_until
    }

    /// Takes a waiter out of its queue. Does nothing if it has been answered.
    pub fn cancel(&mut self, now: Moment, lane: LaneId, ticket: Ticket) {
        self.remove(now, lane, ticket);
    }

    /// Changes the concurrency limit. Calls in flight go on.
    pub fn resize(&mut self, now: Moment, limit: u32) {
        self.permits.resize(&self.policy.lanes, limit);
        self.recall_for_any_permit(now);
    }

    /// Refuses every waiter, and every call that comes before `until`.
    pub fn suspend(&mut self, now: Moment, until: Moment) {
        self.unavailable_until = self.unavailable_until.max(until);
        let until = self.unavailable_until;
        self.refuse_all(now, &Refusal::Unavailable { until });
    }

    /// Refuses new calls, and the waiters that clearly cannot start by `deadline`.
    pub fn drain(&mut self, now: Moment, deadline: Moment) {
        self.closed = true;
        self.refuse_hopeless(now, deadline);
    }

    /// Refuses every waiter and all new calls. Calls in flight still settle.
    pub fn close(&mut self, now: Moment) {
        self.closed = true;
        self.refuse_all(now, &Refusal::Closed);
    }

    /// Why no call at all is admitted now, if that is so.
    pub fn out_of_service(&self, now: Moment) -> Option<Refusal> {
        if self.closed {
            return Some(Refusal::Closed);
        }
        let until = self.unavailable_until;
        (now < until).then_some(Refusal::Unavailable { until })
    }

    /// The next waiter whose wait is over.
    pub fn poll_answer(&mut self) -> Option<(W, Answer)> {
        self.answers.pop_front()
    }

    /// When to call [`advance`](Self::advance) next. [`Moment::NEVER`] if only input can help.
    pub fn next_wake(&self) -> Moment {
        self.next_wake
    }

    /// When to call [`expire`](Self::expire) next for `lane`.
    pub fn next_expiry(&self, lane: LaneId) -> Moment {
        let next = self.lanes[lane.0].queue.next_expiry();
        next.map_or(Moment::NEVER, |(expiry, _)| expiry)
    }

    /// Whether a new call in `lane` would have to stand behind another.
    pub fn has_line(&self, lane: LaneId) -> bool {
        self.lanes[lane.0].queue.line_len() > 0
    }

    /// Whether no call is waiting or in flight.
    pub fn is_idle(&self) -> bool {
        self.in_flight.is_empty() && self.waiting() == 0
    }

    /// Whether it is shutting down and has no calls left.
    pub fn is_drained(&self) -> bool {
        self.closed && self.is_idle()
    }

    fn waiting(&self) -> usize {
        self.lanes.iter().map(|lane| lane.queue.len()).sum()
    }

    fn lane_ids(&self) -> impl Iterator<Item = LaneId> + use<W> {
        (0..self.lanes.len()).map(LaneId)
    }

    fn begin_flight(&mut self, claim: Claim, key: Option<SmolStr>, receipt: Receipt) -> PermitId {
        self.permits.take(claim.lane, key.as_ref());
        self.reserved = self.reserved.zip(claim.cost, u64::saturating_add);
        self.in_flight.insert(InFlight {
            lane: claim.lane,
            concurrency_key: key,
            cost: claim.cost,
            receipt,
        })
    }
}
