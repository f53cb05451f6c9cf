//! What a dispatcher owns.

use quotalane_core::{Dispatcher, LaneId};
use tokio::sync::OwnedSemaphorePermit;

use crate::actors::{Address, limiter};
use crate::clock::Clock;
use crate::context::Context;

pub(in crate::actors) struct DispatcherState {
    pub(super) dispatcher: Dispatcher,
    pub(super) clock: Clock,
    pub(super) limiter: Address<limiter::Message>,
    /// Of the new calls in the next offer, which keeps them until the limiter has read it.
    pub(super) rooms: Vec<OwnedSemaphorePermit>,
}

impl DispatcherState {
    pub(in crate::actors) fn new(
        context: &Context,
        lane: LaneId,
        limiter: &Address<limiter::Message>,
    ) -> Self {
        Self {
            dispatcher: Dispatcher::new(lane, context.fail_point.clone()),
            clock: context.clock.clone(),
            limiter: limiter.clone(),
            rooms: Vec::new(),
        }
    }
}
