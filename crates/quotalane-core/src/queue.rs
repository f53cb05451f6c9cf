//! One lane's waiters.
//!
//! Those that wait for the lane's shared quota stand in the *line*, by ticket. One that waits for
//! something of its own steps into a *siding*, so that it blocks nobody, and keeps its ticket for
//! when it returns.

use std::collections::{BTreeMap, BTreeSet};

use smol_str::SmolStr;

use crate::{Cost, Moment, Request, Ticket};

/// What a siding's waiters wait for.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Siding {
    /// Room under their own token limit.
    OwnTokens { tpm: u64 },
    /// A permit at their gate.
    Permit {
        key: Option<SmolStr>,
        own_limit: Option<u32>,
    },
}

#[derive(Debug)]
pub(crate) struct Waiter<W> {
    pub(crate) request: Request,
    pub(crate) reply: W,
    /// `None` in the line.
    pub(crate) siding: Option<Siding>,
    /// When it came to its present place.
    since: Moment,
}

/// When a request that waits in `siding` from `since` runs out of patience.
pub(crate) fn expiry(request: &Request, siding: Option<&Siding>, since: Moment) -> Moment {
    let patience = request.patience;
    let left = match siding {
        Some(Siding::Permit { .. }) => patience.for_permit,
        Some(Siding::OwnTokens { .. }) | None => patience.for_quota,
    };
    patience.deadline.min(since + left)
}

impl<W> Waiter<W> {
    fn expiry(&self) -> Moment {
        expiry(&self.request, self.siding.as_ref(), self.since)
    }

    fn spend_patience(&mut self, now: Moment) {
        let patience = &mut self.request.patience;
        let left = match self.siding {
            Some(Siding::Permit { .. }) => &mut patience.for_permit,
            Some(Siding::OwnTokens { .. }) | None => &mut patience.for_quota,
        };
        *left = left.saturating_sub(now.since(self.since));
        self.since = now;
    }
}

#[derive(Debug)]
pub(crate) struct LaneQueue<W> {
    waiters: BTreeMap<Ticket, Box<Waiter<W>>>,
    index: Index,
}

#[derive(Debug, Default)]
struct Index {
    line: BTreeSet<Ticket>,
    line_cost: Cost,
    /// No siding is empty.
    sidings: BTreeMap<Siding, BTreeSet<Ticket>>,
    expiries: BTreeSet<(Moment, Ticket)>,
}

impl Index {
    fn add<W>(&mut self, waiter: &Waiter<W>) {
        let ticket = waiter.request.ticket;
        match &waiter.siding {
            None => {
                self.line_cost = self.line_cost.zip(waiter.request.cost, u64::saturating_add);
                self.line.insert(ticket)
            }
            Some(siding) => (self.sidings.entry(siding.clone()).or_default()).insert(ticket),
        };
        if waiter.expiry() < Moment::NEVER {
            self.expiries.insert((waiter.expiry(), ticket));
        }
    }

    fn remove<W>(&mut self, waiter: &Waiter<W>) {
        let ticket = waiter.request.ticket;
        self.expiries.remove(&(waiter.expiry(), ticket));
        let Some(siding) = &waiter.siding else {
            self.line.remove(&ticket);
            self.line_cost = self.line_cost.zip(waiter.request.cost, u64::saturating_sub);
            return;
        };
        if let Some(tickets) = self.sidings.get_mut(siding) {
            tickets.remove(&ticket);
            if tickets.is_empty() {
                self.sidings.remove(siding);
            }
        }
    }
}

impl<W> LaneQueue<W> {
    pub(crate) fn new() -> Self {
        Self {
            waiters: BTreeMap::new(),
            index: Index::default(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.waiters.len()
    }

    pub(crate) fn line_len(&self) -> usize {
        self.index.line.len()
    }

    pub(crate) fn tickets(&self) -> Vec<Ticket> {
        self.waiters.keys().copied().collect()
    }

    pub(crate) fn get(&self, ticket: Ticket) -> Option<&Waiter<W>> {
        self.waiters.get(&ticket).map(Box::as_ref)
    }

    pub(crate) fn head(&self) -> Option<&Request> {
        Some(&self.get(*self.index.line.first()?)?.request)
    }

    pub(crate) fn has_any_ahead_of(&self, ticket: Ticket) -> bool {
        self.index.line.first().is_some_and(|first| *first < ticket)
    }

    /// The cost of those in the line that are certain to be ahead of `ticket`. Adding it up exactly
    /// for a retry would take a walk through the line.
    pub(crate) fn cost_ahead_of(&self, ticket: Ticket) -> Cost {
        if self.index.line.last().is_some_and(|last| *last < ticket) {
            return self.index.line_cost;
        }
        let head = self.head().filter(|head| head.ticket < ticket);
        head.map(|head| head.cost).unwrap_or_default()
    }

    /// The first waiter of each siding, from `start` on.
    pub(crate) fn siding_heads(&self, start: &Siding) -> impl Iterator<Item = (&Siding, &Request)> {
        let sidings = self.index.sidings.range(start..);
        sidings
            .filter_map(|(siding, tickets)| Some((siding, &self.get(*tickets.first()?)?.request)))
    }

    pub(crate) fn first_in(&self, siding: &Siding) -> Option<Ticket> {
        self.index.sidings.get(siding)?.first().copied()
    }

    pub(crate) fn has_sidings(&self) -> bool {
        !self.index.sidings.is_empty()
    }

    pub(crate) fn next_expiry(&self) -> Option<(Moment, Ticket)> {
        self.index.expiries.first().copied()
    }

    pub(crate) fn insert(
        &mut self,
        now: Moment,
        request: Request,
        siding: Option<Siding>,
        reply: W,
    ) {
        let waiter = Waiter {
            request,
            reply,
            siding,
            since: now,
        };
        self.index.add(&waiter);
        self.waiters.insert(waiter.request.ticket, Box::new(waiter));
    }

    pub(crate) fn remove(&mut self, ticket: Ticket) -> Option<Box<Waiter<W>>> {
        let waiter = self.waiters.remove(&ticket)?;
        self.index.remove(&waiter);
        Some(waiter)
    }

    /// Moves a waiter to a siding, or back to the line.
    pub(crate) fn shunt(&mut self, now: Moment, ticket: Ticket, siding: Option<Siding>) {
        if let Some(waiter) = self.waiters.get_mut(&ticket) {
            self.index.remove(waiter);
            waiter.spend_patience(now);
            waiter.siding = siding;
            self.index.add(waiter);
        }
    }
}
