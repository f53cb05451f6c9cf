//! What all of one runtime's models and actors share.

use std::sync::atomic::{AtomicU64, Ordering};

use quotalane_core::{LaneId, Moment, Ticket};
use smol_str::SmolStr;
use tokio::sync::{Notify, watch};

use crate::actors::{Address, Cooldown};
use crate::clock::Clock;
use crate::telemetry::{self, Bus, EventKind, Subject};
use crate::{Config, Error};

pub(crate) struct Context {
    pub(crate) clock: Clock,
    pub(crate) seed: u64,
    pub(crate) enabled: bool,
    pub(crate) lane_names: Vec<SmolStr>,
    pub(crate) retry_window: Address<Cooldown>,
    pub(crate) bus: Bus,
    /// Turns true when the shutdown begins.
    pub(crate) closing: watch::Sender<bool>,
    /// Signalled when a model that is shutting down has no calls left.
    pub(crate) drained: Notify,
    tickets: AtomicU64,
}

impl Context {
    pub(crate) fn new(config: &Config, clock: Clock, seed: u64) -> Self {
        Self {
            clock,
            seed,
            enabled: config.enabled,
            lane_names: config.lane_names.clone(),
            retry_window: Address::new(),
            bus: Bus::new(config.event_buffer),
            closing: watch::Sender::new(false),
            drained: Notify::new(),
            tickets: AtomicU64::new(1),
        }
    }

    pub(crate) fn next_ticket(&self) -> Ticket {
        Ticket(self.tickets.fetch_add(1, Ordering::Relaxed))
    }

    pub(crate) fn lane(&self, name: Option<&str>) -> Result<LaneId, Error> {
        let Some(name) = name else {
            return Ok(LaneId(0));
        };
        let index = self.lane_names.iter().position(|known| known == name);
        // With limiting off no call is refused.
        let index = index.or((!self.enabled).then_some(0));
        index.map(LaneId).ok_or_else(|| Error::UnknownLane {
            lane: name.to_owned(),
            known: self.lane_names.iter().map(ToString::to_string).collect(),
        })
    }

    pub(crate) fn emit(&self, now: Moment, subject: Subject<'_>, kind: EventKind) {
        telemetry::publish(self, now, subject, kind);
    }
}
