//! The gate inside an HTTP client: a [reqwest middleware](GateMiddleware) and a
//! [tower layer](GateLayer) that behave alike.
//!
//! They recognise calls to OpenAI and hosts compatible with it, Azure, Anthropic, Gemini and
//! Vertex. Each is estimated, admitted, retried by the cause of its failure, and settled from the
//! usage in its reply. Other requests pass through.
//!
//! **Tags and options** come from, in this order: a [`Call`] in the request's extensions; the
//! headers `x-quotalane-lane`, `-tenant`, `-feature`, `-prompt-version` and `-max-wait-ms`, which
//! are not sent on; and the adapter's `defaults`.
//!
//! **A routed call** goes to each model's `base_url` with that provider's key, among endpoints of
//! the request's own API. [`Served`] says which model answered.
//!
//! **A repeat** of a request with an `Idempotency-Key` gets the first one's reply, and so does an
//! identical request if the config has a `[cache]`.
//!
//! **When the gate refuses**, the client's error holds an [`Error`](crate::Error). **When the
//! provider does**, and retries did not help, its last response is returned whole, and holds one
//! too. [`GateErrorExt::gate_error`] finds it in either.

mod body;
#[cfg(feature = "jobs")]
pub(crate) mod examined;
mod exchange;
pub(crate) mod fault;
mod future;
pub(crate) mod hop_by_hop;
mod layer;
mod middleware;
mod outcome;
mod outgoing;
pub(crate) mod paths;
pub(crate) mod prepare;
pub(crate) mod relay;
pub(crate) mod replay;
pub(crate) mod sent_key;
pub(crate) mod tags;
mod transport;
pub(crate) mod upstream;

pub use body::MeteredBody;
pub use future::ResponseFuture;
pub use layer::{GateLayer, GateService};
pub use middleware::GateMiddleware;
pub use outcome::{GateErrorExt, Replayed, Served};
pub(crate) use replay::Replays;
pub(crate) use upstream::{Obstacle, Upstream};

use crate::{Call, Gate};

pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// What both adapters are made of.
#[derive(Clone, Debug)]
struct Adapter {
    gate: Gate,
    defaults: std::sync::Arc<Call>,
    /// Requests come from others, so they go only where the config says.
    is_relay: bool,
}

impl Adapter {
    fn new(gate: Gate, defaults: Call) -> Self {
        let defaults = defaults.into();
        Self {
            gate,
            defaults,
            is_relay: false,
        }
    }

    /// Unless the limits are enforced, nothing may be refused.
    fn is_limiting(&self) -> bool {
        self.gate.registry().mode().is_limiting()
    }
}
