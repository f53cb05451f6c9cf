//! Divides a lane between tenants by weight: whoever has been served the fewest tokens for its
//! weight goes next.
//!
//! This is start-time fair queuing. A tenant that begins to wait starts from the lane's clock, so
//! it banks nothing while idle. Estimates are counted at the grant and corrected at the end.

use std::collections::{HashMap, VecDeque};

use slotmap::SlotMap;
use smol_str::SmolStr;

use crate::offer::Service;

/// Service is tokens times this over weight, so that a large weight still moves it.
const PRECISION: Service = 1 << 20;

/// Past this, a tenant that has just been served may get its next turn a little early.
const MAX_LINGERING: usize = 10_000;

slotmap::new_key_type! {
    /// One tenant's calls in one lane.
    pub(crate) struct FlowId;
}

#[derive(Debug)]
struct Flow {
    tenant: Option<SmolStr>,
    weight: u32,
    served: Service,
    waiting: usize,
    /// Those of its waiters that are not held back by a limit of their own.
    contending: usize,
    is_lingering: bool,
    /// The number of the update that brought it.
    opened: u64,
}

#[derive(Debug, Default)]
pub(super) struct Shares {
    flows: SlotMap<FlowId, Flow>,
    by_tenant: HashMap<Option<SmolStr>, FlowId>,
    /// About what each contending tenant has been served.
    clock: Service,
    contending_weight: u64,
    waiting_tenants: usize,
    /// The number of the limiter's update that is being taken in.
    pub(super) update: u64,
    /// Flows without waiters, kept until the clock catches up with them.
    lingering: VecDeque<FlowId>,
}

impl Shares {
    /// What `tokens` count for at `weight`.
    pub(super) fn service(tokens: i128, weight: impl Into<Service>) -> Service {
        tokens * PRECISION / weight.into().max(1)
    }
    pub(super) fn find(&self, tenant: Option<&SmolStr>) -> Option<FlowId> {
        self.by_tenant.get(&tenant.cloned()).copied()
    }

    pub(super) fn opened(&self, flow: FlowId) -> u64 {
        self.flows[flow].opened
    }

    /// What `flow` would stand in line with.
    pub(super) fn served(&self, flow: Option<FlowId>) -> Service {
        match flow.and_then(|flow| self.flows.get(flow)) {
            Some(flow) if flow.contending > 0 => flow.served,
            Some(flow) => flow.served.max(self.clock),
            None => self.clock,
        }
    }

    /// How many waiters `flow` has, and how many tenants have any, counting it.
    pub(super) fn waiting(&self, flow: Option<FlowId>) -> (usize, usize) {
        let own = flow.map_or(0, |flow| self.flows[flow].waiting);
        (own, self.waiting_tenants + usize::from(own == 0))
    }

    pub(super) fn open(&mut self, tenant: Option<&SmolStr>, weight: u32) -> FlowId {
        let id = self.find(tenant).unwrap_or_else(|| {
            self.forget_some();
            let id = self.flows.insert(Flow {
                tenant: tenant.cloned(),
                weight,
                served: self.clock,
                waiting: 0,
                contending: 0,
                is_lingering: false,
                opened: self.update,
            });
            self.by_tenant.insert(tenant.cloned(), id);
            id
        });
        let flow = &mut self.flows[id];
        if flow.contending > 0 {
            self.contending_weight += u64::from(weight);
            self.contending_weight -= u64::from(flow.weight);
        }
        flow.weight = weight;
        self.waiting_tenants += usize::from(flow.waiting == 0);
        flow.waiting += 1;
        id
    }

    pub(super) fn close(&mut self, id: FlowId) {
        let flow = &mut self.flows[id];
        flow.waiting -= 1;
        if flow.waiting > 0 {
            return;
        }
        self.waiting_tenants -= 1;
        if !std::mem::replace(&mut flow.is_lingering, true) {
            self.lingering.push_back(id);
        }
        // With nobody waiting, nobody is owed anything.
        if self.waiting_tenants == 0 {
            for id in self.lingering.drain(..) {
                self.flows.remove(id);
            }
            self.by_tenant.clear();
            self.by_tenant.shrink_to(16);
        }
    }

    pub(super) fn begin_contending(&mut self, id: FlowId) {
        let flow = &mut self.flows[id];
        if flow.contending == 0 {
            flow.served = flow.served.max(self.clock);
            self.contending_weight += u64::from(flow.weight);
        }
        flow.contending += 1;
    }

    pub(super) fn end_contending(&mut self, id: FlowId) {
        let flow = &mut self.flows[id];
        flow.contending -= 1;
        if flow.contending == 0 {
            self.contending_weight -= u64::from(flow.weight);
        }
    }

    /// Counts `tokens`, which are negative for a refund.
    pub(super) fn serve(&mut self, id: FlowId, tokens: i128) {
        let Some(flow) = self.flows.get_mut(id) else {
            return;
        };
        let own_weight = if flow.contending == 0 { flow.weight } else { 0 };
        let all_weights = self.contending_weight + u64::from(own_weight);
        flow.served += Self::service(tokens, flow.weight);
        self.clock += Self::service(tokens, all_weights);
    }

    /// The flow at the front is the least served, so the clock is never behind it.
    pub(super) fn catch_up_with(&mut self, id: FlowId) {
        self.clock = self.clock.max(self.flows[id].served);
    }

    /// Looks at more flows than are added, so that they cannot pile up.
    fn forget_some(&mut self) {
        for _ in 0..3 {
            let Some(id) = self.lingering.pop_front() else {
                return;
            };
            let flow = &mut self.flows[id];
            if flow.waiting > 0 {
                flow.is_lingering = false;
            } else if flow.served > self.clock && self.lingering.len() < MAX_LINGERING {
                self.lingering.push_back(id);
            } else {
                self.by_tenant.remove(&flow.tenant);
                self.flows.remove(id);
            }
        }
    }
}
