//! How calls get to the provider.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use quotalane_gateway::Gateway;
use quotalane_sim::emulator::Emulator;
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};

use crate::probe::Probe;

#[derive(Clone)]
pub(crate) struct Way {
    pub(crate) client: ClientWithMiddleware,
    origins: Arc<[String]>,
    calls: Arc<AtomicUsize>,
}

impl Way {
    pub(crate) fn direct(client: ClientBuilder, emulator: &Emulator) -> Self {
        Self::to(client, vec![emulator.url()])
    }

    pub(crate) fn through(client: ClientBuilder, gateway: &Gateway) -> Self {
        Self::to(client, vec![format!("http://{}", gateway.address())])
    }

    pub(crate) fn to(client: ClientBuilder, origins: Vec<String>) -> Self {
        Self {
            client: client.with(Probe).build(),
            origins: origins.into(),
            calls: Arc::default(),
        }
    }

    /// Each in turn, as a load balancer would choose.
    pub(crate) fn next_origin(&self) -> &str {
        &self.origins[self.calls.fetch_add(1, Ordering::Relaxed) % self.origins.len()]
    }
}
