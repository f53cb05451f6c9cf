//! Decides when each of one model's calls may go.
//!
//! Input comes through [`admit`](Limiter::admit), [`on_offer`](Limiter::on_offer),
//! [`settle`](Limiter::settle) and their like. The driver then calls
//! [`advance`](Limiter::advance), sends each dispatcher its [updates](Limiter::take_updates), and
//! sleeps until [`next_wake`](Limiter::next_wake). Callers are answered through their [`Waiter`].

mod admit;
mod advance;
mod backlog;
mod following;
mod fronts;
mod grant;
mod lane;
mod obstacles;
mod queueing;
mod rebuild;
mod settle;
mod snapshot;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::task::Waker;

use grant::InFlight;
use lane::Lane;
pub use settle::Ending;
use slotmap::SlotMap;
use smol_str::SmolStr;
pub use snapshot::{Gauges, LaneLoad, Snapshot};

use crate::calibration::Calibration;
use crate::cooldown::Cooldown;
use crate::gate::Gate;
use crate::ledger::{Amendment, Debit, Inbox, ModelLedger, Receipt, SharedLedger};
use crate::offer::Update;
use crate::permits::Permits;
use crate::quota::{Contender, Quota};
use crate::slow_start::SlowStart;
use crate::tenant::Accounts;
use crate::{
    Cost, FailPoint, LaneId, ModelPolicy, Moment, Notice, PermitId, Refusal, Request, Step, Ticket,
    Updates, Waiter,
};

/// One model's meters and permits, and the first waiters of its lanes.
#[derive(Debug)]
pub struct Limiter {
    // The records, which are right wherever a panic comes. So is the ledger in `quota`.
    configured: Arc<ModelPolicy>,
    concurrency: Option<u32>,
    in_flight: SlotMap<PermitId, InFlight>,
    grants: u64,
    /// The store's, on the oldest proposals.
    verdicts: VecDeque<Option<Receipt>>,
    cooldown: Cooldown,
    unavailable_until: Moment,
    /// Set once the runtime is shutting down.
    draining: Option<Draining>,
    notices: Vec<Notice>,
    /// New calls that are decided on after the next offer or batch.
    deferred: VecDeque<(Waiter, admit::Arriving)>,
    /// The waiter that is being worked on, in case that ends in a panic.
    suspect: Option<Waiter>,

    // What a successor works out anew.
    /// Its limits have the amounts in effect.
    policy: ModelPolicy,
    quota: Quota,
    calibration: Calibration,
    slow_start: SlowStart,
    accounts: Accounts,
    permits: Permits,
    /// Counts the calls without a concurrency key over all replicas, if there are replicas.
    common_gate: Option<Arc<Gate>>,
    lanes: Vec<Lane>,
    /// The sum of the reservations in flight: the most that refunds could bring back.
    reserved: Cost,
    /// Decaying sums of the tokens that settled calls reserved, and of those that they kept.
    settled: [f64; 2],
    /// The calls in flight that await the store's verdict, in order.
    proposals: VecDeque<PermitId>,
    /// The next gate in the round of all gates that is under way, and the first in one to follow.
    gate_rounds: VecDeque<Option<SmolStr>>,
    /// More was due than one batch holds.
    is_cut_short: bool,
    scratch: Scratch,
    /// When a waiter might next be able to go. In the past once something has changed.
    next_wake: Moment,
}

#[derive(Debug)]
struct Draining {
    deadline: Moment,
    /// For each lane and tenant, the last waiter that may stay, and the cost up to it.
    kept: HashMap<(usize, Option<SmolStr>), (Ticket, Cost)>,
}

/// Kept so that a call does not allocate.
#[derive(Debug, Default)]
struct Scratch {
    /// The first waiter of each line.
    heads: Vec<Contender>,
    debits: Vec<Debit>,
    amendments: Vec<Amendment>,
}

impl Limiter {
    /// Takes over what `ledger` has kept for this model, and gives it back when it is dropped.
    ///
    /// `waker` is woken when another model makes room for this one's waiters. `seed` makes the
    /// jitter repeatable.
    pub fn new(
        now: Moment,
        configured: Arc<ModelPolicy>,
        ledger: &SharedLedger,
        waker: Waker,
        seed: u64,
        fail_point: FailPoint,
    ) -> Self {
        let mut policy = ModelPolicy::clone(&configured);
        let own = ModelLedger::new(ledger, &policy.name, fail_point);
        let mut limiter = Self {
            concurrency: policy.concurrency.map(|limit| limit.max.get()),
            configured,
            in_flight: SlotMap::with_key(),
            grants: 0,
            verdicts: VecDeque::new(),
            cooldown: Cooldown::new(seed),
            unavailable_until: Moment::default(),
            draining: None,
            notices: Vec::new(),
            deferred: VecDeque::new(),
            suspect: None,
            quota: Quota::new(now, &mut policy, own, Inbox::new(waker)),
            policy,
            calibration: Calibration::default(),
            slow_start: SlowStart::default(),
            accounts: Accounts::default(),
            permits: Permits::default(),
            common_gate: None,
            lanes: Vec::new(),
            reserved: Cost::default(),
            settled: [0.0; 2],
            proposals: VecDeque::new(),
            gate_rounds: VecDeque::new(),
            is_cut_short: false,
            scratch: Scratch::default(),
            next_wake: Moment::NEVER,
        };
        limiter.configure_lanes(now);
        ledger.enrol(&limiter.quota.inbox);
        limiter.join_kept_cooldown(now);
        limiter
    }

