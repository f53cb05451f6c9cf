//! One request for admission, from both ends. Whichever end leaves first, nothing is left behind.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use quotalane_core::{
    Admission, Answer, Blocked, LaneId, Moment, Observation, Outcome, PermitId, Refusal, Request,
    Scheduler, Snapshot, Ticket,
};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::{Model, Waiter};
use crate::actors::{Letter, LimiterMessage, Settlement};

/// Enough for an actor's timer to fire, or for an actor's first restart.
const ANSWER_GRACE: Duration = Duration::from_millis(2);

/// The actors' end.
pub(crate) struct Application {
    request: Request,
    /// It is granted in any case, and told what would have happened.
    is_observed: bool,
    reply: oneshot::Sender<Reply>,
    _unread: Option<OwnedSemaphorePermit>,
}

impl Letter for Application {}

enum Reply {
    Answered(Answer, Option<Observation>),
    Queued(Blocked, oneshot::Receiver<Answer>),
}

type Decide = fn(&mut Scheduler<Waiter>, Moment, Request, &mut dyn FnMut() -> Waiter) -> Admission;

impl Application {
    pub(crate) fn admit(self, scheduler: &mut Scheduler<Waiter>, now: Moment) {
        self.decide(scheduler, now, |s, now, request, waiter| {
            s.admit(now, request, waiter)
        });
    }

    pub(crate) fn enqueue(self, scheduler: &mut Scheduler<Waiter>, now: Moment) {
        self.decide(scheduler, now, |s, now, request, waiter| {
            s.enqueue(now, request, waiter)
        });
    }

    fn decide(self, scheduler: &mut Scheduler<Waiter>, now: Moment, decide: Decide) {
        let (lane, ticket) = (self.request.lane, self.request.ticket);
        let mut answer = None;
        let mut waiter = || {
            let (sender, receiver) = oneshot::channel();
            answer = Some(receiver);
            sender
        };
        let (admission, observation) = if self.is_observed {
            Observation::admit(scheduler, now, self.request, &mut waiter)
        } else {
            (decide(scheduler, now, self.request, &mut waiter), None)
        };
        let reply = match (admission, answer) {
            (Admission::Granted(permit), _) => Reply::Answered(Ok(permit), observation),
            (Admission::Refused(refusal), _) => Reply::Answered(Err(refusal), None),
            (Admission::Queued(blocked), Some(answer)) => Reply::Queued(blocked, answer),
            (Admission::Queued(_), None) => return,
        };
        match self.reply.send(reply) {
            Err(Reply::Answered(Ok(unwanted), _)) => {
                scheduler.settle(now, unwanted.permit, Outcome::Unsent.into());
            }
            Err(Reply::Queued(..)) => scheduler.cancel(now, lane, ticket),
            Err(Reply::Answered(Err(_), _)) | Ok(()) => {}
        }
    }
}

/// What the caller hears.
pub(crate) enum Progress {
    /// The call waits. Ask again for the answer.
    Queued(Blocked),
    Answered(Answer, Option<Observation>),
    /// An actor died with the request in its hands. Apply again.
    Lost,
}

/// The caller's end. Dropping it withdraws the request, or returns a grant that it never saw.
pub(crate) struct Pending<'a> {
    model: &'a Model,
    lane: LaneId,
    ticket: Ticket,
    stage: Stage,
}

enum Stage {
    Sent(oneshot::Receiver<Reply>),
    Queued(oneshot::Receiver<Answer>),
    Over,
}

impl Model {
    /// Waits for room in the actors' mailboxes. The semaphore is never closed.
    pub(crate) async fn room_to_apply(&self, lane: LaneId) -> Option<OwnedSemaphorePermit> {
        let unread = Arc::clone(&self.desk(lane).unread);
        unread.acquire_owned().await.ok()
    }

