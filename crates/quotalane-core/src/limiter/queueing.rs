//! Takes in offers, and moves waiters between queues and out of them.

use smol_str::SmolStr;

use super::Limiter;
use super::admit::Arriving;
use super::obstacles::Location;
use crate::offer::{Ahead, BATCH, Offered, Position, QueueKey, Update};
use crate::{Cost, Moment, Offer, PricedCall, Refusal, Request, Step, Ticket, Waiter};

impl Limiter {
    /// Takes in what a dispatcher has sent. Doing so twice does no harm.
    pub fn on_offer(&mut self, now: Moment, offer: &Offer) {
        if self.unavailable(now).is_some() {
            return;
        }
        let lane = &mut self.lanes[offer.lane.0];
        lane.backlog.on_offer(offer.heard, offer.waiting);
        lane.fronts.on_offer(now, offer);
        self.next_wake = now;
        for (waiter, ahead) in &offer.departed {
            self.working_on(waiter, |this| this.time_out(now, waiter, *ahead));
            self.call_next(now, waiter);
        }
        let is_current = |it: &&Offered| it.waiter.last_update() <= offer.heard;
        for offered in offer.reviews.iter().filter(is_current) {
            self.working_on(&offered.waiter, |this| this.review(now, offered));
        }
        self.admit_deferred(now);
        for &(ref waiter, ahead) in &offer.arrived {
            let arriving = Arriving {
                ahead,
                deferrals: 0,
            };
            self.working_on(waiter, |this| this.admit_behind(now, waiter, arriving));
        }
        if offer.is_cut_short {
            self.lanes[offer.lane.0].backlog.send(Update::Continue);
        }
    }

    /// Does `work` if `waiter` still waits, and notes whom to blame should it panic.
    pub(super) fn working_on<T>(
        &mut self,
        waiter: &Waiter,
        work: impl FnOnce(&mut Self) -> T,
    ) -> Option<T> {
        waiter.is_waiting().then(|| {
            let outer = self.suspect.replace(waiter.clone());
            let result = work(self);
            self.suspect = outer;
            result
        })
    }

    pub(super) fn time_out(&mut self, now: Moment, waiter: &Waiter, ahead: Ahead) {
        let call = self.priced(now, waiter);
        self.fail_point(Step::Removing, Some(waiter));
        waiter.refuse(match self.judge(now, &call) {
            Ok(location) => Refusal::Later(self.explain(now, &call, &location, ahead)),
            Err(refusal) => refusal,
        });
    }

    /// Judges a waiter anew, wherever in its queue it stands.
    fn review(&mut self, now: Moment, offered: &Offered) {
        let call = self.priced(now, &offered.waiter);
        let mut location = self.judge(now, &call);
        if (location.as_ref()).is_ok_and(|it| self.misses_shutdown(now, &call, it)) {
            location = Err(Refusal::Closed);
        }
        self.move_to(now, offered, &call, location);
    }

    fn misses_shutdown(&mut self, now: Moment, call: &PricedCall<'_>, location: &Location) -> bool {
        let Some(draining) = &self.draining else {
            return false;
        };
        let flow = (call.lane.0, call.who.tenant.clone());
        let (last, ahead) =
            (draining.kept.get(&flow).copied()).unwrap_or((Ticket(0), Cost::default()));
        if call.ticket <= last {
            return false;
        }
        let misses = self.cannot_start_by(now, location.claim(call), ahead, draining.deadline);
        if let Some(draining) = self.draining.as_mut().filter(|_| !misses) {
            let cost = ahead.zip(call.price.cost, u64::saturating_add);
            draining.kept.insert(flow, (call.ticket, cost));
        }
        misses
    }

