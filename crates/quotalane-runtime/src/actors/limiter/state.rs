//! What a limiter owns.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use quotalane_core::ledger::SharedLedger;
use quotalane_core::{Limiter, ModelPolicy, Moment};
use tokio::sync::watch;

use crate::actors::{Address, ModelActors, Reply, retry_window};
use crate::context::Context;

/// Gauges are published after every step, but under load only this often.
const GAUGES_EVERY: Duration = Duration::from_millis(250);
/// So many intervals may be saved up.
const GAUGES_BURST: u32 = 64;

pub(in crate::actors) struct LimiterState {
    pub(super) limiter: Limiter,
    /// The time of its last step. Messages bring their own, which may be out of order.
    pub(super) now: Moment,
    /// In this run of messages.
    pub(super) has_read_clock: bool,
    pub(super) context: Arc<Context>,
    pub(super) actors: Arc<ModelActors>,
    pub(super) retry_window: Address<retry_window::Message>,
    /// The shutdown that waits for the last call.
    pub(super) drained: Option<Reply<()>>,
    /// When the gauges published so far would have been, at one an interval.
    gauges_due: Moment,
    /// Dropped after `limiter`, which gives the model's meters back to the shared ledger.
    _running: watch::Sender<()>,
}

impl LimiterState {
    pub(in crate::actors) fn new(
        context: Arc<Context>,
        actors: Arc<ModelActors>,
        retry_window: Address<retry_window::Message>,
        policy: Arc<ModelPolicy>,
        ledger: &SharedLedger,
        running: watch::Sender<()>,
    ) -> Self {
        let mut seed = DefaultHasher::new();
        (context.seed, &policy.name).hash(&mut seed);
        let (now, waker) = (context.clock.now(), actors.limiter.waker());
        let fail_point = context.fail_point.clone();
        Self {
            limiter: Limiter::new(now, policy, ledger, waker, seed.finish(), fail_point),
            now,
            has_read_clock: false,
            context,
            actors,
            retry_window,
            drained: None,
            gauges_due: now,
            _running: running,
        }
    }

    /// The time for a step that is about what happened `at`.
    pub(super) fn time_of(&mut self, at: Moment) -> Moment {
        self.now = self.now.max(at);
        self.now
    }

    /// A run of messages is short, so one reading serves them all.
    pub(super) fn time_of_turn(&mut self) -> Moment {
        if self.has_read_clock {
            self.now
        } else {
            self.read_clock()
        }
    }

    pub(super) fn read_clock(&mut self) -> Moment {
        self.has_read_clock = true;
        self.time_of(self.context.clock.now())
    }

    /// Says when to do so, if it is too soon now.
    pub(super) fn publish_gauges(&mut self) -> Moment {
        let latest = self.now + GAUGES_EVERY * GAUGES_BURST;
        let wait = self.gauges_due.since(latest);
        if !wait.is_zero() {
            return self.now + wait;
        }
        self.gauges_due = self.gauges_due.max(self.now) + GAUGES_EVERY;
        let gauges = self.limiter.gauges(self.now);
        *self.actors.gauges.lock() = Some(gauges);
        Moment::NEVER
    }
}
