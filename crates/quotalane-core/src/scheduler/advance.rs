//! Moves the queues on: grants the waiters whose turn has come, and ends the waits that are over.

use smol_str::SmolStr;

use super::Scheduler;
use crate::queue::{Siding, Waiter};
use crate::quota::Claim;
use crate::{Cost, LaneId, Moment, Refusal, Ticket};

/// A long queue moves in batches, so that a new call in a higher lane is heard between them.
const BATCH: usize = 256;

impl<W> Scheduler<W> {
    /// Grants what can be granted. Does nothing before [`next_wake`](Self::next_wake).
    pub fn advance(&mut self, now: Moment) {
        if now < self.next_wake {
            return;
        }
        for _ in 0..BATCH {
            if let Err(wake) = self.step(now) {
                self.next_wake = wake;
                return;
            }
        }
        self.next_wake = now;
    }

    /// Refuses a batch of the waiters in `lane` whose patience has run out.
    pub fn expire(&mut self, now: Moment, lane: LaneId) {
        for _ in 0..BATCH {
            match self.lanes[lane.0].queue.next_expiry() {
                Some((expiry, ticket)) if expiry <= now => self.time_out(now, lane, ticket),
                _ => break,
            }
        }
    }

    /// Moves one waiter, or says when to look again.
    fn step(&mut self, now: Moment) -> Result<(), Moment> {
        if self.waiting() == 0 {
            return Err(Moment::NEVER);
        }
        if let Some(cooling) = self.cooldown.blocks(now) {
            return Err(cooling.retry_at);
        }
        let mut wake = Moment::NEVER;
        for lane in self.lane_ids() {
            wake = wake.min(self.recall_for_own_tokens(now, lane));
        }
        self.collect_heads(now);
        let (quota, lanes) = (&mut self.quota, &self.policy.lanes);
        self.heads.sort_unstable_by_key(|head| {
            let is_borrowing = quota.is_borrowing(now, head.lane);
            (is_borrowing, lanes[head.lane.0].priority, head.ticket)
        });
        for index in 0..self.heads.len() {
            match self.step_head(now, self.heads[index]) {
                Ok(()) => return Ok(()),
                Err(lane_wake) => wake = wake.min(lane_wake),
            }
        }
        Err(wake)
    }

    fn step_head(&mut self, now: Moment, head: Claim) -> Result<(), Moment> {
        let queue = &self.lanes[head.lane.0].queue;
        if let Some((expiry, ticket)) = queue.next_expiry()
            && expiry < now
        {
            self.time_out(now, head.lane, ticket);
            return Ok(());
        }
        let request = queue.head().ok_or(Moment::NEVER)?.clone();
        if let Some(siding) = self.siding_for(now, &request) {
            (self.lanes[head.lane.0].queue).shunt(now, head.ticket, Some(siding));
            self.recall_for_permit(now, request.concurrency_key.as_ref());
            return Ok(());
        }
        match self.quota.charge(now, head, &self.heads) {
            Ok(receipt) => {
                let permit = self.begin_flight(head, request.concurrency_key, receipt);
                if let Some(waiter) = self.remove(now, head.lane, head.ticket) {
                    self.answers.push_back((waiter.reply, Ok(permit)));
                }
                self.cooldown.on_grant(now, self.waiting());
                Ok(())
            }
            Err(blocked) => {
                let wake = blocked.retry_at;
                self.lanes[head.lane.0].blocked = Some(blocked);
                Err(wake.min(self.quota.next_within_reserve(now, head.lane)))
            }
        }
    }

    /// Lists the first waiter of each lane's line.
    pub(super) fn collect_heads(&mut self, now: Moment) {
        self.heads.clear();
        let heads = self.lanes.iter().filter_map(|lane| lane.queue.head());
        self.heads.extend(heads.map(|request| Claim {
            is_at_cap: self.quota.is_at_cap(now, request.lane, request.cost),
            ..request.into()
        }));
    }

    pub(super) fn remove(
        &mut self,
        now: Moment,
        lane: LaneId,
        ticket: Ticket,
    ) -> Option<Box<Waiter<W>>> {
        let queue = &mut self.lanes[lane.0].queue;
        let waiter = queue.remove(ticket)?;
        let was_in_the_way = match waiter.siding {
            None => !queue.has_any_ahead_of(ticket),
            Some(Siding::OwnTokens { .. }) => true,
            Some(Siding::Permit { .. }) => false,
        };
        if was_in_the_way {
            self.next_wake = now;
        }
        // It may have been recalled for a permit that is now free for the next.
        self.recall_for_permit(now, waiter.request.concurrency_key.as_ref());
        Some(waiter)
    }

