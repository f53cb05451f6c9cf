//! What stands in a call's way: where it has to wait, why, and for how long at least.

use std::sync::Arc;

use super::Limiter;
use crate::gate::Gate;
use crate::offer::{Ahead, Arrival, Offered, Placement, Position, Service, Update};
use crate::quota::Contender;
use crate::tenant::{Account, Judged, Judgement};
use crate::{
    Blocked, Cost, Funding, LaneId, Moment, Notice, PricedCall, Reason, Refusal, Request, Resource,
    Ticket, Tokens,
};

/// Where a call belongs now.
pub(super) struct Location {
    pub(super) position: Position,
    pub(super) account: Option<Arc<Account>>,
    pub(super) funding: Option<Funding>,
    /// What holds it under a limit of its own, or at its gate.
    pub(super) blocked: Option<Blocked>,
    /// Where it counts among all replicas' calls in flight.
    pub(super) gate: Option<Arc<Gate>>,
    /// When it comes within its tenant's commitment.
    pub(super) committed_from: Moment,
}

impl Location {
    pub(super) fn claim(&self, call: &PricedCall<'_>) -> Contender {
        Contender {
            lane: call.lane,
            ticket: call.ticket,
            cost: call.price.cost,
            is_committed: self.position.is_committed(),
            is_held: false,
        }
    }

    pub(super) fn weight(&self) -> u32 {
        self.account.as_ref().map_or(1, |account| account.weight)
    }

    /// `call` as it stands here, and the update that tells its dispatcher.
    pub(super) fn placed(
        &self,
        now: Moment,
        call: &PricedCall<'_>,
        turn: Option<Service>,
        arrival: Option<Arrival>,
    ) -> (Offered, Update) {
        let (position, cost) = (self.position, call.price.cost);
        let placement = Placement {
            position,
            cost,
            weight: self.weight(),
            committed_from: self.committed_from,
            has_commitments: self.account.iter().any(|it| it.has_commitments()),
            arrival,
        };
        let offered = Offered {
            waiter: call.waiter.clone(),
            position,
            cost,
            turn,
            expires: call.waiter.expiry(position, now),
        };
        (offered, Update::Placed(call.waiter.clone(), placement))
    }

    /// Only a wait for requests is certain: tokens may be refunded, and calls in flight may end.
    pub(super) fn own_limit_outlasts(&self, horizon: Moment) -> bool {
        self.own_limit().is_some_and(|blocked| {
            let resource = blocked.limit.map(|it| it.resource);
            resource == Some(Resource::Requests) && blocked.retry_at > horizon
        })
    }

    fn own_limit(&self) -> Option<&Blocked> {
        let is_own = self.position == Position::OwnLimit;
        self.blocked.as_ref().filter(|_| is_own)
    }

    fn under_own_limit(account: Option<Arc<Account>>, blocked: Blocked) -> Self {
        Self {
            position: Position::OwnLimit,
            account,
            funding: None,
            blocked: Some(blocked),
            gate: None,
            committed_from: Moment::NEVER,
        }
    }
}

impl Limiter {
    /// Where a call that has waited belongs now.
    pub(super) fn judge(
        &mut self,
        now: Moment,
        call: &PricedCall<'_>,
    ) -> Result<Location, Refusal> {
        let account = self.terms_for(now, call)?;
        self.locate(now, call, account)
    }

