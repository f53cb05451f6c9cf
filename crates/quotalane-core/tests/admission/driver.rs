use std::cell::Cell;
use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use quotalane_core::ledger::SharedLedger;
use quotalane_core::{
    Answer, Blocked, CallLimits, Concurrency, Cost, Dispatcher, Ending, FailPoint, Funding, LaneId,
    LanePolicy, Limit, Limiter, MeterKind, ModelPolicy, Moment, Outcome, PendingAnswer, PermitId,
    Progress, Refusal, Request, Resource, Share, TenantPolicy, Ticket, TokenRule, Usage, Waiter,
};

pub(crate) const SECOND: Duration = Duration::from_secs(1);
pub(crate) const MINUTE: Duration = Duration::from_secs(60);
pub(crate) const CHAT: LaneId = LaneId(0);
pub(crate) const BULK: LaneId = LaneId(1);

pub(crate) fn per_minute(resource: Resource, amount: u64) -> Limit {
    Limit::new(resource, amount, MINUTE, MeterKind::Sliding)
}

pub(crate) fn bucket(resource: Resource, amount: u64) -> Limit {
    Limit::new(
        resource,
        amount,
        MINUTE,
        MeterKind::Bucket { burst: amount },
    )
}

pub(crate) fn with_tenants<'a>(
    mut policy: ModelPolicy,
    listed: impl IntoIterator<Item = (&'a str, TenantPolicy)>,
) -> ModelPolicy {
    let listed = listed
        .into_iter()
        .map(|(name, it)| (name.into(), it.into()));
    Arc::make_mut(&mut policy.tenants).listed.extend(listed);
    policy
}

/// Chat with a reserve of 30% above paced bulk, and no margin, so that the figures are round.
pub(crate) fn policy(limits: impl Into<Vec<Limit>>) -> ModelPolicy {
    let chat = LanePolicy {
        name: "chat".into(),
        reserve: Share::percent(30),
        ..LanePolicy::default()
    };
    let bulk = LanePolicy {
        name: "bulk".into(),
        priority: 2,
        paced: true,
        ..LanePolicy::default()
    };
    ModelPolicy {
        name: "m".into(),
        limits: limits.into(),
        safety_margin: Share::ZERO,
        transit_allowance: Some(Duration::ZERO),
        lanes: vec![chat, bulk],
        ..ModelPolicy::default()
    }
}

pub(crate) fn concurrency(max: u32) -> Option<Concurrency> {
    Some(Concurrency {
        max: NonZeroU32::new(max)?,
        adaptive_ceiling: None,
    })
}

pub(crate) fn cost(tokens: u64) -> Cost {
    TokenRule::default().cost(1, Usage::new(tokens, 0))
}

pub(crate) fn own(request: &mut Request) -> &mut CallLimits {
    request.own_limits.get_or_insert_default()
}

/// Tells the driver whose answer has come, so that it sees them in order.
struct Caller(Ticket, Sender<Ticket>);

impl Wake for Caller {
    fn wake(self: Arc<Self>) {
        self.1.send(self.0).unwrap_or_default();
    }
}

/// One model's limiter and dispatchers, with every message delivered at once.
pub(crate) struct Driver {
    pub(crate) limiter: Limiter,
    dispatchers: Vec<Dispatcher>,
    pending: BTreeMap<Ticket, PendingAnswer>,
    woken: (Sender<Ticket>, Receiver<Ticket>),
    pub(crate) ledger: SharedLedger,
    pub(crate) now: Moment,
    pub(crate) answers: BTreeMap<Ticket, (Moment, Answer)>,
    /// Tickets in the order in which they were granted.
    pub(crate) granted: Vec<Ticket>,
    tickets: Rc<Cell<u64>>,
}

impl Driver {
    pub(crate) fn new(policy: ModelPolicy) -> Self {
        Self::on(policy, SharedLedger::default(), Rc::default())
    }

    /// Another model of the same runtime.
    pub(crate) fn beside(&self, policy: ModelPolicy) -> Self {
        Self::on(policy, self.ledger.clone(), Rc::clone(&self.tickets))
    }

    fn on(policy: ModelPolicy, ledger: SharedLedger, tickets: Rc<Cell<u64>>) -> Self {
        let now = Moment::default();
        Self {
            limiter: Limiter::new(
                now,
                policy.into(),
                &ledger,
                Waker::noop().clone(),
                7,
                FailPoint::default(),
            ),
            dispatchers: Vec::new(),
            pending: BTreeMap::new(),
            woken: channel(),
            ledger,
            now,
            answers: BTreeMap::new(),
            granted: Vec::new(),
            tickets,
        }
    }

    pub(crate) fn reconfigure(&mut self, policy: ModelPolicy) {
        self.ledger = self.ledger.next_generation();
        self.limiter
            .reconfigure(self.now, &policy.into(), &self.ledger);
        self.pass(Duration::ZERO);
    }

    pub(crate) fn request(&mut self, lane: LaneId, tokens: u64) -> Request {
        self.tickets.update(|last| last + 1);
        Request::new(Ticket(self.tickets.get()), lane, cost(tokens))
    }

    pub(crate) fn send(&mut self, request: Request) -> Ticket {
        let (ticket, lane) = (request.ticket, request.lane);
        let (waiter, pending) = Waiter::new(request);
        self.answers.remove(&ticket);
        self.pending.insert(ticket, pending);
        self.listen(ticket);
        if self.limiter.has_waiters(lane) {
            self.dispatchers[lane.0].enqueue(&waiter);
        } else {
            self.limiter.admit(self.now, &waiter);
        }
        drop(waiter);
        self.pass(Duration::ZERO);
        ticket
    }

