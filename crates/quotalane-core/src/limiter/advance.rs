//! Moves the queues on: grants the waiters whose turn has come, and looks again at those that were
//! held by something of their own.

use super::Limiter;
use crate::Moment;
use crate::ledger::{Topic, Want};
use crate::offer::{Ahead, BATCH, Offered};
use crate::quota::Contender;

impl Limiter {
    /// Grants what can be granted, up to a batch. Does nothing before [`next_wake`](Self::next_wake).
    pub fn advance(&mut self, now: Moment) {
        let was_cut_short = std::mem::take(&mut self.is_cut_short);
        self.catch_up(now);
        if was_cut_short {
            self.admit_deferred(now);
        }
    }

    /// The same, unless a batch is used up: the next is for [`advance`](Self::advance) to begin.
    pub fn catch_up(&mut self, now: Moment) {
        if self.is_cut_short {
            return;
        }
        self.review_some_gates(now);
        self.is_cut_short = !self.gate_rounds.is_empty();
        if self.quota.inbox.has_news() {
            self.take_news(now);
        } else if now < self.next_wake {
            return;
        }
        for _ in 0..BATCH {
            if let Err(wake) = self.step(now) {
                // Room that another model made just before it could see a new claim goes unannounced.
                let is_new_claim = self.post_claims(now);
                self.next_wake = if is_new_claim { now } else { wake };
                return;
            }
        }
        (self.next_wake, self.is_cut_short) = (now, true);
    }

    pub(super) fn take_news(&mut self, now: Moment) {
        let news = self.quota.inbox.take();
        self.verdicts.extend(news.verdicts);
        if self.quota.ledger.shared.is_replica() {
            self.join_kept_cooldown(now);
        }
        self.quota.adopt(now);
        self.follow(now);
        while let Some(verdict) = self.verdicts.pop_front() {
            self.on_verdict(now, verdict);
        }
        for topic in news.topics {
            match topic {
                Topic::Tenant(tenant) => self.review_tenant(now, tenant.as_ref()),
                Topic::Gate(key) => self.review_gate(now, key.as_ref()),
            }
        }
    }

    /// Moves one waiter, or says when to look again.
    fn step(&mut self, now: Moment) -> Result<(), Moment> {
        self.scratch.heads.clear();
        if !self.policy.is_enforced {
            let any = self.lanes.iter().find_map(|lane| lane.fronts.any());
            let offered = any.cloned().ok_or(Moment::NEVER)?;
            self.working_on(&offered.waiter, |this| {
                this.let_through(now, this.priced(now, &offered.waiter), None)
            });
            self.dequeue(now, &offered);
            return Ok(());
        }
        let mut wake = Moment::NEVER;
        for lane in self.lane_ids() {
            if let Some(offered) = self.lanes[lane.0].fronts.take_review(now) {
                let unparked = self.working_on(&offered.waiter, |this| this.unpark(now, &offered));
                if unparked.is_none() {
                    self.dequeue(now, &offered);
                }
                return Ok(());
            }
            wake = wake.min(self.lanes[lane.0].fronts.next_review());
        }
        if !self.has_any_waiters() || self.has_enough_proposals() || self.store_hold(now).is_some()
        {
            return Err(wake);
        }
        if let Some(cooling) = self.cooldown.blocks(now) {
            return Err(wake.min(cooling.retry_at));
        }

        self.collect_heads(now);
        let (quota, lanes) = (&mut self.quota, &self.policy.lanes);
        self.scratch.heads.sort_unstable_by_key(|head| {
            let is_borrowing = quota.is_borrowing(now, head.lane);
            let priority = lanes[head.lane.0].priority;
            (is_borrowing, priority, !head.is_committed, head.ticket)
        });
        for index in 0..self.scratch.heads.len() {
            let head = self.scratch.heads[index];
            let fronts = &self.lanes[head.lane.0].fronts;
            let offered = fronts
                .head(head.is_committed)
                .filter(|_| !fronts.awaits_offer(head.is_committed));
            // Those that it outranks wait with it for the offer, which is on its way.
            let offered = offered.cloned().ok_or(wake)?;
            match self.working_on(&offered.waiter, |this| this.step_head(now, head, &offered)) {
                Some(Err(lane_wake)) => wake = wake.min(lane_wake),
                Some(Ok(())) => return Ok(()),
                None => {
                    self.dequeue(now, &offered);
                    return Ok(());
                }
            }
        }
        Err(wake)
    }

