//! The first few waiters of each of one lane's queues, as its dispatcher has offered them.
//!
//! What the limiter decides is entered here at once, and stands until an offer reflects it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use smol_str::SmolStr;

use crate::ledger::Want;
use crate::offer::{Offer, Offered, OfferedFront, Position, QueueKey, Service, goes_before};
use crate::quota::Quota;
use crate::tenant::Account;
use crate::timers::Timers;
use crate::{Blocked, Cost, Moment, PricedCall, Request, Waiter};

/// Beyond this many, the waiters that the limiter moves to a queue are left for a later offer.
const LONGEST_FRONT: usize = 16;

#[derive(Debug, Default)]
pub(super) struct Fronts {
    /// Only of queues that have waiters.
    queues: BTreeMap<QueueKey, Front>,
    /// How many have been used up while their queues have more: ordinary ones, and committed ones.
    used_up: [usize; 2],
    /// When to look at the first waiter of a parked queue again.
    reviews: Timers<QueueKey>,
}

#[derive(Debug, Default)]
struct Front {
    waiters: VecDeque<Offered>,
    has_more: bool,
    /// The last update about a waiter that was left out. An offer from before it is not the whole queue.
    left_out: u64,
    /// Keeps open the meters that the first waiter was last judged by.
    account: Option<Arc<Account>>,
    /// What holds a parked queue, and what its first waiter asks of other replicas.
    blocked: Option<Blocked>,
    want: Option<Want>,
}

impl Front {
    fn is_used_up(&self) -> bool {
        self.waiters.is_empty() && self.has_more
    }

    fn is_led_by(&self, request: &Request, turn: Option<Service>) -> bool {
        let Some(first) = self.waiters.front() else {
            return !self.has_more;
        };
        let is_its_elder = |it: &Offered| {
            it.waiter.ticket < request.ticket && it.waiter.who.tenant == request.who.tenant
        };
        goes_before(request, turn, first) && !self.waiters.iter().any(is_its_elder)
    }

    /// Only who is first is certain, and the order within a tenant. The next offer has the rest.
    fn insert(&mut self, new: Offered) {
        let is_its_junior = |it: &Offered| {
            it.waiter.ticket > new.waiter.ticket && it.waiter.who.tenant == new.waiter.who.tenant
        };
        if self.is_led_by(&new.waiter, new.turn) {
            self.waiters.push_front(new);
        } else if let Some(junior) = self.waiters.iter().position(is_its_junior) {
            self.waiters.insert(junior, new);
        } else if self.has_more {
            self.leave_out(&new);
        } else {
            self.waiters.push_back(new);
        }
        if self.waiters.len() > LONGEST_FRONT
            && let Some(last) = self.waiters.pop_back()
        {
            self.leave_out(&last);
        }
    }

    fn leave_out(&mut self, offered: &Offered) {
        self.has_more = true;
        self.left_out = self.left_out.max(offered.waiter.last_update());
    }

    fn replace(&mut self, offered: &OfferedFront, heard: u64) {
        let is_heard = |it: &Offered| it.waiter.last_update() <= heard;
        let current = offered.waiters.iter().filter(|it| is_heard(it)).cloned();
        let before = std::mem::replace(&mut self.waiters, current.collect());
        self.has_more = offered.has_more || self.left_out > heard;
        for unheard in before.into_iter().filter(|it| !is_heard(it)) {
            self.insert(unheard);
        }
    }
}

impl Fronts {
    pub(super) fn on_offer(&mut self, now: Moment, offer: &Offer) {
        if offer.is_whole {
            for key in self.queues.keys().cloned().collect::<Vec<_>>() {
                self.change(&key, |it| it.replace(&OfferedFront::default(), offer.heard));
            }
        }
        for (key, offered) in &offer.fronts {
            let has_new_first = self.change(key, |front| {
                let first = |front: &Front| front.waiters.front().map(|it| it.waiter.ticket);
                let before = first(front);
                front.replace(offered, offer.heard);
                first(front).is_some_and(|it| Some(it) != before)
            });
            if has_new_first && key.topic().is_some() {
                self.reviews.set(key, now);
            }
        }
    }

    pub(super) fn insert(&mut self, new: Offered) {
        self.change(&new.position.queue(&new.waiter), |front| front.insert(new));
    }

    pub(super) fn remove(&mut self, old: &Offered) {
        self.change(&old.position.queue(&old.waiter), |front| {
            front.waiters.retain(|it| !it.waiter.is(&old.waiter));
        });
    }

    pub(super) fn reprice(&mut self, old: &Offered, cost: Cost) {
        let front = self.queues.get_mut(&old.position.queue(&old.waiter));
        let waiters = front.into_iter().flat_map(|front| &mut front.waiters);
        waiters
            .filter(|it| it.waiter.is(&old.waiter))
            .for_each(|it| it.cost = cost);
    }

    /// The dispatcher may have more for a line than it has offered so far.
    pub(super) fn expect_more(&mut self, is_committed: bool) {
        self.change(&QueueKey::Line { is_committed }, |front| {
            front.has_more = true
        });
    }

    /// Whether waiters are on their way that may go before all that are here.
    pub(super) fn awaits_offer(&self, is_committed: bool) -> bool {
        self.used_up[usize::from(is_committed)] > 0
    }