    pub(crate) fn cancel(&mut self, ticket: Ticket) {
        if let Some(pending) = self.pending.remove(&ticket) {
            assert_eq!(pending.leave(), (None, true));
            self.dispatchers[pending.request().lane.0].cancel(self.now, ticket);
            self.pass(Duration::ZERO);
        }
    }

    /// A call that waits its turn.
    pub(crate) fn call(&mut self, lane: LaneId, tokens: u64) -> Ticket {
        self.call_with(lane, tokens, |_| {})
    }

    pub(crate) fn call_with(
        &mut self,
        lane: LaneId,
        tokens: u64,
        change: impl FnOnce(&mut Request),
    ) -> Ticket {
        let mut request = self.request(lane, tokens);
        change(&mut request);
        self.send(request)
    }

    pub(crate) fn call_within(&mut self, lane: LaneId, tokens: u64, wait: Duration) -> Ticket {
        let deadline = self.now + wait;
        self.call_with(lane, tokens, |request| request.deadline = deadline)
    }

    pub(crate) fn flood(&mut self, lane: LaneId, tokens: u64, calls: usize) -> Vec<Ticket> {
        (0..calls).map(|_| self.call(lane, tokens)).collect()
    }

    pub(crate) fn flood_as(
        &mut self,
        tenant: &str,
        lane: LaneId,
        tokens: u64,
        calls: usize,
    ) -> Vec<Ticket> {
        let tag = |request: &mut Request| request.who.tenant = Some(tenant.into());
        (0..calls)
            .map(|_| self.call_with(lane, tokens, tag))
            .collect()
    }

    pub(crate) fn settle(&mut self, ticket: Ticket, outcome: Outcome, tokens: Option<u64>) {
        let ending = Ending {
            charge: tokens.map(cost),
            ..outcome.into()
        };
        self.end(ticket, &ending);
    }

    pub(crate) fn end(&mut self, ticket: Ticket, ending: &Ending) {
        let permit = self.permit(ticket).unwrap();
        self.limiter.settle(self.now, permit, ending);
        self.pass(Duration::ZERO);
    }

    pub(crate) fn finish(&mut self, ticket: Ticket) {
        self.settle(ticket, Outcome::Succeeded, None);
    }

    /// Lets time pass, waking the limiter and the dispatchers only when they asked to be woken.
    pub(crate) fn pass(&mut self, time: Duration) {
        let end = self.now + time;
        for _ in 0..1_000_000 {
            assert!((0..100_000).any(|_| !self.exchange()), "they keep talking");
            let wakes = self.dispatchers.iter().map(Dispatcher::next_wake);
            let wake = wakes.fold(self.limiter.next_wake(), Moment::min);
            if wake > end {
                self.now = end;
                return;
            }
            self.now = self.now.max(wake);
            self.limiter.advance(self.now);
        }
        panic!("they keep asking to be woken");
    }

    /// Says whether there was any message.
    fn exchange(&mut self) -> bool {
        let mut was_any = false;
        for lane in self.limiter.lane_ids() {
            if lane.0 == self.dispatchers.len() {
                self.dispatchers
                    .push(Dispatcher::new(lane, FailPoint::default()));
            }
            let (updates, dispatcher) = (
                self.limiter.take_updates(lane),
                &mut self.dispatchers[lane.0],
            );
            dispatcher.on_updates(self.now, &updates);
            if let Some(offer) = dispatcher.take_offer(self.now) {
                self.limiter.on_offer(self.now, &offer);
                self.limiter.advance(self.now);
                was_any = true;
            }
        }
        while let Ok(ticket) = self.woken.1.try_recv() {
            self.listen(ticket);
        }
        was_any
    }

    pub(crate) fn permit(&self, ticket: Ticket) -> Option<PermitId> {
        Some(self.answers.get(&ticket)?.1.as_ref().ok()?.permit)
    }

    pub(crate) fn funding(&self, ticket: Ticket) -> Option<Funding> {
        self.answers.get(&ticket)?.1.as_ref().ok()?.funding
    }

    pub(crate) fn is_granted(&self, ticket: Ticket) -> bool {
        self.permit(ticket).is_some()
    }

    pub(crate) fn count_granted(&self, tickets: &[Ticket]) -> usize {
        tickets.iter().filter(|t| self.is_granted(**t)).count()
    }

    pub(crate) fn answered_at(&self, ticket: Ticket) -> Duration {
        self.answers[&ticket].0.since(Moment::default())
    }

    pub(crate) fn refusal(&self, ticket: Ticket) -> Refusal {
        self.answers[&ticket].1.clone().unwrap_err()
    }

    pub(crate) fn blocked(&self, ticket: Ticket) -> Blocked {
        match self.refusal(ticket) {
            Refusal::Later(blocked) => blocked,
            other => panic!("expected a refusal for now, not {other:?}"),
        }
    }

    pub(crate) fn used(&mut self) -> Vec<u64> {
        let limits = self.limiter.snapshot(self.now).limits;
        limits.iter().map(|limit| limit.used).collect()
    }

    fn listen(&mut self, ticket: Ticket) {
        let waker = Arc::new(Caller(ticket, self.woken.0.clone())).into();
        while let Some(pending) = self.pending.get(&ticket)
            && let Poll::Ready(progress) = pending.poll(&mut Context::from_waker(&waker))
        {
            match progress {
                Progress::Queued(..) => {}
                Progress::Answered(answer) => self.record(ticket, answer.0),
                Progress::Lost => panic!("{ticket:?} was lost"),
            }
        }
    }

    fn record(&mut self, ticket: Ticket, answer: Answer) {
        self.pending.remove(&ticket);
        if answer.is_ok() {
            self.granted.push(ticket);
        }
        let earlier = self.answers.insert(ticket, (self.now, answer));
        assert!(earlier.is_none(), "{ticket:?} was answered twice");
    }
}
