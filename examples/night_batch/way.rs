//! How calls get to the provider.

use quotalane_gateway::Gateway;
use quotalane_sim::emulator::Emulator;
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};

use crate::probe::Probe;

#[derive(Clone)]
pub(crate) struct Way {
    pub(crate) client: ClientWithMiddleware,
    pub(crate) origin: String,
}

impl Way {
    pub(crate) fn direct(client: ClientBuilder, emulator: &Emulator) -> Self {
        Self::to(client, emulator.url())
    }

    pub(crate) fn through(client: ClientBuilder, gateway: &Gateway) -> Self {
        Self::to(client, format!("http://{}", gateway.address()))
    }

    fn to(client: ClientBuilder, origin: String) -> Self {
        let client = client.with(Probe).build();
        Self { client, origin }
    }
}
