//! How a call is admitted and retried: by Quotalane, or by a baseline around a provider's SDK.

use std::convert::Infallible;
use std::sync::Arc;

use axum::{body::Body, http::Request};
use http_body_util::BodyExt;
use quotalane::http::{GateErrorExt, GateLayer};
use quotalane::{Call, Error, Gate, Runtime, Usage};
use quotalane_core::Tokens;
use quotalane_providers::Endpoint;
use tower::{Layer, ServiceExt, service_fn};

use super::requests::{self, Requests, url};
use super::{SimulationError, baseline::Sdk, driver::OpenCall, plan::Plan};

/// Why a call failed, as reports name it.
pub(super) type Cause = &'static str;

pub(super) enum Client {
    Layered(GateLayer, Requests),
    Permits(Gate),
    Sdk(Sdk),
}

impl Client {
    pub(super) async fn gated(plan: &Plan) -> Result<Self, SimulationError> {
        let builder = Runtime::builder(plan.config.clone());
        let builder = builder.seed(plan.seed).wall_time(plan.wall_time);
        let gate = builder.start().await?.gate();
        if plan.uses_permits {
            return Ok(Self::Permits(gate));
        }
        Ok(Self::Layered(GateLayer::new(gate), Requests::default()))
    }

    pub(super) async fn make(&self, call: &Arc<OpenCall>) -> Result<(), Cause> {
        match self {
            Self::Layered(layer, requests) => through_layer(layer, requests, call).await,
            Self::Permits(gate) => Box::pin(with_permits(gate, call)).await,
            Self::Sdk(sdk) => sdk.make(call).await,
        }
    }
}

/// As an HTTP request, through the tower layer that applications use.
async fn through_layer(
    layer: &GateLayer,
    requests: &Requests,
    call: &Arc<OpenCall>,
) -> Result<(), Cause> {
    let request = requests.write(call, describe(call)).ok_or("other")?;
    let call = Arc::clone(call);
    let provider = service_fn(move |request: Request<Body>| {
        let call = Arc::clone(&call);
        async move {
            let caller = call.caller();
            let model = match requests::model_in(request).await {
                Some(name) if name != caller.role.asks_for => call.find_model(&name).await,
                _ => caller.model,
            };
            let api = call.plan().models[caller.model].api();
            Ok::<_, Infallible>(call.exchange(model, api).await)
        }
    });
    let reply = layer.layer(provider).oneshot(request).await;
    if let Some(error) = reply.gate_error() {
        return Err(cause(error));
    }
    // A stream is settled as it is read.
    let body = reply.map_err(|_| "other")?.into_body();
    body.collect().await.map(drop).map_err(|_| "other")
}

/// With the call's own estimates. Replies are still read as the adapters read them.
async fn with_permits(gate: &Gate, call: &OpenCall) -> Result<(), Cause> {
    let order = call.order;
    let (estimate, used) = (order.job.estimate, order.job.actual);
    let mut described =
        (describe(call).input_tokens(estimate.input)).cached_tokens(estimate.cached);
    if let Some(tokens) = order.declared.output_tokens {
        described = described.output_tokens(tokens);
    }
    if let Some(tokens) = order.declared.max_output_tokens {
        described = described.max_output_tokens(tokens);
    }
    let mut admitted = gate.acquire(described).await;
    loop {
        let permit = admitted.map_err(|error| cause(&error))?;
        let model = call.find_model(permit.attempt().model()).await;
        let api = call.plan().models[model].api();
        let url = url(api, "model", order.is_stream).ok_or("other")?;
        let endpoint = Endpoint::recognise(url.path()).ok_or("other")?;

        let (head, body) = call.exchange(model, api).await.into_parts();
        let (host, now) = (url.host(), call.wall_time());
        let headers = &head.headers;
        permit.report(endpoint.api(host).quotas_in_headers(host, headers, now));
        let body = body.collect().await.map_err(|_| "other")?.to_bytes();
        if head.status.is_success() {
            permit.complete(Usage::new(used.input, used.output).cached_tokens(used.cached));
            return Ok(());
        }
        let (status, input) = (head.status.as_u16(), Tokens(estimate.input));
        permit.report(endpoint.quotas_in_error(status, &body));
        let failure = endpoint.classify(input, status, headers, &body, now);
        admitted = permit.retry(failure).await;
    }
}

/// Whose the call is, without its size.
fn describe(call: &OpenCall) -> Call {
    let (order, role) = (call.order, &call.caller().role);
    let mut described = Call::new(&role.asks_for).lane(&role.lane);
    if let Some(wait) = order.declared.max_wait {
        described = described.max_wait(wait);
    }
    if order.declared.bypass {
        described = described.bypass();
    }
    if let Some(tenant) = &role.tenant {
        described = described.tenant(tenant);
    }
    if let Some(feature) = &role.feature {
        described = described.feature(feature);
    }
    if let Some(version) = &role.prompt_version {
        described = described.prompt_version(version);
    }
    described
}

fn cause(error: &Error) -> Cause {
    match error {
        Error::RateLimited { reason, .. } => reason.as_str(),
        Error::TooLarge { .. } | Error::PermanentFailure { .. } => "too_large",
        Error::TransientFailure { .. } => "overloaded",
        Error::BudgetExceeded { .. } => "budget_exceeded",
        Error::UnknownModel { .. } => "unknown_model",
        Error::UnknownLane { .. } => "unknown_lane",
        _ => "other",
    }
}
