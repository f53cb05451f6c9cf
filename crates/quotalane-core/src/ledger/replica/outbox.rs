//! What a replica has not told its store yet, and how soon it should.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;

use super::mirror::Mirror;
use crate::Moment;
use crate::ledger::cooldowns::Cooldowns;
use crate::ledger::{Debit, Inbox, KeptCooldown, MeterId, Receipt};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Hurry {
    None,
    /// It is about meters that guard no limit.
    Later,
    /// It can wait a moment, to go with the next proposal.
    Soon,
    Now,
}

#[derive(Debug)]
pub(super) struct Outbox {
    /// Of each proposal that has no verdict yet, whether it has been sent or not.
    pub(super) proposers: VecDeque<Arc<Inbox>>,
    /// For each proposal that is not sent yet, how many of `debits` are its.
    pub(super) proposals: VecDeque<usize>,
    pub(super) debits: VecDeque<Debit>,
    /// Meters that the store must hear of, or tell of.
    pub(super) due: VecDeque<MeterId>,
    /// Meters that a decision has rested on since they were last read.
    pub(super) looked_at: VecDeque<MeterId>,
    pub(super) cooldowns: Cooldowns,
    pub(super) hurry: Hurry,
    driver: Waker,
}

impl Outbox {
    pub(super) fn new(driver: Waker) -> Self {
        Self {
            proposers: VecDeque::new(),
            proposals: VecDeque::new(),
            debits: VecDeque::new(),
            due: VecDeque::new(),
            looked_at: VecDeque::new(),
            cooldowns: Cooldowns::default(),
            hurry: Hurry::None,
            driver,
        }
    }

    pub(super) fn propose(&mut self, proposer: &Arc<Inbox>, debits: &[Debit]) {
        self.proposers.push_back(Arc::clone(proposer));
        self.proposals.push_back(debits.len());
        self.debits.extend(debits);
        self.hasten(Hurry::Now);
    }

    /// Hands out `verdicts` on the `count` oldest proposals. A run of one proposer's wakes it once.
    pub(super) fn judge(
        &mut self,
        count: usize,
        mut verdicts: impl Iterator<Item = Option<Receipt>>,
    ) {
        let judged: Vec<_> = self.proposers.drain(..count).collect();
        for run in judged.chunk_by(Arc::ptr_eq) {
            run[0].judge(verdicts.by_ref().take(run.len()));
        }
    }

    pub(super) fn add(&mut self, id: MeterId, mirror: &mut Mirror) {
        if !std::mem::replace(&mut mirror.is_due, true) {
            self.due.push_back(id);
        }
        self.hasten(if mirror.is_advisory() {
            Hurry::Later
        } else {
            Hurry::Soon
        });
    }

    /// For what another replica may be waiting for.
    pub(super) fn add_pressing(&mut self, id: MeterId, mirror: &mut Mirror) {
        mirror.read = Moment::default();
        self.add(id, mirror);
        self.hasten(Hurry::Soon);
    }

    pub(super) fn look_at(&mut self, id: MeterId, mirror: &mut Mirror) {
        if !std::mem::replace(&mut mirror.is_looked_at, true) {
            self.looked_at.push_back(id);
        }
    }

    pub(super) fn cool_down(&mut self, now: Moment, cooldown: KeptCooldown) {
        self.cooldowns.extend(now, cooldown);
        self.hasten(Hurry::Now);
    }

    pub(super) fn hasten(&mut self, hurry: Hurry) {
        if hurry > self.hurry {
            self.hurry = hurry;
            self.driver.wake_by_ref();
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.proposals.is_empty() && self.due.is_empty() && self.cooldowns.is_empty()
    }
}
