//! A record of each waiter, and the queues that are worked out from those.

use std::collections::{BTreeMap, BTreeSet};

use super::line::Line;
use super::shares::{FlowId, Shares};
use crate::offer::{Ahead, BATCH, Offered, OfferedFront, Placement, Position, QueueKey, Service};
use crate::timers::Timers;
use crate::{Cost, FailPoint, Moment, Request, Step, Ticket, Waiter};

/// How many waiters of each queue the limiter sees, so that it can grant them without a round trip.
const OFFERED: usize = 4;
/// However full the queue is, a tenant may have this many calls waiting within its commitment.
const PLACES_FOR_COMMITTED: usize = 16;
const LINES: [QueueKey; 2] = [
    QueueKey::Line {
        is_committed: false,
    },
    QueueKey::Line { is_committed: true },
];

#[derive(Debug)]
pub(super) struct Record {
    pub(super) waiter: Waiter,
    pub(super) position: Position,
    pub(super) expires: Moment,
    /// When it came to its position.
    since: Moment,
    cost: Cost,
    weight: u32,
    has_commitments: bool,
    committed_from: Moment,
    flow: FlowId,
}

#[derive(Debug)]
pub(super) struct Queues {
    records: BTreeMap<Ticket, Box<Record>>,
    shares: Shares,
    /// None is empty.
    lines: BTreeMap<QueueKey, Line>,
    expiries: BTreeSet<(Moment, Ticket)>,
    /// When the first uncommitted call of a flow may be within its commitment.
    promotions: Timers<FlowId>,
    /// The queues that the limiter has not been offered as they are now.
    changed: BTreeSet<QueueKey>,
    fail_point: FailPoint,
}

impl Record {
    pub(super) fn new(now: Moment, waiter: Waiter, placement: Placement) -> Self {
        Self {
            position: placement.position,
            expires: waiter.expiry(placement.position, now),
            since: now,
            cost: placement.cost,
            weight: placement.weight,
            has_commitments: placement.has_commitments,
            committed_from: placement.committed_from,
            flow: FlowId::default(),
            waiter,
        }
    }
}

impl Queues {
    pub(super) fn new(fail_point: FailPoint) -> Self {
        Self {
            records: BTreeMap::new(),
            shares: Shares::default(),
            lines: BTreeMap::new(),
            expiries: BTreeSet::new(),
            promotions: Timers::default(),
            changed: BTreeSet::new(),
            fail_point,
        }
    }

    pub(super) fn into_records(self) -> BTreeMap<Ticket, Box<Record>> {
        self.records
    }

    pub(super) fn len(&self) -> usize {
        self.records.len()
    }

    pub(super) fn waiting_of(&self, tenant: &str) -> usize {
        self.shares
            .waiting(self.shares.find(Some(&tenant.into())))
            .0
    }

    pub(super) fn get(&self, ticket: Ticket) -> Option<&Record> {
        self.records.get(&ticket).map(Box::as_ref)
    }

    pub(super) fn first_from(&self, ticket: Ticket) -> Option<Ticket> {
        Some(*self.records.range(ticket..).next()?.0)
    }

    pub(super) fn next_to_expire(&self) -> Option<&Record> {
        self.get(self.expiries.first()?.1)
    }

    pub(super) fn next_timer(&self) -> Moment {
        let expiry = self.expiries.first().map_or(Moment::NEVER, |it| it.0);
        expiry.min(self.promotions.next())
    }

    /// One tenant's flood must not take every place, so a tenant with less than an equal part of
    /// the queue may go beyond `max_queue`, up to as many again.
    pub(super) fn has_place(
        &self,
        request: &Request,
        is_committed: bool,
        max_queue: usize,
    ) -> bool {
        if self.len() < max_queue {
            return true;
        }
        let (own, tenants) = self.shares.waiting(self.flow_of(request));
        let is_under_its_part = own < (max_queue / tenants).max(1);
        (is_committed && own < PLACES_FOR_COMMITTED)
            || (is_under_its_part && self.len() / 2 < max_queue)
    }

