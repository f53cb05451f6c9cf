//! What the limiter knows of the waiters that one dispatcher has, and what it has to tell it.

use std::collections::VecDeque;

use smol_str::SmolStr;

use crate::offer::{Offered, Position, Update};
use crate::{Cost, Request, Ticket, Updates};

#[derive(Debug, Default)]
pub(super) struct Backlog {
    /// How many updates there have been.
    updates: u64,
    unsent: Vec<Update>,
    /// The comings and goings that no offer reflects yet.
    unheard: VecDeque<Change>,
    /// As the last offer had it, with those changes.
    waiting: isize,
}

#[derive(Debug)]
struct Change {
    update: u64,
    /// 1 for a call that joins, -1 for one that leaves.
    sign: isize,
    ticket: Ticket,
    tenant: Option<SmolStr>,
    position: Position,
    cost: Cost,
}

impl Backlog {
    pub(super) fn waiting(&self) -> usize {
        self.waiting.max(0).cast_unsigned()
    }

    /// Unlike the count, this is never too low: both may have taken the same waiter away.
    pub(super) fn has_waiters(&self) -> bool {
        self.waiting > 0 || !self.unheard.is_empty()
    }

    /// The number of the last update.
    pub(super) fn last(&self) -> u64 {
        self.updates
    }

    pub(super) fn send(&mut self, update: Update) {
        self.unsent.push(update);
        self.updates += 1;
    }

    /// Sends an `update` by which a waiter leaves one place, comes to another, or both.
    pub(super) fn send_move(
        &mut self,
        update: Update,
        from: Option<&Offered>,
        to: Option<&Offered>,
    ) {
        self.send(update);
        for (sign, place) in [(-1, from), (1, to)] {
            let Some(place) = place else {
                continue;
            };
            place.waiter.on_update(self.updates);
            self.waiting += sign;
            self.unheard.push_back(Change {
                update: self.updates,
                sign,
                ticket: place.waiter.ticket,
                tenant: place.waiter.who.tenant.clone(),
                position: place.position,
                cost: place.cost,
            });
        }
    }

    pub(super) fn take_updates(&mut self) -> Updates {
        Updates {
            last: self.updates,
            list: std::mem::take(&mut self.unsent),
        }
    }

    /// The dispatcher had so many `waiting` when it had `heard` so many updates.
    pub(super) fn on_offer(&mut self, heard: u64, waiting: usize) {
        while self.unheard.pop_front_if(|it| it.update <= heard).is_some() {}
        let since: isize = self.unheard.iter().map(|it| it.sign).sum();
        self.waiting = waiting.cast_signed() + since;
    }

    /// What the dispatcher `found` ahead of `request` in one line, brought up to date.
    pub(super) fn cost_ahead_of(&self, request: &Request, is_committed: bool, found: Cost) -> Cost {
        let ahead = self.unheard.iter().filter(|it| {
            it.position == Position::Line { is_committed }
                && it.ticket < request.ticket
                && it.tenant == request.who.tenant
        });
        ahead.fold(found, |sum, it| match it.sign {
            1 => sum.zip(it.cost, u64::saturating_add),
            _ => sum.zip(it.cost, u64::saturating_sub),
        })
    }

    /// The dispatcher lets go of its waiters too.
    pub(super) fn clear(&mut self) {
        *self = Self {
            updates: self.updates,
            ..Self::default()
        };
        self.send(Update::Clear);
    }
}
