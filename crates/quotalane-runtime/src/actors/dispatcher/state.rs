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
    /// Of the new call in the next offer, which keeps it until the limiter has read that.
    pub(super) room: Option<OwnedSemaphorePermit>,
    /// The next offer can wait until the mailbox is read, so that a wave of cancels makes few.
    pub(super) defers_offer: bool,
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
            room: None,
            defers_offer: false,
        }
    }
}
