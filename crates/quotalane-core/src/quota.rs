//! A model's limits as meters in a ledger, and the floor that each call must leave on them.
//!
//! Priority is expressed wholly in floors. A lane leaves the headroom of the lanes above it, and
//! room for the first waiter of every line that [outranks](crate::ledger::Rank) it.

mod candidates;
mod cut;
mod follower;
mod following;
mod headroom;
mod history;
mod layout;
mod learner;
mod levels;
mod limit_meters;
mod report;
mod slice;
mod view;

use std::sync::Arc;

pub(crate) use following::{Change, Demand, Hints, Sent};
pub(crate) use layout::Layout;
use layout::TALLY_WINDOW;
pub use levels::LimitLevel;
pub use report::{DriftCause, QuotaReport};
use view::{LimitState, LimitView};

use crate::ledger::{Amendment, Debit, Inbox, ModelLedger, OpenMeter, Receipts, Shortfall};
use crate::meter::Level;
use crate::share::in_proportion;
use crate::time::nanos;
use crate::{
    Blocked, Cost, LaneId, ModelPolicy, Moment, Rate, Reason, Refusal, Resource, Step, Ticket,
};

/// A call that wants quota now: the first in a line, or a new arrival.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Contender {
    pub(crate) lane: LaneId,
    pub(crate) ticket: Ticket,
    pub(crate) cost: Cost,
    /// It is within what its tenant was promised.
    pub(crate) is_committed: bool,
    /// Something of its lane's own stops it, so no room is kept for it.
    pub(crate) is_held: bool,
}

/// What a call is charged in place of its reservation.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Charge {
    /// It is still in flight.
    Revised(Cost),
    Final(Cost),
}

#[derive(Debug)]
pub(crate) struct Quota {
    pub(crate) ledger: ModelLedger,
    pub(crate) layout: Arc<Layout>,
    pub(crate) inbox: Arc<Inbox>,
    /// In the order of the layout's limits.
    states: Vec<LimitState>,
    /// A count of 429s that fades with each success.
    refusals: f64,
    /// When the provider last stated a lower amount than was in effect.
    lowered_at: Option<Moment>,
    /// Scratch space, kept so that an admission does not allocate.
    debits: Vec<Debit>,
}

impl Quota {
    /// `policy` is given the amounts in effect, by what the ledger has kept of the provider.
    pub(crate) fn new(
        now: Moment,
        policy: &mut ModelPolicy,
        mut ledger: ModelLedger,
        inbox: Arc<Inbox>,
    ) -> Self {
        let mut quota = Self {
            layout: Arc::new(Layout::new(now, policy, &mut ledger, 0)),
            ledger,
            inbox,
            states: Vec::new(),
            refusals: 0.0,
            lowered_at: None,
            debits: Vec::new(),
        };
        quota.resume(now, policy);
        quota
    }

    /// Starts afresh from `policy` and from what the ledger holds.
    pub(crate) fn reset(&mut self, now: Moment, policy: &mut ModelPolicy) {
        self.post_claims(now, &[]);
        let config = self.layout.config.wrapping_add(1);
        self.layout = Arc::new(Layout::new(now, policy, &mut self.ledger, config));
        self.ledger.fail_point.hit(Step::Reloading, None);
        (self.refusals, self.lowered_at) = (0.0, None);
        self.resume(now, policy);
    }

