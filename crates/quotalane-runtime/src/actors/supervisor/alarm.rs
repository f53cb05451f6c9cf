//! An actor's one timer.

use quotalane_core::Moment;
use tokio::task::AbortHandle;

use super::{Address, Message};
use crate::clock::Clock;

pub(super) struct Alarm<M: Message> {
    clock: Clock,
    address: Address<M>,
    timer: Option<(Moment, AbortHandle)>,
    /// A wake is in the mailbox.
    is_waking: bool,
}

impl<M: Message> Alarm<M> {
    pub(super) fn new(clock: Clock, address: Address<M>) -> Self {
        Self {
            clock,
            address,
            timer: None,
            is_waking: false,
        }
    }

    /// The actor has been woken, perhaps by this.
    pub(super) fn on_wake(&mut self) {
        self.is_waking = false;
        if self
            .timer
            .as_ref()
            .is_some_and(|(rings, _)| *rings <= self.clock.now())
        {
            self.clear();
        }
    }

    /// Makes sure that the actor wakes no later than `at`.
    pub(super) fn set(&mut self, at: Moment) {
        if at == Moment::NEVER {
            return self.clear();
        }
        // One early wake costs less than a new timer for every message.
        if self.is_waking || self.timer.as_ref().is_some_and(|(rings, _)| *rings <= at) {
            return;
        }
        let now = self.clock.now();
        if at <= now {
            self.is_waking = true;
            return self.address.wake();
        }
        self.clear();
        let at = self.clock.timer_for(now, at);
        let (clock, address) = (self.clock.clone(), self.address.clone());
        let task = tokio::spawn(async move {
            clock.sleep_until(at).await;
            address.wake();
        });
        self.timer = Some((at, task.abort_handle()));
    }

    fn clear(&mut self) {
        if let Some((_, task)) = self.timer.take() {
            task.abort();
        }
    }
}

impl<M: Message> Drop for Alarm<M> {
    fn drop(&mut self) {
        self.clear();
    }
}
