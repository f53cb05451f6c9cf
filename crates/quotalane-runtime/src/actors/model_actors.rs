//! The addresses of one model's actors, and the little that they publish.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;
use quotalane_core::{Gauges, LaneId, Moment, Refusal};
use tokio::sync::Semaphore;

use super::{Address, concurrency, dispatcher, limiter};
use crate::lanes::PerLane;
use crate::telemetry::ModelLabels;

/// Each lane may have this many unread requests, which bounds the actors' mailboxes. It is
/// also the most that a new call can find ahead of it from any other lane.
const UNREAD_PER_LANE: usize = 256;

pub(crate) struct ModelActors {
    pub(crate) labels: ModelLabels,
    pub(crate) limiter: Address<limiter::Message>,
    pub(crate) concurrency: Address<concurrency::Message>,
    lanes: PerLane<LaneInbox>,
    /// The limiter's last. Only readers of metrics take this lock beside it.
    pub(crate) gauges: Mutex<Option<Gauges>>,
    replaceable_from: AtomicU64,
    unavailable_until: AtomicU64,
    is_closed: AtomicBool,
}

/// Where a lane's calls come in.
pub(crate) struct LaneInbox {
    pub(crate) dispatcher: Address<dispatcher::Message>,
    pub(crate) unread: Arc<Semaphore>,
    /// A hint for routing: the limiter can take any call, but knows less of what is ahead of it.
    has_waiters: AtomicBool,
}

impl ModelActors {
    pub(super) fn new(labels: ModelLabels) -> Self {
        Self {
            labels,
            limiter: Address::new(),
            concurrency: Address::new(),
            lanes: PerLane::default(),
            gauges: Mutex::default(),
            replaceable_from: AtomicU64::new(0),
            unavailable_until: AtomicU64::new(0),
            is_closed: AtomicBool::new(false),
        }
    }

    pub(crate) fn lane(&self, lane: LaneId) -> &LaneInbox {
        self.lanes.get_or_init(lane, || LaneInbox {
            dispatcher: Address::new(),
            unread: Arc::new(Semaphore::new(UNREAD_PER_LANE)),
            has_waiters: AtomicBool::new(false),
        })
    }

    pub(crate) fn lanes(&self) -> impl Iterator<Item = &LaneInbox> {
        self.lanes.iter()
    }

    /// Why the actors have let go of a request, if they are not there to be asked again.
    pub(crate) fn out_of_service(&self, now: Moment) -> Option<Refusal> {
        if self.is_closed.load(Ordering::Acquire) {
            return Some(Refusal::Closed);
        }
        let until = Moment::from_nanos(self.unavailable_until.load(Ordering::Acquire));
        (now < until).then_some(Refusal::Unavailable { until })
    }

    /// Whether the limiter had no calls and no cooldown after its last step.
    pub(crate) fn is_replaceable(&self, now: Moment) -> bool {
        self.replaceable_from.load(Ordering::Acquire) <= now.as_nanos()
    }

    pub(super) fn set_replaceable_from(&self, moment: Moment) {
        self.replaceable_from
            .store(moment.as_nanos(), Ordering::Release);
    }

    /// One of the actors is past its restart limit, so those that live let go of their waiters.
    pub(super) fn suspend(&self, until: Moment) {
        self.unavailable_until
            .fetch_max(until.as_nanos(), Ordering::AcqRel);
        self.limiter.send(limiter::Message::Suspend(until));
    }

    pub(super) fn close(&self) {
        self.is_closed.store(true, Ordering::Release);
    }
}

impl LaneInbox {
    pub(crate) fn has_waiters(&self) -> bool {
        self.has_waiters.load(Ordering::Relaxed)
    }

    pub(super) fn set_has_waiters(&self, has_waiters: bool) {
        // Callers on other cores read this, and a write would take it from their caches.
        if self.has_waiters() != has_waiters {
            self.has_waiters.store(has_waiters, Ordering::Relaxed);
        }
    }
}