    pub(super) fn ahead_of(&self, request: &Request) -> Ahead {
        let flow = self.flow_of(request);
        let lines = LINES.each_ref().map(|key| self.lines.get(key).zip(flow));
        let is_behind_its_own = (lines.iter().flatten())
            .any(|(line, flow)| line.first_of(*flow).is_some_and(|it| it < request.ticket));
        let cost = |(line, flow): (&Line, _)| line.cost_before(flow, request.ticket);
        Ahead {
            cost: lines.map(|line| line.map(cost).unwrap_or_default()),
            turn: (!is_behind_its_own).then(|| self.shares.served(flow)),
        }
    }

    pub(super) fn insert(&mut self, mut record: Box<Record>) {
        let ticket = record.waiter.ticket;
        record.flow = (self.shares).open(record.waiter.who.tenant.as_ref(), record.weight);
        self.records.insert(ticket, record);
        self.index(ticket);
    }

    /// Says whether `waiter` is here.
    pub(super) fn move_to(&mut self, now: Moment, waiter: &Waiter, placement: Placement) -> bool {
        let ticket = waiter.ticket;
        if !self.get(ticket).is_some_and(|it| it.waiter.is(waiter)) {
            return false;
        }
        // A tenant's only waiter must not lose its turn on the way.
        let flow = self
            .shares
            .open(waiter.who.tenant.as_ref(), placement.weight);
        self.shares.begin_contending(flow);
        self.unindex(now, ticket);
        let moved = Record::new(now, waiter.clone(), placement);
        self.records
            .insert(ticket, Box::new(Record { flow, ..moved }));
        self.index(ticket);
        self.shares.end_contending(flow);
        self.shares.close(flow);
        true
    }

    pub(super) fn remove(&mut self, now: Moment, ticket: Ticket) {
        self.unindex(now, ticket);
        let Some(record) = self.records.remove(&ticket) else {
            return;
        };
        self.fail_point.hit(Step::Removing, Some(&record.waiter));
        self.shares.close(record.flow);
        // A commitment lets its calls out one at a time, so each calls the next.
        if record.has_commitments {
            self.promote_at(record.flow, now);
        }
    }

    /// The next waiter that may have come within its tenant's commitment.
    pub(super) fn take_promotion(&mut self, now: Moment) -> Option<Ticket> {
        let flow = self.promotions.take_due(now)?;
        self.first_uncommitted(flow)
    }

    /// Counts a grant against its tenant's share, if anyone is waiting to share with.
    pub(super) fn serve(&mut self, request: &Request, cost: Cost, weight: u32, is_in_turn: bool) {
        if self.records.is_empty() {
            return;
        }
        let flow = self.shares.open(request.who.tenant.as_ref(), weight);
        if is_in_turn {
            self.shares.catch_up_with(flow);
        }
        self.shares.begin_contending(flow);
        self.fail_point.hit(Step::Granting, None);
        self.correct(request, u64::MAX, cost.size());
        self.shares.end_contending(flow);
        self.shares.close(flow);
    }

    pub(super) fn on_update(&mut self, number: u64) {
        self.shares.update = number;
    }

    /// Changes what the tenant of `request` was served in update number `served` by `tokens`. A tenant
    /// that has been forgotten since banks nothing from that.
    pub(super) fn correct(&mut self, request: &Request, served: u64, tokens: i128) {
        let flow = self.flow_of(request);
        let Some(flow) = flow.filter(|it| self.shares.opened(*it) <= served) else {
            return;
        };
        self.shares.serve(flow, tokens);
        let served = self.shares.served(Some(flow));
        let at_gate = QueueKey::first_at(request.gate());
        for key in LINES.into_iter().chain([at_gate]) {
            let line = self.lines.get_mut(&key);
            if line.is_some_and(|line| line.reorder(flow, served)) {
                self.changed.insert(key);
            }
        }
    }

