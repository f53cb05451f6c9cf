//! What all of one runtime's models and actors share, and no reload changes.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::{AtomicU64, Ordering};

use quotalane_config::Settings;
use quotalane_core::{FailPoint, Moment, Ticket};
use tokio::sync::watch;

use crate::clock::Clock;
use crate::telemetry::Telemetry;
use crate::usage::{Log, Recorder};

pub(crate) struct Context {
    pub(crate) clock: Clock,
    pub(crate) seed: u64,
    pub(crate) telemetry: Telemetry,
    pub(crate) usage: Recorder,
    /// Turns true when the shutdown begins.
    pub(crate) closing: watch::Sender<bool>,
    /// Each runner of jobs has a receiver, until it has stored its last result.
    pub(crate) runners: watch::Sender<()>,
    pub(crate) fail_point: FailPoint,
    tickets: AtomicU64,
}

impl Context {
    pub(crate) fn new(
        config: &Settings,
        clock: Clock,
        seed: u64,
        log: Option<Log>,
        fail_point: FailPoint,
    ) -> Self {
        let (now, mut runtime_id) = (clock.now(), DefaultHasher::new());
        (seed, now).hash(&mut runtime_id);
        Self {
            telemetry: Telemetry::new(&clock, config.event_buffer),
            clock,
            seed,
            usage: Recorder::new(now, runtime_id.finish(), log),
            closing: watch::Sender::new(false),
            runners: watch::Sender::new(()),
            fail_point,
            tickets: AtomicU64::new(1),
        }
    }

    pub(crate) fn next_ticket(&self) -> Ticket {
        Ticket(self.tickets.fetch_add(1, Ordering::Relaxed))
    }

    /// Ends early if the runtime begins to shut down.
    pub(crate) async fn sleep_until(&self, moment: Moment) {
        let mut closing = self.closing.subscribe();
        let closed = closing.wait_for(|closing| *closing);
        tokio::select! {
            biased;
            _ = closed => {}
            () = self.clock.sleep_until(moment) => {}
        }
    }
}