    /// Meters keep what was spent by their names. A limit whose window has changed has a new name,
    /// so it is charged what the old one had spent.
    pub(crate) fn reconfigure(&mut self, now: Moment, policy: &mut ModelPolicy) {
        let (before, states) = (Arc::clone(&self.layout), self.states.clone());
        let rates = before.limits.iter().filter(|limit| limit.is_rate);
        let spent: Vec<_> = rates
            .map(|it| (it, it.configured().used(now, &self.ledger)))
            .collect();
        self.reset(now, policy);
        let ledger = &self.ledger;
        for (new, state) in std::iter::zip(&self.layout.limits, &mut self.states) {
            ledger.fail_point.hit(Step::Reloading, None);
            let mut old = std::iter::zip(&before.limits, &states);
            if let Some((old, known)) = old.find(|it| it.0.configured().id == new.configured().id) {
                if old.rate == new.rate && old.learned_name == new.learned_name && new.is_followed {
                    let lanes = std::mem::take(&mut state.lanes);
                    *state = LimitState {
                        lanes,
                        ..known.clone()
                    };
                }
                std::iter::zip(&mut state.lanes, &known.lanes).for_each(|(new, old)| *new = *old);
                continue;
            }
            let alike = spent.iter().filter(|(old, _)| {
                new.is_rate && old.rate.resource == new.rate.resource && old.sharing == new.sharing
            });
            let carried = alike.map(|&(old, used)| {
                let is_shorter = old.is_slow && new.rate.per < old.rate.per;
                let part = in_proportion(used, nanos(new.rate.per), nanos(old.rate.per));
                if is_shorter { part } else { used }
            });
            let known = new.configured().used(now, ledger);
            let missing = carried
                .max()
                .unwrap_or(0)
                .min(new.capacity)
                .saturating_sub(known);
            for meter in new.spare.iter().chain([&new.main]) {
                meter.inherit(now, ledger, missing);
            }
        }
    }

    pub(crate) fn check_size(
        &self,
        lane: LaneId,
        cost: Cost,
        tpm: Option<u64>,
    ) -> Result<(), Refusal> {
        for limit in &self.layout.limits {
            let largest = limit.lanes[lane.0].largest_allowed;
            limit
                .configured_rate
                .check_size(limit.amount(cost), largest)?;
        }
        tpm.map_or(Ok(()), |tpm| {
            per_call_rate(tpm).check_size(cost.tokens, tpm)
        })
    }

    /// Lists the debits that charge `claim` and leave enough for `rivals`, and the `others` with
    /// them. Without rivals to heed, it is charged whatever is left of the model's limits.
    pub(crate) fn prepare(
        &mut self,
        now: Moment,
        claim: Contender,
        rivals: Option<&[Contender]>,
        others: &[Debit],
    ) -> Result<(), Blocked> {
        let by_provider = self.plan(now, claim, rivals.unwrap_or_default());
        match (rivals, by_provider) {
            (Some(_), Some(blocked)) => return Err(blocked),
            (Some(_), None) => {}
            (None, _) => self.debits.iter_mut().for_each(|debit| debit.floor = None),
        }
        self.debits.extend_from_slice(others);
        Ok(())
    }

    /// Makes the debits that were [prepared](Self::prepare). The error is `None` if one of the
    /// others fell short. A call that is not to wait at all `asks_store` for nothing.
    pub(crate) fn charge(
        &mut self,
        now: Moment,
        claim: Contender,
        asks_store: bool,
        receipts: &mut Receipts,
    ) -> Result<(), Option<Blocked>> {
        let proposer = asks_store.then_some(&self.inbox);
        let debited = self.ledger.debit(now, &self.debits, proposer, receipts);
        debited.map_err(|shortfall| self.explain(shortfall))?;
        for mut view in self.views(now) {
            view.ledger.fail_point.hit(Step::Granting, None);
            view.on_grant(claim);
        }
        Ok(())
    }

    /// A charge stands, so `lane` has had its turn.
    pub(crate) fn on_served(&mut self, now: Moment, lane: LaneId, receipts: Receipts) {
        if let Some(receipt) = receipts.shared {
            self.inbox.on_debit(receipt);
        }
        for state in &mut self.states {
            state.lanes[lane.0].last_served = now;
        }
    }