    pub(super) fn move_to(
        &mut self,
        now: Moment,
        old: &Offered,
        call: &PricedCall<'_>,
        location: Result<Location, Refusal>,
    ) {
        let location = match location {
            Ok(location) => location,
            Err(refusal) => {
                old.waiter.refuse(refusal);
                return self.dequeue(now, old);
            }
        };
        let (new, update) = location.placed(now, call, old.turn, None);
        let backlog = &mut self.lanes[call.lane.0].backlog;
        backlog.send_move(update, Some(old), Some(&new));
        self.fail_point(Step::Queueing, Some(call));
        let fronts = &mut self.lanes[call.lane.0].fronts;
        if new.position == old.position {
            fronts.reprice(old, new.cost);
        } else {
            fronts.remove(old);
            fronts.insert(new.clone());
        }
        if new.position == Position::OwnLimit {
            if old.position != new.position && fronts.older_under_own_limit(call.waiter).is_some() {
                // It may have been called in place of that one.
                self.review_tenant(now, call.who.tenant.as_ref());
            }
            // It may have been called for a permit, which is then free for the next.
            self.review_gate(now, call.gate());
        }
        self.set_timers(now, &new, location);
    }

    /// Sets the timers that a waiter needs in the position that it has just come to.
    pub(super) fn set_timers(&mut self, now: Moment, offered: &Offered, location: Location) {
        let (fronts, quota) = (&mut self.lanes[offered.waiter.lane.0].fronts, &self.quota);
        fronts.on_judged(now, offered, location.account, location.blocked, quota);
        let head = fronts.head(offered.position.is_committed());
        let due = if head.is_some_and(|head| head.waiter.is(&offered.waiter)) {
            now
        } else {
            fronts.next_review()
        };
        self.next_wake = self.next_wake.min(due);
    }

    /// A waiter has been granted or refused, or its caller has left.
    pub(super) fn dequeue(&mut self, now: Moment, offered: &Offered) {
        let (waiter, lane) = (&offered.waiter, offered.waiter.lane.0);
        self.lanes[lane].fronts.remove(offered);
        self.fail_point(Step::Removing, None);
        let left = Update::Left(waiter.clone(), offered.position);
        let backlog = &mut self.lanes[lane].backlog;
        backlog.send_move(left, Some(offered), None);
        self.fail_point(Step::Removing, None);
        self.next_wake = now;
        self.call_next(now, waiter);
    }

    /// Parked queues let their calls out one at a time, so each that leaves calls the next.
    pub(super) fn call_next(&mut self, now: Moment, left: &Request) {
        self.review_gate(now, left.gate());
        self.review_tenant(now, left.who.tenant.as_ref());
    }

    /// Looks again at the calls that wait for a permit at `gate`.
    pub(super) fn review_gate(&mut self, now: Moment, gate: Option<&SmolStr>) {
        // There, a look also renews what the first waiter claims.
        let is_replica = self.common_gate.is_some();
        for (id, lane) in self.lane_ids().zip(&mut self.lanes) {
            let verdict = |queue: &QueueKey| match queue {
                QueueKey::Permit { key, own_limit, .. } if key.as_ref() == gate => {
                    Some(is_replica || self.permits.has_room(id, key.as_deref(), *own_limit))
                }
                _ => None,
            };
            lane.fronts
                .review_parked(now, || QueueKey::first_at(gate), verdict);
            self.next_wake = self.next_wake.min(lane.fronts.next_review());
        }
    }

    /// After a resize every gate is looked at, a batch at a time.
    pub(super) fn review_some_gates(&mut self, now: Moment) {
        for _ in 0..BATCH {
            let Some(gate) = self.gate_rounds.pop_front() else {
                return;
            };
            self.review_gate(now, gate.as_ref());
            let later =
                (self.lanes.iter()).filter_map(|lane| lane.fronts.gate_after(gate.as_ref()));
            if let Some(next) = later.min() {
                self.gate_rounds.push_front(Some(next.clone()));
            }
        }
    }

    /// Looks again at the calls of `tenant` that wait under a limit of their own.
    pub(super) fn review_tenant(&mut self, now: Moment, tenant: Option<&SmolStr>) {
        for lane in &mut self.lanes {
            let verdict = |queue: &QueueKey| queue.is_own_limit_of(tenant).then_some(true);
            lane.fronts
                .review_parked(now, || QueueKey::first_of(tenant), verdict);
            self.next_wake = self.next_wake.min(lane.fronts.next_review());
        }
    }

    /// After a change of policy, every waiter is judged by the new one, a batch at a time.
    pub(super) fn review_all(&mut self, now: Moment) {
        self.accounts.outdate();
        self.tell_all(|| Update::ReviewAll);
        if self.has_any_waiters() {
            self.next_wake = now;
        }
    }
}
