//! What all of one runtime's models and actors share.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::{AtomicU64, Ordering};

use quotalane_core::ledger::SharedLedger;
use quotalane_core::{LaneId, Moment, Ticket};
use smol_str::SmolStr;
use tokio::sync::{Notify, watch};

use crate::actors::{Address, Cooldown};
use crate::clock::Clock;
use crate::telemetry::{self, Bus, EventKind, Subject};
use crate::usage::{Log, Recorder};
use crate::{Config, Error, Mode};

pub(crate) struct Context {
    pub(crate) clock: Clock,
    pub(crate) seed: u64,
    pub(crate) ledger: SharedLedger,
    pub(crate) mode: Mode,
    pub(crate) lane_names: Vec<SmolStr>,
    pub(crate) retry_window: Address<Cooldown>,
    pub(crate) bus: Bus,
    pub(crate) usage: Recorder,
    /// Turns true when the shutdown begins.
    pub(crate) closing: watch::Sender<bool>,
    /// Signalled when a model that is shutting down has no calls left.
    pub(crate) drained: Notify,
    tickets: AtomicU64,
    /// `None` if the config covers every model.
    known_models: Option<HashSet<SmolStr>>,
}

impl Context {
    pub(crate) fn new(config: &Config, clock: Clock, seed: u64, log: Option<Log>) -> Self {
        let (now, mut runtime_id) = (clock.now(), DefaultHasher::new());
        (seed, now).hash(&mut runtime_id);
        let listed = || config.models.keys().cloned().collect();
        Self {
            clock,
            seed,
            ledger: SharedLedger::default(),
            mode: config.mode,
            lane_names: config.lane_names.clone(),
            retry_window: Address::new(),
            bus: Bus::new(config.event_buffer),
            usage: Recorder::new(now, runtime_id.finish(), log),
            closing: watch::Sender::new(false),
            drained: Notify::new(),
            tickets: AtomicU64::new(1),
            known_models: config.unlisted.is_none().then(listed),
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
        // Unless the limits are enforced no call is refused.
        let index = index.or((!self.mode.is_limiting()).then_some(0));
        index.map(LaneId).ok_or_else(|| Error::UnknownLane {
            lane: name.to_owned(),
            known: self.lane_names.iter().map(ToString::to_string).collect(),
        })
    }

    /// Why an enforcing gate would refuse a call for its names alone.
    pub(crate) fn unknown_name(&self, model: &str, lane: Option<&str>) -> Option<&'static str> {
        if (self.known_models.as_ref()).is_some_and(|known| !known.contains(model)) {
            return Some("unknown_model");
        }
        let is_known = |lane| self.lane_names.iter().any(|known| known == lane);
        (!lane.is_none_or(is_known)).then_some("unknown_lane")
    }

    pub(crate) fn emit(&self, now: Moment, subject: Subject<'_>, kind: EventKind) {
        telemetry::publish(self, now, subject, kind);
    }
}
