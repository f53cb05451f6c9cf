//! Waiters in fair order: tenants by what they have been served, each tenant's calls by ticket.

use std::collections::{BTreeMap, BTreeSet};

use super::shares::FlowId;
use crate::offer::Service;
use crate::{Cost, Ticket};

#[derive(Debug, Default)]
pub(super) struct Line {
    /// The first waiter of each flow.
    order: BTreeSet<((Service, Ticket), FlowId)>,
    flows: BTreeMap<FlowId, Calls>,
}

#[derive(Debug)]
struct Calls {
    served: Service,
    tickets: BTreeSet<Ticket>,
    cost: Cost,
}

impl Calls {
    fn entry(&self) -> Option<(Service, Ticket)> {
        Some((self.served, *self.tickets.first()?))
    }
}

impl Line {
    pub(super) fn is_empty(&self) -> bool {
        self.order.is_empty()
    }

    /// The next `count` to go, each with what its tenant will have been served by then, and
    /// whether there are more. `service` says what a call adds to that.
    pub(super) fn first_few(
        &self,
        count: usize,
        service: impl Fn(Ticket) -> Service,
    ) -> (Vec<(Service, Ticket)>, bool) {
        let mut next: Vec<_> = self.order.iter().take(count + 1).copied().collect();
        let mut turns = Vec::with_capacity(count);
        while turns.len() < count
            && let Some(index) = (0..next.len()).min_by_key(|&it| next[it])
        {
            let ((served, ticket), flow) = next.swap_remove(index);
            turns.push((served, ticket));
            let after = self.flows[&flow].tickets.range(ticket..).nth(1);
            next.extend(after.map(|after| ((served + service(ticket), *after), flow)));
        }
        (turns, !next.is_empty())
    }

    pub(super) fn first_of(&self, flow: FlowId) -> Option<Ticket> {
        self.flows.get(&flow)?.tickets.first().copied()
    }

    /// The cost of the calls of `flow`, if they are all older than `ticket`. Adding up only those
    /// before a retry would take a walk through the line.
    pub(super) fn cost_before(&self, flow: FlowId, ticket: Ticket) -> Cost {
        let calls = self
            .flows
            .get(&flow)
            .filter(|it| it.tickets.last() < Some(&ticket));
        calls.map(|calls| calls.cost).unwrap_or_default()
    }

    pub(super) fn add(&mut self, flow: FlowId, served: Service, ticket: Ticket, cost: Cost) {
        self.flows.entry(flow).or_insert_with(|| Calls {
            served,
            tickets: BTreeSet::new(),
            cost: Cost::default(),
        });
        self.change(flow, |calls| {
            calls.tickets.insert(ticket);
            calls.cost = calls.cost.zip(cost, u64::saturating_add);
        });
    }

    pub(super) fn remove(&mut self, flow: FlowId, ticket: Ticket, cost: Cost) {
        self.change(flow, |calls| {
            calls.tickets.remove(&ticket);
            calls.cost = calls.cost.zip(cost, u64::saturating_sub);
        });
    }

    /// Says whether that may have changed the order.
    pub(super) fn reorder(&mut self, flow: FlowId, served: Service) -> bool {
        self.change(flow, |calls| calls.served = served);
        self.flows.len() > 1 && self.flows.contains_key(&flow)
    }

    fn change(&mut self, flow: FlowId, change: impl FnOnce(&mut Calls)) {
        let Some(calls) = self.flows.get_mut(&flow) else {
            return;
        };
        let before = calls.entry();
        change(calls);
        let after = calls.entry();
        if before != after {
            before.map(|entry| self.order.remove(&(entry, flow)));
            self.order.extend(after.map(|entry| (entry, flow)));
        }
        if after.is_none() {
            self.flows.remove(&flow);
        }
    }
}
