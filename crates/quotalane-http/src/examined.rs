//! Reads a request as the relay would, without sending it.

use std::sync::Arc;

use bytes::Bytes;
use http::Request;
use http::request::Parts;
use quotalane_core::Pricing;
use quotalane_providers::{Api, Endpoint};
use quotalane_runtime::Error;
use quotalane_runtime::layers::{GateExt, Options, Target};

use crate::outgoing::Original;
use crate::prepare::address;
use crate::relay::Relay;

/// A request that has been read.
#[expect(missing_debug_implementations, reason = "it holds a prompt")]
pub struct Examined {
    original: Original,
    call: Box<Options>,
    /// The first model that can serve it.
    pub target: Arc<Target>,
}

impl Relay {
    /// It takes as long as the body is large.
    pub fn examine(&self, endpoint: Endpoint, request: Request<Bytes>) -> Result<Examined, Error> {
        let (original, call) = self.0.read(endpoint, request)?;
        let target = self.likeliest(&original, &call)?;
        Ok(Examined {
            original,
            call,
            target,
        })
    }

    /// Gives `head` the URL and the key of `model`'s provider.
    pub fn address_to(
        &self,
        model: &str,
        endpoint: &Endpoint,
        head: &mut Parts,
    ) -> Result<Api, Error> {
        let (target, _) = self.0.gate.registry().resolve(model)?;
        let api = endpoint.api(head.uri.host());
        address(head, &target, endpoint, api, true).map(|()| api)
    }
}

impl Examined {
    /// The name that the request gives it.
    pub fn model(&self) -> &str {
        &self.original.model
    }

    /// The API that it is written for.
    pub fn api(&self) -> Api {
        self.original.api
    }

    /// Whether it asks for a stream.
    pub fn is_stream(&self) -> bool {
        self.original.is_stream
    }

    /// What its price is worked out from.
    pub fn pricing(&self) -> Pricing {
        self.target.pricing(&self.call)
    }

    /// As it would go to the provider.
    pub fn addressed(&self) -> Result<Request<Bytes>, Error> {
        Ok(self.original.rewrite(&self.target)?.request)
    }
}