    pub(crate) fn apply(
        &self,
        request: Request,
        is_observed: bool,
        room: Option<OwnedSemaphorePermit>,
    ) -> Pending<'_> {
        let (lane, ticket) = (request.lane, request.ticket);
        let desk = self.desk(lane);
        // A retry follows its own settlement to the limiter, so it cannot overtake its cooldown.
        let joins_line =
            desk.has_line.load(Ordering::Relaxed) && request.can_wait() && !request.is_retry;
        let (reply, receiver) = oneshot::channel();
        let application = Application {
            request,
            is_observed,
            reply,
            _unread: room,
        };
        if joins_line && !is_observed {
            desk.dispatcher.send(application);
        } else {
            self.limiter.send(LimiterMessage::Admit(application));
        }
        Pending {
            model: self,
            lane,
            ticket,
            stage: Stage::Sent(receiver),
        }
    }

    /// Ends only if `deadline` has passed and an actor that should have answered is down.
    pub(crate) async fn unattended_after(&self, deadline: Moment, lane: LaneId) {
        if deadline == Moment::NEVER {
            return std::future::pending().await;
        }
        let clock = self.context.clock;
        let mut check = deadline;
        loop {
            clock.sleep_until(check + ANSWER_GRACE).await;
            if self.limiter.is_down() || self.desk(lane).dispatcher.is_down() {
                return;
            }
            check = clock.now();
        }
    }

    /// The model as it stands once the limiter has read all that was sent before.
    pub(crate) async fn inspect(&self) -> Result<Snapshot, Refusal> {
        let _room = self.room_to_apply(LaneId(0)).await;
        loop {
            if let Some(refusal) = self.out_of_service() {
                return Err(refusal);
            }
            let (reply, snapshot) = oneshot::channel();
            self.limiter.send(LimiterMessage::Inspect(reply));
            if let Ok(snapshot) = snapshot.await {
                return Ok(snapshot);
            }
            tokio::task::yield_now().await;
        }
    }

    /// Why an actor dropped a message, unless it simply died on it.
    fn out_of_service(&self) -> Option<Refusal> {
        self.with_scheduler(|scheduler, now| scheduler.out_of_service(now))
    }

    fn give_back(&self, permit: PermitId) {
        self.limiter.send(LimiterMessage::Settle(Settlement {
            permit,
            ending: Outcome::Unsent.into(),
            caller: None,
        }));
    }
}

impl Pending<'_> {
    pub(crate) async fn progress(&mut self) -> Progress {
        let answer = match &mut self.stage {
            Stage::Sent(reply) => match reply.await {
                Ok(Reply::Queued(blocked, answer)) => {
                    self.stage = Stage::Queued(answer);
                    return Progress::Queued(blocked);
                }
                Ok(Reply::Answered(answer, observation)) => {
                    self.stage = Stage::Over;
                    return Progress::Answered(answer, observation);
                }
                Err(_) => None,
            },
            Stage::Queued(answer) => answer.await.ok(),
            Stage::Over => None,
        };
        self.stage = Stage::Over;
        let answer = answer.or_else(|| self.model.out_of_service().map(Err));
        answer.map_or(Progress::Lost, |answer| Progress::Answered(answer, None))
    }

    fn leave_queue(&self, mut answer: oneshot::Receiver<Answer>) {
        (self.model).with_scheduler(|scheduler, now| scheduler.cancel(now, self.lane, self.ticket));
        answer.close();
        if let Ok(Ok(grant)) = answer.try_recv() {
            self.model.give_back(grant.permit);
        }
    }
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        match std::mem::replace(&mut self.stage, Stage::Over) {
            Stage::Sent(mut reply) => {
                // After this, either the reply is here or the actor's attempt to send it fails.
                reply.close();
                match reply.try_recv() {
                    Ok(Reply::Answered(Ok(grant), _)) => self.model.give_back(grant.permit),
                    Ok(Reply::Queued(_, answer)) => self.leave_queue(answer),
                    Ok(Reply::Answered(Err(_), _)) | Err(_) => {}
                }
            }
            Stage::Queued(answer) => self.leave_queue(answer),
            Stage::Over => {}
        }
    }
}