    pub(super) fn has_changed(&self) -> bool {
        !self.changed.is_empty()
    }

    pub(super) fn offer_again(&mut self, key: QueueKey) {
        self.changed.insert(key);
    }

    pub(super) fn offer_all_again(&mut self) {
        self.changed.extend(self.lines.keys().cloned());
    }

    pub(super) fn take_fronts(&mut self) -> Vec<(QueueKey, OfferedFront)> {
        let keys: Vec<_> = std::iter::from_fn(|| self.changed.pop_first())
            .take(BATCH)
            .collect();
        let front = |line: &Line| {
            let service = |ticket| {
                self.get(ticket)
                    .map_or(0, |it| Shares::service(it.cost.size(), it.weight))
            };
            let (turns, has_more) = line.first_few(OFFERED, service);
            let waiters = turns
                .into_iter()
                .filter_map(|it| self.offered(it.1, Some(it.0)));
            OfferedFront {
                waiters: waiters.collect(),
                has_more,
            }
        };
        let fronts = keys.into_iter().map(|key| {
            let front = self.lines.get(&key).map(front).unwrap_or_default();
            (key, front)
        });
        fronts.collect()
    }

    pub(super) fn offered(&self, ticket: Ticket, turn: Option<Service>) -> Option<Offered> {
        let record = self.get(ticket)?;
        Some(Offered {
            waiter: record.waiter.clone(),
            position: record.position,
            cost: record.cost,
            turn: turn.or_else(|| self.ahead_of(&record.waiter).turn),
            expires: record.expires,
        })
    }

    fn flow_of(&self, request: &Request) -> Option<FlowId> {
        self.shares.find(request.who.tenant.as_ref())
    }

    fn index(&mut self, ticket: Ticket) {
        let record = &self.records[&ticket];
        let (flow, key) = (record.flow, record.position.queue(&record.waiter));
        self.fail_point.hit(Step::Queueing, Some(&record.waiter));
        if record.position != Position::OwnLimit {
            self.shares.begin_contending(flow);
        }
        let line = self.lines.entry(key.clone()).or_default();
        line.add(flow, self.shares.served(Some(flow)), ticket, record.cost);
        self.fail_point.hit(Step::Queueing, Some(&record.waiter));
        if record.expires < Moment::NEVER {
            self.expiries.insert((record.expires, ticket));
        }
        self.changed.insert(key);
        if !record.position.is_committed() {
            self.promote_at(flow, record.committed_from);
        }
    }

    /// Also takes the time so far from its time to wait.
    fn unindex(&mut self, now: Moment, ticket: Ticket) {
        let Some(record) = self.records.get_mut(&ticket) else {
            return;
        };
        let (flow, key) = (record.flow, record.position.queue(&record.waiter));
        let since = std::mem::replace(&mut record.since, now);
        record.waiter.on_waited(record.position, now.since(since));
        self.expiries.remove(&(record.expires, ticket));
        self.fail_point.hit(Step::Removing, Some(&record.waiter));
        if record.position != Position::OwnLimit {
            self.shares.end_contending(flow);
        }
        if let Some(line) = self.lines.get_mut(&key) {
            line.remove(flow, ticket, record.cost);
            if line.is_empty() {
                self.lines.remove(&key);
            }
        }
        self.changed.insert(key);
        if self.promotions.next() < Moment::NEVER && self.first_uncommitted(flow).is_none() {
            self.promotions.forget(&flow);
        }
    }

    fn promote_at(&mut self, flow: FlowId, at: Moment) {
        if at < Moment::NEVER && self.first_uncommitted(flow).is_some() {
            self.promotions.set(&flow, at);
        }
    }

    /// The oldest call of `flow` that could move up into its commitment.
    fn first_uncommitted(&self, flow: FlowId) -> Option<Ticket> {
        let first = |key| self.lines.get(key)?.first_of(flow);
        [&LINES[0], &QueueKey::first_at(None)]
            .into_iter()
            .filter_map(first)
            .min()
    }
}
