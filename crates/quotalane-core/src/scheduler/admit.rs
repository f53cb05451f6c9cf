//! A call arrives: grant it, queue it or refuse it.

use super::{PermitId, Scheduler};
use crate::queue::{Siding, expiry};
use crate::quota::Claim;
use crate::{Blocked, Cost, Moment, Reason, Refusal, Request, Tokens};

/// The first answer to a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Admission {
    /// The call may go.
    Granted(PermitId),
    /// The call waits, and an [`Answer`](super::Answer) will follow.
    Queued(Blocked),
    /// The call may not go.
    Refused(Refusal),
}

impl<W> Scheduler<W> {
    /// Grants `request` if nothing and nobody is in its way, and otherwise
    /// [enqueues](Self::enqueue) it.
    pub fn admit(&mut self, now: Moment, request: Request, reply: impl FnOnce() -> W) -> Admission {
        if let Err(refusal) = self.screen(now, &request) {
            return Admission::Refused(refusal);
        }
        // Waiters whose turn has come go first, even if their timer has not fired yet.
        self.advance(now);
        let claim = Claim::from(&request);
        let charged = if request.bypass {
            self.quota.overdraw(now, claim).ok()
        } else if self.is_clear(now, &request) {
            self.collect_heads(now);
            self.quota.charge(now, claim, &self.heads).ok()
        } else {
            None
        };
        match charged {
            Some(receipt) => {
                Admission::Granted(self.begin_flight(claim, request.concurrency_key, receipt))
            }
            None => self.queue_up(now, request, reply),
        }
    }

    /// Puts `request` in its lane's queue, unless it clearly cannot start in time. Grants nothing.
    pub fn enqueue(
        &mut self,
        now: Moment,
        request: Request,
        reply: impl FnOnce() -> W,
    ) -> Admission {
        match self.screen(now, &request) {
            Ok(()) => self.queue_up(now, request, reply),
            Err(refusal) => Admission::Refused(refusal),
        }
    }

    fn screen(&self, now: Moment, request: &Request) -> Result<(), Refusal> {
        match self.out_of_service(now) {
            Some(refusal) => Err(refusal),
            None if request.bypass => Ok(()),
            None => (self.quota).check_size(request.lane, request.cost, request.tpm),
        }
    }

    fn is_clear(&mut self, now: Moment, request: &Request) -> bool {
        !self.lanes[request.lane.0]
            .queue
            .has_any_ahead_of(request.ticket)
            && self.cooldown.blocks(now).is_none()
            && self.siding_for(now, request).is_none()
    }

    fn queue_up(&mut self, now: Moment, request: Request, reply: impl FnOnce() -> W) -> Admission {
        let lane = request.lane;
        let siding = self.siding_for(now, &request);
        let blocked = self.explain(now, &request, siding.as_ref());
        let expires = expiry(&request, siding.as_ref(), now);
        if expires <= now {
            return Admission::Refused(Refusal::Later(blocked));
        }

        // Time in a permit siding is not charged to the patience for quota.
        let horizon = match siding {
            Some(Siding::Permit { .. }) => request.patience.deadline,
            _ => expires,
        };
        let queue = &self.lanes[lane.0].queue;
        let (ahead, waiting) = (queue.cost_ahead_of(request.ticket), queue.len());
        let is_first = !queue.has_any_ahead_of(request.ticket);
        if self.cannot_start_by(now, Claim::from(&request), ahead, horizon) {
            return Admission::Refused(Refusal::Later(blocked));
        }
        if waiting >= self.policy.lanes[lane.0].max_queue && !request.is_retry {
            let full = Blocked::until(Reason::QueueFull, blocked.retry_at);
            return Admission::Refused(Refusal::Later(full));
        }

        let needs_a_timer = match siding {
            None => is_first,
            Some(Siding::OwnTokens { .. }) => true,
            Some(Siding::Permit { .. }) => false,
        };
        if needs_a_timer {
            self.next_wake = now;
        }
        (self.lanes[lane.0].queue).insert(now, request, siding, reply());
        Admission::Queued(blocked)
    }

    /// True only if the call misses `horizon` even when every call in flight is refunded whole, and
    /// the calls `ahead` keep half as many of their tokens as recent ones did.
    pub(super) fn cannot_start_by(
        &mut self,
        now: Moment,
        claim: Claim,
        ahead: Cost,
        horizon: Moment,
    ) -> bool {
        let ahead = self.as_settled(ahead, 0.5);
        let refunds = Cost {
            requests: 0,
            ..self.reserved
        };
        let too_late = |blocked: Blocked| blocked.retry_at > horizon;
        horizon < Moment::NEVER
            && (self.cooldown.blocks(now).is_some_and(too_late)
                || (self.quota.forecast(now, claim, ahead, refunds)).is_some_and(too_late))
    }

    /// What calls that reserve `cost` are likely to keep of it, times `share`.
    fn as_settled(&self, cost: Cost, share: f64) -> Cost {
        let [reserved, kept] = self.settled;
        let factor = if kept > 0.0 {
            share * kept / reserved
        } else {
            0.0
        };
        Cost {
            requests: cost.requests,
            ..Cost::from_fn(|resource| Tokens(cost[resource]).scaled(factor).0)
        }
    }

    /// The siding that `request` belongs in, if something of its own is in its way.
    pub(super) fn siding_for(&mut self, now: Moment, request: &Request) -> Option<Siding> {
        if let Some(tpm) = request.tpm {
            let siding = Siding::OwnTokens { tpm };
            let first = self.lanes[request.lane.0].queue.first_in(&siding);
            if first.is_some_and(|first| first < request.ticket)
                || self.quota.quote_own_limit(now, request.cost, tpm).is_some()
            {
                return Some(siding);
            }
        }
        let (key, own_limit) = (&request.concurrency_key, request.max_concurrency);
        let has_room = (self.permits).has_room(request.lane, key.as_deref(), own_limit);
        (!has_room).then(|| Siding::Permit {
            key: key.clone(),
            own_limit,
        })
    }

    /// Of all that is in the way of `request`, what will be there longest.
    pub(super) fn explain(
        &mut self,
        now: Moment,
        request: &Request,
        siding: Option<&Siding>,
    ) -> Blocked {
        let claim = Claim::from(request);
        let lane = &self.lanes[request.lane.0];
        let ahead = self.as_settled(lane.queue.cost_ahead_of(request.ticket), 1.0);
        let head = lane
            .blocked
            .clone()
            .filter(|_| lane.queue.has_any_ahead_of(request.ticket));
        self.collect_heads(now);
        let known = [
            head,
            self.quota.quote(now, claim, &self.heads),
            self.quota.forecast(now, claim, ahead, Cost::default()),
            (request.tpm).and_then(|tpm| self.quota.quote_own_limit(now, request.cost, tpm)),
            self.cooldown.blocks(now),
        ];
        let longest = known.into_iter().flatten().max_by_key(|b| b.retry_at);
        let unknown = match siding {
            Some(Siding::Permit { .. }) => Reason::NoPermits,
            _ => Reason::OverLimit,
        };
        (longest.filter(|blocked| blocked.retry_at > now))
            .unwrap_or_else(|| Blocked::indefinitely(unknown, now))
    }
}