    pub(super) fn locate(
        &mut self,
        now: Moment,
        call: &PricedCall<'_>,
        account: Option<Arc<Account>>,
    ) -> Result<Location, Refusal> {
        let (judged, own) = (Judged::new(now, call, &self.quota), call.own());
        let judgement = account.as_ref().map(|account| {
            let priority = self.policy.lanes[call.lane.0].priority;
            let lanes = std::iter::zip(&self.lanes, &self.policy.lanes);
            let claimed = lanes
                .filter(|(lane, policy)| policy.priority <= priority && lane.backlog.has_waiters())
                .map(|(lane, _)| lane.fronts.claimed_before(call))
                .fold(Cost::default(), |most, claimed| most.zip(claimed, u64::max));
            account.judge(judged, claimed, &self.quota.inbox, &mut self.scratch.debits)
        });
        let (funding, committed_from) = match judgement {
            Some(Judgement::Refuse(refusal)) => return Err(refusal),
            Some(Judgement::Wait(blocked)) => {
                return Ok(Location::under_own_limit(account, blocked));
            }
            Some(Judgement::Go {
                funding,
                committed_from,
            }) => (funding, committed_from),
            None => (None, Moment::NEVER),
        };
        let by_own_tpm = own
            .tpm
            .and_then(|tpm| self.quota.quote_own_limit(now, call.price.cost, tpm));
        // A small call must not take, bit by bit, what an older large one is waiting for.
        let fronts = &self.lanes[call.lane.0].fronts;
        let by_older = || fronts.older_under_own_limit(call.waiter).cloned();
        if let Some(blocked) = by_own_tpm.or_else(by_older) {
            return Ok(Location::under_own_limit(account, blocked));
        }

        let (gate, is_committed) = (self.gate_for(now, call), committed_from <= now);
        let (permits, debits) = (&self.permits, &mut self.scratch.debits);
        let blocked =
            (gate.as_ref()).and_then(|it| it.blocks(judged, &self.policy, permits, debits));
        let key = own.concurrency_key.as_deref();
        let has_room = permits.has_room(call.lane, key, own.max_concurrency);
        let position = if blocked.is_none() && has_room {
            Position::Line { is_committed }
        } else {
            Position::Permit { is_committed }
        };
        Ok(Location {
            position,
            account,
            funding,
            blocked,
            gate,
            committed_from,
        })
    }

    /// Calls that no concurrency limit concerns are not counted, which spares the store two meters.
    pub(super) fn gate_for(&self, now: Moment, request: &Request) -> Option<Arc<Gate>> {
        let common = self.common_gate.as_ref()?;
        self.permits.limit().or(request.own().max_concurrency)?;
        Some(match request.own().concurrency_key.as_deref() {
            None => Arc::clone(common),
            key => Gate::open(now, &self.quota.ledger, &self.policy, key),
        })
    }

    /// Set while the store is out of reach, if no call may go without it.
    pub(super) fn store_hold(&self, now: Moment) -> Option<Blocked> {
        (self.quota.ledger.shared.is_closed())
            .then(|| Blocked::until(Reason::StoreUnavailable, now + Blocked::GUESS))
    }

    /// What holds back all of `lane`: its schedule, another lane's health, or a slow start.
    pub(super) fn lane_hold(&mut self, now: Moment, id: LaneId) -> Option<Blocked> {
        let lane = &mut self.lanes[id.0];
        let schedule = self.policy.lanes[id.0].schedule.as_ref();
        let closed = schedule.and_then(|schedule| {
            let opens = lane.closed_until(now, self.quota.ledger.shared.skew(), schedule)?;
            match schedule.unless_top_lane_under {
                Some(share) => {
                    Some(opens.min(self.quota.falls_under(now, self.policy.top_lane(), share)?))
                }
                None => Some(opens),
            }
        });
        let paused = lane.pause.as_mut().and_then(|pause| {
            let was_paused = pause.is_paused();
            let until = pause.holds(now, &self.quota.ledger);
            match (was_paused, until) {
                (false, Some(_)) => self.notices.push(Notice::Paused(id)),
                (true, None) => self.notices.push(Notice::Resumed(id)),
                _ => {}
            }
            until
        });
        (closed.map(|until| Blocked::until(Reason::OutsideSchedule, until)))
            .or(paused.map(|until| Blocked::until(Reason::Paused, until)))
            .or_else(|| self.slow_start_hold(now, id))
    }