    /// Applies `policy` at once, to the calls that are waiting too. What was spent stays spent.
    ///
    /// Each lane must keep its [`LaneId`], and `ledger` must be of a newer generation.
    pub fn reconfigure(&mut self, now: Moment, policy: &Arc<ModelPolicy>, ledger: &SharedLedger) {
        if policy.concurrency != self.configured.concurrency {
            self.concurrency = policy.concurrency.map(|limit| limit.max.get());
        }
        self.policy = ModelPolicy::clone(policy);
        self.quota.ledger.shared = ledger.clone();
        self.fail_point(Step::Reloading, None);
        self.quota.reconfigure(now, &mut self.policy);
        self.configured = Arc::clone(policy);
        self.fail_point(Step::Reloading, None);
        self.configure_lanes(now);
        self.fail_point(Step::Reloading, None);
        self.review_all(now);
    }

    /// Changes the concurrency limit. Calls in flight go on.
    pub fn resize(&mut self, now: Moment, limit: Option<u32>) {
        self.concurrency = limit;
        self.permits.resize(&self.policy.lanes, limit);
        if self.gate_rounds.len() < 2 {
            self.gate_rounds.push_back(None);
        }
        self.next_wake = now;
    }

    /// Refuses new calls, and the waiters that clearly cannot start by `deadline`.
    pub fn drain(&mut self, now: Moment, deadline: Moment) {
        let kept = HashMap::new();
        self.draining = Some(Draining { deadline, kept });
        self.review_all(now);
    }

    /// Lets go of every waiter, and refuses every call that comes before `until`.
    pub fn suspend(&mut self, now: Moment, until: Moment) {
        self.unavailable_until = self.unavailable_until.max(until);
        self.lanes.iter_mut().for_each(Lane::clear);
        self.deferred.clear();
        for call in self.in_flight.values() {
            call.waiter.ask_again();
        }
        // Other models must not keep room for these calls.
        self.quota.post_claims(now, &[]);
    }

    /// What `lane`'s dispatcher must hear.
    pub fn take_updates(&mut self, lane: LaneId) -> Updates {
        self.lanes[lane.0].backlog.take_updates()
    }

    /// What has happened since this was last called.
    pub fn take_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }

    /// Hands the store's writer the changes that are due, and says when more will be.
    pub fn save(&mut self, now: Moment) -> Moment {
        self.quota.ledger.save(now)
    }

    /// When to call [`advance`](Self::advance) next. [`Moment::NEVER`] if only input can help.
    pub fn next_wake(&self) -> Moment {
        if self.quota.inbox.has_news() || self.is_cut_short {
            Moment::default()
        } else {
            self.next_wake
        }
    }

    /// The wall clock may have been set, so waiters are looked at again whatever their timers say.
    pub fn look_again(&mut self, now: Moment) {
        if self.has_any_waiters() {
            self.next_wake = self.next_wake.min(now);
        }
    }

    /// Whether a new call in `lane` should come by way of its dispatcher.
    pub fn has_waiters(&self, lane: LaneId) -> bool {
        self.lanes[lane.0].backlog.has_waiters()
    }

    /// Whether no call is waiting or in flight.
    pub fn is_idle(&self) -> bool {
        self.in_flight.is_empty() && !self.has_any_waiters()
    }

    /// From when a new limiter on the same ledger would go on as this one does.
    pub fn replaceable_from(&self) -> Moment {
        if self.is_idle() {
            self.cooldown.ends()
        } else {
            Moment::NEVER
        }
    }

    /// All lanes.
    pub fn lane_ids(&self) -> impl Iterator<Item = LaneId> + use<> {
        (0..self.lanes.len()).map(LaneId)
    }

    fn has_any_waiters(&self) -> bool {
        self.lanes.iter().any(|lane| lane.backlog.has_waiters())
    }

    fn unavailable(&self, now: Moment) -> Option<Refusal> {
        let until = self.unavailable_until;
        (now < until).then_some(Refusal::Unavailable { until })
    }

    /// Tells the dispatchers that have waiters.
    fn tell_all(&mut self, update: impl Fn() -> Update) {
        for lane in self.lanes.iter_mut().filter(|it| it.backlog.has_waiters()) {
            lane.backlog.send(update());
        }
    }

    fn configure_lanes(&mut self, now: Moment) {
        let ledger = &self.quota.ledger;
        self.lanes
            .resize_with(self.policy.lanes.len(), Lane::default);
        for (lane, policy) in std::iter::zip(&mut self.lanes, &self.policy.lanes) {
            lane.configure(now, ledger, &self.policy, policy);
        }
        self.permits.resize(&self.policy.lanes, self.concurrency);
        self.common_gate =
            (ledger.shared.is_replica()).then(|| Gate::open(now, ledger, &self.policy, None));
    }

    fn fail_point(&self, step: Step, request: Option<&Request>) {
        self.quota.ledger.fail_point.hit(step, request);
    }
}
