//! Sends a call's request to its model's actors, and its end.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, ready};

use quotalane_core::{Checks, LaneId, Outcome, PendingAnswer, PermitId, Progress, Request, Waiter};
use tokio::sync::OwnedSemaphorePermit;

use super::Model;
use crate::actors::limiter::Settlement;
use crate::actors::{dispatcher, limiter};

/// The caller's end of a request. Dropping it withdraws the request, or returns a grant that it
/// never saw.
pub(crate) struct Pending<'a> {
    model: &'a Model,
    /// `None` once it has been answered.
    answer: Option<PendingAnswer>,
}

impl Model {
    /// Waits for room in the actors' mailboxes. The semaphore is never closed.
    pub(crate) async fn mailbox_room(&self, lane: LaneId) -> Option<OwnedSemaphorePermit> {
        let unread = Arc::clone(&self.actors.lane(lane).unread);
        unread.acquire_owned().await.ok()
    }

    pub(crate) fn mailbox_room_now(&self, lane: LaneId) -> Option<OwnedSemaphorePermit> {
        let unread = Arc::clone(&self.actors.lane(lane).unread);
        unread.try_acquire_owned().ok()
    }

    /// With nobody waiting in its lane, a call goes straight to the limiter.
    pub(crate) fn ask(&self, request: Request, room: Option<OwnedSemaphorePermit>) -> Pending<'_> {
        let lane = self.actors.lane(request.lane);
        let (waiter, answer) = Waiter::new(request);
        if lane.has_waiters() && waiter.checks == Checks::All {
            lane.dispatcher
                .send(dispatcher::Message::Enqueue(waiter, room));
        } else {
            self.actors
                .limiter
                .send(limiter::Message::Admit(waiter, room));
        }
        Pending {
            model: self,
            answer: Some(answer),
        }
    }

    /// Returns a grant that was not used.
    pub(crate) fn give_back(&self, permit: PermitId) {
        self.actors
            .limiter
            .send(limiter::Message::Settle(Settlement {
                at: self.context.clock.now(),
                permit,
                ending: Outcome::Unsent.into(),
                throttled: None,
            }));
    }
}

impl Pending<'_> {
    pub(crate) fn progress(&mut self) -> impl Future<Output = Progress> {
        poll_fn(|cx| {
            let Some(answer) = &self.answer else {
                return Poll::Ready(Progress::Lost);
            };
            let progress = ready!(answer.poll(cx));
            if !matches!(progress, Progress::Queued(..)) {
                self.answer = None;
            }
            Poll::Ready(progress)
        })
    }
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        let Some(answer) = &self.answer else {
            return;
        };
        let ((unseen, is_queued), request) = (answer.leave(), answer.request());
        if let Some(permit) = unseen {
            self.model.give_back(permit);
        } else if is_queued {
            let lane = self.model.actors.lane(request.lane);
            lane.dispatcher
                .send(dispatcher::Message::Cancel(request.ticket));
        }
    }
}