    fn slow_start_hold(&mut self, now: Moment, id: LaneId) -> Option<Blocked> {
        let (lane, in_flight) = (&self.policy.lanes[id.0], self.permits.held_by(id));
        let until = if self.quota.is_blind() {
            self.slow_start.holds(now, lane, in_flight)?
        } else {
            self.slow_start
                .holds_for_first_reply(now, lane, in_flight)?
        };
        Some(Blocked::until(Reason::Paced, until))
    }

    /// Lists the first waiter of each line. One whose offer is on its way is taken to be the oldest.
    pub(super) fn collect_heads(&mut self, now: Moment) {
        self.scratch.heads.clear();
        for id in self.lane_ids() {
            if !self.has_waiters(id) {
                continue;
            }
            for is_committed in [false, true] {
                let lane = &self.lanes[id.0];
                let (ticket, cost) = match lane.fronts.head(is_committed) {
                    Some(head) => (head.waiter.ticket, head.cost),
                    None if lane.fronts.awaits_offer(is_committed) => (Ticket(0), lane.last_cost),
                    None => continue,
                };
                let is_held =
                    self.lane_hold(now, id).is_some() || self.quota.is_at_cap(now, id, cost);
                self.scratch.heads.push(Contender {
                    lane: id,
                    ticket,
                    cost,
                    is_committed,
                    is_held,
                });
            }
        }
    }

    /// The cost of the calls in line that are certain to go before `call`.
    pub(super) fn cost_ahead_of(&self, call: &Request, location: &Location, ahead: Ahead) -> Cost {
        let is_committed = location.position.is_committed();
        let found = ahead.cost[usize::from(is_committed)];
        self.lanes[call.lane.0]
            .backlog
            .cost_ahead_of(call, is_committed, found)
    }

    /// True only if the call misses `horizon` even when every call in flight is refunded whole, and
    /// the calls `ahead` keep half as many of their tokens as recent ones did.
    pub(super) fn cannot_start_by(
        &mut self,
        now: Moment,
        claim: Contender,
        ahead: Cost,
        horizon: Moment,
    ) -> bool {
        if horizon == Moment::NEVER {
            return false;
        }
        let ahead = self.as_settled(ahead, 0.5);
        let refunds = Cost {
            requests: 0,
            ..self.reserved
        };
        let too_late = |blocked: Blocked| blocked.retry_at > horizon;
        self.cooldown.blocks(now).is_some_and(too_late)
            || self.lane_hold(now, claim.lane).is_some_and(too_late)
            || (self.quota.forecast(now, claim, ahead, refunds)).is_some_and(too_late)
    }

    /// Of all that is in the way of `call`, what will be there longest.
    pub(super) fn explain(
        &mut self,
        now: Moment,
        call: &PricedCall<'_>,
        location: &Location,
        ahead: Ahead,
    ) -> Blocked {
        if let Some(blocked) = self.store_hold(now) {
            return blocked;
        }
        let (claim, lane) = (location.claim(call), &self.lanes[call.lane.0]);
        let head = (lane.blocked[usize::from(claim.is_committed)].clone()).filter(|_| {
            lane.fronts
                .has_any_ahead_of(call, ahead.turn, claim.is_committed)
        });
        let ahead = self.as_settled(self.cost_ahead_of(call, location, ahead), 1.0);
        self.collect_heads(now);
        let known = [
            head,
            self.quota.quote(now, claim, &self.scratch.heads),
            self.quota.forecast(now, claim, ahead, Cost::default()),
            location.own_limit().cloned(),
            self.lane_hold(now, call.lane),
            self.cooldown.blocks(now),
        ];
        let known = known.into_iter().flatten().map(|it| it.or_guess(now));
        let longest = known.max_by_key(|blocked| blocked.retry_at);
        let unknown = match location.position {
            Position::Permit { .. } => Reason::NoPermits,
            Position::Line { .. } | Position::OwnLimit => Reason::OverLimit,
        };
        (longest.filter(|blocked| blocked.retry_at > now))
            .unwrap_or_else(|| Blocked::until(unknown, Moment::NEVER).or_guess(now))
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
}
