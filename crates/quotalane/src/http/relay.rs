//! The adapter for requests that came from somebody else.

use std::marker::PhantomData;
use std::sync::Arc;

use bytes::Bytes;
use http::{Request, Response};
use http_body::Body;
use quotalane_providers::{Api, Endpoint};
use tower::Service;

pub use super::exchange::strip_hop_by_hop;
pub use super::fault::causes;
use super::layer::ViaHttp;
use super::outgoing::Original;
pub use super::paths::host_for;
use super::prepare::{first_to_serve, invalid};
pub use super::replay::IDEMPOTENCY_KEY;
pub use super::sent_key::SentKey;
use super::upstream::Upstream;
pub use super::upstream::with_key_in;
use super::{Adapter, BoxError, MeteredBody};
use crate::call::Options;
use crate::registry::Target;
use crate::{Call, Config, Error, Gate};

/// Sends each attempt to its model's provider with that provider's key, and nowhere else.
///
/// A request's URI has the host of the API that it was written for. That tells its form, and is
/// never where it goes unless the config says so.
#[derive(Clone, Debug)]
pub struct Relay(pub(super) Adapter);

/// Where a provider without a `base_url` is. Azure has no such place.
pub(super) fn home_host(api: Api) -> Option<&'static str> {
    match api {
        Api::OpenAi => Some("api.openai.com"),
        Api::Anthropic => Some("api.anthropic.com"),
        Api::Gemini => Some("generativelanguage.googleapis.com"),
        Api::Azure => None,
    }
}

impl Relay {
    /// A relay through `gate`.
    pub fn new(gate: Gate) -> Self {
        Self(Adapter {
            is_relay: true,
            ..Adapter::new(gate, Call::from_request())
        })
    }

    /// For each model of `config` that no request can be sent to, its name and why not.
    pub fn unreachable_models(config: &Config) -> Vec<(String, String)> {
        let unreachable = config.entries().filter_map(|(name, model)| {
            let provider = model.provider.as_ref();
            let api = provider.map_or(Api::OpenAi, |it| it.api);
            let host = provider
                .and_then(|it| it.host.as_deref())
                .or(home_host(api));
            let upstream = Upstream::new(provider);
            let obstacle = upstream.obstacle(api, host, true)?;
            Some((name.to_owned(), format!("its provider {obstacle}")))
        });
        unreachable.collect()
    }

    /// Admits, sends, retries and settles a call.
    pub async fn call<S, Out>(
        &self,
        endpoint: Endpoint,
        request: Request<Bytes>,
        client: S,
    ) -> Result<Response<MeteredBody<Out>>, BoxError>
    where
        S: Service<Request<Bytes>, Response = Response<Out>, Future: Send> + Send,
        S::Error: Into<BoxError>,
        Out: Body<Data = Bytes, Error: Into<BoxError>>,
    {
        let transport = ViaHttp::<S, Bytes>(client, PhantomData);
        let mut reply = self.0.exchange_whole(endpoint, request, transport).await?;
        // Nothing has been passed on yet, so the client can still be told with a status.
        reply.body_mut().take_error().map_or(Ok(reply), Err)
    }

    /// The request as it would go to the first model that can serve it. Nothing is charged.
    pub async fn address(
        &self,
        endpoint: Endpoint,
        request: Request<Bytes>,
    ) -> Result<Request<Bytes>, Error> {
        let (mut original, Call(call)) = self.0.prepare(endpoint, request).await?;
        original.lacks_stream_usage = false;
        let target = self.likeliest(&original, &call)?;
        Ok(Arc::new(original).for_model(&target).await?.request)
    }

    pub(super) fn likeliest(
        &self,
        original: &Original,
        call: &Options,
    ) -> Result<Arc<Target>, Error> {
        let name = (call.model.as_ref()).ok_or_else(|| invalid("it names no model"))?;
        let (first, choices) = self.0.gate.registry().resolve(name)?;
        let targets = choices.map_or_else(|| vec![first], |it| it.targets);
        first_to_serve(&targets, call, original.api, original.request.uri()).cloned()
    }
}
