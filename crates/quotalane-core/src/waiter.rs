//! One request for admission and its answer, from both ends.

use std::ops::Deref;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use crate::ledger::lock;
use crate::offer::Position;
use crate::time::nanos;
use crate::{Checks, Funding, Moment, Observation, Price, Reason, Refusal, Request};

/// A call is refused once this many actors have died on it.
const MOST_DEATHS: u8 = 3;

slotmap::new_key_type! {
    /// Names a call in flight. Settling it twice does nothing.
    pub struct PermitId;
}

/// A call may go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    /// What to settle it with.
    pub permit: PermitId,
    /// Whose quota it goes on, if its tenant has any.
    pub funding: Option<Funding>,
    /// When it was granted.
    pub at: Moment,
    /// What it has reserved.
    pub price: Price,
}

/// The end of a call's wait.
pub type Answer = Result<Grant, Refusal>;

/// What a caller hears.
#[derive(Debug)]
pub enum Progress {
    /// The call stands in a queue, for this reason and likely until then. An answer will follow.
    Queued(Reason, Moment),
    /// With what an enforcing gate would have done, if the call [is observed](Request::is_observed).
    Answered(Box<(Answer, Option<Observation>)>),
    /// No actor has the request any more, as when another replica took the room. Ask again.
    Lost,
}

/// The actors' end. The first answer stands, and if the last clone is dropped without one, the
/// caller hears that its request is [lost](Progress::Lost).
#[derive(Debug)]
pub struct Waiter(Arc<Shared>);

/// The caller's end.
#[derive(Debug)]
pub struct PendingAnswer(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    request: Request,
    /// How many [`Waiter`]s there are.
    clones: AtomicU32,
    /// It has its answer, or its caller has left. It is only set under the lock.
    is_over: AtomicBool,
    /// The number of the limiter's last update about it.
    last_update: AtomicU64,
    /// Since when it has been first to wait in a parked queue.
    blocked_since: AtomicU64,
    slot: Mutex<Slot>,
}

#[derive(Debug, Default)]
struct Slot {
    waker: Option<Waker>,
    /// Until the caller has read them.
    queued: Option<(Reason, Moment)>,
    answer: Option<Box<(Answer, Option<Observation>)>>,
    granted: Option<PermitId>,
    /// The nanoseconds that it has waited for quota, and for a permit.
    waited: [u64; 2],
    has_queued: bool,
    deaths: u8,
}

impl Waiter {
    /// Both ends of `request`.
    pub fn new(request: Request) -> (Self, PendingAnswer) {
        let shared = Arc::new(Shared {
            request,
            clones: AtomicU32::new(1),
            is_over: AtomicBool::new(false),
            last_update: AtomicU64::new(0),
            blocked_since: AtomicU64::new(Moment::NEVER.as_nanos()),
            slot: Mutex::default(),
        });
        (Self(Arc::clone(&shared)), PendingAnswer(shared))
    }

    /// An actor has died on this call. Says whether that is still put down to the call.
    pub fn blame(&self) -> bool {
        let mut slot = lock(&self.0.slot);
        slot.deaths = slot.deaths.saturating_add(1);
        let deaths = slot.deaths;
        drop(slot);
        if deaths == MOST_DEATHS {
            self.refuse(Refusal::Crashed);
        }
        deaths <= MOST_DEATHS
    }