    /// Says what [`charge`](Self::charge) would.
    pub(crate) fn quote(
        &mut self,
        now: Moment,
        claim: Contender,
        rivals: &[Contender],
    ) -> Option<Blocked> {
        let by_provider = self.plan(now, claim, rivals);
        let blocked = [by_provider, self.quote_planned(now)].into_iter().flatten();
        blocked.max_by_key(|blocked| blocked.retry_at)
    }

    /// A time before which `claim` cannot go, if calls that cost `ahead` go first and `refunds`
    /// come back.
    pub(crate) fn forecast(
        &mut self,
        now: Moment,
        claim: Contender,
        ahead: Cost,
        refunds: Cost,
    ) -> Option<Blocked> {
        self.debits.clear();
        for limit in self.layout.limits.iter().filter(|limit| limit.is_rate) {
            let (lane, amount) = (&limit.lanes[claim.lane.0], limit.amount(claim.cost));
            if limit.sharing.is_some() && limit.rate.resource != Resource::Requests {
                // What other models' calls will refund is not known here.
                continue;
            }
            let shift = Level::from(limit.amount(ahead)) - Level::from(limit.amount(refunds));
            // A lane with a reserve may come within it, and then it waits for less.
            let borrows = lane.reserve.is_none();
            let headroom = if borrows && !limit.is_slow {
                limit.headroom_above(claim.lane)
            } else {
                0
            };
            let pacer = limit.pacer.as_ref().filter(|_| lane.paced && borrows);
            let kept = [
                (Some(&limit.main), headroom),
                (lane.cap.as_ref(), 0),
                (pacer.map(|pacer| &pacer.meter), 0),
            ];
            for (meter, kept) in kept {
                let floor = meter.map(|meter| meter.floor(amount, kept.into()) + shift);
                self.debits.extend(meter.map(|it| it.debit(amount, floor)));
            }
        }
        self.quote_planned(now)
    }

    /// Whether the model's last minute has room for `cost` under a call's own `tpm`.
    pub(crate) fn quote_own_limit(&self, now: Moment, cost: Cost, tpm: u64) -> Option<Blocked> {
        let tally = &self.layout.tally;
        let need = Level::from(tally.capacity - tpm) + Level::from(cost.tokens);
        let ready_at = tally.ready_at(now, &self.ledger, need)?;
        let limit = Some(per_call_rate(tpm));
        Some(Blocked::on(Reason::OverLimit, limit, ready_at))
    }

    /// Whether `lane` has had its reserve of some limit, or has none. Daily reserves are left out:
    /// nobody can borrow them, so they need no turn of their own.
    pub(crate) fn is_borrowing(&mut self, now: Moment, lane: LaneId) -> bool {
        let mut lendable = self.views(now).filter(|view| !view.limit.is_slow);
        lendable.any(|view| !view.is_within_reserve(lane))
    }

    pub(crate) fn is_at_cap(&self, now: Moment, lane: LaneId, cost: Cost) -> bool {
        self.layout.limits.iter().any(|limit| {
            let need = |cap: &OpenMeter| limit.amount(cost).clamp(1, cap.capacity).into();
            (limit.lanes[lane.0].cap.iter()).any(|cap| cap.level(now, &self.ledger) < need(cap))
        })
    }

    /// When the floors for `claim` may next fall with time alone.
    pub(crate) fn next_relief(&mut self, now: Moment, claim: Contender) -> Moment {
        let reliefs = self.views(now).flat_map(|mut view| view.reliefs(claim));
        (reliefs.flatten().filter(|at| *at > now).min()).unwrap_or(Moment::NEVER)
    }

    /// Tells other models which of `waiting` they must leave room for on the limits they share.
    pub(crate) fn post_claims(&mut self, now: Moment, waiting: &[Contender]) -> bool {
        let mut is_new = false;
        for view in self.views(now).filter(|view| view.limit.sharing.is_some()) {
            let claims = (waiting.iter()).map(|it| (view.rank(*it), view.limit.amount(it.cost)));
            is_new |= (view.ledger.shared).post(view.limit.main.id, view.inbox, claims.min());
        }
        is_new
    }

