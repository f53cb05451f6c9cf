//! Charges a call and hands it its permit, at once or when a shared store has agreed.

use std::sync::Arc;

use super::Limiter;
use super::obstacles::Location;
use crate::gate::Gate;
use crate::ledger::{Receipt, Receipts};
use crate::offer::{Ahead, Update};
use crate::quota::{Contender, Layout, Sent};
use crate::tenant::{Account, Judged};
use crate::{
    Blocked, Checks, Funding, Grant, Moment, Observation, Outcome, PermitId, Price, PricedCall,
    Step, Waiter,
};

/// Beyond this many, calls wait in their lanes, where those of a higher one can pass them.
const MAX_PROPOSALS: usize = 512;

/// The record of a permit. It is written before the call is charged, and removed after it is
/// settled.
#[derive(Debug)]
pub(super) struct InFlight {
    pub(super) waiter: Waiter,
    /// Counts grants.
    pub(super) number: u64,
    /// Its cost is what the model's meters hold for it now.
    pub(super) claim: Contender,
    pub(super) price: Price,
    pub(super) granted: Moment,
    pub(super) receipts: Receipts,
    /// The meters that it was charged to, whatever the policy has become since.
    pub(super) layout: Arc<Layout>,
    pub(super) account: Option<Arc<Account>>,
    pub(super) funding: Option<Funding>,
    pub(super) gate: Option<Arc<Gate>>,
    /// The update that counted it against its tenant's share of the lane.
    pub(super) served: Option<u64>,
    /// `None` until the store agrees.
    pub(super) sent: Option<Sent>,
}

impl Limiter {
    pub(super) fn has_enough_proposals(&self) -> bool {
        self.proposals.len() >= MAX_PROPOSALS
    }

    /// Charges `call` to its model and its tenant, all or none. The heads of the lines must have
    /// been collected. The error is `None` if it was not a limit of the model that fell short.
    pub(super) fn grant(
        &mut self,
        now: Moment,
        call: &PricedCall<'_>,
        location: &Location,
    ) -> Result<PermitId, Option<Blocked>> {
        let (claim, debits) = (location.claim(call), &mut self.scratch.debits);
        let judged = Judged::new(now, call, &self.quota);
        debits.clear();
        if let Some(account) = &location.account {
            let funding = location.funding.unwrap_or(Funding::Committed);
            account.plan(judged, funding, claim.is_committed, debits);
        }
        if let Some(gate) = &location.gate {
            gate.plan(judged, &self.policy, &self.permits, debits);
        }
        let rivals = (call.checks == Checks::All).then_some(&self.scratch.heads[..]);
        self.quota.prepare(now, claim, rivals, debits)?;

        self.grants += 1;
        let permit = self.in_flight.insert(InFlight {
            waiter: call.waiter.clone(),
            number: self.grants,
            claim,
            price: call.price,
            granted: now,
            receipts: Receipts::default(),
            layout: Arc::clone(&self.quota.layout),
            account: location.account.clone(),
            funding: location.funding,
            gate: location.gate.clone(),
            served: None,
            sent: None,
        });
        self.fail_point(Step::Granting, Some(call));
        let receipts = &mut self.in_flight[permit].receipts;
        let asks_store = self.policy.is_enforced;
        if let Err(blocked) = self.quota.charge(now, claim, asks_store, receipts) {
            self.in_flight.remove(permit);
            return Err(blocked);
        }
        self.permits.take(claim.lane, call.gate());
        self.fail_point(Step::Granting, Some(call));
        self.reserved = self.reserved.zip(claim.cost, u64::saturating_add);
        let backlog = &mut self.lanes[claim.lane.0].backlog;
        if backlog.has_waiters() {
            backlog.send(Update::Served {
                waiter: call.waiter.clone(),
                cost: claim.cost,
                weight: location.weight(),
                is_in_turn: call.checks == Checks::All && !claim.is_committed,
            });
            self.in_flight[permit].served = Some(backlog.last());
        }
        Ok(permit)
    }

    /// Tells the caller of `permit`, unless the store has yet to agree.
    pub(super) fn hand_over(
        &mut self,
        now: Moment,
        permit: PermitId,
        observation: Option<Observation>,
    ) {
        if self.in_flight[permit].receipts.is_proposed {
            return self.proposals.push_back(permit);
        }
        let sent = self.on_sent(now, permit);
        self.fail_point(Step::Granting, None);
        let call = &mut self.in_flight[permit];
        call.sent = Some(sent);
        self.quota.on_served(now, call.claim.lane, call.receipts);
        let grant = Grant {
            permit,
            funding: call.funding,
            at: now,
            price: call.price,
        };
        let is_wanted = call.waiter.answer(Ok(grant), observation);
        self.fail_point(Step::Granting, None);
        if !is_wanted {
            self.settle(now, permit, &Outcome::Unsent.into());
        }
    }

    /// Takes in the verdict on the oldest proposal: a receipt, if it stands.
    pub(super) fn on_verdict(&mut self, now: Moment, verdict: Option<Receipt>) {
        let Some(permit) = self.proposals.pop_front() else {
            return;
        };
        let call = &mut self.in_flight[permit];
        (call.receipts.shared, call.receipts.is_proposed) = (verdict, false);
        // A 429 may have come meanwhile, or with the verdict.
        let is_cooling = call.waiter.checks == Checks::All && !self.cooldown.is_news(call.granted);
        if verdict.is_some() && !is_cooling {
            return self.hand_over(now, permit, None);
        }
        let waiter = call.waiter.clone();
        self.settle(now, permit, &Outcome::Unsent.into());
        if waiter.has_queued() {
            self.working_on(&waiter, |this| this.put_back(now, &waiter));
        } else {
            waiter.ask_again();
        }
    }

    /// Its ticket gives it its old place.
    fn put_back(&mut self, now: Moment, waiter: &Waiter) {
        let (call, ahead) = (self.priced(now, waiter), Ahead::default());
        match self.judge(now, &call) {
            Ok(location) => {
                let blocked = self.explain(now, &call, &location, ahead);
                self.queue_up(now, &call, location, &blocked, ahead);
            }
            Err(refusal) => waiter.refuse(refusal),
        }
    }
}