    /// Whether any waiter may be able to go. Those at gates may, if the gates `are_resized`.
    pub(super) fn is_due(&self, now: Moment, are_resized: bool) -> bool {
        self.next_review() <= now
            || self.head(false).or(self.head(true)).is_some()
            || (are_resized
                && self
                    .queues
                    .range(QueueKey::first_at(None)..)
                    .next()
                    .is_some())
    }

    pub(super) fn head(&self, is_committed: bool) -> Option<&Offered> {
        let line = self.queues.get(&QueueKey::Line { is_committed })?;
        line.waiters.front()
    }

    pub(super) fn any(&self) -> Option<&Offered> {
        self.queues.values().find_map(|front| front.waiters.front())
    }

    /// Whether anyone in the line that `request` would join goes before it.
    pub(super) fn has_any_ahead_of(
        &self,
        request: &Request,
        turn: Option<Service>,
        is_committed: bool,
    ) -> bool {
        let line = self.queues.get(&QueueKey::Line { is_committed });
        line.is_some_and(|it| !it.is_led_by(request, turn))
    }

    /// What holds an older call that has the same limits of its own as `request`.
    pub(super) fn older_under_own_limit(&self, request: &Waiter) -> Option<&Blocked> {
        if self.queues.is_empty() {
            return None;
        }
        let front = self.queues.get(&Position::OwnLimit.queue(request))?;
        // Those that are not on offer yet are older than a new call, but not than one that was.
        let is_new = request.last_update() == 0;
        let is_older =
            (front.waiters.front()).map_or(is_new, |it| it.waiter.ticket < request.ticket);
        front.blocked.as_ref().filter(|_| is_older)
    }

    /// The most that one of its tenant's calls needs that has been blocked for longer than `call`.
    pub(super) fn claimed_before(&self, call: &PricedCall<'_>) -> Cost {
        let tenant = call.who.tenant.as_ref();
        let parked = self.queues.range(QueueKey::first_of(tenant)..);
        (parked.take_while(|(key, _)| key.is_own_limit_of(tenant)))
            .filter_map(|(_, front)| front.waiters.front())
            .filter(|first| first.waiter.blocked_since() < call.blocked_since)
            .fold(Cost::default(), |most, first| {
                most.zip(first.cost, u64::max)
            })
    }

    /// The next concurrency key after `gate` that calls wait at.
    pub(super) fn gate_after(&self, gate: Option<&SmolStr>) -> Option<&SmolStr> {
        let mut queues = self.queues.range(QueueKey::first_at(gate)..);
        queues.find_map(|(queue, _)| match queue {
            QueueKey::Permit { key, .. } if key.as_ref() != gate => key.as_ref(),
            _ => None,
        })
    }

    pub(super) fn next_review(&self) -> Moment {
        self.reviews.next()
    }

    /// The next parked waiter that is due to be looked at again.
    pub(super) fn take_review(&mut self, now: Moment) -> Option<Offered> {
        let mut due = std::iter::from_fn(|| self.reviews.take_due(now));
        due.find_map(|key| self.queues.get(&key)?.waiters.front().cloned())
    }

    /// Looks at the parked queues from `start` on, for as long as `verdict` has one, if it says so.
    pub(super) fn review_parked(
        &mut self,
        now: Moment,
        start: impl FnOnce() -> QueueKey,
        verdict: impl Fn(&QueueKey) -> Option<bool>,
    ) {
        if self.queues.is_empty() {
            return;
        }
        for (key, _) in self.queues.range(start()..) {
            match verdict(key) {
                Some(true) => self.reviews.set(key, now),
                Some(false) => {}
                None => break,
            }
        }
    }

    /// If `waiter` is first in its queue, notes what it was judged by. What is `blocked` in a parked
    /// queue is looked at again when that has passed.
    pub(super) fn on_judged(
        &mut self,
        now: Moment,
        offered: &Offered,
        account: Option<Arc<Account>>,
        blocked: Option<Blocked>,
        quota: &Quota,
    ) {
        let (waiter, key) = (&offered.waiter, offered.position.queue(&offered.waiter));
        let is_first = |it: &&mut Front| it.waiters.front().is_some_and(|it| it.waiter.is(waiter));
        let Some(front) = self.queues.get_mut(&key).filter(is_first) else {
            return;
        };
        front.account = account;
        let Some(mut blocked) = blocked else {
            return;
        };
        waiter.on_blocked(now);
        if let Some(shortfall) = &mut blocked.shortfall {
            shortfall.claim.precedence.since = waiter.blocked_since();
        }
        let (ledger, shortfall) = (&quota.ledger.shared, blocked.shortfall.as_deref());
        Want::update(&mut front.want, shortfall, ledger, &quota.inbox, || {
            key.topic()
        });
        self.reviews.set(&key, blocked.retry_at);
        front.blocked = Some(blocked);
    }

    fn change<T>(&mut self, key: &QueueKey, change: impl FnOnce(&mut Front) -> T) -> T {
        let front = self.queues.entry(key.clone()).or_default();
        let used_up = &mut self.used_up[usize::from(key.is_committed())];
        *used_up -= usize::from(front.is_used_up());
        let result = change(front);
        *used_up += usize::from(front.is_used_up());
        if front.waiters.is_empty() && !front.has_more {
            self.queues.remove(key);
            self.reviews.forget(key);
        }
        result
    }
}
