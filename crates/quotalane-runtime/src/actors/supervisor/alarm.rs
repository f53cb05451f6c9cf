//! An actor's one timer.

use quotalane_core::Moment;
use tokio::task::AbortHandle;

use super::{Address, Message};
use crate::clock::Clock;

pub(super) struct Alarm<M: Message> {
    clock: Clock,
    address: Address<M>,
    timer: Option<(Moment, AbortHandle)>,
}

impl<M: Message> Alarm<M> {
    pub(super) fn new(clock: Clock, address: Address<M>) -> Self {
        Self {
            clock,
            address,
            timer: None,
        }
    }

    /// The actor has been woken, perhaps by this.
    pub(super) fn on_wake(&mut self) {
        if self.timer.iter().any(|it| it.0 <= self.clock.now()) {
            self.clear();
        }
    }

    /// Makes sure that the actor wakes no later than `at`, and says whether that is now.
    pub(super) fn set(&mut self, at: Moment) -> bool {
        if at == Moment::NEVER {
            self.clear();
            return false;
        }
        // One early wake costs less than a new timer for every message.
        if self.timer.as_ref().is_some_and(|(rings, _)| *rings <= at) {
            return false;
        }
        let now = self.clock.now();
        if at <= now {
            self.address.wake();
            return true;
        }
        self.clear();
        let at = self.clock.timer_for(now, at);
        let (clock, address) = (self.clock.clone(), self.address.clone());
        let task = tokio::spawn(async move {
            clock.sleep_until(at).await;
            address.wake();
        });
        self.timer = Some((at, task.abort_handle()));
        false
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