    /// Looks at the first waiter of a parked queue again.
    fn unpark(&mut self, now: Moment, offered: &Offered) {
        let call = self.priced(now, &offered.waiter);
        match self.judge(now, &call) {
            Ok(location)
                if (location.position, call.price.cost) == (offered.position, offered.cost) =>
            {
                self.set_timers(now, offered, location);
            }
            moved => self.move_to(now, offered, &call, moved),
        }
    }

    fn step_head(&mut self, now: Moment, head: Contender, offered: &Offered) -> Result<(), Moment> {
        if offered.expires < now {
            self.time_out(now, &offered.waiter, Ahead::default());
            return Ok(());
        }
        let blocked = if let Some(hold) = self.lane_hold(now, head.lane) {
            hold
        } else {
            let call = self.priced(now, &offered.waiter);
            let location = match self.judge(now, &call) {
                Ok(location) if location.position == offered.position => location,
                moved => {
                    self.move_to(now, offered, &call, moved);
                    return Ok(());
                }
            };
            match self.grant(now, &call, &location) {
                Ok(permit) => {
                    self.hand_over(now, permit, None);
                    self.dequeue(now, offered);
                    let waiting = self.lanes.iter().map(|lane| lane.backlog.waiting());
                    self.cooldown.on_grant(now, waiting.sum());
                    let lane = &mut self.lanes[head.lane.0];
                    lane.last_cost = call.price.cost;
                    if head.is_committed {
                        // Its tenant's next call may move up from the ordinary line.
                        lane.fronts.expect_more(true);
                    }
                    return Ok(());
                }
                // Another model took from the tenant's meters just now, so it is judged anew.
                Err(None) => return Ok(()),
                Err(Some(_)) if call.price.cost != offered.cost => {
                    self.move_to(now, offered, &call, Ok(location));
                    return Ok(());
                }
                Err(Some(blocked)) => {
                    let fronts = &mut self.lanes[head.lane.0].fronts;
                    fronts.on_judged(now, offered, location.account, None, &self.quota);
                    blocked
                }
            }
        };
        let wake = blocked.retry_at.min(self.quota.next_relief(now, head));
        self.lanes[head.lane.0].blocked[usize::from(head.is_committed)] = Some(blocked);
        Err(wake)
    }

    /// Says whether this model now claims something of a shared limit that it did not before.
    fn post_claims(&mut self, now: Moment) -> bool {
        self.update_wants();
        let lanes = &self.lanes;
        self.scratch.heads.retain(|head| {
            let blocked = &lanes[head.lane.0].blocked[usize::from(head.is_committed)];
            blocked.as_ref().is_some_and(|blocked| blocked.is_shared)
        });
        self.quota.post_claims(now, &self.scratch.heads)
    }

    /// Asks other replicas to leave what the heads that were last tried fell short of.
    fn update_wants(&mut self) {
        let (ledger, inbox) = (&self.quota.ledger.shared, &self.quota.inbox);
        if !ledger.is_replica() {
            return;
        }
        for (id, lane) in self.lanes.iter_mut().enumerate() {
            for (line, (want, blocked)) in lane.wants.iter_mut().zip(&lane.blocked).enumerate() {
                let is_its =
                    |head: &Contender| (head.lane.0, head.is_committed.into()) == (id, line);
                let blocked = (blocked.as_ref()).filter(|_| self.scratch.heads.iter().any(is_its));
                let shortfall = blocked.and_then(|blocked| blocked.shortfall.as_deref());
                Want::update(want, shortfall, ledger, inbox, || None);
            }
        }
    }
}