    /// Adds the corrections for a call that was charged under `layout`. It stays in flight, or
    /// not, as its `charge` says.
    pub(crate) fn amend(
        &mut self,
        now: Moment,
        layout: &Arc<Layout>,
        claim: Contender,
        charge: Charge,
        amendments: &mut Vec<Amendment>,
    ) {
        let (Charge::Revised(cost) | Charge::Final(cost)) = charge;
        let is_current = layout.config == self.layout.config;
        for (index, limit) in layout.limits.iter().enumerate() {
            let from = limit.amount(claim.cost);
            let to = match charge {
                Charge::Final(_) if !limit.is_rate => 0,
                _ => limit.amount(cost),
            };
            if from == to {
                continue;
            }
            let lane = &limit.lanes[claim.lane.0];
            let meters = [
                Some(&limit.main),
                limit.spare.as_ref(),
                Some(&lane.tally),
                lane.cap.as_ref(),
                lane.reserve.as_ref(),
                lane.debt.as_ref(),
                limit.uncommitted_for(claim),
            ];
            let meters = meters.into_iter().flatten();
            amendments.extend(meters.map(|meter| meter.amendment(from, to)));

            let (mut paid, mut owed) = (from, to);
            if let Some(state) = self.states.get_mut(index).filter(|_| is_current) {
                state.follower.charged += Level::from(to) - Level::from(from);
                [paid, owed] = [from, to].map(|amount| state.pace_cost(now, limit, amount));
                if paid > owed {
                    state.on_pacer_refund(now, &self.ledger, limit, paid - owed);
                }
            }
            amendments.extend(limit.pacer.iter().map(|it| it.meter.amendment(paid, owed)));
        }
        if cost.tokens != claim.cost.tokens {
            amendments.push(layout.tally.amendment(claim.cost.tokens, cost.tokens));
        }
    }

    fn views(&mut self, now: Moment) -> impl Iterator<Item = LimitView<'_>> {
        let limits = std::iter::zip(&self.layout.limits, &mut self.states);
        let (ledger, inbox) = (&self.ledger, &self.inbox);
        limits.map(move |(limit, state)| LimitView {
            now,
            ledger,
            inbox,
            limit,
            state,
        })
    }

    /// Lists the debits for `claim`. Returns what the provider's own figures hold against it.
    fn plan(&mut self, now: Moment, claim: Contender, rivals: &[Contender]) -> Option<Blocked> {
        let mut debits = std::mem::take(&mut self.debits);
        debits.clear();
        let waits = self.views(now).filter_map(|mut view| {
            let ready = view.plan(claim, rivals, &mut debits)?;
            Some((ready, view.limit.rate))
        });
        let longest = waits.reduce(|a, b| if b.0 > a.0 { b } else { a });
        debits.push(self.layout.tally.debit(claim.cost.tokens, None));
        self.debits = debits;
        longest.map(|(ready, rate)| Blocked::on(Reason::OverLimit, Some(rate), ready))
    }

    fn quote_planned(&self, now: Moment) -> Option<Blocked> {
        self.explain(self.ledger.quote(now, &self.debits).err()?)
    }

    fn explain(&self, shortfall: Shortfall) -> Option<Blocked> {
        let (reason, limit) = self.layout.meaning(shortfall.meter)?;
        let (reason, rate) = if limit.is_rate {
            (reason, Some(limit.rate))
        } else {
            (Reason::NoPermits, None)
        };
        Some(Blocked {
            is_shared: limit.sharing.is_some(),
            shortfall: self.ledger.shared.claimable(shortfall),
            ..Blocked::on(reason, rate, shortfall.ready_at)
        })
    }
}

fn per_call_rate(tpm: u64) -> Rate {
    Rate {
        resource: Resource::Tokens,
        amount: tpm,
        per: TALLY_WINDOW,
    }
}