    fn time_out(&mut self, now: Moment, lane: LaneId, ticket: Ticket) {
        if let Some(waiter) = self.remove(now, lane, ticket) {
            let blocked = self.explain(now, &waiter.request, waiter.siding.as_ref());
            (self.answers).push_back((waiter.reply, Err(Refusal::Later(blocked))));
        }
    }

    fn refuse(&mut self, now: Moment, lane: LaneId, ticket: Ticket, refusal: Refusal) {
        if let Some(waiter) = self.remove(now, lane, ticket) {
            self.answers.push_back((waiter.reply, Err(refusal)));
        }
    }

    /// A waiter that would sit out its patience in a cooldown is told at once.
    pub(super) fn refuse_expiring_before(&mut self, now: Moment, until: Moment) {
        for lane in self.lane_ids() {
            while let Some((expiry, ticket)) = self.lanes[lane.0].queue.next_expiry()
                && expiry < until
                && (self.lanes[lane.0].queue.get(ticket))
                    .is_some_and(|w| w.siding.is_none() || w.request.patience.deadline < until)
            {
                self.time_out(now, lane, ticket);
            }
        }
    }

    pub(super) fn refuse_all(&mut self, now: Moment, refusal: &Refusal) {
        for lane in self.lane_ids() {
            for ticket in self.lanes[lane.0].queue.tickets() {
                self.refuse(now, lane, ticket, refusal.clone());
            }
        }
    }

    pub(super) fn refuse_hopeless(&mut self, now: Moment, deadline: Moment) {
        for lane in self.lane_ids() {
            let mut kept = Cost::default();
            for ticket in self.lanes[lane.0].queue.tickets() {
                let waiter = self.lanes[lane.0].queue.get(ticket);
                let claim = waiter.map(|waiter| Claim::from(&waiter.request));
                match claim {
                    Some(claim) if !self.cannot_start_by(now, claim, kept, deadline) => {
                        kept = kept.zip(claim.cost, u64::saturating_add);
                    }
                    _ => self.refuse(now, lane, ticket, Refusal::Closed),
                }
            }
        }
    }

    /// Returns to the line the first of each siding that could now take a permit at `key`'s gate.
    pub(super) fn recall_for_permit(&mut self, now: Moment, key: Option<&SmolStr>) {
        self.recall_for_permits(now, key, |other| other == key);
    }

    pub(super) fn recall_for_any_permit(&mut self, now: Moment) {
        self.recall_for_permits(now, None, |_| true);
    }

    fn recall_for_permits(
        &mut self,
        now: Moment,
        first_key: Option<&SmolStr>,
        wanted: impl Fn(Option<&SmolStr>) -> bool,
    ) {
        for lane in self.lane_ids() {
            let queue = &mut self.lanes[lane.0].queue;
            if !queue.has_sidings() {
                continue;
            }
            let start = Siding::Permit {
                key: first_key.cloned(),
                own_limit: None,
            };
            let ready: Vec<Ticket> = (queue.siding_heads(&start).map(|(_, request)| request))
                .take_while(|request| wanted(request.concurrency_key.as_ref()))
                .filter(|request| {
                    let key = request.concurrency_key.as_deref();
                    self.permits.has_room(lane, key, request.max_concurrency)
                })
                .map(|request| request.ticket)
                .collect();
            for ticket in ready {
                queue.shunt(now, ticket, None);
                self.next_wake = now;
            }
        }
    }

    /// Returns to the line those whose own token limit has room, and says when the next will.
    fn recall_for_own_tokens(&mut self, now: Moment, lane: LaneId) -> Moment {
        let queue = &mut self.lanes[lane.0].queue;
        let mut wake = Moment::NEVER;
        let mut ready = Vec::new();
        for (siding, request) in queue.siding_heads(&Siding::OwnTokens { tpm: 0 }) {
            let Siding::OwnTokens { tpm } = *siding else {
                break;
            };
            match self.quota.quote_own_limit(now, request.cost, tpm) {
                Some(blocked) => wake = wake.min(blocked.retry_at),
                None => ready.push(request.ticket),
            }
        }
        for ticket in ready {
            queue.shunt(now, ticket, None);
        }
        wake
    }
}
