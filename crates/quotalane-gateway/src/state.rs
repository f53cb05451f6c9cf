//! What all requests share.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::RwLock;
use quotalane::relay::{self, GatewaySettings, Relay};
use quotalane::{Config, Gate};
use quotalane_providers::Api;
use smol_str::SmolStr;
use tokio::sync::Semaphore;

use crate::Error;
use crate::access::Keys;
use crate::intake::Held;
use crate::monitor::Monitor;
use crate::upstream::{Tls, Upstream};

const OTHER_MODELS: &str = "*";

pub(crate) struct Shared {
    pub(crate) gate: Gate,
    pub(crate) relay: Relay,
    pub(crate) held: Held,
    pub(crate) monitor: Arc<Monitor>,
    terms: RwLock<Arc<Terms>>,
    is_draining: AtomicBool,
}

/// What a reload replaces. A request keeps those under which it came in.
pub(crate) struct Terms {
    pub(crate) settings: GatewaySettings,
    pub(crate) keys: Keys,
    pub(crate) upstream: Upstream,
    /// Room for calls that outlast their client, which no longer has a connection to count.
    pub(crate) orphans: Arc<Semaphore>,
    pub(crate) top_lane: SmolStr,
    pub(crate) models: Vec<(SmolStr, Api)>,
}

impl Shared {
    pub(crate) fn new(gate: Gate, terms: Terms) -> Self {
        Self {
            relay: Relay::new(gate.clone()),
            monitor: Monitor::start(gate.clone()),
            gate,
            held: Held::default(),
            terms: RwLock::new(terms.into()),
            is_draining: AtomicBool::new(false),
        }
    }

    pub(crate) fn terms(&self) -> Arc<Terms> {
        Arc::clone(&self.terms.read())
    }

    pub(crate) fn replace_terms(&self, terms: Terms) {
        *self.terms.write() = terms.into();
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.is_draining.load(Ordering::Relaxed)
    }

    pub(crate) fn begin_draining(&self) {
        self.is_draining.store(true, Ordering::Relaxed);
    }
}

impl Terms {
    pub(crate) fn new(config: &Config, address: SocketAddr, tls: &Tls) -> Result<Self, Error> {
        let settings = relay::settings(config).clone();
        if settings.clients.is_empty() && !address.ip().to_canonical().is_loopback() {
            return Err(Error::OpenToAll(address));
        }
        let models = relay::callable_names(config);
        // A top-level `profile` covers all other models too, which nobody need mean to call.
        let mut unreachable = Relay::unreachable_models(config).into_iter();
        if let Some((model, reason)) =
            unreachable.find(|(model, _)| model != OTHER_MODELS || models.is_empty())
        {
            return Err(Error::Unreachable { model, reason });
        }
        Ok(Self {
            keys: Keys::read(&settings)?,
            upstream: Upstream::new(&settings, tls),
            orphans: Semaphore::new(settings.max_connections).into(),
            top_lane: relay::top_lane(config),
            models,
            settings,
        })
    }
}