    /// Whether it has no answer yet, and its caller has not left.
    pub fn is_waiting(&self) -> bool {
        !self.0.is_over.load(Ordering::Acquire)
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Says whether the caller was still waiting.
    pub(crate) fn answer(&self, answer: Answer, observation: Option<Observation>) -> bool {
        self.tell(|slot| {
            slot.granted = answer.as_ref().ok().map(|grant| grant.permit);
            slot.answer = Some(Box::new((answer, observation)));
            self.0.is_over.store(true, Ordering::Release);
        })
    }

    pub(crate) fn refuse(&self, refusal: Refusal) {
        self.answer(Err(refusal), None);
    }

    pub(crate) fn ask_again(&self) {
        self.tell(|_| self.0.is_over.store(true, Ordering::Release));
    }

    /// Only the first time is told. Says whether the caller is still waiting.
    pub(crate) fn tell_queued(&self, reason: Reason, until: Moment) -> bool {
        self.tell(|slot| {
            if !std::mem::replace(&mut slot.has_queued, true) {
                slot.queued = Some((reason, until));
            }
        })
    }

    pub(crate) fn has_queued(&self) -> bool {
        lock(&self.0.slot).has_queued
    }

    pub(crate) fn was_granted(&self, permit: PermitId) -> bool {
        lock(&self.0.slot).granted == Some(permit)
    }

    pub(crate) fn last_update(&self) -> u64 {
        self.0.last_update.load(Ordering::Relaxed)
    }

    pub(crate) fn on_update(&self, number: u64) {
        self.0.last_update.store(number, Ordering::Relaxed);
    }

    pub(crate) fn blocked_since(&self) -> Moment {
        Moment::from_nanos(self.0.blocked_since.load(Ordering::Relaxed))
    }

    pub(crate) fn on_blocked(&self, now: Moment) {
        (self.0.blocked_since).fetch_min(now.as_nanos(), Ordering::Relaxed);
    }

    pub(crate) fn on_waited(&self, position: Position, time: Duration) {
        let waited = &mut lock(&self.0.slot).waited[usize::from(position.is_permit())];
        *waited = waited.saturating_add(nanos(time));
    }

    /// When it runs out of time, if it waits in `position` from `now`.
    pub(crate) fn expiry(&self, position: Position, now: Moment) -> Moment {
        let (own, kind) = (self.own(), usize::from(position.is_permit()));
        let Some(most) = [own.max_quota_wait, own.max_permit_wait][kind] else {
            return self.deadline;
        };
        let waited = Duration::from_nanos(lock(&self.0.slot).waited[kind]);
        self.deadline.min(now + most.saturating_sub(waited))
    }

    fn tell(&self, news: impl FnOnce(&mut Slot)) -> bool {
        let mut slot = lock(&self.0.slot);
        if !self.is_waiting() {
            return false;
        }
        news(&mut slot);
        let waker = slot.waker.take();
        drop(slot);
        waker.into_iter().for_each(Waker::wake);
        true
    }
}

impl Deref for Waiter {
    type Target = Request;

    fn deref(&self) -> &Request {
        &self.0.request
    }
}

impl Clone for Waiter {
    fn clone(&self) -> Self {
        self.0.clones.fetch_add(1, Ordering::Relaxed);
        Self(Arc::clone(&self.0))
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        if self.0.clones.fetch_sub(1, Ordering::AcqRel) == 1 && self.is_waiting() {
            self.ask_again();
        }
    }
}

impl PendingAnswer {
    /// What was asked.
    pub fn request(&self) -> &Request {
        &self.0.request
    }

    /// The next thing to hear.
    pub fn poll(&self, cx: &mut Context<'_>) -> Poll<Progress> {
        let mut slot = lock(&self.0.slot);
        if let Some((reason, until)) = slot.queued.take() {
            Poll::Ready(Progress::Queued(reason, until))
        } else if self.0.is_over.load(Ordering::Acquire) {
            let answer = slot.answer.take();
            Poll::Ready(answer.map_or(Progress::Lost, Progress::Answered))
        } else {
            slot.waker = Some(cx.waker().clone());
            Poll::Pending
        }
    }

    /// The caller stops waiting. Gives the permit to return, if it has one that it never saw, and
    /// says whether its dispatcher is to [cancel](crate::Dispatcher::cancel) it.
    pub fn leave(&self) -> (Option<PermitId>, bool) {
        let mut slot = lock(&self.0.slot);
        let was_waiting = !self.0.is_over.swap(true, Ordering::AcqRel);
        slot.waker = None;
        let unseen = slot.answer.take().and(slot.granted);
        (unseen, was_waiting && slot.has_queued)
    }
}

/// A call as its limiter judges it at one moment.
#[derive(Clone, Copy)]
pub(crate) struct PricedCall<'a> {
    pub(crate) waiter: &'a Waiter,
    pub(crate) price: Price,
    /// In place of those that it asked for.
    pub(crate) checks: Checks,
    pub(crate) blocked_since: Moment,
}

impl Deref for PricedCall<'_> {
    type Target = Request;

    fn deref(&self) -> &Request {
        self.waiter
    }
}
